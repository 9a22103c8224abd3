"""A loop over trials inside a loop over searches, which pauses now and then for a survey."""

import functools
from collections.abc import Callable

from jax import lax

from jaxcg.backend.scalars import Scalar
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import iteration, runs, survey
from jaxcg.solver.result import Result
from jaxcg.solver.runs import Run
from jaxcg.solver.state import Solver


def solve(problem: Problem, inputs: Inputs) -> Result:
    watch = functools.partial(problem.watch, inputs)
    return runs.result(iterate(problem.solver(inputs), problem.begin(inputs), watch=watch))


def iterate(
    solver: Solver,
    run: Run,
    going: Callable[[Run], Scalar] = lambda run: run.ledger.unfinished,
    watch: Callable[[Run, Run], Run] = lambda before, after: after,
) -> Run:
    def one_search(run: Run) -> Run:
        searched = run._replace(state=iteration.finish_search(solver, run.state))
        return watch(run, runs.advance(solver, searched))

    def one_survey(run: Run) -> Run:
        return watch(run, runs.surveyed(run, survey.carry_out(solver, run.state)))

    def one_leg(run: Run) -> Run:
        run = lax.while_loop(lambda run: going(run) & run.ledger.stepping, one_search, run)
        return lax.while_loop(lambda run: run.ledger.paused, one_survey, run)

    return lax.while_loop(going, one_leg, run)

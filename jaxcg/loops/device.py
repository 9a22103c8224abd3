"""One problem on the device: the compiled loop over its line searches and curvature checks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg.backend import joining, packing, shapes, target
from jaxcg.backend.scalars import Scalar, select
from jaxcg.loops import joined
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import iteration
from jaxcg.solver.result import Result
from jaxcg.solver.state import Solver, State


def solve(problem: Problem, inputs: Inputs) -> Result:
    return target.tailored(functools.partial(_solve, problem), inputs)


def _solve(problem: Problem, inputs: Inputs) -> Result:
    solver, x0, like = problem.solver(inputs), inputs.start, problem.evaluate.shapes
    if problem.watcher is not None:
        watch = functools.partial(problem.watch, inputs)
        return problem.result(inputs, _run(solver, problem.init(inputs), watch=watch))
    join = joining.plan(x0, solver.method.dense)
    solver, state = joined.init(join, solver, x0, like, problem.wanted, inputs.earlier)
    # A flat loop computes a new direction after every trial and discards most of them, which is
    # costly with a preconditioner.
    flat = shapes.flat_loop_pays(state.x) and solver.precondition is None
    flat_trip = functools.partial(trip, solver, continued=inputs.earlier is not None)
    end = _run(solver, state, one_trip=flat_trip if flat else None)
    estimate = joined.state(join.apart, end.estimate)
    return problem.completed(inputs, joined.result(join, solver, end), estimate)


def stretch(solver: Solver, state: State, going: Callable[[State], Scalar]) -> State:
    """Run while `going` holds, for a caller whose state has an array for each leaf."""
    join = joining.plan(state.x, in_order=True)
    together = joined.solver(join, solver, state.x), joined.state(join.together, state)
    return joined.state(join.apart, _run(*together, going))


def _run(
    solver: Solver,
    state: State,
    going: Callable[[State], Scalar] = lambda state: state.progress.unfinished,
    watch: Callable[[State, State], State] = lambda before, after: after,
    one_trip: Callable[[State], State] | None = None,
) -> State:
    """Alternate between line searches and curvature checks while `going` holds.

    Each has a loop of its own, so that no step carries a check's vectors. `watch` gets the run
    before and after each phase, and may halt it.
    """

    def one_search(state: State) -> State:
        return watch(state, iteration.advance(solver, iteration.search(solver, state)))

    def one_check(state: State) -> State:
        return watch(state, iteration.run_check(solver, state))

    def steps(state: State) -> State:
        report: Any = state.report  # Only a check changes it, so it is not carried.
        loop, bare = packing.loop_for_target(), state._replace(report=None)
        with jax.named_scope("steps"):
            end = loop(lambda now: going(now) & now.progress.stepping, one_trip or one_search, bare)
        return end._replace(report=report)

    def steps_and_check(state: State) -> State:
        state = steps(state)
        with jax.named_scope("checks"):
            return lax.while_loop(lambda now: now.progress.checking, one_check, state)

    return lax.while_loop(going, steps_and_check, state) if solver.checks else steps(state)


def trip(solver: Solver, state: State, continued: bool, busy: Any = True) -> State:
    """One evaluation, and the next direction if that ends a line search, without any branch.

    It changes nothing unless `busy`.
    """
    with target.without_branching():
        due, told = busy, iteration.evaluated(solver, state)
        if continued:  # Only a continued run can begin with a line search that is already over.
            due &= iteration.wants_more(solver, state)
        told = told if due is True else select(due, told, state)
        advanced = iteration.advance(solver, told)
    told = told._replace(memory=solver.method.before_update(state.memory, advanced.memory))
    advanced = advanced._replace(trial=advanced.trial._replace(x=told.trial.x))
    return select(busy & ~iteration.wants_more(solver, told), advanced, told)

"""One evaluation for each trip, and no decision within it."""

from typing import Any

from jaxcg.backend import packing, target
from jaxcg.backend.scalars import select
from jaxcg.solver import iteration, runs
from jaxcg.solver.runs import Run
from jaxcg.solver.state import Solver


def steps(solver: Solver, run: Run, continued: bool) -> Run:
    """Trips until the run pauses or ends."""
    return packing.while_loop(
        lambda run: run.ledger.stepping, lambda run: trip(solver, run, continued), run
    )


def trip(solver: Solver, run: Run, continued: bool, busy: Any = True) -> Run:
    """One evaluation, and the turn if that ends a search. A run that is not busy stays as it is."""
    state = run.state
    with target.without_branching():
        due, trial = busy, iteration.try_step(solver, state, state.trial.search)
        if continued:  # Only such a run can begin with a search that is over.
            due &= iteration.searching(solver, state, state.trial.search)
        trial = trial if due is True else select(due, trial, state.trial)
        tried = run._replace(state=state._replace(trial=trial))
        turned = runs.advance(solver, tried)
    memory = solver.method.unturned(state.memory, turned.state.memory)
    tried = tried._replace(state=tried.state._replace(memory=memory))
    turned = turned._replace(
        state=turned.state._replace(trial=turned.state.trial._replace(x=trial.x))
    )
    return select(busy & ~iteration.searching(solver, state, trial.search), turned, tried)

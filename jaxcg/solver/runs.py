"""A run: the iteration's state, with what the caller asked to keep, and a way to stop it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, select
from jaxcg.linesearch.search import begin
from jaxcg.solver import history, iteration, layout, stored
from jaxcg.solver.history import History
from jaxcg.solver.ledger import Ledger
from jaxcg.solver.result import Result, Status, succeeded
from jaxcg.solver.state import Evaluation, Solver, State


class Run(NamedTuple):
    """What was not asked for is `None`, and so absent from the compiled program."""

    state: State
    history: History | None = None
    snapshot: State | None = None  # The state just before the run began to end.
    halt: Scalar | None = None  # `RUNNING`, or why the run was told to stop.
    latest: Result | None = None  # The last iterate, for whoever may tell it so.

    @property
    def ledger(self) -> Ledger:
        return self.state.ledger


def stoppable(run: Run) -> Run:
    return run._replace(halt=jnp.int32(Status.RUNNING), latest=result(Run(run.state)))


def surveyed(run: Run, state: State) -> Run:
    """The run with this outcome of its survey, keeping the records."""
    now, before = state.ledger, run.state
    if run.snapshot is not None:
        ends = (before.ledger.status == Status.RUNNING) & (now.status != Status.RUNNING)
        run = run._replace(snapshot=select(ends, before, run.snapshot))
    if run.history is not None:
        noted = history.record(run.history, succeeded(now.status), now.nit, nfev=now.nfev)
        run = run._replace(history=noted)
    return run._replace(state=state)


def advance(solver: Solver, run: Run) -> Run:
    """End a search and begin the next, keeping the records."""
    state, running = run.state, run.state.ledger.status == Status.RUNNING
    if run.halt is not None:
        running &= run.halt == Status.RUNNING
        maxiter = select(run.halt == Status.RUNNING, solver.limits.maxiter, 0)
        solver = solver._replace(limits=dataclasses.replace(solver.limits, maxiter=maxiter))
    seen = iteration.review(solver, state)
    if run.snapshot is not None:
        ends = running & (seen.ledger.status != Status.RUNNING)
        run = run._replace(snapshot=select(ends, state, run.snapshot))
    new = (seen.ledger.nit > state.ledger.nit) | (state.ledger.nfev == 0)
    if run.history is not None:
        run = run._replace(history=_recorded(run.history, new, seen))
    if run.latest is not None:
        run = run._replace(latest=select(new, _reached(state, seen), run.latest))
    return run._replace(state=iteration.advance(solver, state, seen))


def _recorded(record: History, new: Scalar, seen: iteration.Review) -> History:
    end, now = seen.end, seen.ledger
    record = history.record(record, new, now.nit, step=end.step)
    # A last point that was interpolated is evaluated before it counts as converged.
    due = new | (now.status == Status.CONVERGED) | now.pausing & (end.step == 0)
    return history.record(record, due, now.nit, fun=end.value, grad_norm=end.norm, nfev=now.nfev)


def _reached(state: State, seen: iteration.Review) -> Result:
    """The iterate at the end of a search, which may be an interpolated one."""
    end, (value, _, aux) = seen.end, state.trial.evaluation
    gradient = [g.astype(x.dtype) for g, x in zip(end.gradient, end.x, strict=True)]
    trial = state.trial._replace(
        evaluation=Evaluation(end.value.astype(value.dtype), gradient, aux)
    )
    return result(Run(state._replace(x=end.x, ledger=seen.ledger, trial=trial)))


def halted(run: Run, reason: Scalar) -> Run:
    """The run, made to end like one at its cap, unless `reason` is `RUNNING` or it is ending."""
    state, assessed = run.state, run.state.ledger
    search = begin(state.line, jnp.zeros_like(state.scale), state.trial.search.noise)
    standing = state._replace(
        direction=[jnp.zeros_like(leaf) for leaf in state.direction],
        ledger=assessed._replace(standing=jnp.bool(True), pausing=jnp.bool(False)),
        trial=state.trial._replace(search=search),
    )
    stopped = run._replace(state=standing, snapshot=run.snapshot and state, halt=reason)
    running = (assessed.status == Status.RUNNING) & (run.halt == Status.RUNNING)
    return select(running & (reason != Status.RUNNING), stopped, run)


def result(run: Run) -> Result:
    """The outcome of a finished run. Its `x` and `jac` are lists of leaves."""
    state, status = run.state, run.state.ledger.status
    if run.halt is not None:
        told = (run.halt != Status.RUNNING) & (status == Status.MAX_ITERATIONS)
        status = select(told, run.halt, status)
    value, gradient, aux = state.trial.evaluation
    return Result(
        x=state.x,
        fun=value,
        jac=[leaf.conj() for leaf in gradient],
        nit=state.ledger.nit,
        nfev=state.ledger.nfev,
        success=succeeded(status),
        status=status,
        aux=aux,
        history=run.history,
        state=None if run.snapshot is None else stored.pack(layout.stowed(run.snapshot)),
    )

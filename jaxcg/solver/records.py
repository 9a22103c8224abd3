"""What a run keeps for its caller, and its result."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.solver import arrival, history, outer, stored
from jaxcg.solver.arrival import End
from jaxcg.solver.history import History
from jaxcg.solver.result import Result
from jaxcg.solver.state import Records, Solver, State
from jaxcg.solver.termination import report as reports
from jaxcg.solver.termination.progress import Progress
from jaxcg.solver.termination.report import Report, Rule
from jaxcg.solver.termination.status import Status, succeeded, undecided


class Wanted(NamedTuple):
    """What a run is to keep for its caller."""

    history: int = 0  # The number of iterates to record.
    state: bool = False  # Whether to keep a state to continue from.
    latest: bool = False  # Whether to keep the last iterate, for a callback that may stop the run.


def begin(state: State, wanted: Wanted, earlier: History | None) -> State:
    """The state with empty records for what is `wanted`."""
    record = history.blank(wanted.history, state.scale.dtype, earlier) if wanted.history else None
    state = state._replace(records=Records(record, _bare(state) if wanted.state else None))
    if not wanted.latest:
        return state
    records = state.records._replace(latest=_iterate(state))
    return state._replace(halt=jnp.int32(Status.RUNNING), records=records)


def with_snapshot(state: State) -> Records:
    """The records, with this state as the one to continue from."""
    return state.records._replace(snapshot=state.records.snapshot and _bare(state))


def _bare(state: State) -> State:
    """The fields that are stored. The aux is not, since it may change while the values do not."""
    trial = state.trial._replace(evaluation=state.trial.evaluation._replace(aux=None))
    return state._replace(trial=trial, report=None, halt=None, records=Records())


def after_search(before: State, end: End, now: Progress, after: State) -> State:
    records, last = _if_ending(before, after), before.progress
    new = (now.nit > last.nit) | (last.nfev == 0)
    if before.dual is not None:
        end = end._replace(value=before.parts.value.astype(end.value.dtype))
    if records.history is not None:
        records = records._replace(history=_recorded(records.history, new, end, now))
    if records.latest is not None:
        records = records._replace(latest=select(new, _reached(before, end, now), records.latest))
    return after._replace(records=records)


def after_check(before: State, after: State) -> State:
    records, now = _if_ending(before, after), after.progress
    if records.history is not None:
        noted = history.record(records.history, succeeded(now.status), now.nit, nfev=now.nfev)
        records = records._replace(history=noted)
    return after._replace(records=records)


def result(solver: Solver, state: State) -> Result:
    """The outcome of a run that is at its trial point. `x` and `jac` are lists of leaves."""
    kept = state.records.snapshot and stored.pack(state.records.snapshot)
    if kept and state.dual is not None:  # It shows a continuation whether they have changed.
        kept["slack"] = state.parts.slack
    return dataclasses.replace(
        _iterate(state),
        history=state.records.history,
        state=kept,
        report=_report(solver, state),
    )


def _iterate(state: State) -> Result:
    evaluation, now = state.trial.evaluation, state.progress
    own = evaluation.parts or evaluation
    return Result(
        x=state.x,
        fun=own.value,
        jac=[leaf.conj() for leaf in own.gradient],
        nit=now.nit,
        nfev=now.nfev,
        success=succeeded(now.status),
        status=now.status,
        aux=evaluation.aux,
        multipliers=evaluation.parts and evaluation.parts.multipliers,
    )


def _report(solver: Solver, state: State) -> Report:
    limits, report, status, dtype = (
        solver.limits,
        state.report,
        state.progress.status,
        state.scale.dtype,
    )
    active = jnp.int32(0)
    if solver.box is not None:
        active = sum((leaf.sum(dtype="int32") for leaf in solver.box.touching(state.x)), active)
    if limits.has_gtol:
        stuck = (status == Status.LINE_SEARCH_FAILED) | (status == Status.STALLED)
        rules = (status == Status.CONVERGED, Rule.GTOL), (stuck, Rule.NO_DECREASE)
        gtol = jnp.asarray(limits.tolerance(state.trial.evaluation.value.astype(dtype)))
        code = first_of(*rules, otherwise=jnp.int32(Rule.NONE))
        report = dataclasses.replace(reports.blank(dtype, None), code=code, gtol=gtol.astype(dtype))
    else:  # The last check's figures belong to another point, unless it ended the run.
        known = ~undecided(status) & (report.code != Rule.NONE)
        report = select(known, report, reports.blank(dtype, state.x))
    norm = arrival.norm_at_trial(solver, state._replace(trial=state.trial._replace(x=state.x)))
    if state.dual is not None:
        violation = state.parts.violation
        violation = select(jnp.isnan(violation).any(), jnp.nan, violation.max())
        worst, penalties = outer.worst(state), state.dual.penalties
        report = dataclasses.replace(report, violation=violation, worst=worst, penalties=penalties)
    return dataclasses.replace(report, grad_norm=norm, active_bounds=active)


def _if_ending(before: State, after: State) -> Records:
    ends = (before.progress.status == Status.RUNNING) & (after.progress.status != Status.RUNNING)
    if before.records.snapshot is None:
        return before.records
    if before.halt is not None:  # `iteration.halt` has taken the snapshot.
        ends &= before.halt == Status.RUNNING
    return select(ends, with_snapshot(before), before.records)


def _recorded(record: History, new: Scalar, end: End, now: Progress) -> History:
    record = history.record(record, new, now.nit, step=end.step)
    # A last point that was interpolated is evaluated before it counts as converged.
    due = new | (now.status == Status.CONVERGED) | now.check_due & (end.step == 0)
    return history.record(record, due, now.nit, fun=end.value, grad_norm=end.norm, nfev=now.nfev)


def _reached(state: State, end: End, now: Progress) -> Result:
    """The iterate at the end of a line search, which may be an interpolated one."""
    last = state.trial.evaluation
    gradient = [g.astype(x.dtype) for g, x in zip(end.gradient, end.x, strict=True)]
    evaluation = last._replace(value=end.value.astype(last.value.dtype), gradient=gradient)
    trial = state.trial._replace(evaluation=evaluation)
    return _iterate(state._replace(x=end.x, progress=now, trial=trial))

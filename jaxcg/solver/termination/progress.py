"""A run's phase, status and counters, and how a line search changes them. All are scalars."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.linesearch.search import Outcome, Search
from jaxcg.solver.limits import Limits
from jaxcg.solver.termination import criteria, tolerances
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.status import Events, Status, decide, succeeded


class Phase(enum.IntEnum):
    """What the next evaluation is for. Users store these codes."""

    START = 0  # x₀
    SEARCH = 1  # A trial point of a line search.
    REEVALUATE = 2  # x itself, which was restored or interpolated.
    CHECK = 3  # A probe point of the curvature check.
    FINISH = 4  # The run has ended, and needs no evaluation.


class Progress(NamedTuple):
    phase: Scalar
    status: Scalar  # `RUNNING`, or the reason to end. A last evaluation may still be due.
    nit: Scalar
    nfev: Scalar
    stalls: Scalar  # Steps since the last progress, verdict or restart.
    failed: Scalar  # Whether the last line search failed.
    record_value: Scalar  # Progress is a value below this,
    record_norm: Scalar  # or, with a gtol, a gradient shorter than this.
    hidden_fall: Scalar  # The decrease since the last verdict that only the slopes have shown.
    saved_value: Scalar  # f at `State.saved`, the best point that has been saved.
    check_due: Scalar  # Whether a curvature check starts as soon as x has been evaluated.
    checks: Scalar  # Verdicts of the default test since the last progress.
    descent_predicted: Scalar  # Whether the last one predicted a decrease far above the noise.
    inexact: Scalar  # Whether any has found that the gradient disagrees with the values.
    restarts: Scalar  # With a gtol: restarts along the gradient since the last progress.

    @property
    def unfinished(self) -> Scalar:
        return self.phase != Phase.FINISH

    @property
    def checking(self) -> Scalar:
        return self.phase == Phase.CHECK

    @property
    def stepping(self) -> Scalar:
        return self.unfinished & ~self.checking

    @property
    def starting(self) -> Scalar:
        return self.phase == Phase.START

    @property
    def in_place(self) -> Scalar:
        """Whether an evaluation would be at x itself, and not along a line."""
        return self.phase != Phase.SEARCH


class Endpoint(NamedTuple):
    """What the stopping tests need to know about the point where a line search ended."""

    level: Level
    norm: Scalar  # The gradient norm that gtol bounds.
    interpolated: Scalar  # Whether the point was not evaluated.
    near_minimum: Scalar  # See `Trial`.


class Decision(NamedTuple):
    """What follows a line search."""

    progress: Progress
    save: Scalar  # Save the lowest trial point, which is the best point so far.
    restore: Scalar  # Go to the saved point.
    restart: Any  # With a gtol: forget the memory, and search along the gradient.


def blank(dtype: Any) -> Progress:
    none, no, infinity = jnp.int32(0), jnp.bool(False), jnp.full((), jnp.inf, dtype)
    phase, status = jnp.int32(Phase.START), jnp.int32(Status.RUNNING)
    records = infinity, infinity, jnp.zeros_like(infinity), infinity
    return Progress(phase, status, none, none, none, no, *records, no, none, no, no, none)


def next_phase(reevaluate: Scalar, check: Any, going: Scalar) -> Scalar:
    return first_of(
        (reevaluate, Phase.REEVALUATE),
        *([] if check is False else [(check, Phase.CHECK)]),
        (going, Phase.SEARCH),
        otherwise=jnp.int32(Phase.FINISH),
    )


def with_status(now: Progress, events: Events) -> Progress:
    """The one place where the status of a run changes."""
    return now._replace(status=decide(now.status, events))


def after_search(
    limits: Limits, last: Progress, search: Search, end: Endpoint, halt: Any, two_starts: bool
) -> Decision:
    """Count a line search, and decide whether the run goes on.

    With `two_starts`, the saved point is a second start, for use if f is not finite at x₀.
    `with_check` may still change the phase.
    """
    value, stepped = end.level.value, ~last.in_place & search.accepted
    returned = ~last.in_place & ~search.accepted & ~search.unfinished  # At its lowest trial.
    if not limits.has_gtol:
        far_lower = stepped & criteria.refutes(end.level, last.record_value)
        last = with_status(last, Events(running=succeeded(last.status) & far_lower))

    # A point that is not finite is rejected only if there is a better one to go on from.
    running, finite = goes_on(limits, last.status), jnp.isfinite(value) & jnp.isfinite(end.norm)
    last_start = last.starting & last.failed if two_starts else last.starting
    arrived = stepped | (last.in_place | returned) & (finite | last_start | ~running)
    now = _counted(limits, last, search, end, stepped, returned, arrived)

    no_start = last.starting & arrived & ~finite
    met = arrived & finite & _meets_gtol(limits, last.status, end)
    capped, spent = now.nit >= limits.maxiter, limits.spent(now.nfev)
    # A run that continues after its success keeps that status when it reaches maxiter or maxfev.
    enough = limits.persists and succeeded(last.status) & (capped | spent)
    stuck = is_stuck(limits, now)
    events = Events(
        nan_value=no_start & jnp.isnan(value),
        infinite_value=no_start & ~jnp.isfinite(value),
        nonfinite_gradient=no_start,
        converged=met & ~end.interpolated,
        ended=~running | enough,
        stopped=halt is not None and halt == Status.STOPPED,
        interrupted=halt is not None and halt == Status.INTERRUPTED,
        unbounded=~last.in_place & (search.outcome == Outcome.UNBOUNDED),
        line_search_failed=last.in_place & ~arrived & last.failed,
        max_iterations=capped & ~met,
        max_evaluations=spent,
    )
    if limits.has_gtol:
        stuck &= arrived
        exhausted = stuck & (now.restarts + 1 >= tolerances.MOST_CHECKS)
        events = events._replace(
            gtol_unreachable=exhausted & end.near_minimum,
            line_search_failed=events.line_search_failed | exhausted & now.failed,
            stalled=exhausted,
        )
    now = with_status(now, events)
    undecided = now.status == Status.RUNNING

    # The best point is never lost, and a run that gives up returns it.
    unseen = ~arrived | end.interpolated
    left_behind = ~last.in_place & (unseen | (search.lowest_value < value))
    save = left_behind & (search.lowest_value < last.saved_value)
    saved_value = select(save, search.lowest_value, last.saved_value)
    gives_up = running & ~undecided & ~succeeded(now.status)
    restore = ~arrived | gives_up & (unseen | (saved_value < value))

    # A run that is stuck restarts if it has a gtol, and otherwise asks the default test.
    restart: Any = limits.has_gtol and undecided & stuck
    if limits.has_gtol:
        restarts = now.restarts + restart.astype("int32")
        now = now._replace(restarts=restarts, stalls=select(restart, 0, now.stalls))
    else:
        now = now._replace(check_due=undecided & (last.check_due | stuck) & ~last.starting)
    going = undecided
    if limits.persists:  # Until it stalls, without further checks.
        going |= goes_on(limits, now.status) & last.unfinished & ~(stuck | enough | met)
    check = False if limits.has_gtol else now.check_due
    phase = next_phase(restore | end.interpolated & met, check, going)
    phase = select(last.starting & ~arrived, Phase.START, phase)
    return Decision(now._replace(phase=phase, saved_value=saved_value), save, restore, restart)


def _counted(
    limits: Limits,
    last: Progress,
    search: Search,
    end: Endpoint,
    stepped: Scalar,
    returned: Scalar,
    arrived: Scalar,
) -> Progress:
    """The counters and the records, after a line search that may have made progress."""
    now, gained = last, arrived & criteria.lower(end.level, last.record_value, search.noise)
    now = now._replace(record_value=select(gained, end.level.value, last.record_value))
    if limits.has_gtol:
        shorter = arrived & (end.norm < tolerances.SHORTER_GRADIENT * last.record_norm)
        gained |= shorter
        now = now._replace(
            record_norm=select(shorter, end.norm, last.record_norm),
            restarts=select(gained, 0, last.restarts),
        )
    else:
        now = now._replace(checks=select(gained, 0, last.checks))
    failed = returned | last.failed & last.in_place & ~last.starting
    # A failed line search that still made progress counts as a step, so that maxiter ends any run.
    counts = stepped | failed & gained & (last.nit < limits.maxiter)
    return now._replace(
        nit=last.nit + counts.astype("int32"),
        nfev=last.nfev + search.trials,
        stalls=select(gained, 0, last.stalls + stepped.astype("int32")),
        failed=failed | ~arrived,
    )


def _meets_gtol(limits: Limits, status: Scalar, end: Endpoint) -> Scalar:
    if not (limits.has_gtol or limits.persists):
        return jnp.bool(False)
    refused = (status == Status.NONFINITE_START) | (status == Status.INVALID_BOUNDS)
    met = limits.met(end.level.value, end.norm) & ~refused & (status != Status.UNBOUNDED)
    return met if limits.has_gtol else met & (limits.gtol > 0)


def with_check(now: Progress, interpolated: Scalar, wanted: Scalar) -> Progress:
    """Request a curvature check at a new iterate. It needs an evaluation there first."""
    due = wanted & ((now.phase == Phase.SEARCH) | (now.phase == Phase.FINISH))
    phase = select(interpolated, jnp.int32(Phase.REEVALUATE), Phase.CHECK)
    phase = select(due | now.checking, phase, now.phase)
    return now._replace(phase=phase, check_due=now.check_due | due)


def is_stuck(limits: Limits, now: Progress) -> Scalar:
    """Whether the last line search failed, or the steps have stalled."""
    stalls, nit = now.stalls.astype("float32"), now.nit.astype("float32")
    again = (now.restarts if limits.has_gtol else now.checks) > 0
    return now.failed | criteria.stalled(stalls, nit, again, limits.has_gtol)


def goes_on(limits: Limits, status: Scalar) -> Scalar:
    running = status == Status.RUNNING
    return running | succeeded(status) if limits.persists else running

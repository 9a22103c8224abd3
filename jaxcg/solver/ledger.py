"""When a run ends or pauses and why, and which point it ends on."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.linesearch.search import Outcome, Search
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Status

# A run has stalled after this many searches without a record, plus half its steps so far.
# It waits longer for a gtol that the caller asked for, and less after a survey.
_PATIENCE = 20
_PATIENCE_FOR_GTOL = 500
_PATIENCE_AFTER_SURVEY = 10
_FAILED = 2**29  # A failed search counts as this many idle ones.


class Ledger(NamedTuple):
    status: Scalar  # `RUNNING`, or the reason to end. A last evaluation may still be due.
    nit: Scalar
    nfev: Scalar
    standing: Scalar  # The next evaluation is at x itself, not along a direction.
    pausing: Scalar  # A survey is due, as soon as x has been evaluated.
    retrying: Scalar  # A survey has sent the run on, and no record has been broken since.
    doubted: Scalar  # That survey found more to gain than rounding hides.
    saved_value: Scalar  # The value at the point set aside as the lowest seen.
    record_value: Scalar
    record_norm: Scalar
    idle: Scalar  # Searches since either record was broken. Below 0, it is too soon for a survey.

    @property
    def unfinished(self) -> Scalar:
        return (self.status == Status.RUNNING) | self.standing | self.pausing

    @property
    def paused(self) -> Scalar:
        """Whether a survey comes next."""
        return self.pausing & ~self.standing

    @property
    def stepping(self) -> Scalar:
        """Whether a search comes next."""
        return (self.status == Status.RUNNING) & ~self.pausing | self.standing

    @property
    def opening(self) -> Scalar:
        """Whether the start has yet to be judged."""
        return self.record_norm == jnp.inf

    @property
    def failed(self) -> Scalar:
        """Whether the last search did."""
        return self.idle >= _FAILED


class Reading(NamedTuple):
    """At the end of a search."""

    value: Scalar
    norm: Scalar  # The one that gtol bounds.
    estimated: Scalar  # The point was interpolated, not evaluated.

    @property
    def finite(self) -> Scalar:
        return jnp.isfinite(self.value) & jnp.isfinite(self.norm)


class Verdict(NamedTuple):
    """What the vectors must do after a search."""

    save: Scalar  # Set the lowest trial aside: nothing seen so far is lower.
    retreat: Scalar  # Go to the lowest trial, not the last.
    restore: Scalar  # Retreat to the point set aside instead.


def blank_ledger(dtype: Any, valid: Scalar) -> Ledger:
    """Before the first evaluation. `valid` says that x0 is finite."""
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, dtype)
    return Ledger(
        status=select(valid, jnp.int32(Status.RUNNING), Status.NONFINITE_START),
        nit=zero,
        nfev=zero,
        standing=jnp.bool(True),
        pausing=jnp.bool(False),
        retrying=jnp.bool(False),
        doubted=jnp.bool(False),
        saved_value=infinity,
        record_value=infinity,
        record_norm=infinity,
        idle=zero,
    )


def stuck(limits: Limits, ledger: Ledger) -> Scalar:
    """Whether the last search failed, or the run has stalled."""
    patience = select(limits.lenient, jnp.int32(_PATIENCE), _PATIENCE_FOR_GTOL)
    patience = select(ledger.retrying, _PATIENCE_AFTER_SURVEY, patience + (ledger.nit >> 1))
    return ledger.failed | (ledger.idle > patience)


def surveyed(last: Ledger, few: bool, turned: Any, doubted: Scalar) -> Ledger:
    """After a survey that ends nothing. With many unknowns the next one has to wait."""
    rest = 0 if few else 8 + (last.nit >> 3)
    idle = jnp.zeros_like(last.idle) - rest
    if few:
        idle = select(last.retrying, last.idle + 2, idle)
    return last._replace(
        pausing=jnp.bool(False),
        retrying=jnp.bool(turned),
        doubted=doubted | last.doubted & last.retrying & (last.idle > 2) & ~last.failed,
        idle=idle,
    )


def within_gtol(limits: Limits, status: Scalar, end: Reading, early: Any = False) -> Scalar:
    """Without a gtol only a survey declares success, unless the gradient is 0 straight away."""
    hopeless = (status == Status.UNBOUNDED) | (status >= Status.NONFINITE_START)
    return end.finite & limits.met(end.value, end.norm) & (~limits.lenient | early) & ~hopeless


def judge(
    limits: Limits,
    last: Ledger,
    search: Search,
    end: Reading,
    epsilon: float,
    two_starts: bool = False,
) -> tuple[Ledger, Verdict]:
    """Take stock after a search. With `two_starts`, the point set aside is a second start."""
    last_start = last.opening & last.failed if two_starts else last.opening
    stepped = ~last.standing & search.accepted
    # An evaluation in place is refused only if there is a better point to go on from.
    stood = last.standing & (end.finite | last_start | (last.status != Status.RUNNING))
    arrived = stepped | stood
    now = last._replace(nit=last.nit + stepped.astype("int32"), nfev=last.nfev + search.trials)
    met = arrived & within_gtol(limits, last.status, end, last.opening | (now.nit == 1))

    now = now._replace(status=_status(limits, now, search, end, arrived, met))
    now = _with_records(now, end, arrived, epsilon)
    verdict = _verdict(last, now.status, search, end, arrived)
    return now._replace(
        standing=verdict.retreat | end.estimated & met,
        pausing=(now.status == Status.RUNNING) & (last.pausing | stuck(limits, now)),
        saved_value=select(verdict.save, search.lowest_value, last.saved_value),
    ), verdict


def _status(
    limits: Limits, now: Ledger, search: Search, end: Reading, arrived: Scalar, met: Scalar
) -> Scalar:
    no_start = now.opening & arrived & ~end.finite
    return first_of(
        (no_start & jnp.isnan(end.value), Status.NAN_VALUE),
        (no_start & ~jnp.isfinite(end.value), Status.INFINITE_VALUE),
        (no_start, Status.NONFINITE_GRADIENT),
        (met & ~end.estimated, Status.CONVERGED),
        (now.status != Status.RUNNING, now.status),
        (~now.standing & (search.outcome == Outcome.UNBOUNDED), Status.UNBOUNDED),
        (now.standing & ~arrived & now.failed, Status.LINE_SEARCH_FAILED),
        ((now.nit >= limits.maxiter) & ~met, Status.MAX_ITERATIONS),
        (limits.spent(now.nfev), Status.MAX_EVALUATIONS),
        otherwise=now.status,
    )


def _with_records(now: Ledger, end: Reading, arrived: Scalar, epsilon: float) -> Ledger:
    """A run is getting somewhere as long as it finds a lower value or a flatter point."""
    lower = arrived & (end.value + 4 * epsilon * abs(end.value) < now.record_value)
    flatter = arrived & (end.norm < 0.9 * now.record_norm)
    return now._replace(
        retrying=now.retrying & ~(lower | flatter),
        record_value=select(lower, end.value, now.record_value),
        record_norm=select(flatter, end.norm, now.record_norm),
        idle=first_of(
            (~arrived, _FAILED),
            (now.pausing, now.idle),
            (lower | flatter, jnp.minimum(now.idle + 1, 0)),
            otherwise=now.idle + 1,
        ),
    )


def _verdict(
    last: Ledger, status: Scalar, search: Search, end: Reading, arrived: Scalar
) -> Verdict:
    """The lowest point seen is never lost, and a run that gives up ends on it."""
    unseen = ~arrived | end.estimated
    left_behind = ~last.standing & (unseen | (search.lowest_value < end.value))
    save = left_behind & (search.lowest_value < last.saved_value)
    lowest = select(save, search.lowest_value, last.saved_value)
    gives_up = (status > Status.CONVERGED_TO_ROUNDING) & (last.status == Status.RUNNING)
    restore = gives_up & (unseen | (lowest < end.value)) | last.standing & ~arrived
    return Verdict(save, ~arrived | restore, restore)

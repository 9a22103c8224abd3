"""When a run ends or pauses and why, and which point it ends on."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg.linesearch.search import Outcome, Search
from jaxcg.scalars import Scalar, first_of, once, select
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Status

# A run has stalled after this many searches without a record, plus half its steps so far.
# It waits longer for a gtol that the caller asked for, and less after a survey.
_PATIENCE = 20
_PATIENCE_FOR_GTOL = 500
_PATIENCE_AFTER_SURVEY = 10
_FAILED = 2**29  # A failed search counts as this many idle ones.


class Progress(NamedTuple):
    status: Scalar  # `RUNNING`, or the reason to end. A last evaluation may still be due.
    nit: Scalar
    nfev: Scalar
    fresh: Scalar  # The next evaluation is at x itself, not along a direction.
    pausing: Scalar  # A survey is due, as soon as x has been evaluated.
    retrying: Scalar  # A survey has sent the run on, and no record has been broken since.
    doubted: Scalar  # That survey found more to gain than rounding hides.
    saved_value: Scalar  # The value at the point set aside as the lowest seen.
    record_value: Scalar
    record_norm: Scalar
    idle: Scalar  # Searches since either record was broken. Below 0, it is too soon for a survey.


class Verdict(NamedTuple):
    """What the vectors must do after a search."""

    save: Scalar  # Set the lowest trial aside: nothing seen so far is lower.
    retreat: Scalar  # Go to the lowest trial, not the last.
    restore: Scalar  # Retreat to the point set aside instead.


def initial_progress(dtype: Any, valid: Scalar) -> Progress:
    """Before the first evaluation. `valid` says that x0 is finite."""
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, dtype)
    return Progress(
        status=select(valid, jnp.int32(Status.RUNNING), Status.NONFINITE_START),
        nit=zero,
        nfev=zero,
        fresh=jnp.bool(True),
        pausing=jnp.bool(False),
        retrying=jnp.bool(False),
        doubted=jnp.bool(False),
        saved_value=infinity,
        record_value=infinity,
        record_norm=infinity,
        idle=zero,
    )


def unfinished(progress: Progress) -> Scalar:
    return (progress.status == Status.RUNNING) | progress.fresh | progress.pausing


def paused(progress: Progress) -> Scalar:
    """Whether a survey comes next."""
    return progress.pausing & ~progress.fresh


def stepping(progress: Progress) -> Scalar:
    """Whether a search comes next."""
    return (progress.status == Status.RUNNING) & ~progress.pausing | progress.fresh


def opening(progress: Progress) -> Scalar:
    """Whether the start has yet to be judged."""
    return progress.record_norm == jnp.inf


def hopeless(status: Scalar) -> Scalar:
    """Whether even a small gradient would be no success."""
    return (status == Status.UNBOUNDED) | (status == Status.NONFINITE_START)


def failed(progress: Progress) -> Scalar:
    return progress.idle >= _FAILED


def stuck(limits: Limits, progress: Progress) -> Scalar:
    """Whether the last search failed, or the run has stalled."""
    patience = select(limits.lenient, jnp.int32(_PATIENCE), _PATIENCE_FOR_GTOL)
    patience = select(progress.retrying, _PATIENCE_AFTER_SURVEY, patience + (progress.nit >> 1))
    return failed(progress) | (progress.idle > patience)


def surveyed(last: Progress, few: bool, turned: Any, doubted: Scalar) -> Progress:
    """After a survey that ends nothing. With many unknowns the next one has to wait."""
    rest = 0 if few else 8 + (last.nit >> 3)
    idle = jnp.zeros_like(last.idle) - rest
    if few:
        idle = select(last.retrying, last.idle + 2, idle)
    return last._replace(
        pausing=jnp.bool(False),
        retrying=jnp.bool(turned),
        doubted=doubted | last.doubted & last.retrying & (last.idle > 2) & ~failed(last),
        idle=idle,
    )


def judge(
    limits: Limits,
    last: Progress,
    search: Search,
    value: Scalar,
    norm: Scalar,
    estimated: Scalar,
    epsilon: float,
) -> tuple[Progress, Verdict]:
    """Take stock after a search that ended on this value and gradient norm."""
    fresh, outcome, ending = last.fresh, search.outcome, last.status != Status.RUNNING
    finite, first = jnp.isfinite(value) & jnp.isfinite(norm), opening(last)
    stepped = ~fresh & ((outcome == Outcome.ACCEPTED) | (outcome == Outcome.QUADRATIC))
    arrived = once(stepped | fresh & (finite | first | ending))
    nit, nfev = last.nit + stepped.astype(jnp.int32), last.nfev + search.trials

    lower = arrived & (value + 4 * epsilon * abs(value) < last.record_value)
    flatter = arrived & (norm < 0.9 * last.record_norm)
    record = lower | flatter
    idle = first_of(
        (~arrived, _FAILED),
        (last.pausing, last.idle),
        (record, jnp.minimum(last.idle + 1, 0)),
        otherwise=last.idle + 1,
    )
    retrying = last.retrying & ~record

    # Without a gtol only a survey declares success, unless the gradient is 0 straight away.
    met = arrived & finite & limits.met(value, norm) & (first | (nit == 1) | ~limits.lenient)
    status = first_of(
        (first & jnp.isnan(value), Status.NAN_VALUE),
        (first & ~jnp.isfinite(value), Status.INFINITE_VALUE),
        (first & ~finite, Status.NONFINITE_GRADIENT),
        (met & ~estimated & ~hopeless(last.status), Status.CONVERGED),
        (ending, last.status),
        (~fresh & (outcome == Outcome.UNBOUNDED), Status.UNBOUNDED),
        (fresh & ~arrived & failed(last), Status.LINE_SEARCH_FAILED),
        ((nit >= limits.maxiter) & ~met, Status.MAX_ITERATIONS),
        (limits.spent(nfev), Status.MAX_EVALUATIONS),
        otherwise=last.status,
    )

    status = once(status)
    left_behind = ~fresh & (~arrived | estimated | (search.lowest_value < value))
    save = left_behind & (search.lowest_value < last.saved_value)
    saved_value = select(save, search.lowest_value, last.saved_value)
    gave_up = (status > Status.CONVERGED_TO_ROUNDING) & ~ending
    restore = gave_up & (~arrived | estimated | (saved_value < value)) | fresh & ~arrived
    save, restore, retreat = once((save, restore, ~arrived | restore))
    progress = Progress(
        status=status,
        nit=nit,
        nfev=nfev,
        fresh=retreat | estimated & met,
        pausing=last.pausing,
        retrying=retrying,
        doubted=last.doubted,
        saved_value=saved_value,
        record_value=select(lower, value, last.record_value),
        record_norm=select(flatter, norm, last.record_norm),
        idle=idle,
    )
    pausing = (status == Status.RUNNING) & (last.pausing | stuck(limits, progress))
    return progress._replace(pausing=pausing), Verdict(save, retreat, restore)

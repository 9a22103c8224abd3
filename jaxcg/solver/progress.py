"""When a run ends and why, which point it ends on, and when it starts afresh."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg.linesearch.search import Outcome, Search
from jaxcg.scalars import Scalar, first_of, once, select
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Status

# A run has stalled after this many searches without a record, plus half its steps so far.
# It waits longer for a gtol that the caller asked for.
_PATIENCE = 20
_PATIENCE_FOR_GTOL = 500
_COST_OF_FAILURE = 10


class Progress(NamedTuple):
    status: Scalar  # `RUNNING`, or the reason to end. A last evaluation may still be due.
    nit: Scalar
    nfev: Scalar
    fresh: Scalar  # The next evaluation is at x itself, not along a direction.
    retrying: Scalar  # The next search is the one along −g that follows a failure or a stall.
    saved_value: Scalar  # The value at the point set aside as the lowest seen.
    record_value: Scalar
    record_norm: Scalar
    idle: Scalar  # Searches since either record was broken.


class Verdict(NamedTuple):
    """What the vectors must do after a search."""

    save: Scalar  # Set the lowest trial aside: nothing seen so far is lower.
    retreat: Scalar  # Go to the lowest trial, not the last.
    restore: Scalar  # Retreat to the point set aside instead.
    measure: Scalar  # Find the rounding error of f, for a retry.


def initial_progress(dtype: Any) -> Progress:
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, dtype)
    return Progress(
        status=jnp.int32(Status.RUNNING),
        nit=zero,
        nfev=zero,
        fresh=jnp.bool(True),
        retrying=jnp.bool(False),
        saved_value=infinity,
        record_value=infinity,
        record_norm=infinity,
        idle=zero,
    )


def unfinished(progress: Progress) -> Scalar:
    return (progress.status == Status.RUNNING) | progress.fresh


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
    finite, opening = jnp.isfinite(value) & jnp.isfinite(norm), last.record_norm == jnp.inf
    stepped = ~fresh & ((outcome == Outcome.ACCEPTED) | (outcome == Outcome.QUADRATIC))
    arrived = stepped | fresh & (finite | opening | ending)
    nit, nfev = last.nit + stepped.astype(jnp.int32), last.nfev + search.trials

    lower = arrived & (value + 4 * epsilon * abs(value) < last.record_value)
    flatter = arrived & (norm < 0.9 * last.record_norm)
    idle = select(lower | flatter, 0, select(arrived, last.idle + 1, last.idle + _COST_OF_FAILURE))
    patience = select(limits.lenient, jnp.int32(_PATIENCE), _PATIENCE_FOR_GTOL) + (nit >> 1)
    troubled = ~arrived | stepped & (idle > patience)

    arrived, troubled = once((arrived, troubled))
    met = arrived & finite & limits.met(value, norm)
    gave_up = troubled & last.retrying & (fresh | (outcome != Outcome.SEARCHING))
    rounding = gave_up & search.bowl & ~fresh
    status = first_of(
        (opening & jnp.isnan(value), Status.NAN_VALUE),
        (opening & ~jnp.isfinite(value), Status.INFINITE_VALUE),
        (opening & ~finite, Status.NONFINITE_GRADIENT),
        (met & ~estimated & (last.status != Status.UNBOUNDED), Status.CONVERGED),
        (ending, last.status),
        (~fresh & (outcome == Outcome.UNBOUNDED), Status.UNBOUNDED),
        (rounding & limits.lenient, Status.CONVERGED_TO_ROUNDING),
        (rounding, Status.GTOL_UNREACHABLE),
        (gave_up & arrived, Status.STALLED),
        (gave_up, Status.LINE_SEARCH_FAILED),
        ((nit >= limits.maxiter) & ~met, Status.MAX_ITERATIONS),
        (limits.spent(nfev), Status.MAX_EVALUATIONS),
        otherwise=last.status,
    )

    status = once(status)
    left_behind = ~fresh & (~arrived | estimated | (search.lowest_value < value))
    save = left_behind & (search.lowest_value < last.saved_value)
    saved_value = select(save, search.lowest_value, last.saved_value)
    failed = (status > Status.CONVERGED_TO_ROUNDING) & ~ending
    restore = failed & (~arrived | estimated | (saved_value < value)) | fresh & ~arrived
    save, restore, retreat = once((save, restore, ~arrived | restore))
    progress = Progress(
        status=status,
        nit=nit,
        nfev=nfev,
        fresh=retreat | estimated & (met | troubled),
        retrying=troubled | fresh & last.retrying,
        saved_value=saved_value,
        record_value=select(lower, value, last.record_value),
        record_norm=select(flatter, norm, last.record_norm),
        idle=idle,
    )
    return progress, Verdict(save, retreat, restore, measure=progress.retrying & arrived)

"""How the termination state changes at the end of a curvature check. All inputs are scalars."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.solver.limits import Limits
from jaxcg.solver.termination import criteria, tolerances
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.progress import Progress, goes_on, is_stuck, next_phase, with_status
from jaxcg.solver.termination.report import Rule
from jaxcg.solver.termination.status import Events, Status, succeeded, undecided


class Findings(NamedTuple):
    """What a curvature check has measured."""

    complete: Scalar  # Whether it has a Newton step that can be trusted.
    cut_short: Scalar  # Whether maxfev ended the check early.
    # Whether the saved best point predates the check, and so is no probe point.
    left_behind: Scalar
    flat: Scalar  # Whether it met a direction without positive curvature,
    open_ended: Scalar  # and whether that direction leads downhill.
    # The Newton step's predicted decrease, or a larger decrease that was observed.
    decrease: Scalar
    noise: Scalar
    shortest_noise: Scalar  # The noise as measured by the shortest probes.
    last_digit: Scalar  # A lower estimate of the change in f from rounding x: ε² Σ Hᵢᵢxᵢ².
    digit_by_scales: Scalar  # An upper estimate of the same.
    kinked: Scalar  # Whether x is a kink (a nonsmooth point), which can hide a decrease along it.
    kinks: Scalar  # Whether there are signs of one nearby.
    evaluations: Scalar
    next_decrease: Scalar  # The predicted decrease of the method's own next step.
    largest_gradient: Scalar
    gx: Scalar  # Σ|gᵢxᵢ|
    overflowing: Scalar  # Whether x is near overflow, where a slope underflows to 0.
    ascent: Any  # Whether the caller's preconditioner has led uphill.


class Verdict(NamedTuple):
    threshold: Scalar  # The largest predicted decrease that counts as success.
    solved: Scalar  # Whether the default stopping test is met.
    # Whether the predicted decrease is within the tolerance, without allowing for noise.
    within: Scalar
    wrong_gradient: Scalar
    bottomless: Scalar


def after_check(
    limits: Limits, last: Progress, level: Level, found: Findings, full: Scalar, newton: Any
) -> tuple[Progress, Scalar, Scalar]:
    """The new termination state, the rule to report, and the threshold of the predicted decrease.

    A check that is not `full` has only measured the noise and the scales, and gives no verdict.
    """
    verdict = _verdict(last, level, found, full)
    exhausted = full & ~found.cut_short & (last.checks + 1 >= tolerances.MOST_CHECKS)
    success = verdict.solved
    events = Events(
        converged=success & (verdict.within | (found.largest_gradient <= tolerances.USUAL_GTOL)),
        converged_to_rounding=success,
        ended=last.status != Status.RUNNING,
        unbounded=found.overflowing | verdict.bottomless & exhausted,
        line_search_failed=exhausted & last.failed | found.ascent,
        stalled=exhausted,
        max_evaluations=limits.spent(last.nfev),
    )
    status = with_status(last, events).status
    far_off = tolerances.GROWING_MISFIT * jnp.maximum(verdict.threshold, found.noise)
    slight = _slight(last, level, found, verdict)
    beyond_noise = jnp.minimum(last.record_value, level.value) - slight
    # The next check follows at once if this one's predicted decrease per evaluation is comparable
    # to that of an ordinary step.
    by_steps = tolerances.NEWTON_SHARE * found.evaluations * found.next_decrease
    pays = full & newton & ~found.kinks & (found.decrease > jnp.maximum(by_steps, slight))
    now = last._replace(
        phase=_phase(limits, last, status, level, found),
        status=status,
        # A decrease along a direction without curvature is only extrapolated, and f will judge it.
        descent_predicted=full & (found.decrease > far_off) & ~found.open_ended,
        check_due=pays & (last.checks == 0) & (status == Status.RUNNING),
        stalls=select(full, 0, last.stalls),
        checks=last.checks + (full & ~found.cut_short).astype("int32"),
        record_value=select(full & jnp.isfinite(beyond_noise), beyond_noise, last.record_value),
    )
    return now, _rule(verdict, found), verdict.threshold


def after_measurement(limits: Limits, last: Progress, value: Scalar) -> Progress:
    """The termination state after a check in a run with a gtol, which gives no verdict."""
    now = with_status(last, Events(max_evaluations=limits.spent(last.nfev)))
    going = now.status == Status.RUNNING
    phase = next_phase(~going & (last.saved_value < value), False, going)
    return now._replace(phase=phase, check_due=jnp.bool(False))


def remembered(rule: Scalar, earlier: Scalar, last: Progress, now: Progress) -> Scalar:
    """The rule to report.

    `KINK` or `NO_MINIMUM` from an earlier check is kept, since the next check may miss its cause.
    """

    def is_cause(rule: Scalar) -> Scalar:
        return (rule == Rule.KINK) | (rule == Rule.NO_MINIMUM)

    rule = select((rule == Rule.NO_DECREASE) & is_cause(earlier) & (last.checks > 0), earlier, rule)
    return select(undecided(now.status) & ~is_cause(rule), Rule.NONE, rule)


def _verdict(last: Progress, level: Level, found: Findings, full: Scalar) -> Verdict:
    wrong = criteria.inexact(found.noise, jnp.maximum(found.shortest_noise, found.last_digit))
    tried = last.checks.astype(found.noise.dtype)
    threshold = criteria.threshold(level, found.noise, found.last_digit, tried, wrong, found.kinks)
    lowest = level._replace(value=jnp.minimum(level.value, last.saved_value))
    bottomless = full & criteria.bottomless(lowest, found.digit_by_scales)
    hidden = wrong & (found.noise > criteria.may_hide(level))
    small = (found.decrease <= threshold) & _model_holds(last, level, found)
    within = found.decrease <= criteria.tolerance(level)
    # A run that is continued in calls whose maxfev is too small for a check can succeed without
    # one, but it must meet a much tighter test.
    unchecked = full & found.cut_short & within & criteria.vanishing(level, found.next_decrease)
    unchecked &= found.largest_gradient <= tolerances.USUAL_GTOL
    solved = (small & ~(bottomless | hidden) | unchecked) & ~found.overflowing
    return Verdict(threshold, solved, within, wrong, bottomless)


def _model_holds(last: Progress, level: Level, found: Findings) -> Scalar:
    """Whether the quadratic model's predicted decrease can be trusted."""
    # A direction without positive curvature may be mismeasured. So a line search tries it first,
    # and it cannot overrule an earlier check that predicted a large decrease.
    by_flat = select(last.checks > 0, found.flat & last.descent_predicted, found.open_ended)
    # A finite difference across a kink can show any curvature.
    by_kink = found.kinked & ~(found.decrease <= criteria.negligible(level))
    by_kink |= found.kinks & criteria.steep(level, found.gx)
    return found.complete & ~(by_flat | by_kink)


def _rule(verdict: Verdict, found: Findings) -> Scalar:
    return first_of(
        (verdict.solved & verdict.within, Rule.PREDICTED_DECREASE),
        (verdict.solved, Rule.NOISE),
        (found.overflowing, Rule.NONE),
        *([] if found.ascent is False else [(found.ascent, Rule.NO_DECREASE)]),
        (verdict.bottomless, Rule.NO_MINIMUM),
        (found.kinks, Rule.KINK),
        (verdict.wrong_gradient, Rule.WRONG_GRADIENT),
        (found.decrease <= tolerances.NOISE_MARGIN * found.noise, Rule.TOO_NOISY),
        otherwise=jnp.int32(Rule.NO_DECREASE),
    )


def _phase(limits: Limits, last: Progress, status: Scalar, level: Level, found: Findings) -> Scalar:
    going = (status == Status.RUNNING) | goes_on(limits, status) & ~is_stuck(limits, last)
    drop = level.value - last.saved_value
    lower_seen = found.left_behind & (drop > tolerances.NOISE_MARGIN * found.noise)
    # A successful run whose predicted decrease is near τ still takes its Newton step, which costs
    # one evaluation. It does not if the rounding of x would swallow that step, nor if the success
    # rests on such a step having been tried in vain.
    polish = found.decrease > tolerances.LAST_STEP * criteria.negligible(level)
    polish &= found.decrease > found.last_digit
    polish &= (last.checks == 0) | (found.decrease <= criteria.tolerance(level))
    last_step = succeeded(status) & polish & ~lower_seen
    going |= last_step & (last.nit < limits.maxiter) & ~limits.spent(last.nfev)
    # A run that ends returns to the best point. After a success it does so only if that point is
    # lower by more than the noise.
    restore = (status != Status.RUNNING) & (drop > 0) & (lower_seen & ~going | ~succeeded(status))
    return next_phase(restore, False, going)


def _slight(last: Progress, level: Level, found: Findings, verdict: Verdict) -> Scalar:
    """The largest decrease that does not count as progress.

    It is raised at kinks and where f seems unbounded below, since tiny steps can go on for ever
    there.
    """
    creeping = first_of(
        (verdict.bottomless, found.digit_by_scales),
        (found.kinked | found.kinks & last.failed, criteria.negligible(level, tolerances.HIDDEN)),
        otherwise=0,
    )
    return jnp.maximum(creeping, tolerances.NOISE_MARGIN * found.noise)

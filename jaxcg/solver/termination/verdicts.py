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
    # Whether the saved point is lower than x by more than noise, or at all if x is above x₀.
    lower_seen: Scalar
    flat: Scalar  # Whether it met a direction without positive curvature,
    open_ended: Scalar  # and whether that direction leads downhill.
    # The Newton step's predicted decrease, or a larger decrease that was observed.
    decrease: Scalar
    noise: Scalar
    noise_of_values: Scalar  # The part of it that cannot be an error of the gradient.
    slight_noise: Scalar  # The same, had f no constant. See `Levels.slight`.
    noise_of_slopes: Scalar  # The noise in g·p, for a p as long as x.
    wrong_gradient: Scalar  # Whether the gradient disagrees with the values by more than noise.
    confirmed: Scalar  # Whether the predicted decrease is known not to be noise in the gradient.
    last_digit: Scalar  # A lower estimate of the change in f from rounding x: ε² Σ Hᵢᵢxᵢ².
    xhx: Scalar  # Σ Hᵢᵢxᵢ², or `rise` if that is greater.
    rise: Scalar  # See `Scales`.
    digit_of_way: Scalar  # ε² Σ Hᵢᵢ|xᵢ||xᵢ − x0ᵢ|, which is small after a start near x.
    undetermined: Scalar  # Whether f depends on no unknown.
    kinked: Scalar  # Whether x is a kink (a nonsmooth point), which can hide a decrease along it.
    evaluations: Scalar
    next_decrease: Scalar  # The predicted decrease of the method's own next step.
    gx: Scalar  # Σ|gᵢ| max(|xᵢ|, |xᵢ − x0ᵢ|)
    overflowing: Scalar  # Whether x is near overflow, where a slope underflows to 0.
    ascent: Any  # Whether the caller's preconditioner has led uphill.


class Verdict(NamedTuple):
    threshold: Scalar  # The largest predicted decrease that counts as success.
    solved: Scalar  # Whether the default stopping test is met.
    # Whether the predicted decrease is within the tolerance, without allowing for noise.
    within: Scalar
    bottomless: Scalar
    flat: Scalar
    fall: Scalar  # The total decrease to go on with.


def after_check(
    limits: Limits, last: Progress, level: Level, found: Findings, full: Scalar, newton: Any
) -> tuple[Progress, Scalar, Verdict]:
    """The new termination state, the rule to report, and the verdict behind them.

    A check that is not `full` has only measured the noise and the scales, and gives no verdict.
    """
    last = last._replace(inexact=last.inexact | found.wrong_gradient)
    found = found._replace(kinked=found.kinked & ~last.inexact)
    # The values are coarse if they carry a constant, and the slopes can then see further.
    coarse = found.noise > tolerances.NOISE_MARGIN * level.epsilon * level.fall
    # Noise in the gradient can be constant over a short probe, as where products are rounded.
    by_noise = (tolerances.NOISE_MARGIN * found.noise_of_slopes) ** 2 > found.decrease * found.xhx
    may_go_on = coarse | (last.checks == 0)
    found = found._replace(confirmed=found.confirmed & may_go_on & ~by_noise)
    nearer = full & coarse & _progress_by_slopes(last, level, found)
    last = last._replace(checks=select(nearer, 0, last.checks))
    verdict = _verdict(last, level, found, full)
    counts = full & ~found.cut_short & ~nearer
    exhausted = counts & (last.checks + 1 >= tolerances.MOST_CHECKS)
    success = verdict.solved
    events = Events(
        converged=success & verdict.within,
        converged_to_rounding=success,
        ended=last.status != Status.RUNNING,
        unbounded=found.overflowing | verdict.bottomless & exhausted,
        flat=verdict.flat,
        line_search_failed=exhausted & last.failed | found.ascent,
        stalled=exhausted,
        max_evaluations=limits.spent(last.nfev),
    )
    status = with_status(last, events).status
    far_off = tolerances.SHOWN * jnp.maximum(verdict.threshold, found.noise)
    size = select(last.inexact, level.fall, jnp.minimum(abs(level.value), level.fall))
    far_off = jnp.maximum(far_off, tolerances.HIDDEN * size)
    slight = _slight(level, found, verdict)
    beyond_noise = jnp.minimum(select(nearer, jnp.inf, last.record_value), level.value - slight)
    # The next check follows at once if this one's predicted decrease per evaluation is comparable
    # to that of an ordinary step.
    by_steps = tolerances.NEWTON_SHARE * found.evaluations * found.next_decrease
    pays = full & newton & ~(found.kinked | found.open_ended) & (found.decrease > by_steps)
    pays &= nearer | (found.decrease > slight)
    # Steps that only the slopes can judge get as many evaluations as the check has taken.
    unseen = nearer | coarse & found.confirmed & (found.decrease < slight) & ~found.wrong_gradient
    stalls = select(unseen & (status == Status.RUNNING), -found.evaluations.astype("int32"), 0)
    now = last._replace(
        phase=_phase(limits, last, status, level, found),
        status=status,
        descent_predicted=full & (found.decrease > far_off),
        check_due=pays & (last.checks == 0) & (status == Status.RUNNING),
        hidden_fall=select(full, 0, last.hidden_fall),
        stalls=select(full, stalls, last.stalls),
        checks=last.checks + counts.astype("int32"),
        record_value=select(full & jnp.isfinite(beyond_noise), beyond_noise, last.record_value),
    )
    return now, _rule(verdict, found), verdict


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


def _progress_by_slopes(last: Progress, level: Level, found: Findings) -> Scalar:
    """Whether the steps since the last verdict have made progress that the values cannot show."""
    noise = tolerances.NOISE_MARGIN * jnp.maximum(found.slight_noise, found.noise_of_slopes)
    least = select(found.confirmed, criteria.tolerance(level), noise)
    hidden = (least < last.hidden_fall) & (last.hidden_fall < tolerances.SHOWN * found.noise)
    return hidden & ~(found.kinked | last.inexact)


def _verdict(last: Progress, level: Level, found: Findings, full: Scalar) -> Verdict:
    # A constant may have cancelled the size of f, but its noise still shows that of its terms.
    terms = level._replace(
        value=jnp.maximum(abs(level.value), found.noise_of_values / level.epsilon)
    )
    threshold, wrong = _threshold(last, level, terms, found), found.wrong_gradient
    bottomless = full & criteria.bottomless(level, found.digit_of_way, found.noise)
    hidden = wrong & (found.noise > criteria.may_hide(terms, found.xhx))
    small = (found.decrease <= threshold) & _model_holds(last, level, terms, found)

    judged = full & ~found.cut_short
    remote = judged & criteria.remote(level, found.rise)
    fall, flat = select(remote, found.rise, level.fall), judged & found.undetermined

    within = found.decrease <= criteria.tolerance(level)
    # A run that is continued in calls whose maxfev is too small for a check can succeed without
    # one, but it must meet a much tighter test.
    unchecked = full & found.cut_short & criteria.vanishing(level, found.next_decrease, found.gx)
    solved = small & ~(bottomless | hidden | remote | flat) | unchecked & within
    return Verdict(threshold, solved & ~found.overflowing, within, bottomless, flat, fall)


def _threshold(last: Progress, level: Level, terms: Level, found: Findings) -> Scalar:
    """The largest predicted decrease that counts as success.

    The gradient can still guide a run where differences in f are below the noise. So the noise
    excuses no decrease that the slopes confirm, unless they are wrong. The last check also accepts
    a small one that no step has achieved, unless kinks (nonsmooth points) may be the cause.
    """
    tried, wrong = last.checks.astype(found.noise.dtype), last.inexact
    noise = select(last.checks + 1 >= tolerances.MOST_CHECKS, found.noise, found.slight_noise)
    excused = select(wrong, tried * found.noise, select(found.confirmed, 0, (tried + 1) * noise))
    hidden = select(wrong, criteria.may_hide(terms, found.xhx), 0)
    final = (last.checks + 1 >= tolerances.MOST_CHECKS) & ~found.kinked
    refused = criteria.refused(level, found.noise_of_slopes, found.xhx)
    refused = select(final, jnp.fmax(refused, hidden), 0)
    usual = jnp.maximum(criteria.tolerance(level), found.last_digit)
    return jnp.maximum(usual, jnp.maximum(excused, refused))


def _model_holds(last: Progress, level: Level, terms: Level, found: Findings) -> Scalar:
    """Whether the quadratic model's predicted decrease can be trusted."""
    # A direction without positive curvature may be mismeasured, and it ends CG early. So it needs a
    # second check, and it cannot overrule one that predicted a large decrease.
    by_flat = found.flat & ((last.checks == 0) | last.descent_predicted)
    # If it leads downhill, the decrease may be far more than predicted, so noise is a last excuse.
    early = last.checks + 1 < tolerances.MOST_CHECKS
    by_flat |= found.open_ended & early & (found.decrease > criteria.tolerance(level))
    # A finite difference across a kink can show any curvature.
    by_kink = found.kinked & ~(found.decrease <= criteria.negligible(level))
    by_kink |= found.kinked & criteria.steep(level, found.gx, tolerances.STEEP * level.fall)
    # So can a gradient that is wrong, or far noisier than the rounding of x explains.
    xhx = found.last_digit / level.epsilon**2
    noisy = found.noise_of_slopes > tolerances.NOISE_MARGIN * level.epsilon * xhx
    # It also inflates the noise in f, and so the size of the terms.
    most = jnp.maximum(abs(level.value), jnp.minimum(terms.value, level.fall / tolerances.HIDDEN))
    size = level.fall + select(noisy, jnp.minimum(xhx, most), xhx)
    # Such a gradient can be small by chance.
    gx = jnp.clip(found.noise_of_slopes, found.gx, tolerances.NOISE_MARGIN * found.gx)
    by_noise = (last.inexact | noisy) & criteria.steep(level, gx, size)
    return found.complete & ~(by_flat | by_kink | by_noise)


def _rule(verdict: Verdict, found: Findings) -> Scalar:
    return first_of(
        (verdict.solved & verdict.within, Rule.PREDICTED_DECREASE),
        (verdict.solved, Rule.NOISE),
        (found.overflowing, Rule.NONE),
        *([] if found.ascent is False else [(found.ascent, Rule.NO_DECREASE)]),
        (verdict.flat, Rule.FLAT),
        (verdict.bottomless, Rule.NO_MINIMUM),
        (found.kinked, Rule.KINK),
        (found.wrong_gradient, Rule.WRONG_GRADIENT),
        (found.decrease <= tolerances.NOISE_MARGIN * found.noise, Rule.TOO_NOISY),
        otherwise=jnp.int32(Rule.NO_DECREASE),
    )


def _phase(limits: Limits, last: Progress, status: Scalar, level: Level, found: Findings) -> Scalar:
    going = (status == Status.RUNNING) | goes_on(limits, status) & ~is_stuck(limits, last)
    # A successful run whose predicted decrease is near τ still takes its Newton step, which costs
    # one evaluation. It does not if the success rests on such a step having been tried in vain.
    negligible = jnp.minimum(criteria.negligible(level), tolerances.RELATIVE * found.rise)
    polish = found.decrease > tolerances.LAST_STEP * negligible
    polish &= (last.checks == 0) | (found.decrease <= criteria.tolerance(level))
    last_step = succeeded(status) & polish & ~found.lower_seen
    going |= last_step & (last.nit < limits.maxiter) & ~limits.spent(last.nfev)
    # A run that ends returns to the best point. After a success it does so only if that point is
    # lower by more than the noise.
    restore = (status != Status.RUNNING) & (last.saved_value < level.value)
    restore &= found.lower_seen & ~going | ~succeeded(status)
    return next_phase(restore, False, going)


def _slight(level: Level, found: Findings, verdict: Verdict) -> Scalar:
    """The largest decrease that does not count as progress.

    It is raised at kinks and where f seems unbounded below, since tiny steps can go on for ever
    there.
    """
    creeping = first_of(
        (verdict.bottomless, found.digit_of_way),
        (found.kinked, tolerances.HIDDEN * jnp.minimum(abs(level.value), level.fall)),
        otherwise=0,
    )
    return jnp.maximum(creeping, tolerances.NOISE_MARGIN * found.noise)

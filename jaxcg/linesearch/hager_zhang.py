"""One move of the line search: judge a trial, update the bracket, pick the next trial.

The conditions, the switch between them and the treatment of noise are those of Hager and
Zhang, SIAM J. Optim. 16 (2005) and ACM TOMS 32 (2006). The deviations:

- Every trial takes the value and the slope together, so the objective is compiled once.
  The first trial therefore fits a cubic, and is accepted if it is nearly exact.
- Expansion, shrinking and contraction are one rule on one bracket.
- If the upper end of the bracket is the lowest point, the search stays next to it.
- A trial that is not finite is an upper end like any other, in every phase.
- The approximate conditions also apply to a trial whose predicted decrease is within ε|f|,
  and a decrease that rounding could explain counts only if the slope confirms it.
- Beyond a breakpoint of a projected path, the decrease is judged along the chord, and the slope
  only has to show that the step is not too short.
"""

import math
from typing import Any

import jax.numpy as jnp

from jaxcg.backend.control import either
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.interpolation import Sample, excess, minimizer
from jaxcg.linesearch.search import Breakpoint, Line, Outcome, Search

_EPSILON = 1e-6  # ε: the rise in value, relative to |f|, that an approximate search allows.
_ULPS = 4  # The rounding errors that a constant in f may cause.
# An expansion to a model's minimizer may always go `_BOLDEST` times as far as a plain expansion. It
# may go further if δ is large enough to reject a step onto a plateau, or if the method relies on
# exact steps.
_BOLDEST = 4
_BOLDEST_IF_GUARDED = 1e6
_GUARDING_DELTA = 0.09
_LEVEL = 0.01  # A slope below this fraction of |φ′(0)| does not count as rising.
_MAX_TRIALS = 50
_MAX_SLOW_TRIALS = 200  # For the exact and the backtracking search.
_TRIALS_BEFORE_BISECTING = 4
_TRIALS_BEFORE_BLAMING_NOISE = 8
_PROJECTED_SIGMA = 0.7


def update(
    conditions: LineSearch,
    line: Line,
    search: Search,
    value: Scalar,
    slope: Scalar,
    epsilon: float,
    first_bound: Breakpoint | None = None,
    may_interpolate: Any = True,
    most_noise: Any = math.inf,
    most_size: Any = math.inf,
) -> Search:
    """The line search after its trial gave this value and slope.

    `epsilon` is the value's relative precision. A jump of `most_noise` or more is never treated as
    noise. Beyond `most_size`, |f| is taken for a constant, which adds only its own rounding.
    """
    trial, before = Sample(search.step, value, slope), search
    # A preconditioner that is not positive definite can make a line that does not descend.
    valid = jnp.isfinite(value) & jnp.isfinite(slope) & (line.slope < 0)
    rise, promised = value - line.value, trial.step * line.slope
    by_slope = slope <= (2 * conditions.delta - 1) * line.slope
    if first_bound is not None:
        on_chord = (
            first_bound.promised,
            first_bound.achieved <= (2 * conditions.delta - 1) * first_bound.promised,
        )
        promised, by_slope = select(first_bound.passed, on_chord, (promised, by_slope))
    size = jnp.minimum(abs(line.value), most_size)
    noise = jnp.maximum(_ULPS * epsilon * abs(line.value), search.noise)
    rounding = jnp.maximum(epsilon**0.7 * size, noise)

    allowance = jnp.maximum(max(_EPSILON, 100 * epsilon) * size, noise)
    approximate = line.approximate | (search.noise > 0) | (-promised <= allowance)
    armijo = rise <= conditions.delta * promised
    overshot = jnp.bool(False)
    if conditions.plateau is not None:
        # A small decrease with no rise ahead: the trial may have jumped over the minimum.
        little = (rise < -allowance) & (rise > conditions.plateau * promised + allowance)
        overshot = little & (slope < -_LEVEL * line.slope)
    low_enough = valid & ~overshot & (armijo | approximate & (rise <= allowance))
    if first_bound is not None:
        low_enough &= (promised < 0) | ~first_bound.passed
    decrease = low_enough & (armijo & (-rise > rounding) | by_slope)
    descending = low_enough & (slope < 0)
    raises_low = descending | valid & _hides_a_dip(conditions, line, search, trial, allowance)

    lower = valid & (value < search.lowest_value)
    search = search._replace(
        trials=search.trials + 1,
        low=select(raises_low, trial, search.low),
        high=select(raises_low, search.high, trial),
        lowest_step=select(lower, trial.step, search.lowest_step),
        lowest_value=select(lower, value, search.lowest_value),
    )

    parabola = (before.trials == 0) & valid & _fits_parabola(before.low, trial, rounding)
    if first_bound is not None:
        parabola &= ~first_bound.passed & (
            trial.step * line.slope / (line.slope - slope) < first_bound.step
        )
    level = _curvature_holds(conditions, line, search, trial, parabola)
    if first_bound is not None:
        level = select(
            first_bound.passed,
            slope >= jnp.maximum(conditions.sigma1, _PROJECTED_SIGMA) * line.slope,
            level,
        )
    accepted = decrease & level
    accepted |= descending & (trial.step >= conditions.max_step)
    outcome = select(accepted, Outcome.ACCEPTED, search.outcome)
    if conditions.interpolate:
        outcome = select(parabola & ~line.from_check & may_interpolate, Outcome.QUADRATIC, outcome)
    outcome = select(line.slope < 0, outcome, Outcome.FAILED)
    outcome = select(_fell_to_overflow(line, search), Outcome.UNBOUNDED, outcome)

    guarded = jnp.asarray(conditions.delta >= _GUARDING_DELTA) | conditions.interpolate
    boldest = jnp.full_like(value, _BOLDEST) + guarded.astype(value.dtype) * _BOLDEST_IF_GUARDED

    def go_on() -> Search:
        if conditions.shrink is None:
            moved = _blame_noise(line, search, most_noise)
            step = _propose(moved, before.low, descending, rounding, epsilon, boldest)
        else:
            moved, step = search, conditions.shrink * trial.step
        if first_bound is not None:
            step = select(_brackets(moved, first_bound), first_bound.step, step)
        moved = moved._replace(step=jnp.minimum(step, conditions.max_step))
        return moved._replace(outcome=_outcome_if_stuck(conditions, line, before, moved))

    return either(outcome == Outcome.SEARCHING, go_on, lambda: search._replace(outcome=outcome))


def _curvature_holds(
    conditions: LineSearch, line: Line, search: Search, trial: Sample, parabola: Scalar
) -> Scalar:
    # Conjugacy needs accurate steps, so the first two trials must meet a tighter bound than σ. It
    # is tightest on a parabola, where one more trial makes the step exact.
    unlimited = jnp.full_like(line.slope, jnp.inf)
    wanted = select(search.trials == 2, conditions.second, unlimited)
    wanted = select(search.trials == 1, conditions.first, wanted)
    wanted = select(parabola, 1e-7 * wanted, wanted)
    holds = (trial.slope >= jnp.minimum(conditions.sigma1, wanted) * line.slope) & (
        trial.slope <= -jnp.minimum(conditions.sigma2, wanted) * line.slope
    )
    if conditions.width is None:
        return holds
    low, high = search.low, search.high
    tolerance = jnp.maximum(conditions.width, 4 * float(jnp.finfo(low.step.dtype).eps))
    return holds | (high.slope >= 0) & (high.step - low.step <= tolerance * low.step)


def _brackets(search: Search, first_bound: Breakpoint) -> Scalar:
    """Whether the minimum may well be the first breakpoint, which no smooth model would find."""
    within = (search.low.step < first_bound.step) & (first_bound.step < search.high.step)
    return within & jnp.isfinite(search.high.step)


def _hides_a_dip(
    conditions: LineSearch, line: Line, search: Search, trial: Sample, allowance: Scalar
) -> Scalar:
    """Whether the upper end is so much lower than the rest that the minimum lies next to it."""
    high = search.high
    armijo = high.value - line.value <= conditions.delta * high.step * line.slope
    lowest = high.value + allowance < jnp.minimum(search.low.value, trial.value)
    return armijo & lowest & (high.slope > 0) & jnp.isfinite(high.value)


def _fits_parabola(origin: Sample, trial: Sample, rounding: Scalar) -> Scalar:
    """Whether φ is a parabola whose minimum is near enough for the gradient to be interpolated."""
    gain = trial.slope - origin.slope
    near = (-origin.slope <= 4 * gain) & (-origin.slope >= 1e-4 * gain)
    return near & (abs(excess(origin, trial)) <= rounding + 1e-4 * gain * trial.step)


def _blame_noise(line: Line, search: Search, most: Any) -> Search:
    """Reopen a bracket that has closed on a jump in value between two negative slopes."""
    low, high = search.low, search.high
    steepest = -jnp.minimum(line.slope, jnp.minimum(low.slope, high.slope))
    unexplained = high.value - low.value > 100 * steepest * (high.step - low.step)
    jump = (high.slope < 0) & (high.value - line.value < most) & unexplained
    reopened = search._replace(
        low=high,
        high=high._replace(step=jnp.full_like(high.step, jnp.inf)),
        noise=10 * (high.value - line.value),
    )
    return select(jump & (search.trials >= _TRIALS_BEFORE_BLAMING_NOISE), reopened, search)


def _propose(
    search: Search,
    old_low: Sample,
    descending: Scalar,
    rounding: Scalar,
    epsilon: float,
    boldest: Scalar,
) -> Scalar:
    """The next step: a model's minimizer, or else a plain expansion or bisection."""
    low, high = search.low, search.high
    bracketed = jnp.isfinite(high.step)

    # When the lower end advances, its last two samples give a better model than the far end does.
    extrapolate = ~bracketed | descending & (low.slope > old_low.slope)
    left, right = select(extrapolate, (old_low, low), (low, high))
    model = minimizer(left, right, rounding)
    # In a long search every other trial ignores the model, which guarantees progress.
    overruled = (search.trials >= _TRIALS_BEFORE_BISECTING) & ((search.trials & 1) == 0)
    trusted = (model > low.step) & (model < high.step) & ~overruled

    growth = 5 * search.trials.astype(model.dtype) ** 2
    # The quadratic model is trusted only as far as its cubic term, or a term that rounding could
    # hide, stays small.
    unseen = abs(excess(left, right)) + epsilon * abs(right.value)
    trust = jnp.minimum((right.slope - left.slope) * (right.step - left.step) / (12 * unseen), 1e6)
    expansion = select(
        trusted,
        jnp.minimum(model, jnp.maximum(boldest * growth, trust) * low.step),
        growth * low.step,
    )
    midpoint = first_of(
        (low.step == 0, high.step / (2 * growth)),
        (high.step > 10 * low.step, jnp.sqrt(low.step) * jnp.sqrt(high.step)),
        otherwise=(low.step + high.step) / 2,
    )
    shrinking = select(trusted, jnp.maximum(model, 1e-10 * high.step), midpoint)
    return select(bracketed, shrinking, expansion)


def _fell_to_overflow(line: Line, search: Search) -> Scalar:
    """Whether the value has fallen to near overflow."""
    near_overflow, lowest = -(float(jnp.finfo(search.step.dtype).max) ** 0.75), search.lowest_value
    return (lowest < near_overflow) & ((line.value >= near_overflow) | (lowest < 2 * line.value))


def _outcome_if_stuck(conditions: LineSearch, line: Line, before: Search, search: Search) -> Scalar:
    """Give up if the trials have run out, or if there is no room for the next step."""
    low, high = search.low, search.high
    stuck = ~((search.step > low.step) & (search.step < high.step))
    if conditions.shrink is None and conditions.width is None:
        # If half the bracket left the value and the slope as they were, x has stopped moving.
        halved = low.step - before.low.step >= 0.8 * (high.step - low.step)
        stuck |= halved & (low.value == before.low.value) & (low.slope == before.low.slope)
        stuck |= search.trials >= _MAX_TRIALS
    stuck |= search.trials >= _MAX_SLOW_TRIALS
    # A bracket that `_blame_noise` has just reopened has no upper end either, but that does not
    # mean that f is unbounded.
    falling = ~jnp.isfinite(high.step) & ~jnp.isfinite(before.high.step) & (low.value < line.value)
    falling &= search.trials > _TRIALS_BEFORE_BISECTING  # Or else α has overflowed, and not x.
    return first_of(
        (~stuck, search.outcome),
        (falling | (search.high.value == -jnp.inf), Outcome.UNBOUNDED),
        otherwise=jnp.int32(Outcome.FAILED),
    )

"""Whether a difference of gradients can be trusted as a Hessian-vector product.

A probe that is too short is dominated by noise, and one that is too long by higher derivatives.
Either is repeated at another length. The decisions use only scalars.

The stored directions are those that `newton.py` keeps. To correct a probe is to make it conjugate
to them, and to repeat it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, clip, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import CLEAR, REACH, SMALL, BasePoint, Probe

_MOST_TRIES = 10  # The most probes along one direction.
_MOST_GROWTH = 10  # The largest factor by which a probe grows from one try to the next.
_BEND = 3  # A curvature must be this many times what the bending of a valley could cause.
# Without curvature, a slope is assumed to persist for this many times `Measurement.reach`.
_LASTING = 3


class Levels(NamedTuple):
    """The error levels and the target sizes of a check, all in the units of f."""

    noise: Scalar
    # The change in f from rounding x, ε² Σ Hᵢᵢxᵢ². It is also δgᵀH⁻¹δg for the error δg that this
    # rounding causes in the gradient.
    last_digit: Scalar
    slope_noise: Scalar  # The error of g·p for a p as long as x.
    resolution: Scalar  # The noise or the tolerance, whichever is greater.
    slight: Scalar  # The same, had f no constant. The slopes can show this much.
    aim: Scalar  # The curvature s·y that a first probe should have.
    size: Scalar  # xᵀHx + |f|, the size of the change in f over a step as long as x.
    above_zero: Scalar  # f if it is 0 up to noise, as at an exact fit, and otherwise ∞.


class Measurement(NamedTuple):
    """Measurements along p, the part of a probe that is conjugate to the stored directions."""

    p: Vector
    hp: Vector
    curvature: Scalar
    slope: Scalar  # The slope of the quadratic model along p, at the Newton step so far.
    rp: Scalar  # r·p, for the residual r of CG.
    # The part of s·y that the stored directions account for. It is larger in a curved valley.
    explained: Scalar
    reach: Scalar  # How many times longer p may be, and stay local.
    span: Scalar  # The length of p as a fraction of that of x, in the measured scales.


class Tries(NamedTuple):
    """What the probes so far along one direction have shown."""

    made: Scalar
    valid: Scalar  # Whether f was finite and quadratic for any of them.
    shortened: Scalar
    explained: Scalar  # The largest `Measurement.explained` so far, rescaled to the next probe.
    curvature: Scalar  # The curvature that the next probe should reproduce, or 0.
    # The step from the last probe that could be trusted, as a multiple of the next probe.
    step: Scalar
    decrease: Scalar  # The predicted decrease of that step.
    aim: Scalar


class Judgement(NamedTuple):
    again: Scalar  # Whether to probe along p once more,
    resize: Scalar  # and the multiple of p to use.
    curved: Scalar  # Whether the curvature is positive beyond doubt.
    failed: Scalar  # Whether f was not finite, or far from quadratic, at every length.
    diverged: Scalar  # Whether p is of no use, so that the probe itself takes its place.
    step: Scalar  # The multiple of p that minimizes the model,
    decrease: Scalar  # and its predicted decrease.
    tries: Tries


class _Leak(NamedTuple):
    """How much the gradient along the stored directions may contaminate a measurement along p."""

    slope: Scalar
    curvature: Scalar  # In a curved valley.


def levels(
    base: BasePoint,
    noise: Scalar,
    last_digit: Scalar,
    slope_noise: Scalar,
    of_slopes: Scalar,
    xhx: Scalar,
    rise: Scalar,
) -> Levels:
    tolerance, size = base.tolerance, xhx + abs(base.value)
    finfo, margin = jnp.finfo(noise.dtype), CLEAR**2
    resolution = jnp.maximum(noise, tolerance)
    above_zero = select((base.value >= 0) & (base.value < CLEAR * resolution), base.value, jnp.inf)
    # As |f| outgrows what varies with x, its noise gives way to that of the slopes. On the way from
    # x₀ it has varied by the total decrease, however steeply the model rises.
    varying = jnp.maximum(xhx, jnp.minimum(rise, 2 * base.fall))
    share = jnp.fmin(varying / abs(base.value) + base.epsilon, 1) ** 2
    by_slopes = jnp.fmin(margin * of_slopes * (of_slopes / jnp.maximum(xhx, rise)), noise)
    slight = jnp.maximum(jnp.maximum(share * noise, by_slopes), tolerance)
    by_gradient = jnp.maximum(4 * last_digit, margin * slope_noise * (slope_noise / size))
    aim = margin * jnp.maximum(jnp.maximum(tolerance, by_slopes), jnp.fmin(noise, by_gradient))
    aim = jnp.maximum(aim, float(finfo.tiny / finfo.eps**2))
    return Levels(noise, last_digit, slope_noise, resolution, slight, aim, size, above_zero)


def first_try(aim: Scalar) -> Tries:
    zero, no = jnp.zeros_like(aim), jnp.bool(False)
    return Tries(jnp.int32(0), no, no, zero, zero, zero, zero, aim)


def is_quadratic(level: Levels, probe: Probe) -> Scalar:
    return beyond_noise(level, probe) <= SMALL * abs(probe.sy)


def beyond_noise(level: Levels, probe: Probe) -> Scalar:
    """The part of a probe's misfit that the noise does not explain."""
    return probe.misfit - CLEAR / 2 * level.resolution


def judge(
    level: Levels,
    probe: Probe,
    seen: Measurement,
    last: Tries,
    gained: Scalar,
    strict: Scalar,
    first: Scalar,
) -> Judgement:
    """Decide whether to accept a probe or to repeat it, and compute the step along it.

    `gained` is the predicted decrease so far. If `strict`, a probe that is too long is not
    repeated. `first` is as in `newton.Task`.
    """
    size, visible, valid = abs(seen.curvature), CLEAR * level.resolution, is_quadratic(level, probe)
    valid &= seen.span > 0
    # Positive curvature need only exceed the error from the gradient's noise. Negative curvature
    # must be large enough to show in f.
    error = jnp.fmin(2 * level.last_digit + seen.span * level.slope_noise, level.noise)
    clear = size > select(seen.curvature > 0, CLEAR * error, visible)
    # A curved valley adds about `seen.explained` to the measured curvature, which then changes when
    # the probe is corrected.
    repeats = (last.curvature == 0) | (abs(seen.curvature - last.curvature) <= SMALL * size + error)
    conjugate = (_BEND * seen.explained <= size + error) & repeats
    curved = valid & conjugate & clear & (seen.curvature > 0)

    # The probe may grow until its slope shows in f.
    slope = abs(seen.slope)
    reach = jnp.fmax(
        jnp.fmax(seen.reach, jnp.sqrt(level.slight / level.resolution) * REACH / seen.span),
        select(size < SMALL * slope, CLEAR * visible / slope, 0),
    )
    shorten = ~valid & ~last.valid & ~strict
    correct = valid & ~conjugate & (size > CLEAR * error)
    lengthen = valid & ~(correct | clear | last.shortened) & (reach > 2)
    resize = first_of(
        (~probe.finite, -(SMALL**2)),  # The domain may end on that side.
        (shorten, SMALL),
        (lengthen, jnp.minimum(clip(jnp.sqrt(CLEAR * visible / size), 2, _MOST_GROWTH), reach)),
        otherwise=jnp.minimum(reach, 1),
    )
    # The first direction of negative curvature that CG meets has only a little, which may not show
    # in f. So until a line search has tried one, the gradient alone decides, and without a margin.
    leak = _leak(level, seen, gained, error)
    concave = first & valid & (-probe.sy > leak.curvature + error)
    again = (shorten | correct | lengthen) & (last.made < _MOST_TRIES - 1)
    again &= ~((seen.span == 0) | concave)

    newton_step = -seen.slope / seen.curvature
    chord = conjugate & (last.explained > error)
    # A chord of a curved valley still crosses it, by as much as the first correction was. So what
    # is left of the steep gradient at the probe point, if only by rounding, passes for curvature.
    across = jnp.sqrt(level.last_digit + seen.explained) * jnp.sqrt(last.explained)
    flat = _without_curvature(level, seen, leak, error + across, chord)
    downhill = select(seen.slope > 0, -1, jnp.ones_like(size))
    # A curvature below an earlier correction may be only a remnant of the valley's bending.
    decrease = jnp.maximum(-newton_step * seen.slope / 2, select(size < last.explained, flat[1], 0))
    # A correction much longer than the probe has left the quadratic model, and measures nothing.
    # A step from an earlier try is then taken at once, since the next probe would point elsewhere.
    diverged = correct & (seen.explained > _BEND * abs(probe.sy))
    again &= ~(diverged & (last.decrease > 0))
    step, decrease = first_of(
        (curved, (newton_step, decrease)),
        (concave & (flat[1] == 0), (downhill, -probe.sy / 2)),
        (valid & ~diverged, flat),
        otherwise=(last.step, last.decrease),
    )
    aim = jnp.maximum(select(last.shortened, size, last.aim), CLEAR**2 * error)
    flags = last.valid | valid, last.shortened | shorten
    explained = jnp.maximum(
        last.explained, select(valid & (seen.explained > error), seen.explained, 0)
    )
    curvatures = explained * resize**2, select(correct, seen.curvature * resize**2, 0)
    tries = select(
        again,
        Tries(last.made + 1, *flags, *curvatures, step / resize, decrease, last.aim),
        first_try(select(curved, aim, level.aim)),
    )
    return Judgement(again, resize, curved, ~(valid | last.valid), diverged, step, decrease, tries)


def _leak(level: Levels, seen: Measurement, gained: Scalar, error: Scalar) -> _Leak:
    slope = jnp.sqrt(2 * gained) * jnp.sqrt(seen.explained + error)
    return _Leak(slope, slope + jnp.sqrt(2 * gained) * jnp.sqrt(level.size) * seen.span**2)


def _without_curvature(
    level: Levels, seen: Measurement, leak: _Leak, error: Scalar, chord: Scalar
) -> tuple[Scalar, Scalar]:
    """The step and its predicted decrease along a direction without clear positive curvature.

    The slope and any negative curvature, less their errors, are assumed to persist for some
    distance.
    """
    slope_error = SMALL * leak.slope + seen.span * level.slope_noise
    # Along a chord of a curved set of minimizers, the slope is nonzero at the ends but 0 on
    # average. Its change between the ends is no curvature of the set.
    slope = jnp.minimum(abs(seen.slope), abs(seen.slope + select(chord, seen.curvature / 2, 0)))
    slope = jnp.maximum(slope - slope_error, 0)
    concavity = -seen.curvature - select(chord, 2 * abs(seen.slope), 0)
    concavity = jnp.maximum(concavity - CLEAR * (leak.curvature + error), 0)
    reach = jnp.maximum(seen.reach, 1)
    length = _LASTING * reach
    decrease = length * (jnp.minimum(slope, level.above_zero / length) + length * concavity) / 2
    # Even if that decrease is tiny, a line search may find more beyond the edge of a plateau.
    real = (decrease > level.slight) | (slope > CLEAR * slope_error) | (concavity > 0)
    return select(real, (select(seen.slope > 0, -reach, reach), decrease), (0, 0))

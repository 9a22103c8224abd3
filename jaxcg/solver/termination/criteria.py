"""The criteria of the stopping test, each a pure function of a few Python or JAX scalars.

τ is a negligible decrease in f, η is the noise in f, and ε is the relative precision of f. A
"check" is a curvature check: see `jaxcg.curvature`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.solver.termination import tolerances as tol

Number = Any
Flag = Any


class Level(NamedTuple):
    """The current value of f, and the quantities that the tolerances are relative to."""

    value: Number  # f
    # The total decrease F = f(x₀) − f, less any part that a check has found to be `remote`.
    fall: Number
    epsilon: float  # The relative precision of f.


def negligible(level: Level, share: float = tol.RELATIVE) -> Number:
    """The negligible decrease τ = max(share · min(|f|, F/100), 10⁻²⁰ F)."""
    relative = share * _least(abs(level.value), tol.SHARE_OF_FALL * level.fall)
    return _most(relative, tol.DEPTH * level.fall)


def tolerance(level: Level) -> Number:
    """The tolerance of a curvature check: τ, with ε/100 in place of 10⁻¹² if that is greater."""
    return negligible(level, max(tol.RELATIVE, tol.SHARE_OF_ROUNDING * level.epsilon))


def settled(level: Level, decrease: Number, gx: Number, nit: Number) -> Flag:
    """Whether the predicted decrease of all remaining steps is at most max(τ, ε Σ|gᵢxᵢ|).

    `decrease` is that of the next step. A long run is likely to take many more such steps, so their
    sum is estimated as decrease · (1 + nit/8).
    """
    to_come = decrease * (1 + tol.PATIENCE_SHARE * nit)
    return to_come <= _most(negligible(level), level.epsilon * gx)


def remote(level: Level, rise: Number) -> Flag:
    """Whether most of F was gained where f is far steeper, so that τ is too coarse for x.

    `rise` is that of the quadratic model at x, on the way back to x₀. This is so after a very high
    start, and ever again on the way to an infimum.
    """
    return negligible(level) > tol.SHARE_OF_RISE * rise


def vanishing(level: Level, decrease: Number, gx: Number) -> Flag:
    """Whether a step and the gradient are both so slight that they pass without a check."""
    slight = decrease <= negligible(level, 0) + level.epsilon**2 * abs(level.value)
    digits = tol.RELATIVE**0.5
    return slight & (decrease <= digits * gx) & (gx <= digits * level.fall)


def lower(level: Level, record: Number, noise: Number) -> Flag:
    """Whether f is below `record` by more than τ, its rounding error and its noise."""
    rounding = tol.ROUNDING_ERRORS * level.epsilon * abs(level.value)
    return level.value + _most(rounding, noise, negligible(level)) < record


def refutes(level: Level, record: Number) -> Flag:
    """Whether f is so far below `record` that a success declared at that value was wrong."""
    margin = tol.NOISE_MARGIN * _most(tolerance(level), level.epsilon * abs(level.value))
    return level.value + margin < record


def stalled(stalls: Number, nit: Number, checked: Flag, has_gtol: bool) -> Flag:
    """Whether too many steps in a row have made no progress.

    The limit is lower after a verdict or a restart, since the run had already waited before that.
    """
    usual = stalls > tol.PATIENCE + tol.PATIENCE_SHARE * nit
    for_gtol = stalls > tol.GTOL_PATIENCE + tol.GTOL_PATIENCE_SHARE * nit
    return checked & (stalls > tol.PATIENCE) | (for_gtol if has_gtol else usual)


def near_minimum(slope: Number, later: Number, epsilon: float) -> Flag:
    """Whether a `later` slope along a line is over ε^(−¼) times the size of its first `slope`.

    The minimum along the line is then next to its start. Across a kink, or with a wrong gradient,
    the two slopes are of one size.
    """
    return (later * epsilon**0.25 > -slope) & (slope < 0)


def measurement_due(nit: Number) -> Flag:
    """Whether the noise and the scales are due to be measured: after 64, 256, 1,024… steps."""
    steps = sum(tol.FIRST_MEASUREMENT * 4**power for power in range(13))
    return (nit & (nit - 1) == 0) & (nit & steps != 0)


def forcing(level: Level, decrease: Number) -> Number:
    """Newton-CG's forcing term min(1/2, (decrease / (f(x₀) − f))^¼), kept above √ε.

    A predicted decrease goes as ‖g‖², so this is Nocedal and Wright's min(1/2, √‖g‖) without units.
    """
    ratio = decrease / _most(level.fall, decrease)
    return _most(_least(ratio**0.25, tol.LOOSEST_SOLVE), level.epsilon**0.5)


def may_hide(level: Level, xhx: Number) -> Number:
    """The largest decrease that an inexact gradient may hide: the fifth digit of f, or of x."""
    return tol.HIDDEN * _most(_least(abs(level.value), level.fall), tol.HIDDEN * xhx)


def refused(level: Level, slope_noise: Number, xhx: Number) -> Number:
    """A predicted decrease that is accepted once the steps of all checks have failed to find it.

    It is slight, or no more than the noise in the gradient would predict by itself.
    """
    slight = tol.REFUSED * level.epsilon**0.5 * _least(abs(level.value), level.fall)
    error = tol.NOISE_MARGIN * slope_noise
    return _most(slight, error * (error / _most(xhx, error, float(jnp.finfo("float32").tiny))))


def steep(level: Level, gx: Number, size: Number) -> Flag:
    """Whether Σ|gᵢxᵢ| is too large for a minimum, beside this `size` of f's changes."""
    return gx > tol.STEEP * size + tol.NOISE_MARGIN * level.epsilon * abs(level.value)


def bottomless(level: Level, last_digit: Number, noise: Number) -> Flag:
    """Whether f seems unbounded below: rounding x changes the first half of the digits of F."""
    return last_digit > level.epsilon**0.5 * (level.fall + noise)


def overflowing(way: Number, undetermined: Number, largest: float) -> Flag:
    """Whether x has grown until a slope underflows to 0, with `largest` the greatest float.

    `way` is max|x − x₀|, and `undetermined` the same over the unknowns that f does not depend on.
    Such an unknown counts from where 1/x² underflows.
    """
    return (way > largest**0.8) | (undetermined > largest**0.5 / 4)


def underflowing(level: Level, curvature: Number, smallest: float) -> Flag:
    """Whether f, F and a probe's s·y have all lost digits below the `smallest` normal float."""
    values = abs(level.value) + level.fall < smallest / level.epsilon
    return values & (curvature < smallest / level.epsilon**0.5)


def _most(*numbers: Number) -> Number:
    traced = any(isinstance(number, jax.Array) for number in numbers)
    return functools.reduce(jnp.maximum, numbers) if traced else max(numbers)


def _least(*numbers: Number) -> Number:
    traced = any(isinstance(number, jax.Array) for number in numbers)
    return functools.reduce(jnp.minimum, numbers) if traced else min(numbers)

"""The criteria of the stopping test, each a pure function of a few Python or JAX scalars.

τ is a negligible decrease in f, η is the noise in f, and ε is the relative precision of f. A
"check" is a curvature check: see `jaxcg.curvature`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend.scalars import select
from jaxcg.solver.termination import tolerances as tol

Number = Any
Flag = Any


class Level(NamedTuple):
    """The current value of f, and the quantities that the tolerances are relative to."""

    value: Number  # f
    fall: Number  # The total decrease f(x₀) − f, or 0 if that is negative.
    epsilon: float  # The relative precision of f.


def negligible(level: Level, share: float = tol.RELATIVE) -> Number:
    """The negligible decrease τ = max(share · min(|f|, Δ), 10⁻²⁰ min(Δ, 100)).

    Δ is the total decrease f(x₀) − f, and `share` is 10⁻¹² by default.
    """
    relative = share * _least(abs(level.value), level.fall)
    return _most(relative, tol.DEPTH * _least(level.fall, tol.HIGHEST_FALL))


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


def vanishing(level: Level, decrease: Number) -> Flag:
    """Whether a predicted decrease is at most 10⁻²⁰ min(f(x₀) − f, 100) + ε²|f|.

    The first term is the value of τ at a minimum where f = 0.
    """
    return decrease <= negligible(level, 0) + level.epsilon**2 * abs(level.value)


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


def inexact(noise: Number, at_shortest: Number) -> Flag:
    """Whether the gradient disagrees with f: η is far above its value at the shortest probe."""
    return noise > tol.GROWING_MISFIT * at_shortest


def may_hide(level: Level) -> Number:
    """The largest decrease that an inexact gradient may hide in a successful run.

    It is max(10⁻⁴ min(|f|, Δ), 10⁻⁶ max(|f|, min(Δ, 1))), with the total decrease Δ = f(x₀) − f.
    """
    size = abs(level.value)
    either = _most(size, _least(level.fall, 1))
    return tol.HIDDEN * _most(_least(size, level.fall), tol.SHARE_OF_ROUNDING * either)


def threshold(
    level: Level, noise: Number, last_digit: Number, checks: Number, wrong: Flag, kinks: Flag
) -> Number:
    """The largest predicted decrease that counts as success, after `checks` without progress.

    It is at least the tolerance and `last_digit`, the change in f from rounding x. The gradient can
    still guide a run where differences in f are below the noise, so the noise is allowed for only
    once for each check whose step made no progress. The last check also accepts a small predicted
    decrease that no step has achieved, and what a `wrong` gradient may hide, unless `kinks`
    (nonsmooth points) may be the cause.
    """
    size = abs(level.value)
    rounding = last_digit + size**0.5 * last_digit**0.5 + level.epsilon * size
    excused = _least(noise, _most(rounding, tol.HIDDEN * _most(size, level.fall)))
    hidden, last = _if(wrong, may_hide(level)), (checks + 1 >= tol.MOST_CHECKS) & (kinks ^ True)
    refused = _most(negligible(level, tol.REFUSED * level.epsilon**0.5), hidden)
    return _most(tolerance(level), last_digit, excused * checks, _if(last, refused))


def steep(level: Level, gx: Number) -> Flag:
    """Whether Σ|gᵢxᵢ| > 0.01 max(|f|, f(x₀) − f), which near a minimum needs a huge curvature."""
    return gx > tol.HIDDEN**0.5 * _most(abs(level.value), level.fall)


def bottomless(level: Level, last_digit: Number) -> Flag:
    """Whether f seems unbounded below: rounding x now changes the leading digits of f.

    That also holds for a sum of squares that has reached 0, so f must be negative as well.
    """
    return (level.value < 0) & (last_digit > tol.HIDDEN * _most(-level.value, level.fall))


def overflowing(size: Number, inert: Number, start_size: Number, largest: float) -> Flag:
    """Whether x has grown until a slope underflows to 0, with `largest` the greatest float.

    `size` is max|x|, and `inert` the same over the unknowns without any slope or curvature. Such an
    unknown counts from where 1/x² underflows, unless it was that large from the start.
    """
    return (size > largest**0.8) | (inert > _most(largest**0.5 / 4, start_size))


def _if(flag: Flag, number: Number) -> Number:
    return select(flag, number, 0) if isinstance(flag, jax.Array) else number * flag


def _most(*numbers: Number) -> Number:
    traced = any(isinstance(number, jax.Array) for number in numbers)
    return functools.reduce(jnp.maximum, numbers) if traced else max(numbers)


def _least(*numbers: Number) -> Number:
    traced = any(isinstance(number, jax.Array) for number in numbers)
    return functools.reduce(jnp.minimum, numbers) if traced else min(numbers)

"""The default stop: when a gain is small enough to go without.

A gain is a decrease in f that a quadratic model promises. It is only ever compared with other
quantities in the units of f, so the units of neither f nor x matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import Finding

FULL_UP_TO = 64  # The most unknowns whose whole Hessian is measured.

_F_DIGITS = 1e-12
_X_DIGITS = 1e-6
# A minimum of 0, or one at x = 0 or at infinity, has no digits to count. There the gain must
# fall to this fraction of the first value: further where steps converge fast, so it is cheap.
_DEPTH_FOR_FEW = 1e-22
_DEPTH_FOR_MANY = 1e-16
_ROUNDING_ERRORS_FOR_FEW = 2
_ROUNDING_ERRORS_FOR_MANY = 16


class Gauge(NamedTuple):
    """What a gain is measured against."""

    value: Scalar
    first_value: Scalar  # |f| at the start.
    leverage: Scalar  # Σ|gᵢxᵢ|: a relative change of r in x changes f by r times this.
    epsilon: float
    few: bool  # Whether the whole Hessian is measured.

    @property
    def depth(self) -> Scalar:
        height = jnp.maximum(self.first_value, abs(self.value))
        return (_DEPTH_FOR_FEW if self.few else _DEPTH_FOR_MANY) * height

    def vanishes(self, gain: Scalar) -> Scalar:
        """Whether the gain is nothing beside the first value.

        On the way down from a very high start, cosh x looks just like eˣ, which has no minimum.
        So no start counts as higher than 1. That can only make a run go on for longer.
        """
        if self.few:
            return gain <= jnp.minimum(self.depth, _DEPTH_FOR_FEW)
        return gain <= jnp.minimum(self.depth + _F_DIGITS / 10 * abs(self.value), _F_DIGITS / 10)

    def has_digits(self, gain: Scalar) -> Scalar:
        """Whether f is known well enough."""
        return gain <= _F_DIGITS * abs(self.value) + (
            0 if self.few else jnp.minimum(self.depth, _F_DIGITS)
        )

    def rounding(self, energy: Scalar) -> Scalar:
        """The error in f from rounding itself, its terms, and the unknowns."""
        size = abs(self.value)
        terms = jnp.sqrt(size) * jnp.sqrt(energy)
        return self.epsilon * (size + terms + self.leverage + self.epsilon * energy)


def leverage(x: jax.Array, g: jax.Array) -> jax.Array:
    """The terms of `Gauge.leverage`, for one leaf."""
    return abs(x.astype(g.dtype)) * abs(g)


def few(x: Vector) -> bool:
    return vectors.size(x) <= FULL_UP_TO


def settled(gauge: Gauge, gain: Scalar, nit: Scalar) -> Scalar:
    """Whether the method's next step promises so little that a survey is worth its cost."""
    if gauge.few:
        lost = gain <= gauge.epsilon * gauge.leverage
        small = gauge.has_digits(2 * gain) & (gain <= _X_DIGITS / 20 * gauge.leverage)
        return lost | small | gauge.vanishes(2 * gain)
    # The longer a run has taken, the more steps like this one are still to come.
    gain *= 1 + nit.astype(gain.dtype) / 8
    return gauge.has_digits(gain) & (gain <= _X_DIGITS * gauge.leverage) | gauge.vanishes(gain)


def converged(gauge: Gauge, found: Finding) -> Scalar:
    """Whether f and x have their digits. An unknown that is 0 has them if it hardly matters."""
    fraction = _X_DIGITS / 100 if gauge.few else _X_DIGITS
    known = still(gauge, found) | (found.gain <= fraction**2 * found.energy)
    return gauge.has_digits(found.gain) & known & ~found.rough | gauge.vanishes(found.gain)


def hidden(gauge: Gauge, found: Finding) -> Scalar:
    """Whether rounding hides what is left.

    An error in the gradient is a true limit. One in f is not, since steps can go by slopes, so it
    excuses a gain only below the fourth digit of f, or if f is 0 but for that error.
    """
    size, noise = abs(gauge.value), jnp.maximum(gauge.rounding(found.energy), 4 * found.noise)
    errors = _ROUNDING_ERRORS_FOR_FEW if gauge.few else _ROUNDING_ERRORS_FOR_MANY
    limit = errors * gauge.epsilon * (gauge.epsilon * found.energy + gauge.leverage)
    zero = (size <= noise) & (found.gain <= 1e4 * noise)
    limit += jnp.minimum(noise, max(1e-4, gauge.epsilon) * size)
    # Across a kink the curvature is far overstated. A value that cancels looks the same, but its
    # gradient leads all the way to the nearest x.
    limit = select(found.rough, gauge.epsilon**2 * found.energy / 4, limit)
    small = (found.gain <= limit) | zero
    # A value that falls for ever also ends in rounding, where the last digit of x decides the
    # first digits of f. Unlike a sum of squares that has reached 0, it is then negative or rough.
    grain = gauge.epsilon * (gauge.epsilon * found.energy + gauge.leverage)
    share = max(1e-4, gauge.epsilon)
    sharp = still(gauge, found) & (grain < min(0.1, 1e4 * gauge.epsilon) * size)
    sunk = (gauge.value < 0) & (grain > min(share, 100 * gauge.epsilon**0.5) * size) & ~sharp
    bottomless = sunk | found.rough & (grain > share * size) & (size > 0)
    return small & ~bottomless & jnp.isfinite(noise)


def still(gauge: Gauge, found: Finding) -> Scalar:
    """Whether the step leaves the digits of every unknown as they are."""
    return found.shift <= max(_X_DIGITS, 2 * gauge.epsilon)

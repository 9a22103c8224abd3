"""Estimate the noise in f from random probes, which grow until s·y is well above that noise.

The first two move each unknown by a few ulps, where only rounding error shows. An error in the
gradient shows as a misfit that grows with the probe, up to about the decrease that the error hides.
The last probe is made along both s and −s, so that one of the two crosses any kink (nonsmooth
point).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import CLEAR, KINK, REACH, SMALL, BasePoint, Probe

_FIRST_ULPS = 16
_MOST_PROBES = 12


class Noise(NamedTuple):
    level: Scalar  # The largest misfit so far that the shape of f cannot explain.
    shortest: Scalar  # The same, after the shortest probes only.
    xhx: Scalar  # Σ Hᵢᵢxᵢ², as estimated by the shortest probes.
    length: Scalar  # The length of the next probe, as a fraction of each |xᵢ|.
    probes: Scalar
    mirrored: Scalar  # Whether the next probe is the last one reversed.
    kinked: Scalar
    error: Scalar  # The last probe's misfit, with its sign.


def begin(base: BasePoint) -> Noise:
    first, no = jnp.full_like(base.value, min(_FIRST_ULPS * base.epsilon, REACH)), jnp.bool(False)
    zero = jnp.zeros_like(first)
    return Noise(base.rounding, base.rounding, zero, first, jnp.int32(0), no, no, zero)


def lengths(base: BasePoint, noise: Noise) -> Vector:
    """How far the next probe moves each unknown.

    One whose gradient is exactly 0 does not move, since the caller may have used `stop_gradient`.
    """

    def leaf(x: jax.Array, g: jax.Array, scale: jax.Array, room: jax.Array | int) -> jax.Array:
        length = select(g == 0, 0, vectors.times(noise.length, abs(x)))  # A mask that XLA shares.
        return select((scale > 0) & (room > 0), length, 0)

    room = [1] * len(base.x) if base.room is None else base.room.downhill(base.gradient)
    return list(map(leaf, base.x, base.gradient, base.scales, room))


def tell(base: BasePoint, last: Noise, probe: Probe) -> tuple[Noise, Scalar]:
    """The estimate after this probe, and whether it is final."""
    short, probes = probe.finite & (last.length < 2 * _FIRST_ULPS * base.epsilon), last.probes + 1
    # A misfit that changes sign when the probe is reversed is an error in the gradient, not a kink.
    odd = last.mirrored & (abs(probe.error + last.error) < SMALL * abs(probe.error - last.error))
    level = jnp.maximum(last.level, select(short | odd, probe.misfit, probe.excess))
    wanted = 2 * CLEAR * level
    clear = (abs(probe.sy) >= wanted) & (probes > 1)
    kinked = (last.kinked | clear & (probe.misfit > KINK * abs(probe.sy))) & ~odd
    unmoved = (probe.sg == 0) & (probe.sy == 0)
    done = last.mirrored | (probes >= _MOST_PROBES) | unmoved | ~probe.finite
    mirrored = clear | (last.length >= REACH)
    fastest = max(2, base.epsilon ** (-2 / _MOST_PROBES))
    growth = select(
        mirrored | (probes == 1), 1, clip(2 * jnp.sqrt(wanted / abs(probe.sy)), 1, fastest)
    )
    shortest, length = (
        select(short, level, last.shortest),
        select(last.length * growth < REACH, last.length * growth, REACH),
    )
    xhx = select(short, probe.effect / last.length / last.length, last.xhx)
    return Noise(level, shortest, xhx, length, probes, mirrored, kinked, probe.error), done

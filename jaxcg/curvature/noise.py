"""Estimate the noise in f from probes that grow until s·y is well above that noise.

The first two are random, and move each unknown by a few ulps, where only rounding error shows. The
later ones are multiples of the second. The last is made along both s and −s, so that one of the two
crosses any kink (nonsmooth point).

A misfit that has grown with the probe is an error in the gradient, or else f rounds in coarse
steps, as 1 − cos x does. Longer pairs tell which: the error of Simpson's rule across a pair goes on
growing with its length only if the gradient is wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, clip, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import CLEAR, KINK, REACH, SMALL, BasePoint, Probe

_FIRST_ULPS = 16
_MOST_PROBES = 12
_GROWN = 100  # A misfit has grown if it is this many times that of the shortest probes.
_BY_CHANCE = 4  # One sample of noise can be this many times another.
_LONGER = 8  # The length of a long pair, as a multiple of the pair before it.
_MOST_WITH_LONG = 20  # The most probes, with those of the long pairs.


class Noise(NamedTuple):
    level: Scalar  # The largest misfit so far that the shape of f cannot explain.
    of_values: Scalar  # The part of that which is known not to be an error in the gradient.
    of_pairs: Scalar  # The largest error across any pair.
    of_slopes: Scalar  # The noise in g·p, for a p as long as x.
    xhx: Scalar  # Σ Hᵢᵢxᵢ², as estimated by the shortest probes.
    length: Scalar  # The length of the next probe, as a fraction of each |xᵢ|, unless it is `long`.
    probes: Scalar
    multiple: Scalar  # The next probe, as a multiple of the last.
    long: Scalar  # Whether it belongs to a long pair.
    kinked: Scalar
    error: Scalar  # The last probe's misfit, with its sign,
    sg: Scalar  # and its products.
    sy: Scalar

    @property
    def grown(self) -> Scalar:
        return self.level > _GROWN * self.of_values

    @property
    def unexplained(self) -> Scalar:
        """Whether neither f nor g is noisy enough for the misfit. In the end, g is then wrong."""
        return self.grown & (self.level > _BY_CHANCE * self.of_slopes * self.length)


def begin(base: BasePoint) -> Noise:
    first, no = jnp.full_like(base.value, min(_FIRST_ULPS * base.epsilon, REACH)), jnp.bool(False)
    zero = jnp.zeros_like(first)
    levels = base.rounding, base.rounding, zero, zero
    return Noise(*levels, zero, first, jnp.int32(0), zero, no, no, zero, zero, zero)


def lengths(base: BasePoint, noise: Noise) -> Vector:
    """How far a random probe moves each unknown.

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
    paired = last.multiple < 0
    # A misfit that changes sign when the probe is reversed is an error in the gradient, not a kink.
    odd = paired & (abs(probe.error + last.error) < SMALL * abs(probe.error - last.error))
    # If the value has not changed at all, it rounds in coarse steps.
    unchanged = probe.finite & (probe.change == 0)
    misfit = select(short | odd | unchanged, probe.misfit, probe.excess)
    level = jnp.maximum(last.level, misfit)
    wanted = 2 * CLEAR * level
    clear = (abs(probe.sy) >= wanted) & (probes > 1)
    # A smooth f has the same curvature both ways.
    blunter, sharper = (pick(abs(probe.sy), abs(last.sy)) for pick in (jnp.minimum, jnp.maximum))
    lopsided = paired & _symmetric(last, probe) & (blunter < SMALL**2 * sharper)
    fastest = max(2, base.epsilon ** (-2 / _MOST_PROBES))
    growth = clip(
        2 * jnp.sqrt(wanted / abs(probe.sy)), 1, jnp.minimum(fastest, REACH / last.length)
    )
    mirrored = clear | (2 * last.length > REACH) | (probes >= _MOST_PROBES)
    growth = select(paired | mirrored | (probes == 1), 1, growth)
    # s·y goes as ‖s‖², but for noise and for the change in the curvature.
    change = abs(probe.sy / last.multiple**2 - last.sy) - CLEAR * last.length * abs(last.sy)
    change = select((probes > 2) & ~probe.turned, change * abs(last.multiple) / last.length, 0)
    of_slopes = jnp.fmax(last.of_slopes, change)
    # At a kink the slopes jump by as much as the values are off.
    bent = clear & (probe.misfit > KINK * abs(probe.sy))
    bent &= of_slopes * last.length > SMALL * probe.misfit
    bent |= lopsided & (sharper >= wanted)
    local = last._replace(
        level=level,
        of_values=jnp.maximum(last.of_values, select(short | unchanged, misfit, 0)),
        of_pairs=level,
        of_slopes=of_slopes,
        xhx=select(short, probe.effect / last.length / last.length, last.xhx),
        length=last.length * growth,
        multiple=first_of((paired, _LONGER), (mirrored, -1), otherwise=growth),
        long=paired,
        kinked=(last.kinked | bent) & ~odd,
    )
    now = select(last.long, _after_long(last, probe), local)
    now = now._replace(probes=probes, error=probe.error, sg=probe.sg, sy=probe.sy)
    # Growth proves nothing where x is near 0, since f can round in steps far longer than x.
    grew = (now.of_pairs >= _BY_CHANCE * last.of_pairs) & (2 * last.length < REACH)
    enough = last.long & (grew | (probes >= _MOST_WITH_LONG))
    unmoved = (probe.sg == 0) & (probe.sy == 0)
    return now, paired & (enough | ~now.unexplained) | unmoved | ~probe.finite


def _after_long(last: Noise, probe: Probe) -> Noise:
    """If the error has ceased to grow, though s·y is far above it, it is noise in the values."""
    paired = last.multiple < 0
    error = select(paired, _simpson_error(last, probe), 0)
    largest = jnp.maximum(last.of_pairs, error)
    clear = CLEAR * jnp.maximum(CLEAR * largest, probe.misfit) < probe.sy
    ceased = paired & clear & (error < _BY_CHANCE * last.of_pairs)
    level, of_values = select(ceased, (largest, largest), (last.level, last.of_values))
    multiple = select(paired, jnp.full_like(error, _LONGER), -1)
    now = last._replace(level=level, of_values=of_values, of_pairs=largest, multiple=multiple)
    return now._replace(kinked=last.kinked & ~ceased)


def _simpson_error(last: Noise, probe: Probe) -> Scalar:
    """Half the change in f across a pair of probes, less what Simpson's rule makes of the slopes.

    Where a bound has kept the pair from being symmetric, it is the last probe's misfit.
    """
    error = (probe.error - last.error) / 2 + (probe.sy - last.sy) / 12
    return select(_symmetric(last, probe), abs(error), probe.misfit)


def _symmetric(last: Noise, probe: Probe) -> Scalar:
    return ~probe.turned & (abs(probe.sg + last.sg) <= abs(probe.sg))

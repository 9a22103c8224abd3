"""Probes that look for the edge of a plateau.

A run can start or land where an unknown no longer matters, as when a log variance is −30. Its slope
and its curvature are then negligible, though f is far lower some way off. No local probe can show
that. So the unknowns that f does not see are moved by their own size, first downhill and then the
other way, since such a slope may be 0, noise, or what rounding has left of it. Where f changes,
each of them bisects its own move by the sign of its slope.

On the way to an infimum, the plateau lies ahead and along no axis. One probe far on shows it.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector, product
from jaxcg.curvature import products
from jaxcg.curvature.probes import CLEAR, REACH, SMALL, BasePoint, Probe, quotient
from jaxcg.curvature.products import Levels
from jaxcg.curvature.scales import Scales

# The second probe is this many times longer or shorter than the first. Each later factor is the
# square root of the one before.
_FIRST_FACTOR = 64
_BISECTIONS = 14
_STEEPER = 4  # A slope that is not this many times the slope at x may be noise.
_FADED = 0.01  # A slope has died away at this fraction of the slope at x.
_ONWARD = 16  # The probe for an infimum, as a multiple of the way so far.
_DECAY_LENGTHS = 16  # The first move from a start of 0, in lengths over which the slope falls by e.
_ULPS_FROM_ZERO = 16  # A move stops this short of 0, which is often a singular or stationary point.
_SHORT = 0.01  # A probe is short if it is below this fraction of x.


class Way(enum.IntEnum):
    DOWNHILL = 0
    UPHILL = 1
    ONWARD = 2
    DONE = 3


class Plateau(NamedTuple):
    undetermined: list[jax.Array]  # The unknowns whose slope is 0, or dies away as they move on.
    way: Scalar
    probes: Scalar  # Made that way.
    factor: Scalar
    edge: Scalar  # Whether one of those has found f to be off its quadratic model.
    infimum: Scalar  # Whether x may be near one.
    varies: Scalar  # Whether any probe has changed f, or has had a slope.


def blank(base: BasePoint) -> Plateau:
    none, zero, no = [jnp.zeros_like(x, bool) for x in base.x], jnp.int32(0), jnp.bool(False)
    return Plateau(none, zero, zero, jnp.zeros_like(base.value), no, no, no)


def tell(
    base: BasePoint, scales: Scales, level: Levels, last: Plateau, probe: Probe, starting: Scalar
) -> tuple[Plateau, Vector]:
    """The search after this probe, and the next offset.

    If the search is only `starting`, the probe is the last one for the scales.
    """
    visible, probes, onward = CLEAR * level.resolution, last.probes + 1, last.way == Way.ONWARD
    silent = abs(probe.change) <= visible
    off_model = ~silent & ~(products.beyond_noise(level, probe) <= SMALL**2 * abs(probe.sy))
    edge = last.edge | off_model | (probe.sy < -_STEEPER * abs(probe.sg))
    most = first_of(
        (~edge, jnp.int32(2)), (silent, 2 * _BISECTIONS), otherwise=jnp.int32(_BISECTIONS)
    )
    turning = starting | onward | (probes >= most)
    unseen, outwards, moves = _first_moves(base, scales, level, probe, starting)
    dtype = visible.dtype
    (any_unseen,) = vectors.sums(lambda mask: [mask.astype(dtype)], unseen, dtype=dtype, maxima=1)
    # Near an infimum, the curvature is slight beside the tolerance, or needs long probes to show.
    slight = jnp.maximum(base.least_rise / _SHORT, probe.effect / _SHORT**2)
    infimum = select(starting, ~(jnp.maximum(scales.xhx, scales.rise) > slight), last.infimum)
    way = last.way + turning.astype("int32")
    way = select(starting, select(any_unseen > 0, jnp.int32(Way.DOWNHILL), Way.ONWARD), way)
    way = select((way == Way.ONWARD) & ~infimum, Way.DONE, way)

    higher = ~(probe.change <= visible)
    telling = ~higher & (onward | (last.way == Way.DOWNHILL) & (probes == 2))
    # Without any slope, a move that raised f has crossed the whole valley.
    crossed = higher & ~(probe.effect > level.noise + _STEEPER * abs(probe.sg))
    # If the first move raised f, an unknown that has come to any slope has gone far enough.
    # But one that still has no slope may have caused the change, if its gradient was stopped.
    too_far = higher & (probes == 1) & ~probe.inert
    choosing = probe.inert & select(higher, probes == _BISECTIONS - 1, ~silent)

    def leaf(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
        g, s, y, movable, length, undetermined, outwards, move, *room = leaves
        faded = abs(g + y) <= _FADED * abs(g)
        if room:  # It may only have reached a minimum on its bound.
            below, above = room
            faded &= (abs(s) < (1 - SMALL) * select(s > 0, above, below)) | (g == 0)
        inert = (movable > 0) & (g == 0) & (length == 0)
        undetermined = select(starting, inert, undetermined | telling & (s != 0) & faded)

        slope = select(too_far, abs(product(s, g + y)), product(s, g + y))
        uphill = slope > _STEEPER * abs(s) * abs(g) + level.slight.astype(length.dtype)
        back = crossed | uphill | faded & (g != 0) & (probes > 1)
        moved = select(back, vectors.times(1 / last.factor, s), vectors.times(last.factor, s))
        offset = first_of(
            (~turning, select(choosing, select(g + y == 0, 0, s), moved)),
            (way == Way.ONWARD, select(length > 0, _ONWARD * outwards, 0)),
            otherwise=select(way == Way.DOWNHILL, move, -move),
        )
        return undetermined, jnp.clip(offset, -below, above) if room else offset

    given = base.gradient, probe.s, probe.y, base.scales, scales.lengths, last.undetermined
    parts = map(leaf, *given, outwards, moves, *(base.room or ()))
    undetermined, offset = map(list, zip(*parts, strict=True))
    anew = jnp.int32(0), jnp.full_like(visible, _FIRST_FACTOR), jnp.bool(False)
    probes, factor, edge = select(turning, anew, (probes, jnp.sqrt(last.factor), edge))
    varies = last.varies | ~starting & ((probe.change != 0) | (probe.sg != 0))
    return Plateau(undetermined, way, probes, factor, edge, infimum, varies), offset


def _first_moves(
    base: BasePoint, scales: Scales, level: Levels, probe: Probe, starting: Scalar
) -> tuple[list[jax.Array], Vector, Vector]:
    """The unseen unknowns, the longer of xᵢ and xᵢ − x0ᵢ, and a downhill move of that size.

    An unknown is unseen if a move of its size would not change the quadratic model visibly.
    """
    visible = jnp.maximum(CLEAR * level.resolution, _SHORT**2 * base.least_rise)
    span = jnp.sqrt(visible) / jnp.sqrt(scales.effect)  # In scales, the move that would show.
    # The noise in f stands in for that of the slopes, but not the part that a constant adds.
    of_slopes = level.slope_noise
    of_slopes = select(of_slopes > level.noise, of_slopes, jnp.minimum(level.noise, level.slight))

    def leaf(*leaves: jax.Array) -> tuple[jax.Array, ...]:
        x, x0, g, s, y, movable, length, responded, *room = leaves
        outwards = select(abs(x) > abs(x - x0), x, x - x0)
        size = select(outwards != 0, (1 - _ULPS_FROM_ZERO * base.epsilon) * abs(outwards), 1)
        by_curvature = ~responded | (vectors.times(span, length) > size)
        # Noise in the slope passes for a curvature, and for a slope.
        least, noise = visible.astype(size.dtype), (_STEEPER * of_slopes).astype(size.dtype)
        by_curvature |= select(starting, abs(y) * size <= noise, s != 0)
        by_slope = abs(g) * size <= jnp.maximum(least, noise)
        unseen = (movable > 0) & by_slope & (by_curvature | (length == 0))
        # A start of 0 gives no size, but a slope has a length over which it dies away, or shows.
        decay = select(y == 0, quotient(jnp.full_like(size, least), abs(g)), abs(s) * abs(g / y))
        own = select(starting, _DECAY_LENGTHS * decay, abs(s) / _FIRST_FACTOR)
        size = select(x0 == 0, jnp.maximum(size, own), size)
        sign = jnp.sign(select(g != 0, -g, select(outwards != 0, outwards, 1)))
        if room:
            below, above = room
            sign = select(select(sign > 0, above, below) > 0, sign, -sign)
            # Where f is even about a bound, the slope and the curvature are lost next to it.
            margin, ahead = jnp.minimum(below, above), select(sign > 0, above, below)
            beside = (SMALL * REACH * margin < length) & (ahead > margin)
            unseen, size = unseen | beside, select(beside, jnp.maximum(size, 1), size)
        return unseen, outwards, select(unseen, sign * size.astype(sign.dtype), 0)

    assert base.start is not None
    given = base.x, base.start, base.gradient, probe.s, probe.y, base.scales
    parts = map(leaf, *given, scales.lengths, scales.responded, *(base.room or ()))
    unseen, outwards, moves = map(list, zip(*parts, strict=True))
    return unseen, outwards, moves

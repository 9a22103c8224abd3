"""The scale ℓ of each unknown, by equilibration with probes that stay local and clear of noise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import CLEAR, REACH, SMALL, BasePoint, Probe, Room, quotient
from jaxcg.linalg import equilibration

# This many probes replace the scales outright. As many more average out randomness.
_BOLD_PROBES = 4
# The method's own scales are kept if every unknown has this fraction of the mean effect.
_FAIR_SHARE = 1e-3
_BY_CHANCE = 3  # The largest ratio of an effect to the mean that randomness explains.
_TOO_SHORT = 30  # A probe that is too short by this factor may show only noise.


class Scales(NamedTuple):
    lengths: Vector  # ℓ, which is 0 for an unknown that takes no part.
    responded: list[jax.Array]  # The unknowns whose effect was above `_FAIR_SHARE` of the mean.
    response: Vector | None  # With a preconditioner P, the root sum of squares of (Py)ᵢ/ℓᵢ.
    effect: Scalar  # The mean of ℓᵢ|yᵢ|.
    radius: Scalar  # The multiple of ℓ that spans x, or changes f by its own size.
    xhx: Scalar  # Σ Hᵢᵢxᵢ²
    rise: Scalar  # Σ Hᵢᵢdᵢ² + |gᵢdᵢ| for d = x₀ − x: about how far the model rises back to x₀.
    probes: Scalar  # Probe 0 only tests the scales.
    trusted: Scalar  # Whether the method's scales are kept if they pass that test.


def begin(base: BasePoint, trusted: Scalar) -> Scales:
    zero = jnp.zeros_like(base.value)
    radius, widest = vectors.sums(
        lambda x, scale: [quotient(abs(x), scale), scale],
        base.x,
        base.scales,
        dtype=zero.dtype,
        maxima=2,
    )
    factor = _relative_length(base) * select(radius > 0, radius, 1 / widest)
    lengths = _local(base, [vectors.times(factor, scale) for scale in base.scales])
    lengths = [select(scale > 0, each, 0) for scale, each in zip(base.scales, lengths, strict=True)]
    response = None if base.preconditioner is None else vectors.zeros_like(lengths)
    responded, probes = [each < 0 for each in lengths], select(trusted, jnp.int32(0), 1)
    return Scales(lengths, responded, response, zero, zero, zero, zero, probes, trusted)


def tell(base: BasePoint, last: Scales, probe: Probe, noise: Scalar) -> tuple[Scales, Scalar]:
    """The scales after this probe, and whether they are final."""
    dtype, old = noise.dtype, last.lengths
    # A bound is active if −g still points out of the box at the probe point.
    if base.room is not None:
        parts = zip(base.room.downhill(base.gradient), base.gradient, probe.y, old, strict=True)
        old = [select((r == 0) & ~(jnp.sign(g) * (g + y) < 0), 0, each) for r, g, y, each in parts]
    mean = select(probe.finite, equilibration.mean_effect(old, probe.y, dtype), 0)
    share_of = functools.partial(equilibration.share, mean)
    shares = list(map(share_of, old, probe.y))
    weight = select(last.probes > _BOLD_PROBES, jnp.full_like(mean, 0.5), 1)
    weight = select(last.probes > 0, weight, 0)

    def equilibrated(x: jax.Array, length: jax.Array, share: jax.Array) -> jax.Array:
        moved = select(
            (weight == 0) & (share > _BY_CHANCE),
            length * lax.rsqrt(share / _BY_CHANCE),
            equilibration.balanced(length, share, weight),
        )
        # If f is not finite, shorten most the moves that were largest relative to |xᵢ|.
        nearer = jnp.minimum(length, select(x != 0, _relative_length(base) * abs(x), length))
        return select(probe.finite, moved, REACH * nearer)

    lengths = _local(base, list(map(equilibrated, base.x, old, shares)))
    unchangeable = [(a == 0) | (a >= limit) for a, limit in zip(old, _limits(base), strict=True)]
    so_far = zip(last.responded, shares, strict=True)
    responded = [seen & (last.probes == 1) | (share > _FAIR_SHARE) for seen, share in so_far]

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        x, x0, g, old, new, y, responded, unchangeable, limit = leaves
        effect, share = equilibration.effect(old, y), share_of(old, y)
        # By the Cauchy-Schwarz inequality, a small effect implies a still smaller ℓᵢ²Hᵢᵢ.
        root, way = jnp.sqrt(effect * jnp.minimum(share, 1)), abs(x - x0)
        xhx, rise = ((root * quotient(each, old)) ** 2 for each in (abs(x), way))
        size = jnp.minimum(select(mean > 0, abs(x), jnp.maximum(abs(x), 1)), limit / REACH)
        behind = (~responded & ~unchangeable, (share < REACH) & ~unchangeable, ~unchangeable)
        masks = [mask.astype(old.dtype) for mask in behind]
        return [xhx, rise + abs(g) * way, quotient(size, new), *masks]

    given = base.x, base.start or base.x, base.gradient
    operands = *given, old, lengths, probe.y, responded, unchangeable, _limits(base)
    xhx, rise, radius, silent, uneven, changeable = vectors.sums(
        terms, *operands, dtype=dtype, maxima=4
    )
    size = jnp.maximum(abs(base.value), noise / (SMALL * REACH) ** 2)
    radius = select(mean > 0, jnp.maximum(radius, jnp.sqrt(size / mean)), radius)
    growth = jnp.maximum(
        _relative_length(base) * radius, select(mean > 0, jnp.sqrt(noise / mean) / _TOO_SHORT, 1)
    )
    # Noise in the gradient passes for curvature, so in a noisy f the effects must near that noise.
    noisy = (noise > CLEAR * base.rounding) & (noise > CLEAR * mean) & (changeable > 0) & (mean > 0)
    growth = select(noisy, jnp.maximum(growth, jnp.sqrt(noise / mean)), growth)
    growth = select(probe.finite & (growth > 0) & jnp.isfinite(growth), growth, 1)

    settled = last.trusted & (last.probes <= 1) & (silent == 0)
    if last.response is None:
        settled |= uneven == 0
    exhausted = last.probes >= 2 * _BOLD_PROBES
    done = settled & probe.finite & (growth < _TOO_SHORT) & ~noisy | exhausted

    def final(length: jax.Array, g: jax.Array, y: jax.Array) -> jax.Array:
        """The final ℓᵢ. It is 0 if gᵢ = yᵢ = 0, as for an unused unknown or a stopped gradient."""
        return select(done & (g == 0) & (y == 0), 0, vectors.times(growth, length))

    response = last.response
    if base.preconditioner is not None and response is not None:
        averaging = probe.finite & (last.probes > _BOLD_PROBES)
        rows = zip(response, base.preconditioner(probe.y), old, strict=True)
        response = [select(averaging, jnp.hypot(r, quotient(abs(z), e)), r) for r, z, e in rows]
    lengths = _local(base, list(map(final, lengths, base.gradient, probe.y)))
    # An unknown whose move was capped by its limit gets the scale that its own curvature implies.
    pairs = zip(probe.s, probe.y, strict=True)
    implied = [jnp.sqrt(vectors.times(mean * growth**2, abs(s) / abs(y))) for s, y in pairs]
    limits = zip(unchangeable, shares, probe.s, strict=True)
    kept = [done & at & (share > equilibration.LEAST_SHARE) & (s != 0) for at, share, s in limits]
    lengths = [select(k & (a > 0), a, b) for k, a, b in zip(kept, implied, lengths, strict=True)]
    responded = list(map(jnp.logical_or, responded, kept))
    measured = mean * growth * growth, radius / growth, xhx, rise
    return Scales(lengths, responded, response, *measured, last.probes + 1, last.trusted), done


def learnt(scales: Scales) -> Vector:
    """The scales to apply around any preconditioner, up to a factor, and 0 where not measured."""
    entries = scales.lengths
    if scales.response is not None:
        entries = [quotient(jnp.ones_like(each), jnp.sqrt(each)) for each in scales.response]
    return [select(seen, each, 0) for seen, each in zip(scales.responded, entries, strict=True)]


def near_bounds(base: BasePoint, room: Room, scales: Scales) -> tuple[list[jax.Array], Vector]:
    """The unknowns that a bound keeps out of the Newton step, and how far downhill each moves.

    An unknown is kept out if its own one-dimensional Newton step reaches its bound, as in Bertsekas
    (1982), or leaves the bound, or if it is too near the bound for a probe. One that lies on its
    bound with a negligible gradient stays in.
    """

    def leaf(length: jax.Array, g: jax.Array, ahead: jax.Array, margin: jax.Array) -> tuple:
        step = vectors.times(1 / scales.effect, abs(g) * length) * length
        leaves = (margin == 0) & (step > SMALL * length)
        alone = (step > ahead) & (ahead > 0) | (margin > 0) & (REACH * margin < length) | leaves
        return alone, select(alone, jnp.minimum(step, ahead), 0)

    parts = scales.lengths, base.gradient, room.downhill(base.gradient), room.nearer()
    alone, steps = zip(*map(leaf, *parts), strict=True)
    return list(alone), list(steps)


def _relative_length(base: BasePoint) -> float:
    return base.epsilon ** (2 / 3)


def _limits(base: BasePoint) -> Vector:
    """How far a probe may move each unknown: `REACH` · max(|xᵢ|, 1), or less near a bound.

    The size of an unknown near 0 is taken to be 1, as in Dennis and Schnabel. Near a bound, f often
    varies on the scale of the distance from it. But a method without scaling can move an unknown
    off its bound by an arbitrarily small distance, so for such a method only the bound that lies
    downhill counts.
    """
    sizes = [jnp.maximum(abs(x), 1) for x in base.x]
    if base.start is not None:
        sizes = list(map(jnp.maximum, sizes, map(abs, vectors.subtract(base.x, base.start))))
    if base.room is not None:
        margins = base.room.nearer() if base.scaled_steps else base.room.downhill(base.gradient)
        pairs = zip(sizes, margins, strict=True)
        sizes = [select(margin > 0, jnp.minimum(size, margin), size) for size, margin in pairs]
    return [REACH * size for size in sizes]


def _local(base: BasePoint, lengths: Vector) -> Vector:
    return list(map(jnp.minimum, lengths, _limits(base)))

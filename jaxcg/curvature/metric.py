"""The preconditioner of the curvature check's linear CG, and the limits on a probe's length."""

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector, product
from jaxcg.curvature.probes import CLEAR, REACH, SMALL, BasePoint, quotient, scaled
from jaxcg.curvature.products import Levels
from jaxcg.curvature.scales import Scales, near_bounds


def limits_and_lengths(
    base: BasePoint, scales: Scales, level: Levels, blocked: list[jax.Array] | None
) -> tuple[Vector, Vector]:
    """The largest move of each unknown that is still local, and the diagonal scaling for CG."""

    def limit(x: jax.Array, length: jax.Array) -> jax.Array:
        span = vectors.times(scales.radius, length)
        return REACH * jnp.maximum(abs(x), select((span > 0) & (span < 1), span, 1))

    limits = list(map(limit, base.x, scales.lengths))
    factor = jnp.sqrt(level.aim) / jnp.sqrt(scales.effect)

    pairs = zip(scales.lengths, limits, strict=True)
    lengths = [select(a > 0, jnp.fmin(vectors.times(factor, a), limit), 0) for a, limit in pairs]
    if base.room is None or blocked is None:
        return limits, lengths
    # An unknown at an active bound is left out of CG, unless its gradient is negligible.
    most = jnp.sqrt(level.slight) * jnp.sqrt(scales.effect)
    parts = zip(base.room.downhill(base.gradient), base.gradient, scales.lengths, strict=True)
    active = [(room == 0) & (abs(g) * each > most.astype(each.dtype)) for room, g, each in parts]
    masks = zip(active, blocked, near_bounds(base, base.room, scales)[0], lengths, strict=True)
    return limits, [select(a | b | c, 0, each) for a, b, c, each in masks]


def first_residual(base: BasePoint, lengths: Vector, level: Levels, random: Vector) -> Vector:
    g = [vectors.times(1 / level.aim, leaf) for leaf in scaled(lengths, base.gradient)]
    (largest,) = vectors.sums(lambda g: [abs(g)], g, dtype=level.aim.dtype, maxima=1)
    unit = select(largest > 0, 1 / largest, 0)
    mixed = [vectors.times(unit, a) + SMALL * b for a, b in zip(g, random, strict=True)]
    return list(map(quotient, (vectors.times(level.aim, leaf) for leaf in mixed), lengths))


def preconditioned(
    base: BasePoint, lengths: Vector, level: Levels, r: Vector, weight: Scalar, starting: Scalar
) -> tuple[Vector, Scalar, Scalar, Scalar, Scalar]:
    """Precondition the residual r with M.

    The results are z = Mr, r·z, the weight in M of the method's inverse Hessian estimate, the
    scaled norm of r, and the number of free variables.

    M is that estimate plus a small multiple of the measured diagonal, which covers the directions
    that the estimate has missed.
    """
    unitless = [vectors.times(1 / level.aim, leaf) for leaf in scaled(lengths, r)]

    def terms(r: jax.Array, length: jax.Array) -> list[jax.Array]:
        return [product(r, r), (length > 0).astype(length.dtype) * (1 + jnp.iscomplexobj(r))]

    squares, free = vectors.sums(terms, unitless, lengths, dtype=weight.dtype)
    z, rz = scaled(lengths, unitless), squares * level.aim
    if base.inverse_hessian is None:
        return z, rz, jnp.zeros_like(weight), jnp.sqrt(squares), free

    def free_part(v: Vector) -> Vector:
        return [select(each > 0, leaf, 0) for each, leaf in zip(lengths, v, strict=True)]

    own = free_part(base.inverse_hessian(r if base.room is None else free_part(r)))
    (rmr,) = vectors.dots(r, [own], weight.dtype, hot=False)
    weight = select(starting, jnp.maximum(1, rz / rmr), weight)
    weight = select((rmr > 0) & jnp.isfinite(weight * rmr), weight, 0)
    both = vectors.along([SMALL * leaf for leaf in z], weight, own), SMALL * rz + weight * rmr
    z, rz = select(weight > 0, both, (z, rz))
    return z, rz, weight, jnp.sqrt(squares), free


def sized(
    base: BasePoint, scales: Scales, direction: Vector, factor: Scalar, limits: Vector
) -> Vector:
    """The probe `factor · direction`, signed to point downhill.

    The factor is clipped so that the probe is local, but is not lost in the rounding of x.
    """

    def terms(d: jax.Array, g: jax.Array, limit: jax.Array, length: jax.Array) -> list[jax.Array]:
        return [product(d, g), abs(d) / limit, quotient(abs(d), length)]

    operands = direction, base.gradient, limits, scales.lengths
    slope, extent, span = vectors.sums(terms, *operands, dtype=factor.dtype, maxima=2)
    factor = jnp.fmin(jnp.fmax(factor, CLEAR * base.epsilon * scales.radius / span), 1 / extent)
    offset = [vectors.times(select(slope > 0, -factor, factor), leaf) for leaf in direction]
    return select(jnp.isfinite(factor + slope), offset, [0] * len(offset))

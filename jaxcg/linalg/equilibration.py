"""Bradley and Murray's matrix-free equilibration (2011): a diagonal ℓ of about 1/√Hᵢᵢ.

A probe s moves each unknown i by about ℓᵢ, at random. With y = Hs, its effect is ℓᵢ|yᵢ|, and the
scales are right when all effects are alike. That takes one probe if the unknowns are not coupled.
Otherwise each probe halves the error in log ℓ.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import sharding, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector

LEAST_SHARE = 1e-8  # A smaller ratio of an effect to the mean is raised to this, as unreliable.


def effect(length: jax.Array, y: jax.Array) -> jax.Array:
    return select(length > 0, length * abs(y), 0)


def mean_effect(lengths: Vector, y: Vector, dtype: Any) -> Scalar:
    """Over the real unknowns that take part, which are those with ℓᵢ > 0."""

    def terms(length: jax.Array, y: jax.Array) -> list[jax.Array]:
        return [effect(length, y), (length > 0).astype(length.dtype) * (1 + jnp.iscomplexobj(y))]

    total, count = vectors.sums(terms, lengths, y, dtype=dtype)
    return select(total > 0, total / count, 0)


def share(mean: Scalar, length: jax.Array, y: jax.Array) -> jax.Array:
    """Each effect over the mean. It is cheap to compute again, so XLA stores no such vector."""
    return select(mean > 0, vectors.times(1 / mean, effect(length, y)), 0)


def balanced(length: jax.Array, share: jax.Array, weight: Scalar) -> jax.Array:
    """The next ℓ. A weight of 1 goes by this probe alone, and less averages out randomness."""
    new = weight.astype(length.dtype)
    return length * lax.rsqrt(jnp.sqrt(1 - new + new * jnp.maximum(share, LEAST_SHARE) ** 2))


def scales(product: Callable[[Vector], Vector], guess: Vector, probes: int) -> Vector:
    """ℓ from exact products, with a mean effect of 1. The last third of the probes average."""
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in guess))

    def probe(number: Scalar, lengths: Vector) -> Vector:
        y = product(list(map(jnp.multiply, lengths, random_like(guess, number))))
        mean = mean_effect(lengths, y, dtype)
        weight = select(3 * number < 2 * probes, jnp.ones_like(mean), 0.25)

        def moved(length: jax.Array, y: jax.Array) -> jax.Array:
            new = vectors.times(lax.rsqrt(mean), balanced(length, share(mean, length, y), weight))
            return select((y != 0) & (new > 0) & jnp.isfinite(new), new, length)

        return list(map(moved, lengths, y))

    return lax.fori_loop(jnp.int32(0), jnp.int32(probes), probe, guess)


def random_like(vector: Vector, counter: Scalar) -> Vector:
    """Pseudorandom entries of either sign and of size 0.5 to 1.5, hashed from counter and index.

    None is near 0, so no unknown is missed by chance. `jax.random` would cost a loop on the CPU.
    """

    def leaf(number: int, like: jax.Array) -> jax.Array:
        real = _hashed(like.real, counter, 2 * number)
        if not jnp.iscomplexobj(like):
            return real
        return lax.complex(real, _hashed(real, counter, 2 * number + 1))

    return [leaf(*each) for each in enumerate(vector)]


def _hashed(like: jax.Array, counter: Scalar, stream: int) -> jax.Array:
    golden, place = jnp.uint32(0x9E3779B1), sharding.explicit(like)
    bits = lax.full_like(like, stream, "uint32") * golden + counter.astype("uint32")
    for axis in range(like.ndim):
        bits = bits * golden + lax.broadcasted_iota("uint32", like.shape, axis, out_sharding=place)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D) + jnp.uint32(0x297A2D39)
    uniform = (bits >> 8).astype(like.dtype) * 2.0**-23 - 1
    return select(uniform < 0, uniform - 0.5, uniform + 0.5)

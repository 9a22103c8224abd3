"""Products of small matrices, at full precision on every device."""

import jax
import jax.numpy as jnp

from jaxcg.backend import target

_FEW = 8


def apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=-1)


def times(matrix: jax.Array, other: jax.Array) -> jax.Array:
    """With a vector or a matrix. A batch of true products would be padded on a TPU."""
    if target.current().kind == "cpu" or (other.ndim == 2 and len(other) > _FEW):
        return jnp.dot(matrix, other, precision="highest")
    if other.ndim == 1:
        return apply(matrix, other)
    return jnp.sum(matrix[:, :, None] * other[None], axis=1)

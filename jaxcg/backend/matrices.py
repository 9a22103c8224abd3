"""Products of matrices, at full precision on every device."""

import jax
import jax.numpy as jnp

from jaxcg.backend import shapes, target, vectors
from jaxcg.backend.vectors import Vector

_FEW = 8


def bytes_for(x: Vector) -> int:
    """The bytes in a matrix with a row and a column for each real unknown."""
    dtypes = (jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in x)
    return vectors.size(x) ** 2 * vectors.real_dtype(*dtypes).itemsize


def apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[None, :], axis=-1)


def times(matrix: jax.Array, other: jax.Array) -> jax.Array:
    """The product with a vector or a matrix."""
    if not _elementwise_pays(matrix, other):
        return jnp.dot(matrix, other, precision="highest")
    if other.ndim == 1:
        return apply(matrix, other)
    return jnp.sum(matrix[:, :, None] * other[None], axis=1)


def _elementwise_pays(matrix: jax.Array, other: jax.Array) -> bool:
    kind, _, branching = target.current()
    if kind != "cpu":  # A TPU would pad a batch of true matrix products.
        return other.ndim == 1 or len(other) <= _FEW
    # The CPU backend leaves all but the smallest products of matrices to a library, and a loop that
    # calls a library is not compiled into one kernel.
    short = len(matrix) * other.size < shapes.LONG_ARRAY
    return branching and other.ndim == 2 and len(other) >= _FEW and short

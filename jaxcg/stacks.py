"""Several vectors held as rows, so that one matrix product serves them all."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.scalars import Scalar, select
from jaxcg.vectors import Vector

Stack = list[jax.Array]  # Each leaf of a vector, with a leading axis of rows.


def zeros(rows: int, like: Vector) -> Stack:
    return [jnp.zeros((rows, *leaf.shape), leaf.dtype) for leaf in like]


def put(stack: Stack, index: Scalar, rows: Sequence[Vector], valid: Scalar) -> Stack:
    """Overwrite the rows from `index` on, in place. Rows that are not valid become 0."""
    for offset, row in enumerate(rows):
        stack = [
            lax.dynamic_update_index_in_dim(old, select(valid, new, 0), index + offset, 0, allow_negative_indices=False)
            for old, new in zip(stack, row, strict=True)
        ]
    return stack


def dots(stack: Stack, vector: Vector, dtype: Any) -> jax.Array:
    """The real inner product of each row with the vector."""
    parts = [
        jnp.tensordot(rows, leaf.conj(), leaf.ndim, precision="highest").real.astype(dtype)
        for rows, leaf in zip(stack, vector, strict=True)
    ]
    return sum(parts[1:], parts[0])


def combine(weights: jax.Array, stack: Stack) -> Vector:
    """The sum of the rows, with these real weights."""
    return [
        jnp.tensordot(weights.astype(jnp.finfo(rows.dtype).dtype).astype(rows.dtype), rows, 1, precision="highest")
        for rows in stack
    ]

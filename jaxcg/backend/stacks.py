"""Several vectors held as rows, so that one matrix product serves them all."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import control, sharding, target
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector

Stack = list[jax.Array]  # Each leaf of a vector, with a leading axis of rows.


def zeros(rows: int, like: Vector) -> Stack:
    return [lax.broadcast(jnp.zeros_like(leaf), (rows,)) for leaf in like]


def get(stack: Stack, index: Scalar) -> Vector:
    return [
        lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
        for rows in stack
    ]


def put(stack: Stack, index: Scalar, new_rows: Sequence[Vector]) -> Stack:
    """Overwrite the rows from `index` on, in place."""
    if target.current().kind == "gpu":  # One kernel launch. A CPU would copy the rows.
        blocks = map(jnp.stack, zip(*new_rows, strict=True))
        return [
            lax.dynamic_update_slice_in_dim(rows, block, index, 0, allow_negative_indices=False)
            for rows, block in zip(stack, blocks, strict=True)
        ]
    for offset, vector in enumerate(new_rows):
        stack = [
            lax.dynamic_update_index_in_dim(
                rows, new, index + offset, 0, allow_negative_indices=False
            )
            for rows, new in zip(stack, vector, strict=True)
        ]
    # XLA would write a second copy of a stack for the products, which see it as a matrix.
    return [control.pinned(rows) if rows.ndim > 2 else rows for rows in stack]


def put_where(wanted: jax.Array, stack: Stack, vector: Vector) -> Stack:
    """Write `vector` into the `wanted` rows, by a pass over the whole stack.

    In a batch, a TPU would run `put` for one member at a time.
    """
    return [
        jnp.where(lax.expand_dims(wanted, range(1, rows.ndim)), new[None], rows)
        for rows, new in zip(stack, vector, strict=True)
    ]


def dots(stack: Stack, vector: Vector, dtype: Any) -> jax.Array:
    """The real inner product of each row with the vector."""
    return _contract(stack, vector, 0, dtype)


def gram(a: Stack, b: Stack, dtype: Any) -> jax.Array:
    """The real inner product of each row of `a` with each row of `b`."""
    return _contract(a, b, 1, dtype)


def _contract(stack: Stack, other: list[jax.Array], row_axes: int, dtype: Any) -> jax.Array:
    def part(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        axes = tuple(range(1, rows.ndim)), tuple(range(row_axes, leaf.ndim))
        whole = sharding.whole(leaf)
        return jnp.tensordot(rows, leaf.conj(), axes, precision="highest", out_sharding=whole)

    parts = [part(*pair).real.astype(dtype) for pair in zip(stack, other, strict=True)]
    return sum(parts[1:], parts[0])


def combine(weights: jax.Array, stack: Stack) -> Vector:
    """The sum of the rows, with these real weights."""
    return [
        jnp.tensordot(
            weights.astype(jnp.finfo(rows.dtype).dtype).astype(rows.dtype),
            rows,
            1,
            precision="highest",
        )
        for rows in stack
    ]

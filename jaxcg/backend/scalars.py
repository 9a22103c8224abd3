"""Branch-free arithmetic on scalars."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Scalar = jax.Array
Number = float | jax.Array
T = TypeVar("T")


def select(condition: Scalar, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` for two pytrees. A Python number takes the dtype of the other side.

    `jnp.where` would carry that number through float64, and is slower to trace.
    """

    sides = jax.tree.leaves((if_true, if_false))
    like = next(leaf for leaf in sides if isinstance(leaf, jax.Array))

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if not isinstance(a, jax.Array) and not isinstance(b, jax.Array):
            a = lax.full_like(like, a)
        a = a if isinstance(a, jax.Array) else lax.full_like(b, a)
        b = b if isinstance(b, jax.Array) else lax.full_like(a, b)
        return lax.select(condition, a, b)

    return jax.tree.map(pick, if_true, if_false)


def first_of(*cases: tuple[Scalar, Any], otherwise: Any) -> Any:
    """The value of the first `(condition, value)` case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = select(condition, value, otherwise)
    return otherwise


def clip(value: Scalar, lower: Number, upper: Number) -> Scalar:
    return jnp.minimum(jnp.maximum(value, lower), upper)


def as_dtype(tree: T, dtype: Any) -> T:
    """Cast every leaf. Concrete numbers are cast on the host, which costs no device call."""

    def cast(leaf: Any) -> Any:
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)

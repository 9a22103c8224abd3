"""Whether the objective is still that of the last step. Evaluations decide, never a checksum."""

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.solver.state import Evaluation

_ROUNDINGS = 100  # Two programs for one function may differ by so many rounding errors in value,
_SHARE_OF_GRADIENT = 0.1  # and by this much of a gradient that is nearly all rounding.


def rounding_error(x: Vector, gradient: Vector, value: Scalar, epsilon: float) -> Scalar:
    """The error in f from rounding f itself, and from rounding each unknown."""

    def terms(x: jax.Array, g: jax.Array) -> list[jax.Array]:
        return [float(jnp.finfo(x.dtype).eps) * abs(x.astype(g.dtype)) * abs(g)]

    (from_x,) = vectors.reduce(terms, x, gradient, dtype=value.dtype)
    return from_x + epsilon * abs(value)


def differ(x: Vector, old: Evaluation, new: Evaluation, epsilon: float) -> Scalar:
    """Whether two evaluations at x, with widened gradients, are of different functions."""
    dtype = new.value.dtype
    error = rounding_error(x, new.gradient, new.value, epsilon)
    change, size = vectors.reduce(
        lambda a, b: [abs(a - b), abs(a)], old.gradient, new.gradient, dtype=dtype, maxima=2
    )
    return (
        (abs(new.value - old.value) > _ROUNDINGS * error)
        | (change > _SHARE_OF_GRADIENT * size)
        | (jnp.isfinite(new.value + change) != jnp.isfinite(old.value + size))
    )


def renewed(updates: Vector, stale: Vector, gradient: Vector) -> Vector:
    """The updates, with the new gradient wherever they were just the stale one.

    A 0 stays, since an earlier transformation may have frozen that entry.
    """
    return [
        select(jnp.all(update == old) & (old != 0), new, update)
        for update, old, new in zip(updates, stale, gradient, strict=True)
    ]

"""Bounds for an optax optimizer, which can only return an update for the caller to add.

The sum x + update is rounded. It must never leave the box, so it may stop just short of a bound.
The next update then finishes the move.
"""

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.solver.box import Box, Mask, anywhere
from jaxcg.solver.state import State
from jaxcg.transformations import trees


def within(box: Box, x: Vector, change: Vector) -> Vector:
    """The update, shortened by one ulp where x + update would leave the box."""

    def leaf(low: jax.Array, high: jax.Array, there: jax.Array, change: jax.Array) -> jax.Array:
        inwards = jnp.where(there < low, jnp.inf, jnp.full_like(change, -jnp.inf))
        return jnp.where((there < low) | (there > high), jnp.nextafter(change, inwards), change)

    return box.each(leaf, trees.rounded_sum(x, change), change)


def pinned(box: Box, x: Vector, frozen: Mask) -> Box:
    """The box with lower = upper = xᵢ for each frozen unknown that is on or beyond a bound."""
    stays = list(map(jnp.logical_and, frozen, box.touching(x)))
    lower, upper = (list(map(jnp.where, stays, x, side)) for side in (box.lower, box.upper))
    return box._replace(lower=lower, upper=upper)


def snapped(box: Box, state: State, x: Vector) -> Vector:
    """The parameters, set to a bound where the last step aimed at it and rounding fell short."""
    aim = box.nearest(vectors.along(state.x, state.trial.search.step, state.direction))

    def leaf(x: jax.Array, old: jax.Array, aim: jax.Array, on_bound: jax.Array) -> jax.Array:
        short = abs(x - aim) <= 4 * float(jnp.finfo(x.dtype).eps) * abs(old - aim)
        return jnp.where(on_bound & short, aim, x)

    return list(map(leaf, x, state.x, aim, box.touching(aim)))


def fell_short(box: Box, aim: Vector, x: Vector) -> Scalar:
    return anywhere([on & (a != b) for on, a, b in zip(box.touching(aim), aim, x, strict=True)])

"""Bounds on the unknowns, and their geometry."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector

Mask = list[jax.Array]

_WELL_INSIDE = 0.01  # Of the width of the box, or of the size of the unknown if that is less.


class Box(NamedTuple):
    """Each leaf has the dtype of its unknowns, and broadcasts to their shape."""

    lower: Vector
    upper: Vector

    def each(self, function: Callable[..., jax.Array], *others: Vector) -> Vector:
        """`function(lower, upper, *others)`, leaf by leaf."""
        return list(map(function, self.lower, self.upper, *others))

    def valid(self) -> Scalar:
        """Whether it holds a finite point."""
        holds = self.each(lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf))
        return jnp.stack([leaf.all() for leaf in holds]).all()

    def nearest(self, x: Vector) -> Vector:
        """The projection. Even a NaN lands in the box."""
        above = [jnp.where(x >= low, x, low) for x, low in zip(x, self.lower, strict=True)]
        return [jnp.where(x <= high, x, high) for x, high in zip(above, self.upper, strict=True)]

    def outside(self, x: Vector) -> Mask:
        return self.each(lambda low, high, x: (x < low) | (x > high), x)

    def touching(self, x: Vector) -> Mask:
        return self.each(lambda low, high, x: (x <= low) | (x >= high), x)

    def blocks(self, x: Vector, direction: Vector) -> Mask:
        """The unknowns that lie on the bound towards which they are to move."""
        return self.each(
            lambda low, high, x, d: (d < 0) & (x <= low) | (d > 0) & (x >= high), x, direction
        )

    def holds(self, x: Vector, gradient: Vector) -> Mask:
        """The unknowns that are fixed, or that the gradient presses against a bound."""
        pressed = self.blocks(x, [-leaf for leaf in gradient])
        return self.each(lambda low, high, pressed: pressed | (low == high), pressed)

    def free_part(self, x: Vector, gradient: Vector) -> Vector:
        return without(self.holds(x, gradient), gradient)

    def projected(self, x: Vector, gradient: Vector) -> Vector:
        """x − clip(x − g), without the rounding of x − g."""

        def leaf(low: jax.Array, high: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
            low, high, x = (part.astype(g.dtype) for part in (low, high, x))
            return jnp.clip(g, x - high, x - low)

        return self.each(leaf, x, self.free_part(x, gradient))

    def tamed(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, with only its sign where it is infinite on a bound that holds."""
        return [
            jnp.where(held & ~jnp.isfinite(g), jnp.where(g > 0, 1, -jnp.ones_like(g)), g)
            for held, g in zip(self.holds(x, gradient), gradient, strict=True)
        ]

    def inwards(self, x: Vector, share: float = _WELL_INSIDE) -> Vector:
        """x, with each unknown that is on a bound a little way off it."""

        def leaf(low: jax.Array, high: jax.Array, x: jax.Array) -> jax.Array:
            way = share * jnp.minimum(high - low, jnp.where(x != 0, abs(x), 1))
            return jnp.where(x <= low, x + way, jnp.where(x >= high, x - way, x))

        return self.nearest(self.each(leaf, x))

    def spread(self, x: Vector) -> "Box":
        """With a bound for each unknown."""
        return Box(*(vectors.add(side, vectors.zeros_like(x)) for side in self))


def along(box: Box | None, x: Vector, step: Scalar, direction: Vector) -> Vector:
    """The path of a search. Each unknown goes straight until it meets its bound."""
    point = vectors.along(x, step, direction)
    return point if box is None else box.nearest(point)


def turned_inwards(box: Box, x: Vector, offset: Vector) -> Vector:
    """A probe may as well go the other way: as a whole if that will do, or else in part."""
    x = vectors.widen(x)

    def excess(offset: Vector) -> Vector:
        there = vectors.add(x, offset)
        return list(map(abs, vectors.subtract(there, Box(*map(vectors.widen, box)).nearest(there))))

    back = [-leaf for leaf in offset]
    ahead, behind = excess(offset), excess(back)
    whole = anywhere([leaf > 0 for leaf in ahead]) & ~anywhere([leaf > 0 for leaf in behind])
    return [
        jnp.where(whole | (b < a), -s, s) for s, a, b in zip(offset, ahead, behind, strict=True)
    ]


def without(mask: Mask, vector: Vector) -> Vector:
    return [jnp.where(out, 0, leaf) for out, leaf in zip(mask, vector, strict=True)]


def anywhere(mask: Mask) -> Scalar:
    return jnp.stack([leaf.any() for leaf in mask]).any()

"""Bounds on the unknowns, and their geometry.

An L1 penalty is linear within each orthant. So during one line search or one curvature check, 0 is
a further bound of each penalized unknown, as in Andrew and Gao's OWL-QN (ICML 2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import fingerprint, vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import Room

Mask = list[jax.Array]

# How far `inwards` moves an unknown off its bound, as a fraction of the width of the box or of the
# size of the unknown, whichever is less.
_WELL_INSIDE = 0.01


class Box(NamedTuple):
    """The bounds. Each leaf has the dtype of its unknowns, and broadcasts to their shape."""

    lower: Vector
    upper: Vector
    l1: Vector | None = None  # The weights of the penalty.

    def map(self, change: Callable[[Vector], Vector]) -> "Box":
        return Box(change(self.lower), change(self.upper), self.l1 and change(self.l1))

    def checksum(self) -> jax.Array:
        return fingerprint.of(jax.tree.leaves(self))

    def each(self, function: Callable[..., jax.Array], *others: Vector) -> Vector:
        """`function(lower, upper, *others)`, leaf by leaf."""
        return list(map(function, self.lower, self.upper, *others))

    def valid(self) -> Scalar:
        """Whether the box contains a finite point, and any weights are finite and not negative."""
        holds = self.each(lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf))
        holds += [(w >= 0) & (w < jnp.inf) for w in self.l1 or []]
        return jnp.stack([leaf.all() for leaf in holds]).all()

    def orthant(self, x: Vector, direction: Vector) -> "Orthant":
        """The orthant that contains x. An unknown at 0 takes the sign of its direction, if any."""
        if self.l1 is None:
            return Orthant(self, None)
        parts = zip(self.l1, x, direction, strict=True)
        sides = [(w > 0, jnp.where(x != 0, x, jnp.sign(d).astype(x.dtype))) for w, x, d in parts]
        lower, upper = (
            [
                jnp.where(penalized & (sign * side >= 0), nearer(bound, 0), bound)
                for (penalized, side), bound in zip(sides, bounds, strict=True)
            ]
            for sign, nearer, bounds in (
                (1, jnp.maximum, self.lower),
                (-1, jnp.minimum, self.upper),
            )
        )
        slopes = [w * jnp.sign(side) for w, (_, side) in zip(self.l1, sides, strict=True)]
        return Orthant(Box(lower, upper), slopes)

    def downhill_orthant(self, x: Vector, gradient: Vector) -> "Orthant":
        return self.orthant(x, [-leaf for leaf in gradient] if self.l1 else gradient)

    def pseudo_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The subgradient of least norm. At xᵢ = 0 it is gᵢ soft-thresholded by the weight wᵢ."""
        if self.l1 is None:
            return gradient
        parts = zip(vectors.widen(self.l1), x, vectors.widen(gradient), strict=True)
        return [jnp.where(x == 0, g - jnp.clip(g, -w, w), g) for w, x, g in parts]

    def nearest(self, x: Vector) -> Vector:
        """The projection of x onto the box. Even a NaN is mapped into it."""
        above = [jnp.where(x >= low, x, low) for x, low in zip(x, self.lower, strict=True)]
        return [jnp.where(x <= high, x, high) for x, high in zip(above, self.upper, strict=True)]

    def moved_in(self, x: Vector) -> Vector:
        """The projection of a start, in which a NaN stays."""
        return [jnp.where(jnp.isnan(a), a, b) for a, b in zip(x, self.nearest(x), strict=True)]

    def including(self, x: Vector) -> "Box":
        lower, upper = list(map(jnp.minimum, self.lower, x)), list(map(jnp.maximum, self.upper, x))
        return self._replace(lower=lower, upper=upper)

    def outside(self, x: Vector) -> Mask:
        return self.each(lambda low, high, x: (x < low) | (x > high), x)

    def touching(self, x: Vector) -> Mask:
        return self.each(lambda low, high, x: (x <= low) | (x >= high), x)

    def blocks(self, x: Vector, direction: Vector) -> Mask:
        """The unknowns that lie on the bound towards which they are to move."""
        return self.each(
            lambda low, high, x, d: (d < 0) & (x <= low) | (d > 0) & (x >= high), x, direction
        )

    def active(self, x: Vector, gradient: Vector) -> Mask:
        """The unknowns that are fixed, or that the gradient presses against a bound or 0."""
        pressed = self.blocks(x, [-leaf for leaf in gradient])
        if self.l1 is not None:
            parts = zip(pressed, self.l1, x, gradient, strict=True)
            pressed = [on | (x == 0) & (w > 0) & (abs(g) <= w) for on, w, x, g in parts]
        return self.each(lambda low, high, pressed: pressed | (low == high), pressed)

    def room(self, x: Vector) -> Room:
        x, (lower, upper, _) = vectors.widen(x), self.map(vectors.widen)
        return Room(vectors.subtract(x, lower), vectors.subtract(upper, x))

    def free_part(self, x: Vector, gradient: Vector) -> Vector:
        return without(self.active(x, gradient), self.pseudo_gradient(x, gradient))

    def projected(self, x: Vector, gradient: Vector) -> Vector:
        """The projected gradient x − clip(x − g), computed without the rounding of x − g."""

        def leaf(low: jax.Array, high: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
            low, high, x = (part.astype(g.dtype) for part in (low, high, x))
            return jnp.clip(g, x - high, x - low)

        return self.each(leaf, x, self.free_part(x, gradient))

    def finite_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, with ±1 in place of any entry that is not finite at an active bound."""
        return [
            jnp.where(active & ~jnp.isfinite(g), jnp.where(g > 0, 1, -jnp.ones_like(g)), g)
            for active, g in zip(self.active(x, gradient), gradient, strict=True)
        ]

    def inwards(self, x: Vector, share: float = _WELL_INSIDE) -> Vector:
        """x, with each unknown that is on a bound a little way off it."""

        def leaf(low: jax.Array, high: jax.Array, x: jax.Array) -> jax.Array:
            way = share * jnp.minimum(high - low, jnp.where(x != 0, abs(x), 1))
            return jnp.where(x <= low, x + way, jnp.where(x >= high, x - way, x))

        return self.nearest(self.each(leaf, x))

    def spread(self, x: Vector) -> "Box":
        """The same box, with its bounds broadcast to the shape of x."""
        return self.map(lambda side: vectors.add(side, vectors.zeros_like(x)))


class Orthant(NamedTuple):
    """A part of a box in which the objective is smooth. Without a penalty it is the whole box."""

    box: Box
    slopes: Vector | None  # The gradient of the penalty within the orthant.

    def gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, taken as the limit from inside the orthant where xᵢ = 0."""
        if self.slopes is None:
            return gradient
        parts = zip(x, gradient, self.slopes, strict=True)
        return [jnp.where(x == 0, g + slope.astype(g.dtype), g) for x, g, slope in parts]


def along(box: Box | None, x: Vector, step: Scalar, direction: Vector) -> Vector:
    """The point at `step` on the projected path, where each unknown stops at its bound."""
    point = vectors.along(x, step, direction)
    return point if box is None else box.orthant(x, direction).box.nearest(point)


def turned_inwards(box: Box, x: Vector, offset: Vector) -> Vector:
    """Reverse a finite-difference step that leaves the box: all of it if that fits, else a part."""
    x = vectors.widen(x)

    def excess(offset: Vector) -> Vector:
        there = vectors.add(x, offset)
        return list(map(abs, vectors.subtract(there, box.map(vectors.widen).nearest(there))))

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

"""The base point of a curvature check, and what one evaluation near it shows.

A probe is a finite-difference step s from the base point x, with an evaluation of f and g at the
probe point x + s. The change y = g(x + s) − g(x) approximates the Hessian-vector product Hs.

The misfit of a probe is |f(x + s) − f(x) − s·g − s·y/2|, the error of the trapezoid rule. It is 0
for a quadratic, so it reveals noise, a wrong gradient, higher derivatives or a kink (a nonsmooth
point).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import control, vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector

Map = Callable[[Vector], Vector]

REACH = 0.1  # A probe is local if it changes no unknown by more than this fraction of its size.
CLEAR = 16  # A quantity counts as measured once it is this many times its noise.
SMALL = 0.1  # A term is negligible beside another if it is below this fraction of it.
# A misfit above this fraction of s·y indicates a kink. The fraction is 1/2 across a kink, and 1/4
# at the minimum of x⁴.
KINK = 0.3


class Room(NamedTuple):
    """How far each unknown is from its bounds."""

    below: Vector
    above: Vector

    def towards(self, direction: Vector) -> Vector:
        """The distance to the bound that each unknown moves towards, or ∞ if it does not move."""
        parts = zip(direction, self.below, self.above, strict=True)
        return [first_of((d > 0, up), (d < 0, down), otherwise=jnp.inf) for d, down, up in parts]

    def downhill(self, gradient: Vector) -> Vector:
        return self.towards([-leaf for leaf in gradient])

    def nearer(self) -> Vector:
        return list(map(jnp.minimum, self.below, self.above))


class BasePoint(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector
    start: Vector | None  # x₀, if the check is to give a verdict.
    # The method's guess of each unknown's scale, up to a common factor. It is 0 for an unknown that
    # must not move.
    scales: Vector
    scaled_steps: bool  # Whether the method's own steps adapt to those scales.
    room: Room | None
    inverse_hessian: Map | None  # The method's estimate, as a product with a vector.
    preconditioner: Map | None  # The caller's, if a diagonal scaling is to be learnt around it.
    fall: Scalar  # The total decrease, f(x₀) − f(x).
    tolerance: Scalar  # A decrease in f below this is of no interest.
    least_rise: Scalar  # That tolerance is too coarse unless `Scales.rise` is above this.
    rounding: Scalar  # The rounding error of f.
    epsilon: float  # The relative precision of x or of f, whichever is worse.


class Probe(NamedTuple):
    """A finite-difference step s from the base point, and the changes in f and g along it."""

    s: Vector
    y: Vector  # The change in the gradient: a finite-difference product Hs.
    sg: Scalar
    sy: Scalar  # NaN if the value or the gradient is not finite.
    effect: Scalar  # Σ|sᵢyᵢ|
    change: Scalar  # f(x + s) − f(x)
    # Whether some entries of the step, but not all, were reversed to stay in bounds.
    turned: Scalar
    # Whether it moved an unknown that has no slope at either end, as under `stop_gradient`.
    inert: Scalar

    @property
    def finite(self) -> Scalar:
        return jnp.isfinite(self.sy)

    @property
    def error(self) -> Scalar:
        """The signed error of the trapezoid rule, which is exact for a quadratic."""
        return self.change - self.sg - self.sy / 2

    @property
    def misfit(self) -> Scalar:
        return abs(self.error)

    @property
    def excess(self) -> Scalar:
        """The misfit beyond |s·y|/2, which is the most that a convex or concave f can have.

        Neither a kink nor a steep rise in f explains this part, so it is noise or a wrong gradient.
        """
        return select(self.finite, jnp.maximum(self.misfit - abs(self.sy) / 2, 0), 0)


def probe(base: BasePoint, offset: Vector, x: Vector, value: Scalar, gradient: Vector) -> Probe:
    s, y = vectors.subtract(vectors.widen(x), base.x), vectors.subtract(gradient, base.gradient)
    y = control.pinned(y)

    def terms(s: jax.Array, g: jax.Array, y: jax.Array) -> list[jax.Array]:
        inert = select((g == 0) & (y == 0), abs(s), 0)
        return [vectors.product(s, g), vectors.product(s, y), abs(s) * abs(y), inert]

    sg, sy, effect, inert = vectors.sums(terms, s, base.gradient, y, dtype=value.dtype)
    turned = jnp.bool(False)
    if base.room is not None:
        ahead, back = vectors.sums(
            lambda s, offset: [jnp.sign(s) * jnp.sign(offset), -jnp.sign(s) * jnp.sign(offset)],
            s,
            offset,
            dtype=value.dtype,
            maxima=2,
        )
        turned = (ahead > 0) & (back > 0)
    sy = select(jnp.isfinite(value + sy), sy, jnp.nan)
    return Probe(s, y, sg, sy, effect, value - base.value, turned, inert > 0)


def scaled(scales: Vector, vector: Vector) -> Vector:
    """The product with a real diagonal."""
    return [scale.astype(leaf.dtype) * leaf for scale, leaf in zip(scales, vector, strict=True)]


def quotient(leaf: jax.Array, scale: jax.Array) -> jax.Array:
    """leaf / scale, and 0 for an unknown that does not move."""
    return select(scale > 0, leaf / scale.astype(leaf.dtype), 0)

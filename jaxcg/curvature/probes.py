"""What the two ways to measure curvature are given, and what they find."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector


class Site(NamedTuple):
    """The point that is probed."""

    x: Vector
    value: Scalar
    gradient: Vector
    free: Vector | None  # Which unknowns may move, if not all. The others have a gradient of 0.
    precondition: Callable[[Vector], Vector] | None  # The caller's, if units are to be learnt.
    epsilon: float  # The relative precision of the gradient.


class Probe(NamedTuple):
    """A small step s from the site."""

    s: Vector
    y: Vector  # The change in the gradient, about Hs.
    rise: Scalar  # The change in the value.


class Finding(NamedTuple):
    """Each scalar is in the units of f, and none depends on the units of x."""

    step: Vector  # To the minimum of the measured model.
    gain: Scalar  # What that model has left to gain.
    energy: Scalar  # About Σ Hᵢᵢxᵢ²: a relative change of r in x changes f by r² times this.
    noise: Scalar  # The most by which a value missed a parabola that it otherwise fitted.
    shift: Scalar  # The largest |stepᵢ / xᵢ|, or infinity if that is not known.
    rough: Scalar  # Whether some direction showed a kink or a wall where a bowl should be.
    diagonal: Vector | None  # What a diagonal must add to the preconditioner, up to a factor.
    inverse: jax.Array | None  # Of the Hessian, made positive definite.

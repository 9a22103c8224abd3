"""When a solve with the Hessian can be trusted. H is assumed scaled to entries of about 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector

# The largest relative change in curvature between the computed solution and the true minimum.
DRIFT = 0.25
MARGIN = 16  # An eigenvalue, or a solution, must be this many times its error.


class Verdict(NamedTuple):
    finite: Scalar
    singular: Scalar
    indefinite: Scalar

    @property
    def regular(self) -> Scalar:
        return self.finite & ~self.singular & ~self.indefinite


def stretch(x: Vector, step: Vector, lengths: Vector, epsilon: float) -> Scalar:
    """The multiple of a Newton step across which to measure the drift.

    The step itself may be lost in the rounding of x, and the curvature would then seem steady. The
    multiple stays short beside x both in the scales and without them, since they may be noise.
    """

    def terms(x: jax.Array, step: jax.Array, length: jax.Array) -> list[jax.Array]:
        return [abs(x), abs(step), abs(x) / length, abs(step) / length]

    dtype = vectors.real_dtype(*(leaf.dtype for leaf in x))
    size, way, scaled_size, scaled_way = vectors.sums(
        terms, x, step, lengths, dtype=dtype, maxima=4
    )
    most = epsilon**0.75 * jnp.minimum(size / way, scaled_size / scaled_way)
    return select((most > 1) & (most < jnp.inf), most, 1)


def residual_is_small(rr: Scalar, bb: Scalar, epsilon: float) -> Scalar:
    """‖r‖ ≤ ∛ε ‖b‖, for the residual r = b − Hu."""
    return rr <= epsilon ** (2 / 3) * bb


def tiny_residual_ratio(epsilon: float) -> float:
    """A ‖r‖²/‖b‖² far below 1/n, which is a random vector's share along one direction."""
    return epsilon ** (4 / 3)


def error_is_small(error: Scalar, energy: Scalar) -> Scalar:
    """Compare the error rᵀH⁻¹r with bᵀH⁻¹b, both in the scale-invariant norm of H.

    A small residual is not enough, since it may lie along an eigenvalue that rounding hides.
    """
    return MARGIN**2 * error <= energy

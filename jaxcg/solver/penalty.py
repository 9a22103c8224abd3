"""The L1 penalty Σ wᵢ|xᵢ|, as a term of the objective.

At xᵢ = 0 it adds nothing to the gradient. `Box.orthant` adds the slope of the side in question.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.solver.box import Box
from jaxcg.solver.state import Evaluation


def weights_of(box: Box | None) -> Vector | None:
    return None if box is None else box.l1


def slopes(weights: Vector, x: Vector) -> Vector:
    return [w.astype(leaf.dtype) * jnp.sign(leaf) for w, leaf in zip(weights, x, strict=True)]


def value(weights: Vector, x: Vector, dtype: Any) -> Scalar:
    """The penalty, computed as x · w sign(x) so that its derivative at 0 is 0. `abs` gives 1."""
    terms = map(jnp.multiply, slopes(weights, vectors.widen(x)), vectors.widen(x))
    return sum((term.sum().astype(dtype) for term in terms), jnp.zeros((), dtype))


def added(weights: Vector | None, x: Vector, smooth: Evaluation) -> Evaluation:
    if weights is None:
        return smooth
    pairs = zip(smooth.gradient, slopes(weights, x), strict=True)
    return smooth._replace(
        value=smooth.value + value(weights, x, smooth.value.dtype),
        gradient=[g + slope.astype(g.dtype) for g, slope in pairs],
    )

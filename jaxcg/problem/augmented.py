"""The objective and the constraints as one function, of x followed by λ and ρ."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.solver import lagrangian, penalty
from jaxcg.solver.lagrangian import Parts, Sides
from jaxcg.solver.state import Evaluation


def blank(sides: Sides | None) -> list[Any]:
    """λ and ρ for which L is f, or nothing if there are no constraints."""
    return [] if sides is None else [jnp.zeros(sides.lower.shape, sides.lower.dtype)] * 2


def evaluate(objective: Any, weights: Vector | None, sides: Sides | None, z: Vector) -> Evaluation:
    if sides is None:
        return penalty.added(weights, z, objective.evaluate(z))
    *x, multipliers, penalties = z
    own = penalty.added(weights, x, objective.evaluate(x))
    values, pull_back = jax.vjp(objective.constraint_values, x)
    c = _flat(values)
    term, slack, residual, estimates = lagrangian.terms(c, sides, multipliers, penalties)
    estimates = lagrangian.shaped_like(values, estimates)
    gradient = vectors.subtract(own.gradient, [leaf.conj() for leaf in pull_back(estimates)[0]])
    parts = Parts(own.value, own.gradient, c, slack, residual, estimates)
    return Evaluation(own.value + term.astype(own.value.dtype), gradient, own.aux, parts)


def value(
    objective: Any, weights: Vector | None, sides: Sides | None, z: Vector
) -> tuple[Scalar, Any]:
    """The value and the aux alone."""
    x = z if sides is None else z[:-2]
    own, aux = objective.value(x)
    if weights is not None:
        own += penalty.value(weights, x, own.dtype)
    if sides is not None:
        c = _flat(objective.constraint_values(x))
        own += lagrangian.terms(c, sides, *z[-2:])[0].astype(own.dtype)
    return own, aux


def _flat(values: Any) -> jax.Array:
    return lagrangian.flat(values, jnp.result_type(*jax.tree.leaves(values)))

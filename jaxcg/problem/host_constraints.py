"""Constraints in plain Python, with finite differences for each that has no Jacobian."""

from typing import Any

import jax
import numpy as np

from jaxcg.problem.constraints import Constraint, Constraints, FromScipy
from jaxcg.problem.host_objective import HostObjective
from jaxcg.solver import lagrangian
from jaxcg.solver.lagrangian import Parts
from jaxcg.solver.state import Evaluation

_terms = jax.jit(lagrangian.terms)


class HostConstraints:
    """They turn an evaluation of the objective into one of the augmented Lagrangian."""

    def __init__(self, given: Constraints, objective: HostObjective, x0: np.ndarray) -> None:
        self._each, self._objective = jax.tree.leaves(given.tree), objective
        values = jax.tree.unflatten(jax.tree.structure(given.tree), self.values(x0))
        with jax.enable_x64(True):
            self._sides = jax.tree.map(np.asarray, given.sides(values, np.float64))
        zeros = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(values)))
        self.like = Parts(np.zeros(()), [], zeros, zeros, zeros, zeros)  # type: ignore[arg-type]

    def values(self, x: np.ndarray) -> list[np.ndarray]:
        return [self._value(each, x) for each in self._each]

    def added(self, own: Evaluation, x: np.ndarray, *subproblem: Any) -> Evaluation:
        values = self.values(x)
        c = np.concatenate(values)
        with jax.enable_x64(True):
            term, slack, residual, estimates = jax.device_get(_terms(c, self._sides, *subproblem))
        weights = np.split(estimates, np.cumsum([leaf.size for leaf in values[:-1]], dtype=int))
        pulled = sum(self._pulled_back(*pair, x) for pair in zip(self._each, weights, strict=True))
        value, gradient = (own.value + term).astype(own.value.dtype), own.gradient[0] - pulled
        parts = Parts(own.value.astype(np.float64), own.gradient, c, slack, residual, estimates)  # type: ignore[arg-type]
        return Evaluation(value, [gradient], None, parts)

    def _value(self, constraint: Constraint, x: np.ndarray) -> np.ndarray:
        args = () if isinstance(constraint, FromScipy) else self._objective.args
        return np.asarray(constraint.fun(x.copy(), *args), np.float64).ravel()

    def _pulled_back(self, constraint: Constraint, weights: np.ndarray, x: np.ndarray) -> Any:
        """Jᵀ · weights"""
        if not weights.any():
            return 0
        if not isinstance(constraint, FromScipy) or constraint.jac is None:
            own = self._objective
            limits = own.steps(x, float(np.finfo(x.dtype).eps)), own.lower, own.upper
            total = HostObjective(lambda x: weights @ self._value(constraint, x), None, (), *limits)
            return total(x)[1]
        jacobian = constraint.jac(x.copy())
        jacobian = (
            jacobian if hasattr(jacobian, "T") and jacobian.ndim == 2 else np.atleast_2d(jacobian)
        )
        if jacobian.shape != (shape := (weights.size, x.size)):
            raise ValueError(f"A constraint's jac must have shape {shape}, not {jacobian.shape}.")
        return np.ravel(jacobian.T @ weights)

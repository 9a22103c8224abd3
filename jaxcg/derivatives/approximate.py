"""The linear solve of an approximate derivative: damped, within a budget, and preconditioned."""

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import accuracy, finite
from jaxcg.derivatives.local import Local, Map
from jaxcg.derivatives.options import Approximate
from jaxcg.linalg import cg
from jaxcg.problem.traced import Inputs
from jaxcg.solver.result import Result

# The least budgets. A warm start succeeds at once, and its derivative should still be accurate.
_AFTER_FAILURE, _AFTER_SUCCESS = 10, 128


def budget(inputs: Inputs, result: Result) -> Scalar:
    """A product for each evaluation that the solve made, or after a success was allowed to make."""
    earlier, limits = inputs.earlier, inputs.limits
    nit, nfev = (0, 0) if earlier is None else (earlier.nit, earlier.nfev)
    allowed = jnp.maximum(jnp.minimum(limits.maxiter - nit, limits.maxfev - nfev), _AFTER_SUCCESS)
    most = jnp.maximum(result.nfev - nfev, select(result.success, allowed, _AFTER_FAILURE))
    return jnp.minimum(most, cg.most_products(result.x))


def solve(options: Approximate, inputs: Inputs, result: Result, near: Local, b: Vector) -> Vector:
    """About H⁻¹b. After a success H is semidefinite, so CG ends on a least-squares solution."""
    most = budget(inputs, result) if options.maxiter is None else options.maxiter

    def solution(hessian: Map, b: Vector) -> Vector:
        if options.solver is not None:
            return options.solver(hessian, b)
        assert near.precondition is not None
        size, b = vectors.normalized(finite.parts(b))
        goal = accuracy.tiny_residual_ratio(near.epsilon)
        end = cg.solve(hessian, near.precondition, b, goal, most, near.epsilon, ~result.success)
        return [vectors.times(size, leaf) for leaf in end.u]

    return near.solved(b, solution, solution, options.damping)

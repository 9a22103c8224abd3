"""A solve whose derivatives come from the implicit function theorem, not from its iterations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import vectors
from jaxcg.scalars import Scalar, select
from jaxcg.solver.result import Status
from jaxcg.solver.state import Evaluation
from jaxcg.vectors import Vector


class Solution(NamedTuple):
    x: Vector
    evaluation: Evaluation
    nit: Scalar
    nfev: Scalar
    status: Scalar

    @property
    def success(self) -> Scalar:
        return self.status <= Status.CONVERGED_TO_ROUNDING


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    solve: Callable[..., Solution], evaluate: Callable[..., Evaluation], data: Any, settings: Any
) -> Solution:
    """`solve(data, settings)`, which makes the gradient of `evaluate(x, data)` vanish.

    The solution does not depend on `settings`. Its derivative in `data` is NaN if the solve
    failed, or if the Hessian system has no solution that conjugate gradients can find.
    """
    return solve(data, settings)


@differentiable.defjvp
def _differentiable_jvp(
    solve: Callable[..., Solution], evaluate: Callable[..., Evaluation], primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    data, data_dot = primals[0], tangents[0]
    solution = differentiable(solve, evaluate, *primals)
    x = solution.x
    _, direct = jax.jvp(lambda data: evaluate(x, data), (data,), (data_dot,))
    _, hessian = jax.linearize(lambda x: evaluate(x, data).gradient, x)

    # In real coordinates the Hessian is symmetric, also for complex unknowns.
    def real_hessian(parts: Any) -> Any:
        return vectors.to_real(hessian(vectors.from_real(parts, x)))

    target = vectors.to_real([-leaf for leaf in direct.gradient])
    x_dot = vectors.from_real(
        lax.custom_linear_solve(real_hessian, target, _linear_cg, symmetric=True), x
    )
    poison = select(solution.success, jnp.ones((), "float32"), jnp.nan)
    x_dot = [vectors.times(poison, leaf) for leaf in x_dot]
    _, total = jax.jvp(lambda x, data: evaluate(x, data), (x, data), (x_dot, data_dot))
    # The gradient vanishes, so the value's derivative needs no linear solve.
    total = total._replace(value=vectors.times(poison, direct.value))
    constant = np.zeros((), jax.dtypes.float0)
    return solution, Solution(x_dot, total, constant, constant, constant)  # type: ignore[arg-type]


def _linear_cg(hessian: Callable[[Vector], Vector], target: Vector) -> Vector:
    """H⁻¹ · target, or NaN if the true residual does not become small."""
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in target))
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in target)

    size = vectors.largest(target, dtype)
    unit = select(size > 0, size, 1)
    scaled = [vectors.times(1 / unit, leaf) for leaf in target]
    steps = 20 * vectors.size(target) + 100
    found, _ = jax.scipy.sparse.linalg.cg(hessian, scaled, tol=10 * epsilon, maxiter=steps)
    residual = vectors.largest(vectors.subtract(hessian(found), scaled), dtype)
    unit = select(residual <= epsilon ** (1 / 3), unit, jnp.nan)
    return [vectors.times(unit, leaf) for leaf in found]

"""`inverse_hessian`, the interface for error bars."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcg import checks, pytrees
from jaxcg.api.minimize import minimize
from jaxcg.backend import matrices, modes, vectors
from jaxcg.backend.scalars import Number
from jaxcg.derivatives.inverse_hessian import InverseHessian, measure
from jaxcg.problem import axes, functions, members
from jaxcg.problem.bounds import read as read_bounds
from jaxcg.problem.call import Call, checked
from jaxcg.solver.result import Result

_DENSE_UP_TO = 2000
_OF_THE_RUN = "method", "linesearch", "norm", "relative", "maxiter", "maxfev", "history"
_UNUSED = {name: checks.defaults(minimize)[name] for name in (*_OF_THE_RUN, "keep_state")}
_CONSTRAINED = (
    "inverse_hessian cannot take constraints into account. The covariance within them is the "
    "derivative of a solution by a tilt of the objective: jax.jacobian(lambda t: "
    "jaxcg.minimize(lambda x: fun(x) - t @ x, result, constraints=...).x)(0 * result.x)."
)


@modes.for_solver()
def inverse_hessian(
    fun: Callable[..., Any],
    result: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = None,
    l1: Any = None,
    gtol: Number | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    preconditioner: Callable[[Any], Any] | None = None,
    in_axes: Any = None,
    dense: bool | None = None,
) -> InverseHessian:
    """The inverse of the true Hessian at a minimum: for a negative log-likelihood, the covariance.

    It has `matrix`, `correlation`, `errors`, `on_bound`, `success`, `singular`, `indefinite` and
    `message`, it prints as a table, and `@` multiplies a pytree by it. Unless the Hessian is
    positive definite, all of its numbers are NaN.

    Args:
        fun: The objective of the solve, as are `args`, `jac`, `has_aux` and `preconditioner`.
        result: What `minimize` or `minimize_batch` returned, or the parameters that an optimizer
            reached.
        bounds: The bounds that the solve had. An unknown on its bound counts as fixed, with an
            error of 0, and is flagged in `on_bound`.
        constraints: Refused, as is the result of a solve that had any.
        l1: The weights that the solve had. An unknown held at 0 counts as being on a bound.
        gtol: The tolerance that the solve had. It may have stopped this far short of a bound.
        in_axes: For a batch, as for `minimize_batch`.
        dense: Whether to form the matrix. By default, for up to 2,000 unknowns. Otherwise each
            product solves a system by linear CG.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def misfit(mean, samples):  # Each has a standard deviation of 1.
        ...     return jnp.sum((samples - mean) ** 2) / 2
        >>> result = jaxcg.minimize(misfit, 0.0, args=(jnp.arange(4.0),))
        >>> print(jaxcg.inverse_hessian(misfit, result, args=(jnp.arange(4.0),)).errors)
        0.5
    """
    if constraints is not None or getattr(result, "multipliers", None) is not None:
        raise ValueError(_CONSTRAINED)
    given: dict[str, Any] = {
        "gtol": gtol,
        "jac": jac,
        "has_aux": has_aux,
        "preconditioner": preconditioner,
    }
    result = dataclasses.replace(result, state=None) if isinstance(result, Result) else result
    call, x = checked(fun, result, args, **given, **_UNUSED)
    leaf_axes, size = None, 1
    if in_axes is not None or (call.earlier is not None and call.earlier.status.ndim):
        in_axes = 0 if in_axes is None else in_axes
        like = axes.unknowns(call, x, in_axes)
        call, leaf_axes, size = members.read(call, x, in_axes, bounds, l1, differentiable=True)
    else:
        checks.require_scalars("gtol", call.limits)
        like = call.start
        call = call._replace(box=read_bounds(bounds, x, like, l1=l1))
        call = functions.lifted(call, differentiable=True)
    dense = vectors.size(like) <= _DENSE_UP_TO if dense is None else bool(dense)
    if dense:
        needed, count = size * matrices.bytes_for(like), f"{vectors.size(like):,} unknowns"
        checks.require_room("A dense inverse", needed, count, "Pass dense=False, and use @.")
    inverse = call.compiled(_program, dense, leaf_axes)

    def shaped(leaves: Any) -> Any:
        return leaves and pytrees.in_order_of(x, pytrees.with_unknowns(x, leaves, False))

    return dataclasses.replace(
        inverse, errors=shaped(inverse.errors), _on_bound=shaped(inverse._on_bound)
    )


def _program(call: Call, dense: bool, leaf_axes: tuple[int, ...] | None) -> InverseHessian:
    if leaf_axes is None:
        return measure(call, dense)
    return members.mapped(lambda member: measure(member, dense), call, leaf_axes)

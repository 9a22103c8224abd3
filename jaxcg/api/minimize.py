"""`minimize`, the front door for one problem."""

import math
from collections.abc import Callable
from typing import Any

from jaxcg import checks
from jaxcg.api import program
from jaxcg.backend.scalars import Number
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.loops import hosted
from jaxcg.problem import functions
from jaxcg.problem.bounds import read as read_bounds
from jaxcg.problem.call import MethodOption, checked
from jaxcg.solver.result import Result, restored
from jaxcg.watching.watcher import checked_watcher


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: MethodOption = "auto",
    bounds: Any = None,
    linesearch: str | LineSearch | None = None,
    gtol: Number | None = None,
    norm: float = math.inf,
    relative: bool = False,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    preconditioner: Callable[[Any], Any] | None = None,
    history: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    keep_state: bool = False,
) -> Result:
    """Minimize a smooth function `fun(x, *args)`, starting from `x0`.

    The solve is one compiled loop, which works under `jit` and `vmap`. Each call sees `fun` as
    it is now, and compiles only if its operations or shapes are new. A numerical failure is a
    status in the result, never an exception.

    Args:
        fun: Returns a real scalar. JAX must be able to trace it.
        x0: Any pytree. Its floating and complex leaves are the unknowns, and the others
            pass through. A list of numbers becomes an array, and all-integer input floats.
            The result of an earlier call continues that run, with the caps counted anew.
        args: Further arguments of `fun` and `jac`.
        method: One of `methods()`, the result of `method(...)`, or your own β rule.
        bounds: `(lower, upper)`, each a number, an array, `None` or a prefix of the pytree. Or a
            dict with those keys, `scipy.optimize.Bounds`, or a list of (low, high) pairs. `fun`
            is never evaluated outside them, and `gtol` then bounds the projected gradient.
        linesearch: A name or the result of `line_search(...)`, in place of the method's own.
        gtol: Succeed when max|g| ≤ gtol. With `None`, succeed when the curvature shows that
            little is left to gain, whatever the units, or that rounding hides the rest.
        norm: 2 to bound the Euclidean norm of the gradient instead.
        relative: Compare the norm with gtol · (1 + |f|) instead.
        maxiter: The most steps to take. With neither cap given, 100,000.
        maxfev: The most evaluations to make. With neither cap given, 1,000,000.
        jac: A function `jac(x, *args)`, or `True` if `fun` returns `(value, gradient)`.
            By default the gradient comes from autodiff.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        preconditioner: Applies a fixed positive-definite approximation of the inverse
            Hessian to a pytree shaped like the gradient.
        history: How many iterates to record in the result, the start included.
        callback: Gets a `Result` after each step. It stops the run by returning `True` or
            by raising `StopIteration`.
        progress: Show a bar. Outside `jit`, Ctrl-C then ends the run and returns its result.
        keep_state: Keep the method's memory in the result, so that a continuation takes
            the very steps that this run would have taken next.

    Example:
        >>> import jaxcg
        >>> def rosenbrock(x):
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> result = jaxcg.minimize(rosenbrock, [-1.2, 1.0], method="GHZ1")
        >>> print(result.success, result.x.round(2))
        True [1. 1.]
    """
    call, x0 = checked(
        fun,
        x0,
        args,
        method=method,
        linesearch=linesearch,
        gtol=gtol,
        norm=norm,
        relative=relative,
        maxiter=maxiter,
        maxfev=maxfev,
        jac=jac,
        has_aux=has_aux,
        preconditioner=preconditioner,
        history=history,
        keep_state=keep_state,
    )
    checks.require_scalars("gtol, a cap, or a parameter of a method", (call.limits, call.rules))
    if call.earlier is not None and call.earlier.status.ndim:
        raise ValueError("x0 is the result of a batch. Continue it with jaxcg.minimize_batch.")
    call = call._replace(box=read_bounds(bounds, x0, call.start))
    watcher = checked_watcher(callback, progress)
    call = functions.lifted(call)
    if watcher is None or hosted.tracing():
        return restored(call.compiled(program.solve, watcher), x0)
    return restored(hosted.solve(call, x0, watcher), x0)

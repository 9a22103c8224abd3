"""`minimize`, for one problem."""

import math
from collections.abc import Callable
from typing import Any, Never

from jaxcg import checks
from jaxcg.api import program
from jaxcg.backend import internals, modes
from jaxcg.backend.scalars import Number
from jaxcg.derivatives.options import Approximate, checked_derivative
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.loops import host
from jaxcg.problem import functions
from jaxcg.problem.bounds import read as read_bounds
from jaxcg.problem.call import Call, MethodOption, checked
from jaxcg.solver.result import Result, restored
from jaxcg.watching.watcher import Watcher, checked_watcher

_DIFFERENCES = "use scipy.optimize.minimize(..., method=jaxcg.scipy_method()) for differences"
_NO_TOLERANCE = "leave it out, since the default stopping test needs none, or write gtol=..."
_NO_HESSIAN = "leave it out. method='Newton-CG' takes its products from the gradient"
IN_SCIPY = {  # What to write in place of each of SciPy's keywords.
    "tol": "write gtol=..., or leave it out for the default stopping test",
    "options": "pass them as keywords, as in maxiter=100, gtol=1e-6",
    "maxfun": "write maxfev=...",
    "maxcor": "write method=jaxcg.method('auto', memory=...)",
    "disp": "write progress=True, or print(result)",
    "return_all": "write history=..., or use a callback",
    "eps": _DIFFERENCES,
    **dict.fromkeys(("ftol", "xtol", "xrtol"), _NO_TOLERANCE),
    **dict.fromkeys(("hess", "hessp"), _NO_HESSIAN),
    **dict.fromkeys(("c1", "c2"), "write linesearch=jaxcg.line_search('strong-wolfe', ...)"),
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: MethodOption = "auto",
    bounds: Any = None,
    constraints: Any = None,
    l1: Any = None,
    linesearch: str | LineSearch | None = None,
    gtol: Number | None = None,
    norm: float = math.inf,
    relative: bool = False,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    preconditioner: Callable[[Any], Any] | None = None,
    derivative: str | Approximate | None = "exact",
    history: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    keep_state: bool = False,
    driver: str = "auto",
    **unknown: Never,
) -> Result:
    """Minimize a smooth function `fun(x, *args)`, starting from `x0`.

    It works under `jit`, `vmap` and `grad`, where the solve is one compiled loop. Each call sees
    `fun` as it is now, and compiles only if its operations or shapes are new. A numerical failure
    is a status in the result, never an exception.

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
        constraints: A `Constraint`, one of SciPy's dicts, `LinearConstraint` or
            `NonlinearConstraint`, or a list or a dict of those. A success meets them, but the
            iterates need not. `gtol` then bounds the gradient of the Lagrangian.
        l1: Add the penalty Σ wᵢ|xᵢ| to `fun`, for weights in the form of one side of `bounds`.
            The solution then has exact zeros.
        linesearch: A name or the result of `line_search(...)`, in place of the method's own.
        gtol: Succeed when max|g| ≤ gtol. With `None`, succeed when the predicted decrease of
            a Newton step, g·H⁻¹g / 2, is negligible or below the noise in f. That test does not
            depend on how the unknowns are scaled.
        norm: 2 to bound the Euclidean norm of the gradient instead.
        relative: Compare the norm with gtol · (1 + |f|) instead.
        maxiter: The most steps to take. With neither cap given, 100,000.
        maxfev: The most evaluations to make. With neither cap given, 1,000,000.
        jac: A function `jac(x, *args)`, or `True` if `fun` returns `(value, gradient)`.
            By default the gradient comes from autodiff.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        preconditioner: Applies a fixed positive-definite approximation of the inverse
            Hessian to a pytree shaped like the gradient.
        derivative: What `jax.grad` and its like give. `"exact"` is NaN where it cannot be trusted,
            as after a cap. `"approximate"` is always finite, which training needs. To set its
            damping or its budget, pass the result of `derivative(...)`.
        history: How many iterates to record in the result, the start included.
        callback: Gets a `Result` after each step. It stops the run by returning `True` or
            by raising `StopIteration`.
        progress: Show a bar. Outside `jit`, Ctrl-C then ends the run and returns its result.
        keep_state: Keep the method's memory in the result, so that a continuation takes
            exactly the steps that this run would have taken next.
        driver: `"host"` steps the solver from Python, so a new objective compiles by itself and
            the first answer comes soon. `"fused"` compiles both into one loop, which is faster
            once compiled. By default a plain call on the CPU starts on the host.

    Example:
        >>> import jaxcg
        >>> def rosenbrock(x):
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> result = jaxcg.minimize(rosenbrock, [-1.2, 1.0], method="GHZ1")
        >>> print(result.success, result.x.round(2))
        True [1. 1.]
    """
    checks.require_known(minimize, unknown, unknown and checks.defaults(minimize), IN_SCIPY)
    with modes.for_solver():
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
            constraints=constraints,
        )
        call = call._replace(derivative=checked_derivative(derivative))
        numbers = call.limits, call.rules, call.derivative
        checks.require_scalars("gtol, a cap, or a parameter of a method or a derivative", numbers)
        if call.earlier is not None and call.earlier.status.ndim:
            raise ValueError("x0 is the result of a batch. Continue it with jaxcg.minimize_batch.")
        call = call._replace(box=read_bounds(bounds, x0, call.start, l1=l1))
        return solve(call, x0, checked_watcher(callback, progress), driver)


def solve(call: Call, x0: Any, watcher: Watcher | None, driver: str = "auto") -> Result:
    traced = internals.tracing()
    host.require_driver(driver, traced)
    call = functions.lifted(call if traced else call._replace(derivative=None))
    result = None if traced else host.solve(call, x0, watcher, driver)
    return restored(result or call.compiled(program.solve, watcher), x0, call.objective.jac)

"""`minimize`: check the call, run the iteration, and hand back the caller's pytree."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg import checks, vectors
from jaxcg.directions import names
from jaxcg.directions.method import Recipe
from jaxcg.linesearch.conditions import LineSearch, line_search
from jaxcg.scalars import Number, as_dtype
from jaxcg.solver import implicit, iteration, pytrees, state
from jaxcg.solver.caching import call_compiled
from jaxcg.solver.implicit import Solution
from jaxcg.solver.limits import Limits, make_limits
from jaxcg.solver.objective import Objective, traced_once
from jaxcg.solver.result import Result
from jaxcg.vectors import Vector


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Recipe | Callable[..., Any] = "auto",
    linesearch: str | LineSearch | None = None,
    gtol: Number | None = None,
    norm: float = math.inf,
    relative: bool = False,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    preconditioner: Callable[[Any], Any] | None = None,
) -> Result:
    """Minimize a smooth function `fun(x, *args)`, starting from `x0`.

    The solve is one compiled loop. It works under `jit` and `vmap`, and calling again with
    new `x0`, `args`, tolerances or caps does not compile again. A numerical failure is a
    status in the result, never an exception.

    Args:
        fun: Returns a real scalar. JAX must be able to trace it.
        x0: Any pytree. Its floating and complex leaves are the unknowns, and the others
            pass through. A list of numbers becomes an array, and all-integer input floats.
        args: Further arguments of `fun` and `jac`.
        method: One of `methods()`, the result of `method(...)`, or your own β rule.
        linesearch: A name or the result of `line_search(...)`, in place of the method's own.
        gtol: Succeed when max|g| ≤ gtol. `None` means 1e-6, or as far as rounding allows.
        norm: 2 to bound the Euclidean norm of the gradient instead.
        relative: Compare the norm with gtol · (1 + |f|) instead.
        maxiter: The most steps to take. With neither cap given, 100,000.
        maxfev: The most evaluations to make. With neither cap given, 1,000,000.
        jac: A function `jac(x, *args)`, or `True` if `fun` returns `(value, gradient)`.
            By default the gradient comes from autodiff.
        has_aux: Whether `fun` returns `(value, aux)` in place of the value.
        preconditioner: Applies a fixed positive-definite approximation of the inverse
            Hessian to a pytree shaped like the gradient.

    Example:
        >>> import jaxcg
        >>> def rosenbrock(x):
        ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> result = jaxcg.minimize(rosenbrock, [-1.2, 1.0], method="GHZ1")
        >>> print(result.success, result.x.round(2))
        True [1. 1.]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, but got {fun!r}. Call minimize(fun, x0).")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True, or None for autodiff, but got {jac!r}.")
    if not (preconditioner is None or callable(preconditioner)):
        raise TypeError("preconditioner must be a function. For a matrix P, use lambda v: P @ v.")
    x0 = pytrees.starting_point(x0)
    start = pytrees.unknowns(x0)
    dtype = vectors.real_dtype(*(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in start))
    limits = make_limits(gtol, norm, relative, maxiter, maxfev, dtype)
    method = _option("method", names.method(method) if callable(method) else method, Recipe, dtype)
    if linesearch is not None:
        linesearch = _option("line_search", linesearch, LineSearch, dtype)

    # Constants hold the places of the unknowns, whose values travel in `start`.
    places = pytrees.with_unknowns(x0, [0.0] * len(start))
    objective = Objective(fun, jac or False, bool(has_aux), preconditioner, (), places)
    args = args if isinstance(args, tuple) else (args,)
    result: Result = call_compiled(_solve, (objective, method, linesearch), args, (start, limits))
    return dataclasses.replace(
        result,
        x=pytrees.with_unknowns(x0, result.x),
        jac=pytrees.with_unknowns(x0, result.jac, keep_others=False),
    )


def _option(builder: str, option: Any, kind: type, dtype: Any) -> Any:
    if isinstance(option, str):
        return option
    if not isinstance(option, kind):
        raise TypeError(f"Expected a name or a result of jaxcg.{builder}(...), but got {option!r}.")
    checks.require_scalars(f"Each parameter of jaxcg.{builder}", option)
    return as_dtype(option, dtype)


def _solve(given: Any, args: tuple[Any, ...], inputs: tuple[Vector, Limits]) -> Result:
    """The part that is compiled. `x` and `jac` of its result are lists of leaves."""
    (objective, method, linesearch), (start, limits) = given, inputs
    method = names.method(method) if isinstance(method, str) else method
    method = method.fit(start, objective.preconditioner is not None)
    linesearch = line_search(linesearch) if isinstance(linesearch, str) else linesearch
    start = [lax.convert_element_type(leaf, leaf.dtype) for leaf in start]  # No weak types.

    evaluate, data, shapes = traced_once(objective._replace(args=args).evaluate, start)
    precondition = None
    metric: list[Any] = []
    if objective.preconditioner is not None:
        precondition, metric, _ = traced_once(objective.precondition, vectors.widen(start))

    def solve(data: Any, settings: Any) -> Solution:
        start, metric, method, linesearch, limits = settings
        solver = state.Solver(
            lambda x: evaluate(x, data),
            None if precondition is None else lambda v: precondition(v, metric),
            method,
            linesearch,
            limits,
        )
        end = iteration.run(solver, state.start(method, start, shapes, precondition is not None))
        progress = end.progress
        return Solution(end.x, end.trial.evaluation, progress.nit, progress.nfev, progress.status)

    dtype = vectors.real_dtype(shapes.value.dtype, *(leaf.dtype for leaf in start))
    rules = as_dtype((method, linesearch or method.linesearch), dtype)
    solution = implicit.differentiable(solve, evaluate, data, (start, metric, *rules, limits))
    return Result(
        x=solution.x,
        fun=solution.evaluation.value,
        jac=[leaf.conj() for leaf in solution.evaluation.gradient],
        nit=solution.nit,
        nfev=solution.nfev,
        success=solution.success,
        status=solution.status,
        aux=solution.evaluation.aux,
    )

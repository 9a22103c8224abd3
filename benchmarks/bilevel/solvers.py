"""The inner solvers. Each is L-BFGS or its like, with one tolerance and one cap."""

import functools
from collections.abc import Callable
from typing import Any

import lineax as lx
import optimistix as optx

import jaxcg

OURS = "jaxcg"
_TOLERANCE = 1e-3  # jaxopt's default, for the Euclidean norm of the gradient.


def _jaxcg(cap: int, fun: Any, x0: Any, args: Any) -> Any:
    stop: dict[str, Any] = {"gtol": _TOLERANCE, "norm": 2, "maxiter": cap}
    return jaxcg.minimize(fun, x0, (args,), derivative="approximate", **stop).x


def _jaxopt(by_cg: bool, cap: int, fun: Any, x0: Any, args: Any) -> Any:
    import jaxopt  # It warns that it is deprecated.

    linear = functools.partial(jaxopt.linear_solve.solve_cg, maxiter=cap) if by_cg else None
    solver = jaxopt.LBFGS(fun, maxiter=cap, tol=_TOLERANCE, implicit_diff_solve=linear)
    return solver.run(x0, args).params


def _optimistix(by_cg: bool, cap: int, fun: Any, x0: Any, args: Any) -> Any:
    """Its steps count the trials of a line search, so it gets twice as many."""
    options: dict[str, Any] = {"max_steps": 2 * cap, "throw": False}
    if by_cg:
        options["adjoint"] = optx.ImplicitAdjoint(lx.CG(0.0, 0.0, max_steps=cap))
        options["tags"] = frozenset({lx.positive_semidefinite_tag})
    return optx.minimise(fun, optx.LBFGS(_TOLERANCE, _TOLERANCE), x0, args, **options).value


# Each peer runs with its default linear solve, and with linear CG capped like the inner solve.
SOLVERS: dict[str, Callable[..., Any]] = {
    OURS: _jaxcg,
    "jaxopt": functools.partial(_jaxopt, False),
    "jaxopt, CG": functools.partial(_jaxopt, True),
    "optimistix": functools.partial(_optimistix, False),
    "optimistix, CG": functools.partial(_optimistix, True),
}

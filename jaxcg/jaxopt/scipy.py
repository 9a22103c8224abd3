"""The solvers that jaxopt hands to SciPy. These stay in JAX, so they work under `jit` too."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcg import pytrees
from jaxcg.api.scipy import SCIPY_STATUS
from jaxcg.directions import names
from jaxcg.jaxopt.base import OptStep, Solver, params_of, projected, without_effect
from jaxcg.solver.result import Result

_METHODS = {"bfgs": "auto", "l-bfgs-b": "auto", "cg": "PRP+", "newton-cg": "Newton-CG"}
_OPTIONS = "maxfun", "gtol", "norm", "maxcor", "disp"


class Info(NamedTuple):
    fun_val: jax.Array
    success: jax.Array
    status: jax.Array  # SciPy's code.
    iter_num: jax.Array
    hess_inv: None  # Use `jaxcg.inverse_hessian`.
    num_fun_eval: jax.Array
    num_jac_eval: jax.Array
    num_hess_eval: jax.Array
    result: Result  # jaxcg's own, for `message` and `aux`.


@dataclasses.dataclass(eq=False, kw_only=True)
class ScipyMinimize(Solver):
    """jaxopt's wrapper of SciPy, without SciPy.

    `method="CG"` runs jaxcg's `"PRP+"`, `"Newton-CG"` its method of that name, and any other runs
    `"auto"`. Without a `tol`, jaxcg's default stopping test applies.

    Example:
        >>> from jaxcg import jaxopt
        >>> print(jaxopt.ScipyMinimize(fun=lambda x: (x - 3) ** 2).run(0.0).params.round(2))
        3.0
    """

    method: str | None = dataclasses.field(default=None, kw_only=False)
    fun: Any = None
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    callback: Callable[[Any], Any] | None = None
    tol: float | None = None
    options: dict[str, Any] | None = None
    maxiter: int = 500
    dtype: Any = np.float64  # For SciPy's arrays, of which there are none.
    jit: bool = without_effect(True, "the solve is always compiled")
    implicit_diff_solve: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method is not None and str(self.method).lower() not in _METHODS:
            self._warn(f"method={self.method!r}", "it uses its default method, with gradients")
        if self.dtype is not None and np.dtype(self.dtype) != np.float64:
            self._warn(f"dtype={self.dtype!r}", "the solve has the precision of the parameters")
        if "maxiter" in (self.options or {}):
            raise ValueError("Pass maxiter by itself, and not in options.")
        for name in (self.options or {}).keys() - set(_OPTIONS):
            self._warn(f"options[{name!r}]", f"it takes only {', '.join(_OPTIONS)}")

    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Minimize `fun(params, *args, **kwargs)`."""
        return self._run(init_params, None, args, kwargs)

    def _run(self, params: Any, bounds: Any, args: Any, kwargs: Any) -> OptStep:
        given = self.options or {}
        method: Any = _METHODS.get(str(self.method).lower(), "auto")
        if "maxcor" in given:
            method = names.method("auto", memory=given["maxcor"])
        options = {
            "method": method,
            "tol": given.get("gtol", self.tol),
            "norm": given.get("norm", math.inf),
            "maxiter": self.maxiter,
            "maxfev": given.get("maxfun"),
        }
        problem = self._problem(params, bounds, args, kwargs, **options)
        end = problem.run(self.callback, progress=bool(given.get("disp")))
        status = jnp.select([end.status == s for s in SCIPY_STATUS], list(SCIPY_STATUS.values()), 2)
        counts = end.nfev, end.nfev, jnp.zeros_like(end.nfev)
        return OptStep(end.x, Info(end.fun, end.success, status, end.nit, None, *counts, end))


@dataclasses.dataclass(eq=False, kw_only=True)
class ScipyBoundedMinimize(ScipyMinimize):
    """`ScipyMinimize` within `bounds=(lower, upper)`.

    Example:
        >>> from jaxcg import jaxopt
        >>> solver = jaxopt.ScipyBoundedMinimize(fun=lambda x: (x - 3) ** 2)
        >>> print(solver.run(0.0, bounds=(-1.0, 2.0)).params)
        2.0
    """

    def run(self, init_params: Any, bounds: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Minimize `fun(params, *args, **kwargs)` within the bounds."""
        flat, shaped = ravel_pytree(params_of(init_params))

        def side(ends: Any) -> Any:  # As in jaxopt, it may have one entry for each unknown.
            whole = pytrees.is_array(ends) and ends.shape == flat.shape
            return shaped(ends.astype(flat.dtype)) if whole else ends

        return self._run(
            init_params, None if bounds is None else tuple(map(side, bounds)), args, kwargs
        )

    def optimality_fun(self, params: Any, /, bounds: Any, *args: Any, **kwargs: Any) -> Any:
        """The projected gradient step, which is 0 at a solution."""
        return projected(params, bounds, super().optimality_fun(params, *args, **kwargs))

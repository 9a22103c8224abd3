"""The solvers that have `init_state` and `update` beside `run`."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from jaxcg import checks, pytrees
from jaxcg.api import adapter
from jaxcg.backend import vectors
from jaxcg.directions import names
from jaxcg.jaxopt.base import OptStep, Solver, projected, without_effect
from jaxcg.linesearch.conditions import line_search
from jaxcg.solver.result import Result
from jaxcg.solver.termination.status import Status

_SEARCH = "each step comes from Hager and Zhang's Wolfe search, which sets its own trials"
_COMPILED = "the solve is always compiled"
_SCALED = "the initial Hessian is always scaled from the steps"
_BETAS = {"polak-ribiere": "PRP+", "fletcher-reeves": "FR", "hestenes-stiefel": "HS+"}


class State(NamedTuple):
    iter_num: jax.Array
    value: jax.Array
    grad: Any
    error: jax.Array  # The norm of the gradient that `tol` bounds.
    aux: Any
    failed_linesearch: jax.Array
    num_fun_eval: jax.Array
    num_grad_eval: jax.Array
    num_linesearch_iter: jax.Array
    result: Result  # jaxcg's own, for `success`, `status` and `message`. It has no vectors.


def _state(result: Result, iter_num: jax.Array) -> State:
    assert result.report is not None
    failed, counts = result.status == Status.LINE_SEARCH_FAILED, (result.nfev,) * 2
    trials = result.nfev - (result.nfev > 0).astype("int32")
    # As in jaxopt, the error has the precision of the parameters, whatever that of the value.
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in pytrees.unknowns(result.x)))
    reached = result.fun, result.jac, result.report.grad_norm.astype(dtype), result.aux
    return State(iter_num.astype(int), *reached, failed, *counts, trials, adapter.bare(result))


@dataclasses.dataclass(eq=False)
class _Iterative(Solver, abc.ABC):
    fun: Callable[..., Any]
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    maxiter: int = 500
    tol: float = 1e-3
    max_stepsize: float = dataclasses.field(default=1.0, kw_only=True)
    verbose: bool | int = dataclasses.field(default=False, kw_only=True)
    implicit_diff_solve: Any = dataclasses.field(default=None, kw_only=True)
    linesearch: str = without_effect("zoom", _SEARCH, also=("hager-zhang",))
    linesearch_init: str = without_effect("increase", _SEARCH)
    condition: Any = without_effect(None, _SEARCH)
    maxls: int = without_effect(30, _SEARCH)
    decrease_factor: float | None = without_effect(None, _SEARCH)
    increase_factor: float = without_effect(1.5, _SEARCH)
    min_stepsize: float = without_effect(1e-6, _SEARCH)
    implicit_diff: bool = without_effect(True, "derivatives are always implicit")
    jit: Any = without_effect(True, _COMPILED, also=("auto",))
    unroll: Any = without_effect("auto", _COMPILED, also=(False,))

    _norm: ClassVar[float] = 2

    @abc.abstractmethod
    def _method(self) -> Any: ...

    def _run(self, params: Any, bounds: Any, args: Any, kwargs: Any) -> OptStep:
        problem = self._adapted(params, bounds, args, kwargs, self.tol, self.maxiter)
        result = problem.run(progress=bool(self.verbose))
        return OptStep(result.x, _state(result, result.nit))

    def _init_state(self, params: Any, bounds: Any, args: Any, kwargs: Any) -> State:
        result = self._adapted(params, bounds, args, kwargs).begin()
        return _state(result, result.nit)

    def _update(self, params: Any, state: State, bounds: Any, args: Any, kwargs: Any) -> OptStep:
        problem, last = self._adapted(params, bounds, args, kwargs), state.result
        if last.state is None:  # That of `run`.
            last = dataclasses.replace(problem.begin(), nit=last.nit, nfev=last.nfev)
        result = problem.step(last)
        return OptStep(result.x, _state(result, state.iter_num + 1))

    def _adapted(
        self, params: Any, bounds: Any, args: Any, kwargs: Any, tol: Any = 0, maxiter: Any = None
    ) -> adapter.Adapted:
        usual = isinstance(self.max_stepsize, int | float) and self.max_stepsize == 1
        search = None if usual else line_search(max_step=self.max_stepsize)
        options = {"method": self._method(), "linesearch": search, "norm": self._norm}
        return self._problem(params, bounds, args, kwargs, tol=tol, maxiter=maxiter, **options)


class _Unbounded(_Iterative):
    def run(self, init_params: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Minimize `fun(params, *args, **kwargs)`, until the error is within `tol`."""
        return self._run(init_params, None, args, kwargs)

    def init_state(self, init_params: Any, *args: Any, **kwargs: Any) -> State:
        """The state for the first `update`."""
        return self._init_state(init_params, None, args, kwargs)

    def update(self, params: Any, state: State, *args: Any, **kwargs: Any) -> OptStep:
        """One step, whatever `tol` and `maxiter` are. With other params or data it restarts."""
        return self._update(params, state, None, args, kwargs)


@dataclasses.dataclass(eq=False)
class _Limited(_Iterative):
    history_size: int = dataclasses.field(default=10, kw_only=True)
    stepsize: Any = without_effect(0.0, _SEARCH, also=(-1,))
    stop_if_linesearch_fails: bool = without_effect(False, "a failed search is tried again")
    use_gamma: bool = without_effect(True, _SCALED)

    def _method(self) -> Any:
        if self.history_size == 0:
            return names.method("FR", restart_every=1)  # Steepest descent.
        return names.method("auto", memory=self.history_size)


@dataclasses.dataclass(eq=False)
class BFGS(_Unbounded):
    """BFGS with a dense inverse Hessian: jaxcg's `"BFGS"`.

    Example:
        >>> from jaxcg import jaxopt
        >>> print(jaxopt.BFGS(lambda x: (x - 3) ** 2).run(0.0).params.round(2))
        3.0
    """

    stepsize: Any = without_effect(0.0, _SEARCH, also=(-1,))

    def _method(self) -> Any:
        return "BFGS"


@dataclasses.dataclass(eq=False)
class LBFGS(_Limited, _Unbounded):
    """L-BFGS, as jaxcg's `method("auto", memory=history_size)`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcg import jaxopt
        >>> def distance(x, target):
        ...     return jnp.sum((x - target) ** 2)
        >>> params, state = jaxopt.LBFGS(distance).run(jnp.zeros(2), target=3.0)
        >>> print(params.round(2), state.error < 1e-3)
        [3. 3.] True
    """


@dataclasses.dataclass(eq=False)
class LBFGSB(_Limited):
    """`LBFGS` within `bounds`, which are `(lower, upper)` or `None`.

    The error is the largest entry of the projected gradient.

    Example:
        >>> from jaxcg import jaxopt
        >>> print(jaxopt.LBFGSB(lambda x: (x - 3) ** 2).run(0.0, bounds=(-1.0, 2.0)).params)
        2.0
    """

    maxiter: int = 50
    theta: float = without_effect(1.0, _SCALED)

    _norm: ClassVar[float] = math.inf

    def run(self, init_params: Any, bounds: Any, *args: Any, **kwargs: Any) -> OptStep:
        """Minimize `fun(params, *args, **kwargs)` within the bounds."""
        return self._run(init_params, bounds, args, kwargs)

    def init_state(self, init_params: Any, bounds: Any, *args: Any, **kwargs: Any) -> State:
        return self._init_state(init_params, bounds, args, kwargs)

    def update(self, params: Any, state: State, bounds: Any, *args: Any, **kwargs: Any) -> OptStep:
        return self._update(params, state, bounds, args, kwargs)

    def optimality_fun(self, params: Any, /, bounds: Any, *args: Any, **kwargs: Any) -> Any:
        """The projected gradient step, which is 0 at a solution."""
        return projected(params, bounds, super().optimality_fun(params, *args, **kwargs))


@dataclasses.dataclass(eq=False)
class NonlinearCG(_Unbounded):
    """Nonlinear conjugate gradients. `method` is one of jaxopt's names, or any jaxcg method.

    Example:
        >>> from jaxcg import jaxopt
        >>> solver = jaxopt.NonlinearCG(lambda x: (x - 3) ** 2, method="GHZ1")
        >>> print(solver.run(0.0).params.round(2))
        3.0
    """

    maxiter: int = 100
    method: Any = "polak-ribiere"
    increase_factor: float = without_effect(1.2, _SEARCH)

    def _method(self) -> Any:
        if not isinstance(self.method, str):
            return self.method
        return checks.look_up("method", self.method, _BETAS | {n: n for n in names.methods()})

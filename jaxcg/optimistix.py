"""`Minimiser`, a solver for `optimistix.minimise` and `optimistix.least_squares`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.ad_checkpoint import checkpoint_name

try:
    import equinox as eqx
    import lineax as lx
    import optimistix as optx
except ModuleNotFoundError as error:
    error.add_note("jaxcg.optimistix needs optimistix: pip install optimistix")
    raise

from jaxcg import pytrees
from jaxcg.api import adapter
from jaxcg.backend import internals
from jaxcg.backend.scalars import Number
from jaxcg.backend.vectors import Vector
from jaxcg.problem.call import named_rules
from jaxcg.solver import penalty
from jaxcg.solver.box import Box, anywhere
from jaxcg.solver.result import Result
from jaxcg.solver.termination.status import Status

__all__ = ["Minimiser"]

_NORMS = {optx.max_norm: math.inf, optx.two_norm: 2}
_RESIDUAL, _NEAR_ZERO = "jaxcg_residual", 1e-4
_FAILURES = {  # Any other is a divergence, as when a search of its own solvers fails.
    Status.NAN_VALUE: optx.RESULTS.nonfinite,
    Status.INFINITE_VALUE: optx.RESULTS.nonfinite,
    Status.NONFINITE_GRADIENT: optx.RESULTS.nonfinite,
    Status.NONFINITE_START: optx.RESULTS.nonfinite,
    Status.INVALID_BOUNDS: optx.RESULTS.nonfinite_input,
}


class _State(eqx.Module):
    """Clients read `terminate` and `f_info.f`, as from the state of `optimistix.BFGS`."""

    run: Result  # Without its vectors.
    terminate: jax.Array

    @property
    def f_info(self) -> Any:
        return optx.FunctionInfo.Eval(self.run.fun)


class Minimiser(optx.AbstractMinimiser):
    """A solver that stands wherever `optimistix.BFGS` does.

    One step is one iterate, with its whole line search. `Solution.stats` gains `nit`, `nfev` and
    `status`, and `Solution.state.run.message` says why the run ended.

    Args:
        rtol: The smaller of `rtol` and `atol`, leaving out a 0, bounds the norm of the gradient.
            Where rounding does not allow that, and without either, jaxcg's stopping test applies.
        atol: See `rtol`.
        norm: `optimistix.max_norm` or `optimistix.two_norm`.
        method: As for `jaxcg.minimize`, and so are the others.
        bounds: `options={"lower": ..., "upper": ...}` takes their place for one solve.

    Example:
        >>> import jax.numpy as jnp, jaxcg, optimistix as optx
        >>> def distance(y, target):
        ...     return jnp.sum((y - target) ** 2)
        >>> solver = jaxcg.optimistix.Minimiser(bounds=(0, None))
        >>> solution = optx.minimise(distance, solver, jnp.ones(2), jnp.array([3.0, -1.0]))
        >>> print(solution.value.round(2))
        [3. 0.]
    """

    tolerances: tuple[Any, Any]
    order: float = eqx.field(static=True)
    method: Any
    bounds: Any
    l1: Any
    linesearch: Any
    preconditioner: Callable[[Any], Any] | None

    def __init__(
        self,
        rtol: Number | None = None,
        atol: Number | None = None,
        norm: Callable[[Any], Any] = optx.max_norm,
        *,
        method: Any = "auto",
        bounds: Any = None,
        l1: Any = None,
        linesearch: Any = None,
        preconditioner: Callable[[Any], Any] | None = None,
    ) -> None:
        if norm not in _NORMS:
            raise ValueError(f"norm must be optimistix.max_norm or two_norm, but got {norm!r}.")
        named_rules(method, linesearch)  # A wrong name shows where it was written.
        self.tolerances, self.order = (rtol, atol), _NORMS[norm]
        self.method, self.linesearch, self.preconditioner = method, linesearch, preconditioner
        # Such an object cannot be hashed, as optimistix's jit needs.
        self.bounds = {"lower": bounds.lb, "upper": bounds.ub} if hasattr(bounds, "lb") else bounds
        self.l1 = l1

    @property  # type: ignore[misc]
    def rtol(self) -> Any:  # type: ignore[override]
        return self.tolerances[0]

    @property  # type: ignore[misc]
    def atol(self) -> Any:  # type: ignore[override]
        """`optimistix.root_find` accepts a residual whose `norm` is below this."""
        return _NEAR_ZERO if self.tolerances[1] is None else self.tolerances[1]

    @property  # type: ignore[misc]
    def norm(self) -> Callable[[Any], Any]:  # type: ignore[override]
        return _norm_of_residual

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        return _State(adapter.bare(self._problem(fn, y, args, options).begin()), jnp.bool(False))

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        """The aux is that at y, as `BestSoFarMinimiser` needs. So the last step does not move."""
        problem = self._problem(fn, y, args, options)
        run = problem.step(state.run)
        new, done = run.x, adapter.at_rest(run)
        box, aux = problem.call.box, fn(y, args)[1]
        if box is not None and _is_for_best_so_far(fn):
            aux = _merit(box, pytrees.unknowns(y), aux[0]), aux[1]
        return new, _State(adapter.bare(run), done), aux

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[jax.Array, optx.RESULTS]:
        result = optx.RESULTS.nonlinear_divergence
        for status, failure in _FAILURES.items():
            result = optx.RESULTS.where(state.run.status == status, failure, result)
        fine = state.run.success | ~state.terminate
        return state.terminate, optx.RESULTS.where(fine, optx.RESULTS.successful, result)

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        run = state.run
        return y, fn(y, args)[1], {"nit": run.nit, "nfev": run.nfev, "status": run.status}

    def _tolerance(self) -> Any:
        given = [each for each in self.tolerances if each is not None]
        if len(given) < 2:
            return given[0] if given else None
        xp: Any = jnp if any(isinstance(each, jax.Array) for each in given) else np
        low, high = xp.minimum(*given), xp.maximum(*given)
        return xp.where(low == 0, high, low)

    def _problem(self, fn: Any, y: Any, args: Any, options: Any, **more: Any) -> adapter.Adapted:
        # A norm has a kink at the root, and its gradient does not tell how near that is.
        for_root = _has_residual(jax.make_jaxpr(lambda: fn(y, args)[0])())

        def value(y: Any) -> jax.Array:
            out, aux = fn(y, args)
            if not for_root:
                return out
            residual, _ = aux[1] if _is_for_best_so_far(fn) else aux
            return optax.tree.norm(residual, squared=True)

        sides = {side: options[side] for side in ("lower", "upper") if side in (options or {})}
        return adapter.adapted(
            value,
            y,
            (),
            tol=None if for_root else self._tolerance(),
            norm=self.order,
            method=self.method,
            linesearch=self.linesearch,
            bounds=sides or self.bounds,
            l1=self.l1,
            preconditioner=self.preconditioner,
            jac=jax.jacfwd(value) if (options or {}).get("autodiff_mode") == "fwd" else None,
            **more,
        )


def _norm_of_residual(residual: Any) -> jax.Array:
    """What `optimistix.root_find` has a minimiser minimize. It is named, so that this one knows."""
    return checkpoint_name(optx.two_norm(residual), _RESIDUAL)


def _has_residual(jaxpr: Any) -> bool:
    return any(
        each.params.get("name") == _RESIDUAL
        or any(map(_has_residual, internals.inner_jaxprs(each)))
        for each in jaxpr.eqns
    )


def _is_for_best_so_far(fn: Any) -> bool:
    """That solver puts the value first in the aux, and chooses by it."""
    return getattr(getattr(fn, "func", None), "__name__", None) == "_auxmented"


def _merit(box: Box, x: Vector, value: jax.Array) -> jax.Array:
    """With the penalty, and infinite for a start outside the bounds."""
    value += 0 if box.l1 is None else penalty.value(box.l1, x, value.dtype)
    return jnp.where(anywhere(box.outside(x)), jnp.inf, value)


def _implicit_adjoint(
    adjoint: optx.ImplicitAdjoint, iterate: Any, condition: Any, inputs: Any, tags: Any
) -> Any:
    """`ImplicitAdjoint.apply`, but with jaxcg's derivative for a `Minimiser`.

    optimistix assumes that the gradient vanishes, which is wrong on a bound and with `l1`. It gives
    a solver no way to say so, and hence this method is replaced.
    """
    fn, outermost, _, args, options, *_ = inputs
    solver = _find(Minimiser, outermost) if isinstance(outermost, optx.AbstractMinimiser) else None
    if solver is None:
        return _for_other_solvers(adjoint, iterate, condition, inputs, tags)
    arrays, others = eqx.partition(inputs, eqx.is_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), others)
    y, rest = _for_other_solvers(adjoint, iterate, condition, fixed, tags)
    usual = eqx.tree_equal(adjoint, optx.ImplicitAdjoint()) is True
    chosen = None if usual else _ByLineax(adjoint.linear_solver, tags)
    problem = solver._problem(fn, y, args, options, linear_solver=chosen)
    return problem.stay(_find(_State, rest).run), rest


_for_other_solvers = optx.ImplicitAdjoint.apply
optx.ImplicitAdjoint.apply = _implicit_adjoint  # type: ignore[method-assign]


@dataclasses.dataclass(frozen=True)
class _ByLineax:
    solver: lx.AbstractLinearSolver
    tags: frozenset[object]

    def __call__(self, product: Callable[[Any], Any], b: Any) -> Any:
        operator = lx.FunctionLinearOperator(product, jax.eval_shape(lambda: b), self.tags)
        return lx.linear_solve(operator, b, self.solver).value


def _find(kind: type, tree: Any) -> Any:
    """The node of that kind, which `BestSoFarMinimiser` may have wrapped."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)

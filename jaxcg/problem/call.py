"""A caller's problem and options: checked on the way in, and restored on the way out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import checks, pytrees
from jaxcg.backend import vectors
from jaxcg.backend.scalars import Number, as_dtype
from jaxcg.backend.vectors import Vector
from jaxcg.directions import auto, names
from jaxcg.directions.method import Method, Recipe
from jaxcg.linesearch.conditions import LineSearch, line_search
from jaxcg.problem import starts
from jaxcg.problem.caching import call_compiled, is_jitted
from jaxcg.problem.constraints import read as read_constraints
from jaxcg.problem.objective import Objective
from jaxcg.solver import stored
from jaxcg.solver.box import Box
from jaxcg.solver.lagrangian import Sides
from jaxcg.solver.limits import Limits, make_limits
from jaxcg.solver.result import Result

MethodOption = str | Recipe | Callable[..., Any]


class Rules(NamedTuple):
    """A method and a line search, as the caller chose them."""

    method: str | Recipe
    linesearch: str | LineSearch | None

    def fit(
        self,
        x: Vector,
        preconditioned: bool,
        dtype: Any,
        work: float | None = 0,
        earlier: Result | None = None,
        constrained: bool = False,
    ) -> tuple[Method, LineSearch]:
        recipe = names.method(self.method) if isinstance(self.method, str) else self.method
        work = auto.work_with_constraints(x, work or 0) if constrained else work
        method, search = recipe.fit(x, preconditioned, work), self.linesearch
        if earlier is not None:
            choices = method, *recipe.alternatives(x, preconditioned)
            method = stored.method_of(earlier, choices, x) or method
        search = line_search(search) if isinstance(search, str) else search
        if search is not None and search.caps_only:
            search = method.linesearch.with_caps_of(search)
        search = search or method.linesearch
        if constrained:  # The constraints are not known at a point that was not evaluated.
            search = dataclasses.replace(search, interpolate=False)
        return as_dtype((method, search), dtype)


class Call(NamedTuple):
    objective: Any  # An `Objective`, or the `Lifted` form of one.
    start: Vector
    rules: Rules
    limits: Limits
    earlier: Result | None  # The run to continue, without its `x` and `aux`.
    history: int
    keep_state: bool
    box: Box | None = None
    derivative: Any = None  # The options of an approximate derivative, or `None` for the exact one.
    sides: Sides | None = None  # Those of the constraints, once they have been traced.

    def compiled(self, function: Callable[..., Any], *more: Any, **how: Any) -> Any:
        """`function(call, *more)`, compiled once for calls that differ only in their numbers."""
        bare = self._replace(objective=self.objective._replace(args=()))
        return call_compiled(_with_args, (function, bare, more), self.objective.args, **how)


def _with_args(given: Any, args: tuple[Any, ...], *last: Any) -> Any:
    function, call, more = given
    return function(call._replace(objective=call.objective._replace(args=args)), *more, *last)


def checked(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    method: MethodOption,
    linesearch: str | LineSearch | None,
    gtol: Number | None,
    norm: float,
    relative: bool,
    maxiter: Number | None,
    maxfev: Number | None,
    jac: Callable[..., Any] | bool | None,
    has_aux: bool,
    preconditioner: Callable[[Any], Any] | None,
    history: int | None,
    keep_state: bool,
    constraints: Any = None,
) -> tuple[Call, Any]:
    """The call, and the starting point in the caller's structure."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, but got {fun!r}. Call minimize(fun, x0).")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True, or None for autodiff, but got {jac!r}.")
    check_preconditioner(preconditioner)
    length = checks.count("history", history or 0, least=0, meaning="iterates to record")
    earlier, constraints = None, read_constraints(constraints)
    if isinstance(x0, Result):
        stored.require_readable(x0.state)
        x0, earlier = x0.x, _to_continue(x0, constraints is not None)
    else:
        x0 = starts.read(x0)
    start = pytrees.unknowns(x0)
    dtype = vectors.real_dtype(*(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in start))
    limits = make_limits(gtol, norm, relative, maxiter, maxfev, dtype)

    # Placeholders stand for the unknowns, whose values are passed in `start`.
    places = pytrees.with_unknowns(x0, [0.0] * len(start))
    args = args if isinstance(args, tuple) else (args,)
    fun, jac = (_in_callers_order(each, (x0, *args)) for each in (fun, jac))
    objective = Objective(
        fun, jac or False, bool(has_aux), preconditioner, args, places, constraints
    )
    rules = checked_rules(method, linesearch, dtype)
    call = Call(objective, start, rules, limits, earlier, length, bool(keep_state))
    require_room_for_history(call.history, call.limits.gtol.dtype)
    return call, x0


def _to_continue(result: Result, constrained: bool) -> Result:
    """The part of a result that a further run reads."""
    if (result.multipliers is not None) != constrained:  # Its state is of another kind.
        result = dataclasses.replace(result, state=None, multipliers=None)
    gradient, report = None if result.state is None else pytrees.unknowns(result.jac), None
    if result.multipliers is not None and result.report is not None:  # For its penalties.
        report = dataclasses.replace(result.report, undetermined=None, jac_given=False)
    return dataclasses.replace(result, x=None, jac=gradient, aux=None, report=report)


def require_room_for_history(length: int, dtype: Any, members: int = 1) -> None:
    entry = 3 * dtype.itemsize + 4
    members = 1 if jax.export.is_symbolic_dim(members) else members
    size = f"{length:,} iterates" + (f" of {members:,} members" if members > 1 else "")
    checks.require_room("The history", members * length * entry, size, "Ask for fewer.")


def _in_callers_order(function: Any, given: tuple[Any, ...]) -> Any:
    """Wrap `function` to get dicts in the caller's key order, unless `jit` would sort them."""
    if not (callable(function) and pytrees.has_unsorted(given)) or is_jitted(function):
        return function
    return lambda *inputs: function(*pytrees.in_order_of(given, inputs))


def check_preconditioner(preconditioner: Any) -> None:
    if not (preconditioner is None or callable(preconditioner)):
        raise TypeError("preconditioner must be a function. For a matrix P, use lambda v: P @ v.")


def checked_rules(method: Any, linesearch: Any, dtype: Any = np.float64) -> Rules:
    if isinstance(method, int | float):
        raise TypeError(
            f"Expected a name or a result of jaxcg.method(...), but got {method!r}. "
            "There is no learning rate: a line search finds each step."
        )

    def option(builder: str, given: Any, kind: type) -> Any:
        if isinstance(given, str):
            return given
        if not isinstance(given, kind):
            raise TypeError(
                f"Expected a name or a result of jaxcg.{builder}(...), but got {given!r}."
            )
        return as_dtype(given, dtype)

    return Rules(
        option("method", names.method(method) if callable(method) else method, Recipe),
        None if linesearch is None else option("line_search", linesearch, LineSearch),
    )


def named_rules(method: MethodOption, linesearch: Any) -> Rules:
    """Rules for later use. Names are looked up now, so a wrong one shows where it was written."""
    rules = checked_rules(
        names.method(method) if isinstance(method, str) else method,
        line_search(linesearch) if isinstance(linesearch, str) else linesearch,
    )
    checks.require_scalars("Each parameter of a method or a line search", rules)
    return rules

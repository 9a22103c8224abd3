"""`scipy_method`, for objectives that JAX cannot trace."""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg import checks
from jaxcg.backend import internals, joining, modes
from jaxcg.backend.joining import Join
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import LowRank
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.loops import host
from jaxcg.loops.ask_tell import AskTell, Start
from jaxcg.problem import bounds, functions
from jaxcg.problem.call import MethodOption, Rules, named_rules
from jaxcg.problem.constraints import read as read_constraints
from jaxcg.problem.host_constraints import HostConstraints
from jaxcg.problem.host_objective import HostObjective, OutOfCalls
from jaxcg.solver import scaling
from jaxcg.solver.box import Box
from jaxcg.solver.limits import Limits, make_limits
from jaxcg.solver.records import Wanted
from jaxcg.solver.result import Result, restored
from jaxcg.solver.state import NO_OBJECTIVE, Evaluation, Solver, State
from jaxcg.solver.termination.status import Status
from jaxcg.watching.watcher import Watcher

# The codes of SciPy's own gradient methods. Any other failure is its "precision loss", 2.
SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.CONVERGED_TO_ROUNDING: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.NAN_VALUE: 3,
    Status.INFINITE_VALUE: 3,
    Status.NONFINITE_GRADIENT: 3,
    Status.NONFINITE_START: 3,
    Status.INFEASIBLE: 4,
    Status.STOPPED: 99,
}


def scipy_method(
    name: MethodOption = "auto", *, linesearch: str | LineSearch | None = None
) -> Callable[..., Any]:
    """A `method=` for `scipy.optimize.minimize`.

    The objective is ordinary Python, and gets float64 NumPy arrays whatever JAX's settings.
    Without `jac`, gradients come from central differences. It honours `bounds` and `constraints`.
    The options are `gtol`, `norm`, `maxiter`, `maxfev`, `eps`, `c1`, `c2`, `l1`, `disp` and
    `return_all`. With constraints it returns their `multipliers` as one array, and
    `constr_violation`. Without them, a quasi-Newton method returns its `hess_inv`.

    Args:
        name: A method, as for `minimize`.
        linesearch: As for `minimize`.

    Example:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxcg.scipy_method("GHZ1"))
        >>> print(result.success, result.x.round(4))
        True [1. 1.]
    """
    return _Method(named_rules(name, linesearch))


@dataclasses.dataclass(frozen=True, eq=False)
class _Method:
    rules: Rules

    @modes.for_solver()
    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any = None,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        gtol: float | None = None,
        norm: float = math.inf,
        maxiter: int | None = None,
        maxfev: int | None = None,
        eps: Any = None,
        c1: float | None = None,
        c2: float | None = None,
        disp: bool = False,
        return_all: bool = False,
        l1: Any = None,
        **unknown: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult

        if x0 is None:
            raise TypeError(
                "scipy_method is for scipy.optimize.minimize. Here, pass the name alone."
            )
        _refuse_or_warn(x0, hess is not None or hessp is not None, unknown)
        x0 = np.array(x0, np.float64, ndmin=1)
        box = _box(bounds, l1, x0)
        lower, upper = (-np.inf, np.inf) if box is None else (box.lower[0], box.upper[0])
        weights = box.l1[0] if box and box.l1 else None
        objective = HostObjective(fun, jac, args, eps, lower, upper, weights)
        x0 = np.clip(x0, lower, upper)
        if maxfev is not None:  # As in SciPy, it counts the calls for finite differences too.
            calls = 1 if jac else 1 + 2 * x0.size
            checks.require(f"maxfev >= {calls}", lambda cap: cap >= calls, maxfev=maxfev)
            objective.maxfev = maxfev
            maxfev = maxfev // calls if math.isfinite(maxfev) else maxfev
        limits = make_limits(
            tol if gtol is None else gtol, norm, False, maxiter, maxfev, np.float64
        )

        rules = self.rules if c1 is None and c2 is None else _with_wolfe(self.rules, x0, c1, c2)
        iterates = [x0]

        def watch(reached: Result) -> bool:
            if return_all:
                iterates.append(np.array(reached.x))
            return callback is not None and _stops(callback, reached)

        watched = return_all or callback is not None
        given = read_constraints(constraints)
        constraints = given and HostConstraints(given, objective, x0)
        end, inverse = _solve(
            objective, constraints, x0, rules, limits, box, watch if watched else None
        )
        status = Status(int(end.status))
        result = OptimizeResult(
            x=np.array(end.x),
            fun=float(end.fun),
            jac=np.array(end.jac),
            nit=int(end.nit),
            nfev=objective.nfev,
            njev=int(end.nfev),
            success=bool(end.success),
            status=SCIPY_STATUS.get(status, 2),
            message=f"{status.name}: {end.message}".replace("the result as", "its x as"),
            **({"allvecs": iterates} if return_all else {}),
            **(_of_constraints(end) if constraints else _hess_inv(inverse)),
        )
        if disp:
            print(result.message)
            print(f"f = {result.fun:g} after {result.nit} steps and {result.nfev} calls.")
        return result


def _solve(
    objective: HostObjective,
    constraints: HostConstraints | None,
    x0: np.ndarray,
    rules: Rules,
    limits: Limits,
    box: Box | None,
    stops: Callable[[Result], bool] | None,
) -> tuple[Result, Any]:
    """The result, and the method's inverse Hessian if it has one. `stops` sees each iterate."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    x: Any = [x0]
    first = [objective(x0)]
    value = first[0][0]

    def as_caller(function: Callable[..., Any], *given: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*given)

    def evaluate(x: Vector, *subproblem: Any) -> Evaluation:
        found, gradient = first.pop() if first else as_caller(objective, np.array(x[0]))
        own = Evaluation(found.astype(value.dtype), [gradient], None)
        return (
            as_caller(constraints.added, own, np.array(x[0]), *subproblem) if constraints else own
        )

    # Only the solver works in float64, and on the CPU if JAX has that backend.
    with jax.enable_x64(True), jax.default_device("cpu" if internals.has_cpu() else device):
        fitted = functions.lifted_rules(rules, np.float64).fit(
            x, False, np.float64, constrained=constraints is not None
        )
        solver, wanted = (
            Solver(NO_OBJECTIVE, None, *fitted, limits, box),
            Wanted(latest=bool(stops or constraints)),
        )
        parts = constraints.like if constraints else None
        run = AskTell(Start(solver, x, value, joining.of_none(x), wanted, parts=parts), evaluate)
        try:
            end = host.to_end(run, x0, Watcher(stops and functools.partial(as_caller, stops)))
            end = restored(end, x0, objective.jac is not None)
        except OutOfCalls:  # Retrying finite differences with longer steps has used them up.
            best: Any = dict(zip(("x", "fun", "jac"), objective.lowest or (), strict=True))
            capped: Any = {
                "success": False,
                "status": np.int32(Status.MAX_EVALUATIONS),
                "report": None,
            }
            if constraints:  # The lowest f may be far from feasible.
                end = dataclasses.replace(restored(run.latest(), x0), **capped)
            else:
                end = dataclasses.replace(run.result(), **best | capped)
        return jax.device_get((end, run.read(_inverse)))


def _inverse(join: Join, solver: Solver, state: State) -> Any:
    metric = state.scale * (state.scaling or scaling.ones(state.x))[0]
    return solver.method.inverse(state.memory, metric)


def _with_wolfe(rules: Rules, x0: Any, c1: float | None, c2: float | None) -> Rules:
    """The strong Wolfe conditions, with SciPy's defaults for its BFGS and its CG."""
    method, own = rules.fit([x0], False, np.float64)
    c1, c2 = 1e-4 if c1 is None else c1, (0.9 if method.quasi_newton else 0.4) if c2 is None else c2
    checks.require("0 < c1 < c2 < 1", lambda c1, c2: (c1 > 0) & (c1 < c2) & (c2 < 1), c1=c1, c2=c2)
    kept = {
        name: getattr(own, name) for name in ("max_step", "max_move", "first", "second", "plateau")
    }
    return rules._replace(linesearch=LineSearch(delta=c1, sigma1=c2, sigma2=c2, **kept))


def _of_constraints(end: Result) -> dict[str, Any]:
    violation = math.nan if end.report is None else float(np.asarray(end.report.violation))
    return {"multipliers": np.array(end.multipliers), "constr_violation": violation}


def _hess_inv(inverse: Any) -> dict[str, Any]:
    from jaxcg.api.low_rank import LowRankOperator

    if inverse is None:
        return {}
    limited = isinstance(inverse, LowRank)
    return {"hess_inv": LowRankOperator(inverse) if limited else np.array(inverse)}


def _box(given: Any, l1: Any, x0: np.ndarray) -> Box | None:
    """Here a sequence is always SciPy's: a (low, high) pair for each unknown, or one for all."""
    if given is not None and not hasattr(given, "lb"):
        pairs = [list(pair) if np.iterable(pair) else [] for pair in given]
        if not pairs or any(len(pair) != 2 or max(map(np.size, pair)) > 1 for pair in pairs):
            raise ValueError(f"bounds must hold a (low, high) pair for each unknown: {given!r}.")
        sides = ([np.asarray(end).item() for end in side] for side in zip(*pairs, strict=True))
        given = dict(zip(("lower", "upper"), sides, strict=True))
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, bounds.read(given, x0, [x0], l1=l1))


def _refuse_or_warn(x0: Any, has_hessian: bool, unknown: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    if np.iscomplexobj(x0) or np.size(x0) == 0:
        raise ValueError("x0 must hold at least one number, and only real ones.")
    if has_hessian:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=5)
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=5
        )


def _stops(callback: Callable[..., Any], reached: Result) -> bool:
    """Call either of SciPy's two kinds of callback."""
    from scipy.optimize import OptimizeResult

    try:
        by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        by_name = False
    x = np.array(reached.x)
    try:
        if by_name:
            fun, jac, nit = float(reached.fun), np.array(reached.jac), int(reached.nit)
            callback(intermediate_result=OptimizeResult(x=x, fun=fun, jac=jac, nit=nit))
        else:
            callback(x)
    except StopIteration:
        return True
    return False

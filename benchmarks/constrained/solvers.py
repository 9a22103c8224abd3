"""Each solver, as a function from a problem to its answer, and a judge of those answers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.constrained.problems import Problem

OURS, REFERENCE = "jaxcg", "SLSQP"
FEASIBLE = 1e-6
_MAXITER = 1000
_OPTIONS: dict[str, Any] = {REFERENCE: {"ftol": 1e-10}, "trust-constr": {}}
_ROUNDINGS = 100  # In float32, a constraint may be off by this many times ε Σ|Jᵢⱼxⱼ|.
_NEARBY = 0.01  # A success is false if f is lower within this fraction of each unknown.


class Answer(NamedTuple):
    x: Any
    success: Any
    evaluations: Any


def ours(problem: Problem) -> Answer:
    result = jaxcg.minimize(problem.fun, problem.x0, problem.args, **options(problem))
    return Answer(result.x, result.success, result.nfev)


def options(problem: Problem) -> dict[str, Any]:
    constraint = jaxcg.Constraint(problem.constraints, 0, problem.upper)
    return {"bounds": problem.bounds and tuple(problem.bounds), "constraints": constraint}


def _kinds(problem: Problem) -> dict[str, slice]:
    parts = {"eq": slice(0, problem.equalities), "ineq": slice(problem.equalities, problem.total)}
    return {kind: part for kind, part in parts.items() if part.start < part.stop}


def from_scipy(method: str, problem: Problem) -> Callable[..., Answer]:
    """It gets exact Jacobians, from compiled functions. Each point counts as one evaluation."""
    values = jax.jit(lambda *given: (problem.fun(*given), problem.constraints(*given)))
    slopes = jax.jit(jax.jacfwd(values))

    def solve(*args: Any, x0: Any = problem.x0, box: Any = problem.box) -> Answer:
        def cached(function: Callable[..., Any]) -> Any:
            at = functools.cache(lambda key: jax.device_get(function(np.frombuffer(key), *args)))
            return (lambda x: at(x.tobytes())), at

        (value, seen), (slope, _) = cached(values), cached(slopes)
        constraints = [
            {
                "type": kind,
                "fun": lambda x, s=s: value(x)[1][s],
                "jac": lambda x, s=s: slope(x)[1][s],
            }
            for kind, s in _kinds(problem).items()
        ]
        result = scipy.optimize.minimize(
            lambda x: value(x)[0],
            np.clip(x0, *box),
            jac=lambda x: np.array(slope(x)[0]),
            method=method,
            bounds=scipy.optimize.Bounds(*box),
            constraints=constraints,
            options={"maxiter": _MAXITER, **_OPTIONS[method]},
        )
        return Answer(result.x, result.success, seen.cache_info().currsize)

    return solve


def slsqp_jax(problem: Problem) -> Answer:
    """The call that its authors recommend, which scales the problem. It counts no evaluations."""
    import optimistix
    from slsqp_jax import minimize_like_scipy

    constraints = [
        {"type": kind, "fun": lambda x, part=part: problem.constraints(x)[part]}
        for kind, part in _kinds(problem).items()
    ]
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    x0, most = np.clip(problem.x0, *problem.box), {"maxiter": _MAXITER}
    end = minimize_like_scipy(problem.fun, x0, bounds=bounds, constraints=constraints, options=most)
    return Answer(end.value, end.result == optimistix.RESULTS.successful, np.nan)


def slsqp_jax_traced(problem: Problem, start: jax.Array, *args: Any) -> jax.Array:
    """The form that `vmap` can take, with its default of 100 steps."""
    import optimistix
    from slsqp_jax import SLSQP

    count = problem.equalities
    solver = SLSQP(
        eq_constraint_fn=lambda x, args: problem.constraints(x, *args)[:count],
        n_eq_constraints=count,
        ineq_constraint_fn=lambda x, args: problem.constraints(x, *args)[count:],
        n_ineq_constraints=problem.total - count,
        bounds=np.stack(problem.box, axis=1),
    )
    how: Any = {"has_aux": True, "max_steps": 100, "throw": False}
    return optimistix.minimise(
        lambda x, a: (problem.fun(x, *a), None), solver, start, args, **how
    ).value


def violations(problem: Problem, x: Any, *args: Any) -> np.ndarray:
    c, (low, high) = np.asarray(problem.constraints(jnp.asarray(x), *args)), problem.box
    outside = np.max(np.maximum(low - x, x - high), initial=0)
    return np.maximum(np.maximum(-c, c - problem.upper), outside)


def is_feasible(problem: Problem, x: np.ndarray, epsilon: float = 0) -> bool:
    sizes = abs(np.nan_to_num(jax.jacfwd(problem.constraints)(jnp.asarray(x)))) @ abs(x)
    near = np.clip(x, *problem.box) if epsilon else x  # The bounds were rounded too.
    return bool(np.all(violations(problem, near) <= FEASIBLE + _ROUNDINGS * epsilon * sizes))


def lowest_nearby(problem: Problem, x: np.ndarray) -> float:
    """The value that SLSQP reaches close to x, if it ends on a point that meets the constraints."""
    reach, (low, high) = _NEARBY * np.where(x != 0, abs(x), 1), problem.box
    x = np.clip(x, low, high)
    box = np.maximum(low, x - reach), np.minimum(high, x + reach)
    end = from_scipy(REFERENCE, problem)(x0=x, box=box).x
    return float(problem.fun(end)) if violations(problem, end).max() <= FEASIBLE**2 else np.inf


def is_stationary(problem: Problem, x: np.ndarray, slopes: Any, *args: Any) -> bool:
    """Whether x is feasible, and multipliers of the right signs leave 10⁻⁴ of the gradient."""
    if not violations(problem, x, *args).max() <= FEASIBLE:
        return False
    (gradient, jacobian), (low, high) = slopes, problem.box
    active, unit = np.asarray(problem.constraints(x, *args)) <= FEASIBLE, np.eye(x.size)
    normals = jacobian[active], -jacobian[: problem.equalities]
    on_bounds = unit[x <= low + FEASIBLE], -unit[x >= high - FEASIBLE]
    left = scipy.optimize.nnls(np.concatenate([*normals, *on_bounds]).T, gradient, maxiter=10**4)[1]
    return bool(left <= 1e-4 * np.linalg.norm(gradient))

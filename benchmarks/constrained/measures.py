"""The rows of the benchmark, each judged by the answer and not by the solver's status."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import cutest
from benchmarks.constrained import problems, solvers
from benchmarks.constrained.solvers import OURS
from benchmarks.support import runner

COLUMNS = (
    "n",
    "feasible",
    "value",
    "nearby",
    "success",
    "evaluations",
    "solved",
    "run_s",
    "bytes",
    "error",
)
# A loop has one rate, and under vmap all wait for the slowest, so fewer members suit the peers.
_MEMBERS = {solvers.REFERENCE: 256, "slsqp-jax": 16}
_STEP = 1e-4  # Of the central differences, which are of fourth order.


def measure(problem: str, case: str, solver: str, limit: float) -> list[runner.Row]:
    cutest.prepare_worker()
    jax.clear_caches()
    if problem in _OTHERS:
        return [_OTHERS[problem](int(case), solver, limit)]
    return [small(problem, functools.partial(problems.load, problem), case, solver, limit)]


def small(name: str, load: Any, case: str, solver: str, limit: float) -> runner.Row:
    plain = load()
    with jax.enable_x64(case != "float32"):
        given, units = problems.in_units(name, load()) if case == "units" else (load(), 1)
        run: Any
        if solver in (OURS, "slsqp-jax"):
            run = functools.partial(solvers.ours if solver == OURS else solvers.slsqp_jax, given)
        else:
            run = solvers.from_scipy(solver, given)
        try:
            answer = runner.timed(lambda: jax.device_get(run()), limit)[0]
        except (ValueError, np.linalg.LinAlgError) as error:  # As for too many equalities.
            return {"note": str(error)[:60]}
    x, epsilon = np.asarray(answer.x, float) / units, 2.0**-23 * (case == "float32")
    feasible = solvers.is_feasible(plain, x, epsilon)
    return {
        "n": x.size,
        "feasible": int(feasible),
        "value": float(plain.fun(jnp.asarray(x))),
        "nearby": solvers.lowest_nearby(plain, x) if feasible and answer.success else np.nan,
        "success": int(answer.success),
        "evaluations": float(answer.evaluations),
    }


def _trajectories(members: int, solver: str, limit: float) -> runner.Row:
    problem = problems.trajectories(members)
    members = min(members, _MEMBERS.get(solver, members))
    x0, *args = (rows[:members] for rows in (problem.x0, *problem.args))
    each = list(zip(*args, strict=True))

    def run() -> Any:
        if solver == OURS:
            how = solvers.options(problem)
            return np.asarray(jaxcg.minimize_batch(problem.fun, x0, tuple(args), **how).x)
        if solver == "slsqp-jax":
            return np.asarray(batched(x0, *args))
        return np.array([one(*own, x0=start).x for start, own in zip(x0, each, strict=True)])

    batched: Any = jax.jit(jax.vmap(functools.partial(solvers.slsqp_jax_traced, problem)))
    one = solvers.from_scipy(solvers.REFERENCE, problem)
    if solver == "slsqp-jax":
        batched = batched.lower(x0, *args).compile()
    else:
        runner.timed(run, 10 * limit)  # This one compiles.
    xs, seconds = runner.timed(run, 10 * limit)
    both = jax.jit(jax.jacfwd(lambda *given: (problem.fun(*given), problem.constraints(*given))))
    judged = problem._replace(constraints=jax.jit(problem.constraints))
    solved = sum(
        solvers.is_stationary(judged, x, jax.device_get(both(x, *own)), *own)
        for x, own in zip(xs, each, strict=True)
    )
    value = np.median(jax.vmap(problem.fun)(xs[: _MEMBERS[solvers.REFERENCE]]))
    return {"n": members, "solved": solved, "value": value, "run_s": seconds}


def _large(size: int, _: str, limit: float) -> runner.Row:
    problem = problems.large(size)

    def solve(*args: Any) -> jaxcg.Result:
        return jaxcg.minimize(problem.fun, problem.x0, args, **solvers.options(problem))

    compiled = jax.jit(solve).lower(*problem.args).compile()
    result, seconds = runner.timed(
        lambda: jax.block_until_ready(compiled(*problem.args)), 10 * limit
    )
    c, pull_back = jax.vjp(lambda x: problem.constraints(x, *problem.args), result.x)
    left = jax.grad(problem.fun)(result.x, *problem.args) - pull_back(result.multipliers)[0]
    signs, slack = (a[problem.equalities :] for a in (result.multipliers, c))
    errors = solvers.violations(problem, result.x, *problem.args), abs(left), -signs, signs * slack
    error, memory = max(float(np.max(each)) for each in errors), compiled.memory_analysis()
    row = {"n": size, "solved": int(error <= 1e-5), "error": error, "evaluations": int(result.nfev)}
    return row | {"run_s": seconds, "bytes": memory and memory.temp_size_in_bytes}


def _derivatives(members: int, _: str, __: float) -> runner.Row:
    """Of each trajectory, its effort and its multipliers, along a random change of its `args`."""
    problem, rng = problems.trajectories(members), np.random.default_rng(1)
    change = tuple(rng.normal(size=rows.shape) for rows in problem.args)

    def solve(t: jax.Array, start: Any) -> Any:
        args = tuple(rows + t * way for rows, way in zip(problem.args, change, strict=True))
        how: Any = solvers.options(problem) | {"gtol": 1e-10}
        return jaxcg.minimize_batch(problem.fun, start, args, **how)

    def outputs(t: jax.Array) -> tuple[jax.Array, ...]:
        result = solve(t, first)
        return result.x, result.fun[:, None], result.multipliers

    first = solve(jnp.zeros(()), problem.x0)
    near = map(jax.jit(outputs), _STEP * jnp.array([1.0, -1, 2, -2]))
    errors = [
        np.max(abs((8 * (a - b) - (c - d)) / (12 * _STEP) - dot), axis=1) / np.max(abs(dot), axis=1)
        for a, b, c, d, dot in zip(*near, jax.jit(jax.jacfwd(outputs))(0.0), strict=True)
    ]
    return {"n": members, "solved": int(first.success.sum()), "error": np.max(errors)}


_OTHERS = {"trajectories": _trajectories, "large": _large, "derivatives": _derivatives}

"""Ways to write a problem that leave its minima where they are."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.verdicts.problem import Problem

REWRITINGS = ("as written", "origin", "zero", "units", "constant")

_DECADES = 2  # A unit is up to this many decades from 1.
_DECREASES = {"float32": 1e4, "float64": 1e9}  # The large constant, over the whole decrease.


@functools.cache
def _objective(fun: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """One function for all rewritings of a family, so that they share a program."""

    def rewritten(z: Any, origin: Any, units: Any, constant: Any, *args: Any) -> jax.Array:
        return fun(origin + units * z, *args) + constant

    return rewritten


def rewrite(problem: Problem, how: str, seed: int) -> Problem:
    """The problem in z, with x = origin + units · z, and with a constant added to f."""
    x0, dtype = problem.x0, problem.x0.dtype
    origin, units, constant = np.zeros_like(x0), np.ones_like(x0), 0.0
    if how == "origin":
        origin = x0
    elif how == "units":
        units = (10 ** np.random.default_rng(seed).uniform(-_DECADES, _DECADES, x0.size)).astype(
            dtype
        )
    elif how != "as written":
        first, least = _first_and_least(problem)
        constant = -least if how == "zero" else _DECREASES[dtype.name] * (first - least)

    def inside(side: np.ndarray, inwards: float) -> np.ndarray:
        z = (side - origin) / units
        outside = inwards * (origin + units * z) < inwards * side
        return np.where(outside, np.nextafter(z, dtype.type(inwards * np.inf)), z)

    bounds = problem.bounds and (inside(problem.bounds[0], 1), inside(problem.bounds[1], -1))
    args = origin, units, np.asarray(constant, dtype), *problem.args
    fields = {"x0": (x0 - origin) / units, "args": args, "bounds": bounds}
    return dataclasses.replace(problem, fun=_objective(problem.fun), **fields)


def as_first_written(rewritten: Problem, problem: Problem, z: Any) -> tuple[np.ndarray, np.ndarray]:
    """The point z in the unknowns of `problem`, and the size that its last digit follows."""
    origin, units = rewritten.args[:2]
    moved = units * np.asarray(z)
    x = np.clip(origin + moved, *problem.bounds or (-np.inf, np.inf))
    return x, np.maximum(abs(x), abs(moved))


@functools.cache
def _value_and_gradient(fun: Callable[..., jax.Array]) -> Callable:
    return jax.jit(jax.value_and_grad(fun))


def _first_and_least(problem: Problem) -> tuple[float, float]:
    """f at the start, and the lowest value that L-BFGS-B reaches from near there in float64."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        args = jax.device_put([np.asarray(arg, float) for arg in problem.args])
        both, x0 = _value_and_gradient(problem.exact or problem.fun), problem.x0.astype(float)
        lower, upper = np.asarray(problem.bounds or (-np.inf, np.inf), float)
        first = float(both(np.clip(x0, lower, upper), *args)[0])
        if problem.least is not None:
            return first, problem.least
        sizes = np.where(x0 == 0, 1, abs(x0))

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = both(sizes * u, *args)
            return float(value), sizes * np.asarray(gradient)

        start = x0 / sizes + 1e-6 * np.random.default_rng(0).normal(size=x0.size)  # Off a saddle.
        bounds = scipy.optimize.Bounds(lower / sizes, upper / sizes)
        options = {"ftol": 0, "gtol": 0, "maxfun": 2000}
        end = scipy.optimize.minimize(
            scaled, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )
    return first, float(np.fmin(end.fun, first))

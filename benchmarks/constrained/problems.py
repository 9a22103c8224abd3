"""CUTEst's small problems with constraints, a trajectory around obstacles, and a large problem."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.support import problems

_MOST_UNKNOWNS = {"tuning": 12, "holdout": 30}
_MOST_CONSTRAINTS = 100
_UNBOUNDED = {"HS108"}  # As sif2jax defines it.
_DECADES = 3  # A random unit lies within this many powers of 10 of the usual one.
STEPS, OBSTACLES, _SECONDS, _MOST_THRUST = 20, 3, 0.25, 1.5


class Problem(NamedTuple):
    """The first `equalities` entries of `constraints(x, *args)` are 0, and the rest at least 0."""

    fun: Callable[..., jax.Array]
    constraints: Callable[..., jax.Array]
    equalities: int
    total: int
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    args: tuple[Any, ...] = ()

    @property
    def upper(self) -> np.ndarray:
        return np.where(np.arange(self.total) < self.equalities, 0, np.inf)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.bounds or (np.full(self.x0.size, -np.inf), np.full(self.x0.size, np.inf))


def names(suite: str) -> list[str]:
    """Those of Hock and Schittkowski for `tuning`, and all the others for the `holdout`."""

    def in_suite(name: str, size: int) -> bool:
        tuning = name.startswith("HS") and size <= _MOST_UNKNOWNS["tuning"]
        return tuning == (suite == "tuning") and size <= _MOST_UNKNOWNS["holdout"]

    sized = (name for name, each in problems.constrained().items() if in_suite(name, each.y0.size))
    return [n for n in sized if n not in _UNBOUNDED and 0 < load(n).total <= _MOST_CONSTRAINTS]


def load(name: str) -> Problem:
    given = problems.constrained()[name]
    x0, bounds = np.asarray(given.y0, float), given.bounds
    parts = (ravel_pytree(part)[0].size for part in given.constraint(given.y0))
    equalities, inequalities = parts
    return Problem(
        lambda x: given.objective(x, given.args),
        lambda x: ravel_pytree(given.constraint(x))[0],
        equalities,
        equalities + inequalities,
        x0,
        bounds and (np.asarray(bounds[0], float), np.asarray(bounds[1], float)),
    )


def in_units(name: str, problem: Problem) -> tuple[Problem, Any]:
    """A random unit for f, for each constraint and for each unknown. Also those of the unknowns."""
    draw = functools.partial(np.random.default_rng(zlib.crc32(name.encode())).uniform, -1, 1)
    of_x, of_f, of_c = (10 ** (_DECADES * draw(n)) for n in (problem.x0.size, None, problem.total))
    return problem._replace(
        fun=lambda x: of_f * problem.fun(x / of_x),
        constraints=lambda x: of_c * problem.constraints(x / of_x),
        x0=of_x * problem.x0,
        bounds=problem.bounds and (of_x * problem.bounds[0], of_x * problem.bounds[1]),
    ), of_x


def trajectories(members: int) -> Problem:
    """A point mass goes from rest at 0 to rest at a goal, with the least effort.

    `x0` and `args` have a row for each member. The start goes straight through the obstacles: from
    no thrust at all, SLSQP's linearized constraints contradict each other.
    """
    rng = np.random.default_rng(0)
    goals = rng.uniform([3, -1.5], [5, 1.5], (members, 2))
    along = (np.arange(1, OBSTACLES + 1) / (OBSTACLES + 1))[:, None] * goals[:, None]
    centres = along + rng.normal(0, [0.1, 0.3], along.shape)
    radii = rng.uniform(0.2, 0.4, (members, OBSTACLES))

    def constraints(thrust: jax.Array, goal: Any, centres: Any, radii: Any) -> jax.Array:
        velocity = _SECONDS * jnp.cumsum(thrust.reshape(STEPS, 2), axis=0)
        position = _SECONDS * jnp.cumsum(velocity, axis=0)
        clearance = jnp.sum((position[:, None] - centres) ** 2, axis=-1) - radii**2
        return jnp.concatenate([position[-1] - goal, velocity[-1], clearance.ravel()])

    def effort(thrust: jax.Array, *_: Any) -> jax.Array:
        return _SECONDS * jnp.sum(thrust**2)

    most = np.full(2 * STEPS, _MOST_THRUST)
    counts = 4, 4 + STEPS * OBSTACLES
    ramp = np.linspace(1, -1, STEPS)
    straight = ramp[:, None] * goals[:, None] / (_SECONDS**2 * np.cumsum(ramp).sum())
    x0 = straight.reshape(members, -1)
    return Problem(effort, constraints, *counts, x0, (-most, most), (goals, centres, radii))


def large(size: int) -> Problem:
    """Smooth a noisy chain of vectors in 10 dimensions. Half lie on a sphere, and half in it."""
    target = np.random.default_rng(0).normal(0, 0.4, (size // 10, 10))

    def fun(x: jax.Array, target: jax.Array) -> jax.Array:
        x = x.reshape(target.shape)
        return jnp.sum(jnp.log(jnp.cosh(x - target))) + jnp.sum(jnp.diff(x, axis=0) ** 2) / 10

    def constraints(x: jax.Array, target: jax.Array) -> jax.Array:
        room = 1 - jnp.sum(x.reshape(target.shape) ** 2, axis=1)
        return jnp.concatenate([room[::2], room[1::2]])

    counts = (len(target) + 1) // 2, len(target)
    return Problem(fun, constraints, *counts, np.full(size, 0.1), None, (target,))

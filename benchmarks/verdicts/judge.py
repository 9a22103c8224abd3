"""Whether a point is a minimum, as far as its precision can tell.

The judge takes trust-region Newton steps from the point, in float64 and with exact derivatives.
The point is right if they gain next to nothing. No solver under test has a part in this.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.verdicts.problem import Problem

OUTCOMES = ("right and said so", "false success", "false failure", "honest failure")

# What may be left: a share of min(|f|, f0 − f), and a share of f0 − f.
_SHARES = {"float64": (1e-8, 1e-14), "float32": (1e-4, 1e-9)}
_NOISES = 30  # How many times the objective's error may be left.
_BIASES = 10  # The same, for what a gradient's error hides.
_SAMPLES = 16
_MOST_STEPS = 100
_SLIGHT = 1e-3  # A step that gains less than this share of the allowance is the last.

Path = Callable[[float], np.ndarray]  # From a radius to a step.


class Verdict(NamedTuple):
    """`gap` is what the judge still gained, which is a lower bound where it is far too large."""

    right: bool
    gap: float
    allowed: float
    value: float = np.nan  # Exact, at the point.
    noise: float = np.nan
    has_minimum: bool = True

    def outcome(self, success: bool, flat_start: bool = False) -> str:
        """One of `OUTCOMES`. Where there is no minimum, the right thing to say is a failure.

        It is right too to say that f is flat, if the run began on a plateau: a `flat_start`.
        """
        if success:
            return OUTCOMES[0 if self.right else 1]
        return OUTCOMES[0 if flat_start or not self.has_minimum else 2 if self.right else 3]


@functools.cache
def _compiled(fun: Callable[..., jax.Array]) -> tuple[Callable, Callable]:
    """The value, and the gradient with the Hessian."""

    def twice(x: jax.Array, *args: Any) -> tuple[jax.Array, jax.Array]:
        return (jax.grad(fun)(x, *args),) * 2

    return jax.jit(fun), jax.jit(jax.jacfwd(twice, has_aux=True))


@functools.cache
def _gradient(fun: Callable[..., jax.Array]) -> Callable:
    return jax.jit(jax.grad(fun))


class _Exact:
    """The problem in float64, on the same rounded data. It needs x64 to be on."""

    def __init__(self, problem: Problem) -> None:
        self.args = jax.device_put([np.asarray(arg, float) for arg in problem.args])
        self.lower, self.upper = np.asarray(problem.bounds or (-np.inf, np.inf), float)
        self.centred = problem.centred or np.asarray
        self._value, self._derivatives = _compiled(problem.exact or problem.fun)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def value(self, x: np.ndarray) -> float:
        return float(self._value(x, *self.args))

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessian, gradient = self._derivatives(x, *self.args)
        return np.asarray(gradient), np.asarray(hessian)


def judge(problem: Problem, x: Any, sizes: Any = None) -> Verdict:
    """Judge the point `x`. No point is right in a problem without a minimum.

    If x was computed from larger numbers, its last digits are those of `sizes`.
    """
    if not problem.has_minimum:
        return Verdict(False, np.inf, 0.0, has_minimum=False)
    x = np.asarray(x, float)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        exact = _Exact(problem)
        if not np.array_equal(x, exact.clip(x)) or not np.isfinite(exact.value(x)):
            return Verdict(False, np.inf, 0.0)
        x = exact.centred(x)
        first, value = exact.value(exact.clip(problem.x0.astype(float))), exact.value(x)
        sizes = x if sizes is None else np.minimum(sizes, abs(x) + abs(problem.x0))
        noise = _noise(problem, exact, x, sizes)
        floor = _NOISES * noise + _BIASES * _hidden(problem, exact, x)
        of_value, of_fall = _SHARES[problem.x0.dtype.name]

        def allowed(f: float) -> float:
            fall = max(first - f, 0.0)
            return max(of_value * min(abs(f), fall) + of_fall * fall, floor)

        lowest = value
        for _ in range(_MOST_STEPS):
            before, slight = lowest, _SLIGHT * allowed(lowest)
            lowest, x = _step(exact, x, lowest, slight)
            if before - lowest <= slight or value - lowest > allowed(lowest) / _SLIGHT:
                break
        if problem.least is not None and _saturated(problem, exact, x, allowed(lowest)):
            lowest = min(lowest, problem.least)
    gap = value - lowest
    return Verdict(bool(gap <= allowed(lowest)), gap, allowed(lowest), value, noise)


def _saturated(problem: Problem, exact: _Exact, x: np.ndarray, allowed: float) -> bool:
    """Whether some unknown could move by its own size, and change f's model by next to nothing."""
    (gradient, hessian), sizes = exact.derivatives(x), np.maximum(abs(x), abs(problem.x0))
    changes = (abs(gradient) + abs(np.diag(hessian)) * sizes) * sizes
    return bool(np.any(changes[sizes > 0] <= allowed))


def _noise(problem: Problem, exact: _Exact, x: np.ndarray, sizes: np.ndarray) -> float:
    """The error of the objective as the solver saw it, and what x's last digits are worth."""
    dtype, random = problem.x0.dtype, np.random.default_rng(0)
    ulps = np.spacing(abs(sizes).astype(dtype)).astype(float)
    moves = ulps * random.integers(-8, 9, (_SAMPLES, x.size))
    points = exact.clip(x + moves).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        seen = np.array([_compiled(problem.fun)[0](p, *problem.args) for p in points], float)
    (gradient, hessian), moves = exact.derivatives(x), points - x
    value = exact.value(x)
    errors = seen - value - moves @ gradient - np.sum(moves @ hessian * moves, axis=1) / 2
    digits = abs(np.diag(hessian)) @ ulps**2 / 8  # Half an ulp in each unknown.
    noise = max(np.sqrt(np.mean(errors**2)), np.spacing(dtype.type(abs(value))) / 2) + digits
    return float(noise) if np.isfinite(noise) else 0.0


def _hidden(problem: Problem, exact: _Exact, x: np.ndarray) -> float:
    """How far above the minimum the inexact gradient vanishes."""
    if not problem.inexact_gradient:
        return 0.0
    gradient, hessian = exact.derivatives(x)
    error = np.asarray(_gradient(problem.fun)(x, *exact.args)) - gradient
    return float(abs(error @ np.linalg.lstsq(hessian, error)[0]) / 2)


def _step(exact: _Exact, x: np.ndarray, f: float, slight: float) -> tuple[float, np.ndarray]:
    """The best point on any path. A radius grows only while f falls, so no ridge is crossed."""
    gradient, hessian = exact.derivatives(x)
    best = f, x
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return best
    for path, radius in _paths(exact, x, gradient, hessian, slight):
        lowest, last = f, x
        for _ in range(60):
            point, radius = exact.clip(x + path(radius)), 3 * radius
            if np.array_equal(point, last):
                if last is x:
                    continue
                break
            last, point = point, exact.centred(point)  # Far out, rounding would pass for a gain.
            value = exact.value(point)
            if not value <= lowest + 100 * slight:
                break
            lowest = min(lowest, value)
            best = (value, point) if value < best[0] else best
    return best


def _paths(
    exact: _Exact, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, slight: float
) -> Iterator[tuple[Path, float]]:
    """Paths of descent, each with a first radius at which it changes f by about `slight`.

    They are in the units of the Hessian's diagonal, and again in the problem's own, since a
    diagonal says nothing on a plateau or at a saddle like that of x·y.
    """
    diagonal = abs(np.diag(hessian))
    room = np.where(gradient > 0, x - exact.lower, exact.upper - x)
    # An unknown that its own Newton step would press to a bound goes there alone.
    free = ~(room * diagonal < abs(gradient)) | (gradient**2 <= slight * diagonal / x.size)
    on_bound = (x == exact.lower) | (x == exact.upper)
    jacobi = np.where(diagonal > 1e-100, diagonal, 1) ** -0.5
    slope = np.where(room > 0, gradient * jacobi, 0)
    if slope.any():
        length = np.linalg.norm(slope)
        yield _ray(-jacobi * slope / length), min(slight / length, np.sqrt(slight))
    choices = [free, free & ~on_bound] if (free & on_bound).any() else [free]
    for chosen in filter(np.any, choices):
        for units in (jacobi, np.ones(x.size)):
            basis = np.diag(units)[:, chosen]
            curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
            vectors = basis @ vectors
            slopes = gradient @ vectors
            radius = np.sqrt(slight / (abs(curvatures).max() + 1e-100))
            if slopes.any():
                first = min(slight / np.linalg.norm(slopes), radius)
                yield _damped(curvatures, vectors, slopes), first
            if curvatures[0] < 0:
                yield _ray(vectors[:, 0]), radius
                yield _ray(-vectors[:, 0]), radius


def _ray(direction: np.ndarray) -> Path:
    return lambda radius: radius * direction


def _damped(curvatures: np.ndarray, vectors: np.ndarray, slopes: np.ndarray) -> Path:
    """The minimum of the model within each radius, with negative curvatures turned positive."""
    sizes = np.maximum(abs(curvatures), 1e-15 * abs(curvatures).max() + 1e-100)

    def path(radius: float) -> np.ndarray:
        damping = 0.0
        for _ in range(30):  # Newton's method on the secular equation.
            step = slopes / (sizes + damping)
            length = np.linalg.norm(step)
            if not length > 1.1 * radius:
                break
            damping += (length / radius - 1) / np.sum((step / length) ** 2 / (sizes + damping))
        return -vectors @ step

    return path

"""An objective in plain Python, with finite differences if it has no gradient."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The second differences of this many first gradients estimate each unknown's scale.
_CALLS_FOR_LENGTHS = 3
_ROUNDINGS = 100  # A change in f must exceed this many rounding errors to count.
# A finite-difference step whose change in f is too small grows by this factor, at most this often.
_GROWTH, _MOST_GROWTHS = 1000, 8
_AGREEMENT = 0.1  # The relative tolerance between the slopes from a grown step and from half of it.


class OutOfCalls(Exception):
    """Too few calls of the objective are left for another finite-difference gradient."""


class _Difference(NamedTuple):
    slope: float
    change: float  # The largest change in f.
    second: float = 0  # The size of the second difference, if it is central.


@dataclasses.dataclass
class HostObjective:
    """The caller's value and gradient. Each call gets its own copy of x."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    eps: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    l1: Any = None
    maxfev: float = math.inf
    nfev: int = 0
    # The best x, with its f and g, if the gradient comes from finite differences.
    lowest: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    _lengths: list[np.ndarray] = dataclasses.field(default_factory=list)
    _gradients: int = 0
    _without_effect: set[int] = dataclasses.field(default_factory=set)

    def __call__(self, x: np.ndarray) -> tuple[Any, Any]:
        if self.jac is None and self.nfev + 1 + 2 * x.size > self.maxfev:
            raise OutOfCalls
        value = self._value(x)
        if self.jac is None:
            value, gradient = self._penalized(x, value, self._differences(x, value))
            if self.lowest is None or value < self.lowest[1] or np.isnan(self.lowest[1]):
                self.lowest = x, value, gradient
            return value, gradient
        gradient = np.array(self.jac(x.copy(), *self.args), np.float64)
        if gradient.size != x.size:
            raise ValueError(f"jac must return shape {x.shape}, but it returned {gradient.shape}.")
        return self._penalized(x, value, gradient.reshape(x.shape))

    def steps(self, x: np.ndarray, epsilon: float) -> np.ndarray:
        usual = epsilon ** (1 / 3) * np.maximum(self._typical(), abs(x))
        return np.broadcast_to(usual if self.eps is None else self.eps, x.shape)

    def _penalized(self, x: np.ndarray, value: Any, gradient: np.ndarray) -> tuple[Any, Any]:
        if self.l1 is None:
            return value, gradient
        total = np.asarray(value + np.sum(self.l1 * abs(x)), value.dtype)
        return total, gradient + self.l1 * np.sign(x)

    def _value(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1 or value.dtype.kind not in "iuf":
            raise ValueError(f"fun must return a real scalar, but it returned {value!r}.")
        # A value that comes as float32 stays so, which tells the solver its precision.
        return value.reshape(()).astype(np.float32 if value.dtype == np.float32 else np.float64)

    def _differences(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        gradient, lengths = np.full_like(x, np.nan), np.ones_like(x)
        if not np.isfinite(value):
            return gradient
        self._gradients += 1
        # Retry the unknowns without effect at each power of 2.
        if self._gradients.bit_count() == 1:
            self._without_effect.clear()
        epsilon, size = float(np.finfo(value.dtype).eps), abs(float(value))
        lower, upper, _ = np.broadcast_arrays(self.lower, self.upper, x)
        for i, step in enumerate(self.steps(x, epsilon)):
            difference = functools.partial(self._difference, x, float(value), i, lower[i], upper[i])
            gradient[i], change, second = difference(step)
            if second > _ROUNDINGS * epsilon * size > 0:
                lengths[i] = min(1, step * math.sqrt(size / second))
            unseen = change < _ROUNDINGS * epsilon * size and lower[i] < upper[i]
            if unseen and self.eps is None and i not in self._without_effect:
                last_call = self.maxfev - 2 * (x.size - 1 - i)
                slope = self._by_longer_steps(
                    difference, step, epsilon ** (2 / 3) * size, last_call
                )
                if slope is None:
                    self._without_effect.add(i)
                else:
                    gradient[i] = slope
        if len(self._lengths) < _CALLS_FOR_LENGTHS:
            self._lengths.append(lengths)
        return gradient

    def _by_longer_steps(
        self, difference: Callable[[float], _Difference], step: float, wanted: float, last: float
    ) -> float | None:
        """The slope from longer steps, for an unknown with a very large scale.

        It is `None` unless f changes by `wanted` and is nearly linear over that step.
        """
        # The caller's function may fail or warn that far from x.
        with contextlib.suppress(ArithmeticError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(_MOST_GROWTHS):
                if self.nfev + 4 > last:
                    break
                step *= _GROWTH
                slope, change, second = difference(step)
                if change >= wanted:
                    linear = second < _AGREEMENT * change and math.isclose(
                        slope, difference(step / 2).slope, rel_tol=_AGREEMENT
                    )
                    return slope if linear else None
        return None

    def _difference(
        self, x: np.ndarray, value: float, i: int, low: float, high: float, step: float
    ) -> _Difference:
        """A central difference, or a one-sided one next to a bound or the edge of the domain."""

        def change_at(end: float) -> float:
            moved = x.copy()
            moved[i] = end
            return float(self._value(moved)) - value

        if min(x[i] - low, high - x[i]) < step:
            upwards = high - x[i] >= x[i] - low
            far = min(x[i] + 2 * step, high) if upwards else max(x[i] - 2 * step, low)
            ends = [end for end in ((x[i] + far) / 2, far) if end != x[i]]
            return _one_sided([end - x[i] for end in ends], list(map(change_at, ends)))
        points = []
        for end in np.clip([x[i] - step, x[i] + step], low, high):
            change = change_at(end)
            points.append((end, change) if math.isfinite(change) else (x[i], 0.0))
        (left, down), (right, up) = points
        slope = (up - down) / (right - left) if right != left else np.nan
        return _Difference(slope, max(abs(up), abs(down)), abs(up + down) * (left < x[i] < right))

    def _typical(self) -> Any:
        """How far each unknown can move before f changes by its own size, and at most 1."""
        return np.max(self._lengths, axis=0) if self._lengths else 1


def _one_sided(steps: list[float], changes: list[float]) -> _Difference:
    """The slope of a parabola through x and two points on one side of it, if there is room."""
    slopes = [change / step for step, change in zip(steps, changes, strict=True)] or [0.0]
    slope = slopes[0]
    if len(set(steps)) == 2:
        slope -= (slopes[1] - slopes[0]) * steps[0] / (steps[1] - steps[0])
    return _Difference(slope, max(map(abs, changes), default=0))

"""An objective in plain Python, with finite differences if it has no gradient."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

_CALLS_FOR_LENGTHS = 3  # The first gradients show the units, by their second differences.


@dataclasses.dataclass
class HostObjective:
    """The caller's value and gradient. Each call gets its own copy of x."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    eps: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    nfev: int = 0
    _lengths: list[np.ndarray] = dataclasses.field(default_factory=list)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = self._value(x)
        if self.jac is None:
            return value, self._differences(x, value)
        gradient = np.array(self.jac(x.copy(), *self.args), np.float64)
        if gradient.size != x.size:
            raise ValueError(f"jac must return shape {x.shape}, but it returned {gradient.shape}.")
        return value, gradient.reshape(x.shape)

    def _value(self, x: np.ndarray) -> np.ndarray:
        self.nfev += 1
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1 or value.dtype.kind not in "iuf":
            raise ValueError(f"fun must return a real scalar, but it returned {value!r}.")
        # A value that comes as float32 stays so, which tells the solver its precision.
        return value.reshape(()).astype(np.float32 if value.dtype == np.float32 else np.float64)

    def _differences(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Central, or one-sided next to a bound or to the edge of the domain."""
        gradient = np.full_like(x, np.nan)
        if not np.isfinite(value):
            return gradient
        usual = np.finfo(value.dtype).eps ** (1 / 3) * np.maximum(self._typical(), abs(x))
        lengths = np.ones_like(x)
        lower, upper, _ = np.broadcast_arrays(self.lower, self.upper, x)
        for i, step in enumerate(np.broadcast_to(usual if self.eps is None else self.eps, x.shape)):
            if min(x[i] - lower[i], upper[i] - x[i]) < step:
                gradient[i] = self._one_sided(x, float(value), i, step, lower[i], upper[i])
                continue
            ends = []
            for shift in (-step, step):
                moved = x.copy()
                moved[i] = np.clip(x[i] + shift, lower[i], upper[i])
                there = float(self._value(moved))
                ends.append((moved[i], there) if math.isfinite(there) else (x[i], float(value)))
            (left, low), (right, high) = ends
            gradient[i] = (high - low) / (right - left) if right != left else np.nan
            bend, size = abs(high + low - 2 * float(value)), abs(float(value))
            if bend > 100 * np.finfo(value.dtype).eps * size > 0 and left < x[i] < right:
                lengths[i] = min(1, step * math.sqrt(size / bend))
        if len(self._lengths) < _CALLS_FOR_LENGTHS:
            self._lengths.append(lengths)
        return gradient

    def _one_sided(
        self, x: np.ndarray, value: float, i: int, step: float, low: float, high: float
    ) -> float:
        """The slope of a parabola through x and two points on the side with more room."""
        far = min(x[i] + 2 * step, high) if high - x[i] >= x[i] - low else max(x[i] - 2 * step, low)
        ends = [end for end in ((x[i] + far) / 2, far) if end != x[i]]
        slopes = []
        for end in ends:
            moved = x.copy()
            moved[i] = end
            slopes.append((float(self._value(moved)) - value) / (end - x[i]))
        if len(set(ends)) < 2:
            return slopes[0] if slopes else 0.0
        return slopes[0] - (slopes[1] - slopes[0]) * (ends[0] - x[i]) / (far - ends[0])

    def _typical(self) -> Any:
        """How far each unknown can move before f changes by its own size, and at most 1."""
        return np.max(self._lengths, axis=0) if self._lengths else 1

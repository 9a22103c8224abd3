"""Judge the answer to a regression in float64, whatever the solver says of it."""

import jax
import numpy as np
from scipy.optimize import least_squares

from benchmarks.support.regressions import Regression

_DIGITS = 1e-4
_SAME_SUM = 1e-6
_WORTH_GAINING = 0.01
_ROUNDING_ERRORS = 10
_NO_EFFECT = 1e-6


class Judge:
    def __init__(self, fit: Regression) -> None:
        self.fit = fit
        with jax.enable_x64(True):
            self._residuals = jax.jit(fit.residuals).lower(fit.certified).compile()
            self._jacobian = jax.jit(jax.jacfwd(fit.residuals)).lower(fit.certified).compile()
            self._observed = np.asarray(fit.terms(jax.numpy.asarray(fit.certified))[1])

    def residuals(self, b: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._residuals(np.asarray(b, float)))

    def jacobian(self, b: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._jacobian(np.asarray(b, float)))

    def right(self, b: np.ndarray) -> bool:
        """Four digits in every parameter, up to a swap of like terms, or the certified sum."""

        def near(exact: np.ndarray) -> bool:
            return bool(np.all(abs(b - exact) <= _DIGITS * abs(exact)))

        swapped = np.sort(self.fit.certified)[np.argsort(np.argsort(b))]
        return near(self.fit.certified) or self._least(swapped if near(swapped) else b)

    def _least(self, b: np.ndarray) -> bool:
        most = self.fit.least * (1 + _SAME_SUM) + 1e-20 * np.sum(self._observed**2)
        return bool(np.sum(self.residuals(b) ** 2) <= most)

    def unfinished(self, b: np.ndarray, epsilon: float) -> bool:
        """Whether Levenberg–Marquardt still gains 1%, and more than rounding hides."""
        r, jacobian = self.residuals(b), self.jacobian(b)
        if not (np.isfinite(r).all() and np.isfinite(jacobian).all()):
            return True
        total, error = r @ r, epsilon * (abs(self._observed) + abs(jacobian) @ abs(b))
        rounding = 2 * np.linalg.norm(r * error) + error @ error
        polished = least_squares(self.residuals, b, self.jacobian, method="lm", x_scale="jac")
        return bool(
            total - 2 * polished.cost > max(_WORTH_GAINING * total, _ROUNDING_ERRORS * rounding)
        )

    def on_plateau(self, b: np.ndarray) -> bool:
        """Whether some parameter, or some combination of them, no longer has any effect."""
        effects = np.nan_to_num(self.jacobian(b) * b, posinf=0, neginf=0)
        weakest = np.linalg.svd(effects, compute_uv=False)[-1]
        return bool(weakest <= _NO_EFFECT * np.linalg.norm(self._observed))

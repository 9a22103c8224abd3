"""The gradient tolerance of a run, and its limits on iterations and evaluations."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import checks
from jaxcg.backend import vectors
from jaxcg.backend.scalars import Number, Scalar, as_dtype, select
from jaxcg.backend.vectors import Vector

_DEFAULT_MAXITER = 100_000
_DEFAULT_MAXFEV = 1_000_000
_LARGEST_CAP = 2**31 - 128  # The largest int32 that float32 holds.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    gtol: Scalar
    maxiter: Scalar
    maxfev: Scalar
    # Without a gtol, the default stopping test applies.
    has_gtol: bool = dataclasses.field(metadata={"static": True})
    euclidean: bool = dataclasses.field(metadata={"static": True})
    relative: bool = dataclasses.field(metadata={"static": True})
    # Whether the steps continue after the default stopping test is met, for as long as they make
    # progress. A positive `gtol` then ends them too, though success does not require it.
    persists: bool = dataclasses.field(default=False, metadata={"static": True})

    def met(self, value: Scalar, norm: Scalar) -> Scalar:
        return norm <= self.tolerance(value)

    def tolerance(self, value: Scalar) -> Scalar:
        return self.gtol * (1 + abs(value)) if self.relative else self.gtol

    def spent(self, nfev: Scalar) -> Scalar:
        """Whether maxfev is used up. One evaluation is reserved for the best point's gradient."""
        return nfev >= self.maxfev - 1

    def after(self, nit: Scalar, nfev: Scalar) -> "Limits":
        """The same allowance, for a run that has already made these steps and evaluations."""
        return dataclasses.replace(
            self,
            maxiter=nit + jnp.minimum(self.maxiter, _LARGEST_CAP - nit),
            maxfev=nfev + jnp.minimum(self.maxfev, _LARGEST_CAP - nfev),
        )

    def norm(self, gradient: Vector, largest: Scalar) -> Scalar:
        """The norm that gtol bounds, given max|g|."""
        if not self.euclidean:
            return largest
        unit = 1 / select(largest > 0, largest, 1)
        scaled = [vectors.times(unit, leaf) for leaf in gradient]
        return largest * jnp.sqrt(vectors.dots(scaled, [scaled], largest.dtype)[0])


def make_limits(
    gtol: Number | None, norm: float, relative: bool, maxiter: Any, maxfev: Any, dtype: Any
) -> Limits:
    """Check the caller's options, and fill in the defaults."""
    if norm not in (2, np.inf):
        raise ValueError(f"norm must be 2 or math.inf, but got {norm!r}.")
    if maxiter is None and maxfev is None:
        maxiter, maxfev = _DEFAULT_MAXITER, _DEFAULT_MAXFEV
    tolerance = 0.0 if gtol is None else gtol
    checks.require("gtol >= 0, or None for the default", lambda t: t >= 0, gtol=tolerance)
    return Limits(
        _rounded_down(tolerance, dtype),
        cap("maxiter", maxiter, 0),
        cap("maxfev", maxfev, 1),
        gtol is not None,
        norm == 2,
        bool(relative),
    )


def _rounded_down(tolerance: Any, dtype: Any) -> Any:
    """The tolerance in `dtype`, never looser than it was asked for."""
    xp: Any = jnp if isinstance(tolerance, jax.Array) else np
    exact = xp.asarray(tolerance)
    if exact.dtype == dtype or exact.dtype.kind != "f":
        return exact.astype(dtype)
    rounded = as_dtype(exact, dtype)
    looser = rounded.astype(exact.dtype) > exact
    return xp.where(looser, xp.nextafter(rounded, xp.zeros_like(rounded)), rounded)


def cap(name: str, count: Any, least: int) -> Any:
    """The caller's cap as an int32."""
    count = _LARGEST_CAP if count is None else count
    if isinstance(count, int):
        count = min(count, _LARGEST_CAP)
    checks.require(f"{name} >= {least}", lambda c: c >= least, **{name: count})
    xp: Any = jnp if isinstance(count, jax.Array) else np
    count = xp.asarray(count)
    if count.dtype.itemsize < 4:  # Too narrow to hold the bound.
        count = count.astype("float32")
    return xp.minimum(count, _LARGEST_CAP).astype("int32")

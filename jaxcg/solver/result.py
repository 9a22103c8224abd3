"""What a solve returns."""

import dataclasses
import enum
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg import pytrees
from jaxcg.solver.history import History


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED` and `CONVERGED_TO_ROUNDING` are the successes."""

    CONVERGED = 0
    CONVERGED_TO_ROUNDING = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    GTOL_UNREACHABLE = 4
    LINE_SEARCH_FAILED = 5
    STALLED = 6
    UNBOUNDED = 7
    NAN_VALUE = 8
    INFINITE_VALUE = 9
    NONFINITE_GRADIENT = 10
    STOPPED = 11
    INTERRUPTED = 12
    NONFINITE_START = 13
    INVALID_BOUNDS = 14
    RUNNING = -1


def succeeded(status: jax.Array) -> jax.Array:
    return (status == Status.CONVERGED) | (status == Status.CONVERGED_TO_ROUNDING)


def tally(counts: Mapping[Status, int]) -> str:
    return ", ".join(f"{count} {status.name}" for status, count in counts.items() if count)


_SLOW = "Badly scaled unknowns need method='auto' or a preconditioner."
_STUCK = "If it is ill-conditioned, try float64, method='auto' or a preconditioner."
_MESSAGES = {
    Status.CONVERGED: "The gradient is within gtol, or without a gtol, little is left to gain.",
    Status.CONVERGED_TO_ROUNDING: (
        "Converged as far as rounding allows, though the gradient is above 1e-6. "
        "A wider dtype would go further."
    ),
    Status.MAX_ITERATIONS: f"Reached maxiter. Raise it, or pass the result as x0 to go on. {_SLOW}",
    Status.MAX_EVALUATIONS: f"Reached maxfev. Raise it, or pass the result as x0 to go on. {_SLOW}",
    Status.GTOL_UNREACHABLE: (
        "Rounding keeps the gradient above gtol. Raise gtol, leave it as None, or use float64."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No acceptable step, though more seems left to gain. Check that the objective is smooth "
        f"and finite around x, and that jac, if given, is its gradient. {_STUCK}"
    ),
    Status.STALLED: (
        "Neither the value nor the gradient is improving, though more seems left to gain. The "
        f"objective may be noisy, not smooth, or without a minimum. {_STUCK}"
    ),
    Status.UNBOUNDED: "The objective appears unbounded below. Check its sign, or add a penalty.",
    Status.NAN_VALUE: "The objective is NaN at x0. Start inside its domain, and check args.",
    Status.INFINITE_VALUE: "The objective is infinite at x0. Start where it is finite.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or infinite at x0. Look for sqrt, log or a norm at 0, "
        "also in the unused branch of a jnp.where."
    ),
    Status.STOPPED: "The callback stopped the run. Pass the result as x0 to go on.",
    Status.INTERRUPTED: "Interrupted from the keyboard. Pass the result as x0 to go on.",
    Status.NONFINITE_START: "x0 holds a NaN or an infinity. Start from finite numbers.",
    Status.INVALID_BOUNDS: "No point lies within the bounds: some are crossed or NaN.",
    Status.RUNNING: "The run has not ended.",
}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. A pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The solution, shaped like `x0`. After a failure, the lowest point seen.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it; `None` for leaves that pass through.
        nit: The steps taken.
        nfev: The evaluations made, each of the value and the gradient together.
        success: Whether `status` is one of the two successes.
        status: A `Status` code.
        aux: The objective's second output at `x` if `has_aux` was set, else `None`.
        history: The first iterates if `history` was set, else `None`.
        state: What a continuation needs if `keep_state` was set, else `None`.
    """

    x: Any
    fun: jax.Array
    jac: Any
    nit: jax.Array
    nfev: jax.Array
    success: jax.Array
    status: jax.Array
    aux: Any = None
    history: History | None = None
    state: dict[str, jax.Array] | None = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        # What was not asked for leaves no trace, so that it cannot upset a checkpoint's layout.
        names = tuple(
            field.name
            for field in dataclasses.fields(self)
            if field.name not in ("history", "state") or getattr(self, field.name) is not None
        )
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Any]) -> "Result":
        return cls(**dict(zip(names, values, strict=True)))

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line for each status in it."""
        if isinstance(self.status, jax.core.Tracer):
            return "The status is traced. Return the result, and read its message outside."
        if np.ndim(self.status) == 0:
            return _MESSAGES[Status(int(self.status))]
        counts = self._counts()
        total = sum(counts.values())
        lines = [f"{count} of {total}: {_MESSAGES[status]}" for status, count in counts.items()]
        return "\n".join(lines) or "The batch is empty."

    def _counts(self) -> dict[Status, int]:
        """Of a batch that is spread over several processes, this one's share."""
        seen: Any = self.status
        if isinstance(seen, jax.Array) and not seen.is_fully_addressable:
            shards = {str(shard.index): shard.data for shard in seen.addressable_shards}
            seen = np.concatenate([np.ravel(shard) for shard in shards.values()])
        codes, counts = np.unique(np.asarray(seen), return_counts=True)
        return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        names = ("success", "status", "fun", "x", "jac", "nit", "nfev")
        rows = {name: getattr(self, name) for name in names}
        if self.aux is not None:
            rows["aux"] = self.aux
        readable = isinstance(self.status, jax.Array | np.ndarray)
        if readable and not isinstance(self.status, jax.core.Tracer) and self.status.dtype == "i4":
            label = tally(self._counts()) if self.status.ndim else Status(int(self.status)).name
            rows = {"message": self.message, **rows, "status": label}
        with np.printoptions(threshold=12, edgeitems=3):
            lines = [
                f"{name:>7}: " + textwrap.indent(str(value), " " * 9).lstrip()
                for name, value in rows.items()
            ]
        return "\n".join(lines)


def restored(result: Result, x0: Any) -> Result:
    """The result with `x` and `jac` in the caller's structure."""
    return dataclasses.replace(
        result,
        x=pytrees.with_unknowns(x0, result.x),
        jac=pytrees.with_unknowns(x0, result.jac, keep_others=False),
    )

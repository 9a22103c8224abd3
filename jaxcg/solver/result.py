"""What a solve returns."""

import dataclasses
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcg import pytrees
from jaxcg.backend import internals
from jaxcg.solver.history import History
from jaxcg.solver.termination import report as reports
from jaxcg.solver.termination.report import Report
from jaxcg.solver.termination.status import Status


def tally(counts: Mapping[Status, int]) -> str:
    return ", ".join(f"{count} {status.name}" for status, count in counts.items() if count)


@pytrees.with_optional_fields("history", "state", "report", "multipliers")
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. A pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The solution, shaped like `x0`. After a failure, the best point seen.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it; `None` for leaves that pass through.
        nit: The number of iterations.
        nfev: The number of evaluations, each of the value and the gradient together.
        success: Whether `status` is one of the two successes.
        status: A `Status` code.
        aux: The objective's second output at `x` if `has_aux` was set, else `None`.
        history: The first iterates if `history` was set, else `None`.
        state: What a continuation needs if `keep_state` was set, else `None`.
        report: The rule that ended the run, and the numbers behind it.
        multipliers: With `constraints`, Lagrange's multipliers, shaped like their values. Each is
            the rate at which `fun` changes with the active side: positive on a lower side,
            negative on an upper one, and 0 on neither. Else `None`.

    Example:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: (x - 3) ** 2 + 1, 0.0)
        >>> print(result.success, result.x.round(2), result.fun.round(2))
        True 3.0 1.0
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
    report: Report | None = None
    multipliers: Any = None

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line for each kind of ending."""
        if internals.is_traced(self.status):
            return "The status is traced. Return the result, and read its message outside."
        statuses = _local(self.status)
        rules = np.zeros_like(statuses) if self.report is None else _local(self.report.code)
        kinds, counts = np.unique(np.stack([statuses, rules], 1), axis=0, return_counts=True)
        jac_given = self.report is not None and self.report.jac_given
        constrained = self.multipliers is not None
        texts = [reports.explain(status, rule, jac_given, constrained) for status, rule in kinds]
        if np.ndim(self.status) == 0:
            if self.report is not None:
                report = jax.tree.map(_whole, self.report)
                if constrained and (self.status == Status.INFEASIBLE or np.isnan(report.violation)):
                    texts.append(f"The worst is {reports.worst(report, self.multipliers)}.")
                texts += reports.undetermined(report), reports.figures(report)
            return " ".join(filter(None, texts))
        lines = [f"{n} of {counts.sum()}: {text}" for n, text in zip(counts, texts, strict=True)]
        masks = jax.tree.leaves(self.report and self.report.undetermined)
        if any(_local(mask).any() for mask in masks):
            lines.append("The objective does not determine the unknowns in report.undetermined.")
        return "\n".join(lines) or "The batch is empty."

    def _counts(self) -> dict[Status, int]:
        codes, counts = np.unique(_local(self.status), return_counts=True)
        return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        names = ("success", "status", "fun", "x", "jac", "nit", "nfev")
        rows = {name: getattr(self, name) for name in names}
        optional = {"aux": self.aux, "multipliers": self.multipliers}
        rows |= {name: value for name, value in optional.items() if value is not None}
        width = max(map(len, rows))
        readable = isinstance(self.status, jax.Array | np.ndarray)
        if readable and not internals.is_traced(self.status) and self.status.dtype == "i4":
            label = tally(self._counts()) if self.status.ndim else Status(int(self.status)).name
            rows = {"message": self.message, **rows, "status": label}
        with np.printoptions(threshold=12, edgeitems=3):
            lines = [
                f"{name:>{width}}: " + textwrap.indent(str(value), " " * (width + 2)).lstrip()
                for name, value in rows.items()
            ]
        return "\n".join(lines)


def _local(codes: Any) -> np.ndarray:
    """Of a batch that is spread over several processes, this one's share."""
    if isinstance(codes, jax.Array) and not codes.is_fully_addressable:
        shards = {str(shard.index): shard.data for shard in codes.addressable_shards}
        return np.concatenate([np.ravel(shards[place]) for place in sorted(shards)])
    return np.ravel(codes)


def _whole(array: Any) -> np.ndarray:
    """An array on the host. A mask that is spread over several processes reads as false."""
    readable = not isinstance(array, jax.Array) or array.is_fully_addressable
    return np.asarray(array) if readable or array.is_fully_replicated else np.zeros(0, bool)


def with_gradient_like(result: Result, change: Callable[[Any], Any], **report: Any) -> Result:
    """The result with `change` applied to the fields that are shaped like the gradient."""
    jac, known = change(result.jac), result.report
    if known is None:
        return dataclasses.replace(result, jac=jac)
    mask = None if known.undetermined is None else change(known.undetermined)
    known = dataclasses.replace(known, undetermined=mask, **report)
    return dataclasses.replace(result, jac=jac, report=known)


def restored(result: Result, x0: Any, jac: Any = False) -> Result:
    """The result with its vectors in the caller's structure. `jac` is the caller's option."""

    def like_gradient(vector: Any) -> Any:
        return pytrees.in_order_of(x0, pytrees.with_unknowns(x0, vector, keep_others=False))

    x = pytrees.in_order_of(x0, pytrees.with_unknowns(x0, result.x))
    result = with_gradient_like(result, like_gradient, jac_given=bool(jac))
    return dataclasses.replace(result, x=x)

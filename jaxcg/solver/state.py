"""What a run holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import fingerprint, sharding, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Method
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.search import Line, Search, begin, no_line
from jaxcg.solver import units
from jaxcg.solver.box import Box
from jaxcg.solver.ledger import Ledger, blank_ledger
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Status


class Evaluation(NamedTuple):
    value: Scalar
    gradient: Vector  # The direction of steepest ascent: for complex x, the conjugate of JAX's.
    aux: Any


class Solver(NamedTuple):
    """All that stays the same during a run."""

    evaluate: Callable[[Vector], Evaluation]
    precondition: Callable[[Vector], Vector] | None
    method: Method
    linesearch: LineSearch
    limits: Limits
    box: Box | None = None
    free: Vector | None = None  # 1 for each unknown that a survey may move, if not all.
    returns: bool = True  # Whether the run can go back to a point that a survey has probed.
    confirmed: Any = False  # Whether the run goes on though a survey has found it converged.
    gradient_error: float = 0  # Relative, if it is more than rounding.


def no_objective(x: Vector) -> Evaluation:
    """For a solver that is told its evaluations."""
    raise AssertionError("This solver has nothing to evaluate.")


class Trial(NamedTuple):
    """What changes with each evaluation."""

    x: Vector
    evaluation: Evaluation
    slope: Scalar
    largest: Scalar  # max|g|, if there is only one device.
    search: Search


class State(NamedTuple):
    x: Vector
    gradient: Vector
    preconditioned: Vector | None
    direction: Vector
    saved: Vector  # The lowest point seen, if that is not x.
    memory: Any  # The method's.
    scale: Scalar  # See `Move`.
    units: Vector | None  # See `units.py`.
    start_size: Scalar  # max|x0|
    first_value: Scalar  # |f| at the start.
    line: Line
    ledger: Ledger
    trial: Trial
    box_mark: Scalar | None = None  # A checksum of the bounds, which may change between calls.

    @property
    def promise(self) -> Scalar:
        """What the search that is about to begin expects to gain."""
        return -self.line.slope * self.trial.search.step / 2

    @property
    def epsilon(self) -> float:
        """The relative precision of the objective's values."""
        arrays = self.trial.evaluation.value, *self.gradient
        return max(float(jnp.finfo(array.dtype).eps) for array in arrays)


def start(solver: Solver, x0: Vector, shapes: Evaluation) -> State:
    """The state before the first evaluation, whose result will have these shapes."""
    method, box, blank = solver.method, solver.box, jax.tree.map(_zeros, shapes)
    if box is not None:
        x0 = [jnp.where(jnp.isnan(x), x, near) for x, near in zip(x0, box.nearest(x0), strict=True)]
    zeros = vectors.zeros_like(vectors.widen(x0))
    dtype = vectors.real_dtype(blank.value.dtype, *(leaf.dtype for leaf in x0))
    zero = jnp.zeros((), dtype)
    line = no_line(zero)
    # A maximum may skip a NaN.
    size = vectors.largest([select(jnp.isnan(x), jnp.inf, abs(x)) for x in x0], dtype)
    state = State(
        x=x0,
        gradient=zeros,
        preconditioned=None if solver.precondition is None else zeros,
        direction=zeros,
        saved=vectors.zeros_like(x0),
        memory=method.start(x0, dtype),
        scale=jnp.ones((), dtype),
        units=units.ones(zeros) if method.learns_units else None,
        start_size=size,
        first_value=zero,
        line=line,
        ledger=blank_ledger(dtype, jnp.isfinite(size)),
        trial=Trial(vectors.zeros_like(x0), blank, zero, zero, begin(line, zero, zero)),
    )
    return state if box is None else _within(box, state)


def _within(box: Box, state: State) -> State:
    """An empty box ends the run at once. If f fails on a bound, there is a second start inside."""
    valid, (value, gradient, aux) = box.valid(), state.trial.evaluation
    status = select(valid, state.ledger.status, Status.INVALID_BOUNDS)
    return state._replace(
        saved=box.inwards(state.x),
        ledger=state.ledger._replace(status=status, standing=valid),
        trial=state.trial._replace(
            evaluation=Evaluation(select(valid, value, jnp.nan), gradient, aux)
        ),
        box_mark=fingerprint.of([*box.lower, *box.upper]),
    )


def _zeros(like: Any) -> jax.Array:
    return jnp.zeros(like.shape, like.dtype, out_sharding=sharding.explicit(like))

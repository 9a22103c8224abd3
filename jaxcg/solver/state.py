"""The state of a run, and the settings that stay fixed during it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import collectives, sharding, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.check import Check, Plan
from jaxcg.directions.method import Method
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.search import Line, Search, begin, no_line
from jaxcg.solver import scaling
from jaxcg.solver.box import Box, Mask
from jaxcg.solver.history import History
from jaxcg.solver.lagrangian import Dual, Parts
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Result
from jaxcg.solver.termination import progress, report
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.progress import Phase, Progress
from jaxcg.solver.termination.status import Events


class Evaluation(NamedTuple):
    value: Scalar
    gradient: Vector  # The direction of steepest ascent: for complex x, the conjugate of JAX's.
    aux: Any
    parts: Parts | None = None  # With constraints. The value and the gradient are then those of L.

    def with_gradients(self, change: Callable[[Vector], Vector]) -> "Evaluation":
        parts = self.parts and self.parts._replace(gradient=change(self.parts.gradient))
        return self._replace(gradient=change(self.gradient), parts=parts)


class Solver(NamedTuple):
    """All that stays the same during a run."""

    evaluate: Callable[..., Evaluation]  # It takes x, and with constraints also λ and ρ.
    precondition: Callable[[Vector], Vector] | None
    method: Method
    linesearch: LineSearch
    limits: Limits
    box: Box | None = None
    frozen: Callable[["State"], Mask] | None = None  # What a curvature check must not move.
    # Whether the run may still interpolate. It is set by a caller whose own parameters stay at the
    # trial point when the run moves to an interpolated one.
    interpolates: Scalar | None = None

    @property
    def checks(self) -> bool:
        """Whether the run has any use for a curvature check. If not, none is traced."""
        return not self.limits.has_gtol or self.method.learns_scaling

    def longest_step(self, direction: Vector, scale: Scalar) -> Scalar:
        """The largest α that the caller's caps allow."""
        longest, move = self.linesearch.max_step / scale, self.linesearch.max_move
        if move is None:
            return longest
        return jnp.fmin(longest, move / vectors.largest(direction, scale.dtype))


def no_objective(x: Vector) -> Evaluation:
    raise AssertionError("This solver has nothing to evaluate.")


# In the place of `Solver.evaluate`, this makes a solver a pytree of arrays.
NO_OBJECTIVE = jax.tree_util.Partial(no_objective)


class Trial(NamedTuple):
    """The part of the state that changes with each evaluation of a line search."""

    x: Vector
    evaluation: Evaluation
    slope: Scalar
    largest: Scalar  # max|g|, if there is only one device.
    search: Search
    # With a gtol: whether the search after the last restart has shown that x is next to the
    # minimum along its line, so that only rounding or noise can have stopped the steps.
    near_minimum: Scalar


class Probing(NamedTuple):
    """The part of the state that exists only during a curvature check."""

    plan: Plan
    check: Check
    nfev: Scalar
    saved: Vector
    saved_value: Scalar


class Records(NamedTuple):
    """What the caller asked to keep. The rest is `None`, and absent from the compiled program."""

    history: History | None = None
    snapshot: "State | None" = None  # The state just before the run's status left `RUNNING`.
    latest: Result | None = None  # The last iterate, for a callback.


class Estimate(NamedTuple):
    """What a run has learnt of the inverse Hessian."""

    memory: Any
    scale: Scalar
    scaling: Vector | None

    def times(self, solver: Solver, v: Vector) -> Vector:
        metric = scaling.metric(self.scaling, solver.precondition, v)
        return solver.method.times(self.memory, v, [vectors.times(self.scale, z) for z in metric])


class State(NamedTuple):
    """Users store these fields under their names: see `stored.py`."""

    x: Vector
    gradient: Vector
    preconditioned: Vector | None
    direction: Vector
    saved: Vector  # The best point, if that is not x.
    memory: Any  # The method's own state, such as the pairs of L-BFGS.
    scale: Scalar  # See `Move`.
    scaling: Vector | None  # See `scaling.py`.
    start_size: Scalar  # max|x0|
    start: Vector | None  # x0, for the default stopping test.
    fall: Scalar  # The total decrease up to x. See `Level`.
    line: Line
    progress: Progress
    trial: Trial
    report: Any  # The figures of the last curvature check.
    box_checksum: Scalar | None = None  # Detects bounds that have changed between calls.
    probing: Probing | None = None  # Only during a check, so that no step carries it.
    halt: Scalar | None = None  # If the run can be told to stop: `RUNNING`, or why it was.
    records: Records = Records()
    dual: Dual | None = None  # With constraints.

    @property
    def parts(self) -> Parts:
        assert self.trial.evaluation.parts is not None
        return self.trial.evaluation.parts

    @property
    def subproblem(self) -> tuple[jax.Array, ...]:
        """What an evaluation takes after x."""
        return () if self.dual is None else (self.dual.multipliers, self.dual.penalties)

    @property
    def epsilon(self) -> float:
        """The relative precision of the objective's values."""
        arrays = self.trial.evaluation.value, *self.gradient
        return max(float(jnp.finfo(array.dtype).eps) for array in arrays)

    @property
    def coarsest_epsilon(self) -> float:
        """The relative precision of the values or of x, whichever is worse."""
        return max(self.epsilon, *(float(jnp.finfo(leaf.dtype).eps) for leaf in self.x))

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.memory, self.scale, self.scaling)

    def level(self, value: Scalar) -> Level:
        """The level at a point with this value, as seen from the start of the line."""
        drop = self.line.value - value
        counts = jnp.isfinite(drop) & ~self.progress.starting
        return Level(value, jnp.maximum(self.fall + select(counts, drop, 0), 0), self.epsilon)


def start(solver: Solver, x0: Vector, shapes: Evaluation) -> State:
    """The state before the first evaluation, whose result will have these shapes."""
    method, box, blank = solver.method, solver.box, jax.tree.map(_zeros, shapes)
    # Of all the state, only the aux may differ between the devices of a shard_map.
    blank, x0 = collectives.typed_like(blank, shapes), x0 if box is None else box.moved_in(x0)
    zeros = vectors.zeros_like(vectors.widen(x0))
    dtype = vectors.real_dtype(blank.value.dtype, *(leaf.dtype for leaf in x0))
    zero, no = jnp.zeros((), dtype), jnp.bool(False)
    line, counts = no_line(zero), progress.blank(dtype)
    # A maximum may skip a NaN.
    size = vectors.largest([select(jnp.isnan(x), jnp.inf, abs(x)) for x in x0], dtype)
    events = Events(
        invalid_bounds=box is not None and ~box.valid(), nonfinite_start=size == jnp.inf
    )
    counts = progress.with_status(counts, events)
    if box is not None:  # Nothing outside the box is evaluated.
        usable = ~(events.invalid_bounds | events.nonfinite_start)
        counts = counts._replace(phase=select(usable, counts.phase, Phase.FINISH))
        blank = blank._replace(value=select(usable, blank.value, jnp.nan))
    return State(
        x=x0,
        gradient=zeros,
        preconditioned=None if solver.precondition is None else zeros,
        direction=zeros,
        # If f is not finite on a bound, the run starts again from this interior point.
        saved=vectors.zeros_like(x0) if box is None else box.inwards(x0),
        memory=method.start(x0, dtype),
        scale=jnp.ones((), dtype),
        scaling=scaling.ones(zeros) if method.learns_scaling else None,
        start_size=size,
        start=None if solver.limits.has_gtol else x0,
        fall=zero,
        line=line,
        progress=counts,
        trial=Trial(vectors.zeros_like(x0), blank, zero, zero, begin(line, zero, zero), no),
        report=report.blank(dtype, None if solver.limits.has_gtol else x0),
        box_checksum=box and box.checksum(),
    )


def _zeros(like: Any) -> jax.Array:
    return jnp.zeros(like.shape, like.dtype, out_sharding=sharding.explicit(like))

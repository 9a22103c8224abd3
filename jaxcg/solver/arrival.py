"""The point where a search ended, and the inner products there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Move
from jaxcg.linesearch.search import Outcome
from jaxcg.solver import stop, units
from jaxcg.solver.state import Solver, State


class End(NamedTuple):
    x: Vector
    gradient: Vector
    preconditioned: Vector | None
    step: Scalar
    value: Scalar
    slope: Scalar
    estimated: Scalar  # The point was interpolated, not evaluated.
    largest: Scalar  # max|g|
    norm: Scalar  # The norm that gtol bounds.
    scale: Scalar
    leverage: Scalar  # Σ|gᵢxᵢ|
    gg: Scalar  # These three are in the metric P = scale · preconditioner.
    gy: Scalar
    yy: Scalar


def end_of_search(solver: Solver, state: State) -> End:
    trial, limits, dtype = state.trial, solver.limits, state.scale.dtype
    x, gradient = trial.x, vectors.widen(trial.evaluation.gradient)
    step, value, slope = trial.search.step, trial.evaluation.value.astype(dtype), trial.slope
    interpolate, largest, estimated = solver.linesearch.interpolate, trial.largest, jnp.bool(False)
    if interpolate:
        # On a quadratic the gradient is linear along the line, so its minimum costs no evaluation.
        ratio = state.line.slope / (state.line.slope - slope)
        minimum = (
            vectors.along(state.x, ratio * step, state.direction),
            vectors.along(state.gradient, ratio, vectors.subtract(gradient, state.gradient)),
            (ratio * step, value - (1 - ratio) * step * slope / 2, 0),
        )

    fused = vectors.maximum_is_free()  # Otherwise the maxima have waited, to be taken together.
    if not fused:
        largest = vectors.largest(gradient, dtype)
        at_minimum = vectors.largest(minimum[1], dtype) if interpolate else largest
    largest = select(jnp.isnan(slope), slope, largest)  # A maximum may skip a NaN. A slope cannot.
    norm, scale = limits.norm(gradient, largest), _scale(state, largest)

    if interpolate:
        estimated = (trial.search.outcome == Outcome.QUADRATIC) & ~limits.met(value, norm)
        estimated = estimated & ~state.ledger.standing
        x, gradient, (step, value, slope) = select(
            estimated, minimum, (x, gradient, (step, value, slope))
        )

    def terms(
        x: jax.Array, g: jax.Array, old_g: jax.Array, z: jax.Array, old_z: jax.Array
    ) -> list[jax.Array]:
        # y is formed first, since g·g − g·g₋ would cancel.
        pg, py = vectors.times(scale, z), vectors.times(scale, z - old_z)
        sums = [vectors.product(*pair) for pair in ((g, pg), (g, py), (g - old_g, py))]
        sums.append(stop.leverage(x, g))
        return [*sums, abs(g)] if interpolate and fused else sums

    preconditioned = solver.precondition and units.around(
        state.units, solver.precondition, gradient
    )
    operands = (
        x,
        gradient,
        state.gradient,
        preconditioned or units.times(state.units, gradient),
        state.preconditioned or units.times(state.units, state.gradient),
    )
    gg, gy, yy, leverage, *maxima = vectors.reduce(
        terms, *operands, dtype=dtype, maxima=int(interpolate and fused)
    )
    if interpolate:
        largest = select(estimated, maxima[0] if fused else at_minimum, largest)
        norm = limits.norm(gradient, largest)
    return End(
        x,
        gradient,
        preconditioned,
        step,
        value,
        slope,
        estimated,
        largest,
        norm,
        scale,
        leverage,
        gg,
        gy,
        yy,
    )


def move(state: State, end: End, direction: Vector, restart: Scalar, forget: Scalar) -> Move:
    """The step from the state to that end, as a method sees it."""
    forget |= end.scale != state.scale
    return Move(
        restart=restart | forget,
        forget=forget,
        gradient=end.gradient,
        old_gradient=state.gradient,
        preconditioned=end.preconditioned or units.times(state.units, end.gradient),
        old_preconditioned=state.preconditioned or units.times(state.units, state.gradient),
        scale=end.scale,
        start_size=select(state.ledger.opening, state.start_size, 0),
        direction=direction,
        step=end.step,
        slope=end.slope,
        old_slope=state.line.slope,
        gg=end.gg,
        gy=end.gy,
        yy=end.yy,
    )


def _scale(state: State, largest: Scalar) -> Scalar:
    """A scale for which scale · g·g is far from overflow and underflow: 1, as long as it can be."""
    reach = min(float(jnp.finfo(leaf.dtype).max) for leaf in state.gradient) ** 0.4
    size = largest * jnp.sqrt(state.scale)
    unsafe = ((size > reach) | (size < 1 / reach)) & (largest > 0) & jnp.isfinite(largest)
    return select(unsafe, 1 / largest, state.scale)

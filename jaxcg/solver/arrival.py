"""The point where a line search ended, and the inner products there."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Move
from jaxcg.linesearch.search import Breakpoint, Outcome
from jaxcg.solver import active_set, scaling
from jaxcg.solver.active_set import ActiveSet
from jaxcg.solver.box import along
from jaxcg.solver.state import Evaluation, Solver, State


class Gradients(NamedTuple):
    """The new and the old gradient as the method sees them, and the preconditioned g and y."""

    gradient: Vector
    old_gradient: Vector
    preconditioned: Vector
    preconditioned_change: Vector


class End(NamedTuple):
    x: Vector
    gradient: Vector
    preconditioned: Vector | None
    step: Scalar
    value: Scalar
    slope: Scalar
    interpolated: Scalar  # Whether the point was not evaluated.
    largest: Scalar  # max|g| of the free variables.
    norm: Scalar  # The norm that gtol bounds.
    scale: Scalar
    gx: Scalar  # Σ|gᵢxᵢ|
    gg: Scalar  # These three are in the metric P = scale · preconditioner.
    gy: Scalar
    yy: Scalar
    active: ActiveSet | None
    gradients: Gradients


def slopes(
    solver: Solver, state: State, x: Vector, gradient: Vector
) -> tuple[Scalar, Scalar, Breakpoint | None]:
    """The slope at a trial point, max|g| if it costs nothing extra, and the first breakpoint."""
    gradient = vectors.widen(gradient)
    if solver.box is not None:
        return active_set.on_path(solver.box, state, x, gradient)
    slope, largest = vectors.reduce(
        lambda g, d: [vectors.product(g, d), abs(g)],
        gradient,
        state.direction,
        dtype=state.scale.dtype,
        maxima=1,
    )
    return slope, largest if vectors.maximum_is_free() else jnp.zeros_like(slope), None


def norm(solver: Solver, x: Vector, gradient: Vector, largest: Scalar) -> Scalar:
    """The norm that gtol bounds, given max|g| of the free variables."""
    if solver.box is not None:
        gradient = solver.box.projected(x, gradient)
        largest = select(jnp.isfinite(largest), vectors.largest(gradient, largest.dtype), largest)
    return solver.limits.norm(gradient, largest)


def at_trial(solver: Solver, state: State, evaluation: Evaluation) -> State:
    """The state with another evaluation at the trial point where its line search has ended."""
    slope, largest, _ = slopes(solver, state, state.trial.x, evaluation.gradient)
    trial = state.trial._replace(evaluation=evaluation, slope=slope, largest=largest)
    return state._replace(trial=trial)


def norm_at_trial(solver: Solver, state: State) -> Scalar:
    """The norm that gtol bounds, at the trial point."""
    x, gradient = state.trial.x, vectors.widen(state.trial.evaluation.gradient)
    gradient = gradient if solver.box is None else solver.box.finite_gradient(x, gradient)
    return norm(solver, x, gradient, vectors.largest(gradient, state.scale.dtype))


def end_of_search(solver: Solver, state: State) -> End:
    trial, box, dtype = state.trial, solver.box, state.scale.dtype
    x, gradient = trial.x, vectors.widen(trial.evaluation.gradient)
    gradient = gradient if box is None else box.finite_gradient(x, gradient)
    step, value, slope = trial.search.step, trial.evaluation.value.astype(dtype), trial.slope
    interpolate, largest, interpolated = (
        solver.linesearch.interpolate,
        trial.largest,
        jnp.bool(False),
    )
    if interpolate:
        # On a quadratic the gradient is linear along the line, so its minimum costs no evaluation.
        ratio = state.line.slope / (state.line.slope - slope)
        old = state.gradient
        if box is not None:
            old = box.orthant(state.x, state.direction).gradient(state.x, old)
        minimum = (
            along(box, state.x, ratio * step, state.direction),
            vectors.along(old, ratio, vectors.subtract(gradient, old)),
            (ratio * step, value - (1 - ratio) * step * slope / 2, 0),
        )

    # Where a maximum costs a reduction of its own, the trials skipped it, and it is computed here.
    fused = vectors.maximum_is_free() or box is not None
    if not fused:
        largest = vectors.largest(gradient, dtype)
        at_minimum = vectors.largest(minimum[1], dtype) if interpolate else largest
    largest = select(jnp.isnan(slope), slope, largest)  # A maximum may skip a NaN. A slope cannot.
    size, scale = norm(solver, x, gradient, largest), _scale(state, largest)

    if interpolate:
        interpolated = (trial.search.outcome == Outcome.QUADRATIC) & ~solver.limits.met(value, size)
        interpolated &= ~state.progress.in_place
        x, gradient, (step, value, slope) = select(
            interpolated, minimum, (x, gradient, (step, value, slope))
        )

    def terms(
        x: jax.Array, g: jax.Array, old_g: jax.Array, z: jax.Array, change: jax.Array
    ) -> list[jax.Array]:
        # y is formed first, since g·g − g·g₋ would cancel.
        pg, py = vectors.times(scale, z), vectors.times(scale, change)
        sums = [vectors.product(*pair) for pair in ((g, pg), (g, py), (g - old_g, py))]
        sums.append(abs(x.astype(g.dtype)) * abs(g))
        return [*sums, abs(g)] if interpolate and fused else sums

    active = box and active_set.reached(box, state, x, gradient, step, solver.method.quasi_newton)
    seen = _gradients(solver, state, gradient, active)
    gg, gy, yy, gx, *maxima = vectors.reduce(
        terms, x, *seen, dtype=dtype, maxima=int(interpolate and fused)
    )
    if interpolate:
        largest = select(interpolated, maxima[0] if fused else at_minimum, largest)
        size = norm(solver, x, gradient, largest)
    preconditioned = None if solver.precondition is None else seen.preconditioned
    scalars = step, value, slope, interpolated, largest, size, scale, gx, gg, gy, yy
    return End(x, gradient, preconditioned, *scalars, active, seen)


def _gradients(
    solver: Solver, state: State, gradient: Vector, active: ActiveSet | None
) -> Gradients:
    metric = functools.partial(scaling.metric, state.scaling, solver.precondition)
    if active is not None:
        g, y = active.gradient, active.change
        return Gradients(g, vectors.subtract(g, y), metric(g), metric(y))
    z = metric(gradient)
    if state.preconditioned is None:
        change = metric(vectors.subtract(gradient, state.gradient))
    else:
        change = vectors.subtract(z, state.preconditioned)
    return Gradients(gradient, state.gradient, z, change)


def move(
    solver: Solver, state: State, end: End, direction: Vector, restart: Scalar, forget: Scalar
) -> Move:
    """The step from `state` to `end`, as a method sees it."""
    forget |= end.scale != state.scale
    seen = Move(
        restart | forget,
        forget,
        *end.gradients,
        scale=end.scale,
        start_size=select(state.progress.starting, state.start_size, 0),
        direction=direction,
        step=end.step,
        slope=end.slope,
        old_slope=state.line.slope,
        gg=end.gg,
        gy=end.gy,
        yy=end.yy,
        diagonal=state.scaling if solver.precondition is None else None,
    )
    if (active := end.active) is None:
        return seen
    if not solver.method.quasi_newton:
        return seen._replace(restart=seen.restart | active.new, forget=forget | active.new)
    return seen._replace(
        direction=active.chord,
        slope=active.slope,
        old_slope=active.old_slope,
        new_active_set=active.new,
    )


def _scale(state: State, largest: Scalar) -> Scalar:
    """A factor that keeps scale · g·g far from overflow and underflow. It stays 1 if it can."""
    reach = min(float(jnp.finfo(leaf.dtype).max) for leaf in state.gradient) ** 0.4
    size = largest * jnp.sqrt(state.scale)
    unsafe = ((size > reach) | (size < 1 / reach)) & (largest > 0) & jnp.isfinite(largest)
    return select(unsafe, 1 / largest, state.scale)

"""The iteration, in pieces that any loop can drive.

`try_step` makes one evaluation. Once `searching` is false, `advance` ends that search and
begins the next. The start is a search like any other, whose one trial has step 0, so the
objective is compiled once. A run always ends on an evaluation at the point it returns.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg import vectors
from jaxcg.directions.method import Heading, Move
from jaxcg.linesearch import hager_zhang
from jaxcg.linesearch import search as searches
from jaxcg.linesearch.search import Line, Outcome, Search
from jaxcg.scalars import Scalar, first_of, select
from jaxcg.solver import retreat
from jaxcg.solver.progress import Progress, judge, unfinished
from jaxcg.solver.state import Solver, State, Trial
from jaxcg.vectors import Vector


def run(solver: Solver, state: State) -> State:
    """Iterate to the end, with a loop over trials inside a loop over searches."""

    def iterate(state: State) -> State:
        trial = lax.while_loop(
            lambda trial: searching(solver, state, trial.search),
            lambda trial: try_step(solver, state, trial.search),
            state.trial,
        )
        return advance(solver, state._replace(trial=trial))

    return lax.while_loop(lambda state: unfinished(state.progress), iterate, state)


def searching(solver: Solver, state: State, search: Search) -> Scalar:
    spent = solver.limits.spent(state.progress.nfev + search.trials)
    over = state.progress.fresh | spent | (search.outcome != Outcome.SEARCHING)
    return (search.trials == 0) | ~over


def try_step(solver: Solver, state: State, search: Search) -> Trial:
    """Evaluate at the search's step, and tell the search."""
    dtype = state.scale.dtype
    # The barrier keeps the point that is evaluated and the point that is returned the same.
    x = lax.optimization_barrier(vectors.along(state.x, search.step, state.direction))
    evaluation = solver.evaluate(x)
    slope, largest = vectors.reduce(
        lambda g, d: [vectors.product(g, d), abs(g)],
        vectors.widen(evaluation.gradient),
        state.direction,
        dtype=dtype,
        maxima=1,
    )
    max_step = solver.linesearch.max_step / state.scale
    conditions = dataclasses.replace(solver.linesearch, max_step=max_step)
    value = evaluation.value.astype(dtype)
    search = hager_zhang.update(conditions, state.line, search, value, slope, state.epsilon)
    return Trial(x, evaluation, slope, largest, search)


def advance(solver: Solver, state: State) -> State:
    """End a search: move to its step or retreat, then turn and begin the next."""
    last, search = state.progress, state.trial.search
    end = _end_of_search(solver, state)
    progress, verdict = judge(
        solver.limits, last, search, end.value, end.norm, end.estimated, state.epsilon
    )
    x, saved, yardstick = retreat.apply(verdict, state, end.x)

    scale = _rescaled(state, end.largest)
    forget = progress.retrying | (scale != state.scale)
    preconditioned = None if solver.precondition is None else solver.precondition(end.gradient)
    move = Move(
        restart=last.fresh | verdict.retreat | forget,
        forget=forget,
        gradient=end.gradient,
        old_gradient=state.gradient,
        preconditioned=preconditioned or end.gradient,
        old_preconditioned=state.preconditioned or state.gradient,
        scale=scale,
        direction=state.direction,
        step=end.step,
        slope=end.slope,
        old_slope=state.line.slope,
        estimated=end.estimated,
    )
    heading, memory = solver.method.turn(state.memory, move)

    line, noise = searches.next_line(state.line, search.noise, end.value, heading.slope)
    line = line._replace(approximate=line.approximate | progress.retrying)
    step = _first_trial(solver, state, end, heading, progress, scale, yardstick)
    search = searches.begin(line, select(progress.fresh, 0, step), noise)
    # An estimated value was never seen, so it cannot be the lowest seen.
    search = search._replace(lowest_value=select(end.estimated, jnp.inf, line.value))
    return State(
        x=x,
        gradient=end.gradient,
        preconditioned=preconditioned,
        direction=select(progress.fresh, [0] * len(x), heading.direction),
        saved=saved,
        memory=memory,
        scale=scale,
        yardstick=yardstick,
        line=line,
        progress=progress,
        trial=state.trial._replace(x=x, search=search),
    )


class _End(NamedTuple):
    """Where a search ended."""

    x: Vector
    gradient: Vector
    step: Scalar
    value: Scalar
    slope: Scalar
    largest: Scalar
    norm: Scalar
    estimated: Scalar  # Interpolated, not evaluated.


def _end_of_search(solver: Solver, state: State) -> _End:
    trial, limits, dtype = state.trial, solver.limits, state.scale.dtype
    step, value = trial.search.step, trial.evaluation.value.astype(dtype)
    gradient = vectors.widen(trial.evaluation.gradient)
    # A maximum may skip a NaN, but the slope cannot.
    largest = select(jnp.isnan(trial.slope), trial.slope, trial.largest)
    norm = limits.norm(gradient, largest)
    end = _End(trial.x, gradient, step, value, trial.slope, largest, norm, jnp.bool(False))
    if not solver.linesearch.interpolate:
        return end

    # On a quadratic the gradient is linear along the line, so its minimum costs no evaluation.
    estimated = (trial.search.outcome == Outcome.QUADRATIC) & ~limits.met(value, norm)
    estimated &= ~state.progress.fresh & ~state.progress.retrying
    ratio = state.line.slope / (state.line.slope - trial.slope)
    change = [new - old for new, old in zip(gradient, state.gradient, strict=True)]
    x = vectors.along(state.x, ratio * step, state.direction)
    minimum = x, vectors.along(state.gradient, ratio, change), ratio * step
    x, gradient, step = select(estimated, minimum, end[:3])
    lower = value - (1 - ratio) * end.step * trial.slope / 2
    value, slope = select(estimated, (lower, 0), (value, trial.slope))
    largest = select(estimated, vectors.largest(gradient, dtype), largest)
    return _End(x, gradient, step, value, slope, largest, limits.norm(gradient, largest), estimated)


def _rescaled(state: State, largest: Scalar) -> Scalar:
    """A scale for which scale · g·g is far from overflow and underflow: 1, as long as it can be."""
    reach = min(float(jnp.finfo(leaf.dtype).max) for leaf in state.gradient) ** 0.4
    size = largest * jnp.sqrt(state.scale)
    unsafe = ((size > reach) | (size < 1 / reach)) & (largest > 0) & jnp.isfinite(largest)
    return select(unsafe, 1 / largest, state.scale)


def _first_trial(
    solver: Solver,
    state: State,
    end: _End,
    heading: Heading,
    progress: Progress,
    scale: Scalar,
    yardstick: Scalar,
) -> Scalar:
    conditions, slope, line = solver.linesearch, heading.slope, state.line
    size = end.largest * scale
    opening = searches.first_step(end.value, slope, yardstick, size)
    usual = searches.next_step(end.step, line.slope, slope)
    if conditions.shrink is not None:
        usual /= conditions.shrink  # A search that only backtracks must start long.
    step = first_of(
        (heading.step > 0, heading.step),
        (state.progress.fresh, opening if solver.precondition is None else 1 / scale),
        (scale != state.scale, end.step * (line.slope / slope)),
        otherwise=usual,
    )
    if conditions.initial_step is not None:
        step = conditions.initial_step / scale
    step = select(progress.retrying, retreat.retry_step(yardstick, slope), step)
    step = select((step > 0) & jnp.isfinite(step), step, 1 / size)
    return jnp.minimum(step, conditions.max_step / scale)

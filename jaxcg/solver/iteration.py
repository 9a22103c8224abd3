"""The iteration, in pieces that any loop can drive.

`try_step` makes one evaluation. Once `searching` is false, `advance` ends that search and
begins the next. The start is a search like any other, whose one trial has step 0, so the
objective is compiled once. A run always ends on an evaluation at the point it returns.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxcg import vectors
from jaxcg.directions.method import Heading, Move
from jaxcg.linesearch import hager_zhang
from jaxcg.linesearch import search as searches
from jaxcg.linesearch.search import Outcome, Search
from jaxcg.scalars import Scalar, first_of, select
from jaxcg.solver import arrival, retreat
from jaxcg.solver.arrival import End
from jaxcg.solver.progress import judge, unfinished
from jaxcg.solver.state import Solver, State, Trial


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
    end = arrival.end_of_search(solver, state)
    progress, verdict = judge(
        solver.limits, last, search, end.value, end.norm, end.estimated, state.epsilon
    )
    kept = retreat.apply(verdict, state, end.x, end.gradient, end.value)

    forget = progress.retrying | (end.scale != state.scale)
    move = Move(
        restart=last.fresh | verdict.retreat | forget,
        forget=forget,
        gradient=end.gradient,
        old_gradient=state.gradient,
        preconditioned=end.preconditioned or end.gradient,
        old_preconditioned=state.preconditioned or state.gradient,
        scale=end.scale,
        direction=kept.direction,
        step=end.step,
        slope=end.slope,
        old_slope=state.line.slope,
        gg=end.gg,
        gy=end.gy,
        yy=end.yy,
    )
    heading, memory = solver.method.turn(state.memory, move)
    direction = select(progress.fresh, [0] * len(end.x), heading.direction)
    # This lets the new gradient overwrite the old one in place, once the turn is done with it.
    direction, gradient = lax.optimization_barrier((direction, end.gradient))

    noise = select(verdict.retreat, 0, search.noise)  # A failed search proved nothing.
    line, noise = searches.next_line(state.line, noise, end.value, heading.slope, progress.retrying)
    step = _first_trial(solver, state, end, heading, progress.retrying, kept.yardstick)
    search = searches.begin(line, select(progress.fresh, 0, step), noise)
    # An estimated value was never seen, so it cannot be the lowest seen.
    search = search._replace(lowest_value=select(end.estimated, jnp.inf, line.value))
    return State(
        x=kept.x,
        gradient=gradient,
        preconditioned=end.preconditioned,
        direction=direction,
        saved=kept.saved,
        memory=memory,
        scale=end.scale,
        yardstick=kept.yardstick,
        line=line,
        progress=progress,
        trial=state.trial._replace(x=kept.x, search=search),
    )


def _first_trial(
    solver: Solver, state: State, end: End, heading: Heading, retrying: Scalar, yardstick: Scalar
) -> Scalar:
    conditions, slope, line, scale = solver.linesearch, heading.slope, state.line, end.scale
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
    step = select(retrying, retreat.retry_step(yardstick, slope), step)
    step = select((step > 0) & jnp.isfinite(step), step, 1 / size)
    return jnp.minimum(step, conditions.max_step / scale)

"""One line search that ends on an evaluation at the point it moves to, as optax's states need."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg import vectors
from jaxcg.linesearch.search import Line, Outcome, Search, begin
from jaxcg.scalars import Scalar, first_of, select
from jaxcg.solver import iteration
from jaxcg.solver.state import Evaluation, Solver, State, Trial
from jaxcg.transformations.request import Request
from jaxcg.transformations.states import SearchInfo
from jaxcg.vectors import Vector


class _Stage(enum.IntEnum):
    """All three are passes through one loop, so that the objective is compiled once."""

    REFRESH = 0  # Evaluate at x, since the caller's value belongs to other data or parameters.
    SEARCH = 1
    LAND = 2  # Evaluate at the lowest trial, or at the minimum of a parabola.
    DONE = 3


class Step(NamedTuple):
    line: Line
    trial: Trial  # The evaluation at the new point.
    search: Search  # As it ended, with the step that was taken.
    evaluations: Scalar

    @property
    def accepted(self) -> Scalar:
        return self.search.outcome == Outcome.ACCEPTED

    def info(self, wanted: Scalar) -> SearchInfo:
        return SearchInfo(self.evaluations, wanted & ~self.accepted & (self.line.slope != 0))

    def change(self, x: Vector) -> Vector:
        moved = vectors.subtract(self.trial.x, x)
        return select(self.search.step > 0, moved, [0] * len(x))


def take(solver: Solver, state: State, request: Request, wanted: Scalar, stale: Scalar) -> Step:
    """Search along the state's direction from the request's point, if wanted and downhill."""
    first, zero = state.trial.search, jnp.zeros_like(state.scale)
    (slope,) = vectors.dots(request.gradient, [state.direction], zero.dtype)
    direction = select(jnp.isfinite(slope), state.direction, [0] * len(request.x))
    state = state._replace(x=request.x, direction=direction)

    def opening(line: Line) -> Scalar:
        downhill = (line.slope < 0) & jnp.isfinite(line.slope) & jnp.isfinite(line.value)
        return select(wanted & downhill, jnp.int32(_Stage.SEARCH), _Stage.DONE)

    def one_stage(carry: tuple[Scalar, Scalar, Step]) -> tuple[Scalar, Scalar, Step]:
        stage, length, (line, trial, search, evaluations) = carry
        now = state._replace(
            line=line,
            progress=state.progress._replace(fresh=stage != _Stage.SEARCH),
            trial=trial._replace(search=begin(line, length, first.noise)),
        )
        trial = iteration.finish_search(solver, now).trial
        value = trial.evaluation.value.astype(zero.dtype)
        line = select(stage == _Stage.REFRESH, line._replace(value=value, slope=trial.slope), line)
        search = select(stage == _Stage.SEARCH, trial.search, search)
        search = search._replace(step=select(stage == _Stage.SEARCH, search.step, length))

        parabola = search.outcome == Outcome.QUADRATIC
        minimum = search.step * line.slope / (line.slope - trial.slope)
        no_worse = value <= search.lowest_value + state.epsilon**0.7 * abs(line.value)
        landed = stage == _Stage.LAND
        sound = no_worse & jnp.isfinite(value) & jnp.isfinite(trial.slope)
        outcome = first_of(
            (~(landed & parabola), search.outcome),
            (sound, Outcome.ACCEPTED),
            otherwise=jnp.int32(Outcome.FAILED),
        )
        stage, length = first_of(
            (stage == _Stage.REFRESH, (opening(line), first.step)),
            ((outcome == Outcome.ACCEPTED) | landed & ~parabola, (_Stage.DONE, zero)),
            (outcome == Outcome.QUADRATIC, (_Stage.LAND, minimum)),
            otherwise=(jnp.int32(_Stage.LAND), search.lowest_step),
        )
        search = search._replace(outcome=outcome)
        return stage, length, Step(line, trial, search, evaluations + trial.search.trials)

    line = state.line._replace(value=request.value, slope=slope)
    none = begin(line, zero, first.noise)._replace(outcome=jnp.int32(Outcome.FAILED))
    shapes = request.replay.shapes
    gradient = [g.astype(x.dtype) for g, x in zip(request.gradient, request.x, strict=True)]
    given = Evaluation(request.value.astype(shapes.value.dtype), gradient, None)
    start = Step(line, Trial(request.x, given, slope, zero, none), none, jnp.int32(0))
    carry = select(stale, _Stage.REFRESH, opening(line)), select(stale, 0, first.step), start
    return lax.while_loop(lambda carry: carry[0] != _Stage.DONE, one_stage, carry)[2]

"""One line search that ends on an evaluation at the point it moves to, as optax's states need."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch.search import Line, Outcome, Search, begin
from jaxcg.solver import iteration
from jaxcg.solver.state import Evaluation, Solver, State, Trial
from jaxcg.transformations.request import Request
from jaxcg.transformations.states import SearchInfo

_MOST_PARABOLAS = 10


class _Stage(enum.IntEnum):
    """These are passes through one loop, so that the objective is compiled once."""

    REFRESH = 0  # Evaluate at the start of the line.
    SEARCH = 1
    AGAIN = 2  # Search once more, beginning at the minimum of a parabola.
    LAND = 3  # Evaluate at the lowest trial.
    DONE = 4


class Step(NamedTuple):
    line: Line
    trial: Trial  # The evaluation at the new point.
    search: Search  # As it ended, with the step that was taken.
    evaluations: Scalar

    def info(self, wanted: Scalar) -> SearchInfo:
        return SearchInfo(self.evaluations, wanted & ~self.search.accepted & (self.line.slope != 0))

    def change(self, request: Request) -> Vector:
        return select(self.evaluations > 0, request.change(self.trial.x), [0] * len(request.x))


def take(
    solver: Solver, state: State, request: Request, wanted: Scalar, refresh: Scalar, lazy: Scalar
) -> Step:
    """Search along the state's line, if that is wanted and goes downhill.

    With `refresh`, the line's value and slope are not trusted. With `lazy`, a first trial that
    fits a parabola and is a gain ends the search, and the next turn interpolates from it.
    """
    first, zero = state.trial.search, jnp.zeros_like(state.scale)
    usable = jnp.isfinite(state.line.slope)
    state = state._replace(direction=select(usable, state.direction, [0] * len(state.x)))

    def opening(line: Line) -> Scalar:
        downhill = (line.slope < 0) & jnp.isfinite(line.slope) & jnp.isfinite(line.value)
        return select(wanted & downhill, jnp.int32(_Stage.SEARCH), _Stage.DONE)

    def one_stage(carry: tuple[Scalar, Scalar, Step]) -> tuple[Scalar, Scalar, Step]:
        stage, length, (line, trial, search, evaluations) = carry
        single = (stage == _Stage.REFRESH) | (stage == _Stage.LAND)
        now = state._replace(
            line=line,
            ledger=state.ledger._replace(standing=single),
            trial=trial._replace(search=begin(line, length, first.noise)),
        )
        trial = iteration.finish_search(solver, now).trial
        value = trial.evaluation.value.astype(zero.dtype)
        line = select(stage == _Stage.REFRESH, line._replace(value=value, slope=trial.slope), line)
        search = select(single, search._replace(step=length), trial.search)

        # Slopes decide on a gain, since noise in the values would hide it.
        parabola, gain = search.outcome == Outcome.QUADRATIC, trial.slope < -line.slope
        outcome = first_of(
            (parabola & gain & (stage == _Stage.AGAIN), Outcome.ACCEPTED),
            (parabola & (evaluations > _MOST_PARABOLAS), Outcome.FAILED),
            otherwise=search.outcome,
        )
        parabola = outcome == Outcome.QUADRATIC
        done = (stage == _Stage.LAND) | (outcome == Outcome.ACCEPTED) | parabola & gain & lazy
        stage, length = first_of(
            (stage == _Stage.REFRESH, (opening(line), first.step)),
            (done, (_Stage.DONE, zero)),
            (parabola, (_Stage.AGAIN, search.step * line.slope / (line.slope - trial.slope))),
            otherwise=(jnp.int32(_Stage.LAND), search.lowest_step),
        )
        search = search._replace(outcome=outcome)
        return stage, length, Step(line, trial, search, evaluations + trial.search.trials)

    none = begin(state.line, zero, first.noise)._replace(outcome=jnp.int32(Outcome.FAILED))
    gradient = [g.astype(x.dtype) for g, x in zip(request.gradient, request.x, strict=True)]
    given = Evaluation(request.value.astype(request.replay.shapes.value.dtype), gradient, None)
    start = Step(
        state.line, Trial(request.x, given, state.line.slope, zero, none), none, jnp.int32(0)
    )
    stage = select(refresh, _Stage.REFRESH, opening(state.line))
    carry = stage, select(refresh, 0, first.step), start
    step = lax.while_loop(lambda carry: carry[0] != _Stage.DONE, one_stage, carry)[2]
    if not solver.linesearch.interpolate:
        return step

    # A line may begin at an interpolated point, which can turn out worse than the caller's.
    value = step.trial.evaluation.value.astype(zero.dtype)
    rounding = state.epsilon**0.7 * abs(request.value)
    worse = ~step.search.accepted & ~(value <= request.value + rounding)
    worse &= wanted & (state.line.value != request.value)
    return select(worse, start._replace(evaluations=step.evaluations), step)

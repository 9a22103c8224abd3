"""Keep the lowest point seen, and go back to it after trouble."""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.solver.ledger import Verdict
from jaxcg.solver.state import State


class Position(NamedTuple):
    x: Vector
    direction: Vector
    saved: Vector


def apply(verdict: Verdict, state: State, x: Vector, in_lanes: bool) -> Position:
    """The vectors after a search that ended at x."""
    search = state.trial.search

    # The work changes nothing when it is not called for, so lanes save the decision.
    def only_if(
        condition: Scalar, work: Callable[[Position], Position], position: Position
    ) -> Position:
        return work(position) if in_lanes else _at_most_once(condition, work, position)

    # The direction comes from `position`, so that XLA neither hoists this work nor copies for it.
    def lowest(position: Position) -> Vector:
        moved = vectors.along(state.x, search.lowest_step, position.direction)
        return select(search.lowest_step > 0, moved, state.x)

    def save(position: Position) -> Position:
        position = position._replace(saved=select(verdict.save, lowest(position), position.saved))
        return only_if(verdict.retreat, go_back, position)

    def go_back(position: Position) -> Position:
        x = first_of(
            (verdict.restore, position.saved),
            (~verdict.retreat, position.x),
            (search.lowest_value < state.line.value, lowest(position)),
            otherwise=state.x,
        )
        direction = select(verdict.retreat, [0] * len(x), position.direction)
        return Position(x, direction, position.saved)

    position = Position(x, state.direction, state.saved)
    return only_if(verdict.save | verdict.retreat, save, position)


def _at_most_once(
    condition: Scalar, work: Callable[[Position], Position], position: Position
) -> Position:
    """A loop of no trips or one. It leaves the vectors in place, where `lax.cond` copies them."""
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], work(c[1])), (condition, position))[1]

"""Keep the lowest point seen, and go back to it after trouble."""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax

from jaxcg import vectors
from jaxcg.scalars import Scalar, first_of, select
from jaxcg.solver.progress import Verdict
from jaxcg.solver.state import State
from jaxcg.vectors import Vector


class Kept(NamedTuple):
    x: Vector
    direction: Vector
    saved: Vector


def apply(verdict: Verdict, state: State, x: Vector, in_lanes: bool) -> Kept:
    """The vectors after a search that ended at x."""
    search = state.trial.search

    # The work changes nothing when it is not called for, so lanes save the decision.
    def only_if(condition: Scalar, work: Callable[[Kept], Kept], kept: Kept) -> Kept:
        return work(kept) if in_lanes else _at_most_once(condition, work, kept)

    # The direction comes from `kept`, so that XLA neither hoists this work nor copies for it.
    def lowest(kept: Kept) -> Vector:
        moved = vectors.along(state.x, search.lowest_step, kept.direction)
        return select(search.lowest_step > 0, moved, state.x)

    def save(kept: Kept) -> Kept:
        kept = kept._replace(saved=select(verdict.save, lowest(kept), kept.saved))
        return only_if(verdict.retreat, go_back, kept)

    def go_back(kept: Kept) -> Kept:
        x = first_of(
            (verdict.restore, kept.saved),
            (~verdict.retreat, kept.x),
            (search.lowest_value < state.line.value, lowest(kept)),
            otherwise=state.x,
        )
        direction = select(verdict.retreat, [0] * len(x), kept.direction)
        return Kept(x, direction, kept.saved)

    kept = Kept(x, state.direction, state.saved)
    return only_if(verdict.save | verdict.retreat, save, kept)


def _at_most_once(condition: Scalar, work: Callable[[Kept], Kept], kept: Kept) -> Kept:
    """A loop of no trips or one. It leaves the vectors in place, where `lax.cond` copies them."""
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], work(c[1])), (condition, kept))[1]

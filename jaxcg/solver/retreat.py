"""Keep the lowest point seen, go back to it after trouble, and test for rounding there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    yardstick: Scalar


def apply(
    verdict: Verdict, state: State, x: Vector, gradient: Vector, value: Scalar, in_lanes: bool
) -> Kept:
    """The vectors after a search that ended at x, with that gradient and value."""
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
        return only_if(verdict.retreat | verdict.measure, go_back, kept)

    def go_back(kept: Kept) -> Kept:
        x = first_of(
            (verdict.restore, kept.saved),
            (~verdict.retreat, kept.x),
            (search.lowest_value < state.line.value, lowest(kept)),
            otherwise=state.x,
        )
        direction = select(verdict.retreat, [0] * len(x), kept.direction)
        error = rounding_error(x, gradient, value, state.epsilon)
        return Kept(x, direction, kept.saved, select(verdict.measure, error, kept.yardstick))

    kept = Kept(x, state.direction, state.saved, state.yardstick)
    return only_if(verdict.save | verdict.retreat | verdict.measure, save, kept)


def _at_most_once(condition: Scalar, work: Callable[[Kept], Kept], kept: Kept) -> Kept:
    """A loop of no trips or one. It leaves the vectors in place, where `lax.cond` copies them."""
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], work(c[1])), (condition, kept))[1]


def retry_step(error: Scalar, slope: Scalar) -> Scalar:
    """The first trial of a retry: it promises a decrease of a thousand rounding errors.

    If the search then climbs a smooth bowl, all that is left to gain along −g is a few dozen
    rounding errors, so rounding is what stopped the run. A kink or a wrong gradient shows none.
    """
    return -1000 * error / slope


def rounding_error(x: Vector, gradient: Vector, value: Scalar, epsilon: float) -> Scalar:
    """The error in f from rounding f itself, and from rounding each unknown."""

    def terms(x: jax.Array, g: jax.Array) -> list[jax.Array]:
        return [float(jnp.finfo(x.dtype).eps) * abs(x.astype(g.dtype)) * abs(g)]

    (from_x,) = vectors.reduce(terms, x, gradient, dtype=value.dtype)
    return from_x + epsilon * abs(value)

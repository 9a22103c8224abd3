"""Keep the lowest point seen, go back to it after trouble, and test for rounding there."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import vectors
from jaxcg.scalars import Scalar, first_of, select
from jaxcg.solver.progress import Verdict
from jaxcg.solver.state import State
from jaxcg.vectors import Vector

_Carry = tuple[Scalar, Vector, Vector, Scalar]


def apply(verdict: Verdict, state: State, x: Vector) -> tuple[Vector, Vector, Scalar]:
    """The point to go on from, the point set aside, and the yardstick, after a search ended at x.

    Most iterations need none of this work. A loop of no trips or one skips it and leaves
    the vectors in place, where `lax.cond` would copy them.
    """
    search = state.trial.search

    def once(carry: _Carry) -> _Carry:
        due, x, saved, yardstick = carry
        moved = vectors.along(state.x, search.lowest_step, state.direction)
        lowest = select(search.lowest_step > 0, moved, state.x)
        saved = select(verdict.save, lowest, saved)
        x = first_of(
            (verdict.restore, saved),
            (~verdict.retreat, x),
            (search.lowest_value < state.line.value, lowest),
            otherwise=state.x,
        )
        yardstick = lax.cond(verdict.measure, _rounding_error, lambda _: yardstick, state)
        return ~due, x, saved, yardstick

    due = verdict.save | verdict.retreat | verdict.measure
    return lax.while_loop(lambda carry: carry[0], once, (due, x, state.saved, state.yardstick))[1:]


def retry_step(rounding_error: Scalar, slope: Scalar) -> Scalar:
    """The first trial of a retry: it promises a decrease of a thousand rounding errors.

    If it lands far up the other side of a smooth bowl, all that is left to gain along −g is
    a few dozen rounding errors, so rounding is what stopped the run. At a kink the value
    rises in a straight line instead, and with a wrong gradient the slope does not turn.
    """
    return -1000 * rounding_error / slope


def _rounding_error(state: State) -> Scalar:
    """The error in f from rounding f itself, and from rounding each unknown."""

    def terms(x: jax.Array, g: jax.Array) -> list[jax.Array]:
        return [float(jnp.finfo(x.dtype).eps) * abs(x.astype(g.dtype)) * abs(g)]

    (from_x,) = vectors.reduce(terms, state.x, state.gradient, dtype=state.scale.dtype)
    return from_x + state.epsilon * abs(state.line.value)

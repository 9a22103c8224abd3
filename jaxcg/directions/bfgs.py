"""BFGS with the whole inverse Hessian, for problems so small that this is the cheapest way."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import sharding, vectors
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.secants import usable
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Scalar, clip, once, select
from jaxcg.vectors import Vector

_MOST_GROWTH = 100.0


class Memory(NamedTuple):
    inverse: jax.Array
    informed: Scalar  # Whether `inverse` has learnt from a step.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BFGS(Method):
    linesearch: LineSearch

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        return Memory(jnp.eye(vectors.size(gradient), dtype=dtype), jnp.bool(False))

    def turn(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        h, parts = memory.inverse, (move.gradient, move.old_gradient, move.direction)
        g, old_g, d = (_flatten(part, h.dtype) for part in parts)
        s, y, sy = move.step * d, g - old_g, move.step * (move.slope - move.old_slope)
        hy = jnp.dot(h, y, precision="highest")
        yhy = jnp.sum(hy * y)

        # The update is quick to mend an H that is too large and slow to mend one that is too
        # small. So H is first scaled up by the step that an exact search would have taken.
        exact_step = move.step * (move.old_slope / (move.old_slope - move.slope))
        tau = select(memory.informed, clip(exact_step, 1, _MOST_GROWTH), sy / yhy)
        w = ((1 + tau * yhy / sy) / 2 * s - tau * hy) / sy
        tau, w, learn = once((tau, w, ~move.restart & usable(sy, yhy)))
        h = select(learn, tau * h + (w[:, None] * s + s[:, None] * w), h)

        d = -jnp.dot(h, g, precision="highest")
        slope = jnp.sum(d * g)
        descends = (slope < 0) & jnp.isfinite(slope)
        informed = once((memory.informed | learn) & ~move.forget & descends)
        steepest = -move.scale * g
        identity = move.scale * jnp.eye(len(g), dtype=h.dtype)
        h, d, slope = select(informed, (h, d, slope), (identity, steepest, jnp.sum(steepest * g)))
        direction = _unflatten(d, move.gradient)
        return Heading(direction, slope, informed.astype(h.dtype)), Memory(h, informed)


def _flatten(vector: Vector, dtype: Any) -> jax.Array:
    leaves = [sharding.placed(leaf, sharding.whole(leaf)) for leaf in vectors.to_real(vector)]
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])


def _unflatten(flat: jax.Array, like: Vector) -> Vector:
    real = vectors.to_real(like)
    parts = jnp.split(flat, list(itertools.accumulate(leaf.size for leaf in real[:-1])))
    leaves = [
        sharding.placed(part.reshape(x.shape).astype(x.dtype), sharding.explicit(x))
        for part, x in zip(parts, real, strict=True)
    ]
    return vectors.from_real(leaves, like)

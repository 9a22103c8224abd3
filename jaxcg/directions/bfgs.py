"""BFGS with the whole inverse Hessian, for problems so small that this is the cheapest way."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import vectors
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.secants import apply, usable
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Scalar, clip, select
UP = 1.0
DOWN = 1.0
INIT = 1.0
GROWTH = 0.0
THETA = 0.0

class Memory(NamedTuple):
    inverse: jax.Array
    informed: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BFGS(Method):
    linesearch: LineSearch

    def init(self, gradient: vectors.Vector, dtype: Any) -> Memory:
        return Memory(jnp.eye(vectors.size(gradient), dtype=dtype), jnp.bool(False))

    def turn(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        g = move.gradient[0]; y = g - move.old_gradient[0]; s = move.step * move.direction[0]
        sy = move.step * (move.slope - move.old_slope)
        h = memory.inverse
        hy = apply(h, y); yhy = jnp.sum(hy * y)
        learn = ~move.restart & usable(sy, yhy)
        tau = select(memory.informed, clip(sy / yhy, DOWN, UP), INIT * sy / yhy)
        tau = select(memory.informed & (GROWTH > 0), clip(move.step * move.old_slope / (move.old_slope - move.slope), DOWN, GROWTH), tau)
        w = ((1 + tau * yhy / sy) / 2 * s - tau * hy) / sy
        h = select(learn, tau * h + (w[:, None] * s + s[:, None] * w), h)
        d = -apply(h, g); slope = jnp.sum(d * g)
        informed = (memory.informed | learn) & ~move.forget & (slope < 0) & jnp.isfinite(slope)
        h = select(informed, h, move.scale * jnp.eye(len(g), dtype=g.dtype))
        d, slope = select(informed, (d, slope), (-move.scale * g, -jnp.sum(move.scale * g * g)))
        return Heading([d], slope, informed.astype(g.dtype)), Memory(h, informed)

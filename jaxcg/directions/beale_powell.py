"""Beale's three-term method with Powell's restarts, as in Sulaiman et al. (1.17) to (1.20)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Number, Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.memoryless import combine, descends
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.products import STEEPEST, Coefficients
from jaxcg.linesearch.conditions import LineSearch


class Anchor(NamedTuple):
    """The restart direction t, and the change in gradient u along it."""

    t: Vector
    u: Vector
    tu: Scalar
    tt: Scalar
    dt: Scalar  # d·t, for the latest direction d.


class Memory(NamedTuple):
    anchor: Anchor
    anchored: Scalar  # False after a step along −g, which is the next anchor.
    dd: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BealePowell(Method):
    linesearch: LineSearch
    powell: Number
    downhill: Number  # φ in (1.19).

    proposes_steps = False

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        zeros, one = vectors.zeros_like(gradient), jnp.ones((), dtype)
        return Memory(Anchor(zeros, zeros, one, one, one), jnp.bool(False), one)

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        anchor, dd = memory.anchor, memory.dd
        gg, gy = move.gg, move.gy
        gt, gu = vectors.dots(move.gradient, [anchor.t, anchor.u], gg.dtype)
        gd, dy = move.slope, move.slope - move.old_slope

        beta, gamma = gy / dy, gu / anchor.tu  # (1.17), (1.18)
        slope2, dd2 = beta * gd - gg, gg + beta * (beta * dd - 2 * gd)
        dt2 = beta * anchor.dt - gt
        slope3, dd3 = slope2 + gamma * gt, dd2 + gamma * (2 * dt2 + gamma * anchor.tt)
        downhill = -slope3 >= self.downhill * jnp.sqrt(gg) * jnp.sqrt(dd3)  # (1.19)
        orthogonal = abs(gg - gy) < self.powell * gg  # (1.20)
        keep = memory.anchored & downhill & orthogonal & ~move.restart

        gamma, slope, dd, anchor = select(
            keep,
            (gamma, slope3, dd3, anchor._replace(dt=dt2 + gamma * anchor.tt)),
            (0, slope2, dd2, Anchor(move.direction, move.change(), dy, dd, beta * dd - gd)),
        )
        sound = descends(slope, dd) & ~move.restart
        terms, slope, dd = select(
            sound, (Coefficients(-1, beta, 0), slope, dd), (STEEPEST, -gg, gg)
        )
        two_terms = combine(terms, move)
        direction = select(keep & sound, vectors.along(two_terms, gamma, anchor.t), two_terms)
        return Heading(direction, slope, jnp.zeros_like(slope)), Memory(anchor, sound, dd)

"""The vector work, restarts and safeguard for every rule of the form a·g + b·d + c·y."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Number, Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.products import STEEPEST, Coefficients, Products, Rule
from jaxcg.linesearch.conditions import LineSearch


class Memory(NamedTuple):
    gg: Scalar
    dd: Scalar
    age: Scalar  # Steps since the last restart.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Memoryless(Method):
    rule: Rule
    linesearch: LineSearch
    period: Number  # Restart after this many steps,
    sweeps: Number  # or this many times n steps,
    powell: Number  # or when |g·g₋| ≥ powell · g·g.

    proposes_steps = False

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        return Memory(jnp.ones((), dtype), jnp.ones((), dtype), jnp.int32(0))

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        size = vectors.size(move.gradient)
        terms, slope, memory = self.choose(memory, products(memory, move), size, move.restart)
        return Heading(combine(terms, move), slope, jnp.zeros_like(slope)), memory

    def choose(
        self, memory: Memory, p: Products, size: int, restart: Scalar
    ) -> tuple[Coefficients, Scalar, Memory]:
        """The rule's direction or a restart, its slope, and the memory to keep."""
        a, b, c = (jnp.asarray(term, p.gg.dtype) for term in self.rule(p))
        slope = a * p.gg + b * p.gd + c * p.gy
        dd = a * (slope + b * p.gd + c * p.gy) + b * (b * p.dd + 2 * c * p.dy) + c * (c * p.yy)

        age = memory.age + 1
        periodic = age.astype(dd.dtype) >= jnp.minimum(self.period, self.sweeps * size)
        powell = abs(p.gg - p.gy) >= self.powell * p.gg
        return select(
            restart | periodic | powell | ~descends(slope, dd),
            (STEEPEST, -p.gg, Memory(p.gg, p.gg, jnp.int32(0))),
            (Coefficients(a, b, c), slope, Memory(p.gg, dd, age)),
        )


def descends(slope: Scalar, dd: Scalar) -> Scalar:
    """The safeguard: whether a direction of this slope and squared length is fit to search."""
    return (slope < 0) & (dd > 0) & jnp.isfinite(slope + dd)


def products(memory: Memory, move: Move) -> Products:
    return Products(
        gg=move.gg,
        gy=move.gy,
        yy=move.yy,
        gd=move.slope,
        dy=move.slope - move.old_slope,
        dd=memory.dd,
        gg_old=memory.gg,
        gd_old=move.old_slope,
        step=move.step,
    )


def combine(terms: Coefficients, move: Move) -> Vector:
    """a·Pg + b·d + c·Py. A term whose coefficient is 0 is left out, since it may be NaN."""
    a, b, c = (jnp.asarray(term, move.step.dtype) for term in terms)

    def leaf(z: jax.Array, d: jax.Array, change: jax.Array) -> jax.Array:
        total = vectors.times(a * move.scale, z) + select(b != 0, vectors.times(b, d), 0)
        return total + select(c != 0, vectors.times(c, change), 0)

    return list(map(leaf, move.preconditioned, move.direction, move.change()))

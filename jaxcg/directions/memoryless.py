"""The vector work, restarts and safeguard for every rule of the form a·g + b·d + c·y."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import vectors
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.products import STEEPEST, Coefficients, Products, Rule
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Number, Scalar, select
from jaxcg.vectors import Vector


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

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        return Memory(jnp.ones((), dtype), jnp.ones((), dtype), jnp.int32(0))

    def turn(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        gg, gy, yy = move.products()
        p = Products(
            gg=gg,
            gy=gy,
            yy=yy,
            gd=move.slope,
            dy=move.slope - move.old_slope,
            dd=memory.dd,
            gg_old=memory.gg,
            gd_old=move.old_slope,
            step=move.step,
        )
        a, b, c = (jnp.asarray(term, gg.dtype) for term in self.rule(p))
        slope = a * gg + b * p.gd + c * gy
        dd = a * (slope + b * p.gd + c * gy) + b * (b * p.dd + 2 * c * p.dy) + c * (c * yy)

        age = memory.age + 1
        period = jnp.minimum(self.period, self.sweeps * vectors.size(move.gradient))
        periodic = age.astype(gg.dtype) >= period
        powell = abs(gg - gy) >= self.powell * gg
        sound = (slope < 0) & (dd > 0) & jnp.isfinite(slope + dd)
        coefficients, slope, memory = select(
            move.restart | periodic | powell | ~sound,
            (STEEPEST, -gg, Memory(gg, gg, jnp.int32(0))),
            (Coefficients(a, b, c), slope, Memory(gg, dd, age)),
        )
        return Heading(combine(coefficients, move), slope, jnp.zeros_like(slope)), memory


def combine(coefficients: Coefficients, move: Move) -> Vector:
    """a·Pg + b·d + c·Py. A term whose coefficient is 0 is left out, since it may be NaN."""
    a, b, c = (jnp.asarray(term, move.step.dtype) for term in coefficients)

    def leaf(z: jax.Array, old_z: jax.Array, d: jax.Array) -> jax.Array:
        total = vectors.times(a * move.scale, z) + select(b != 0, vectors.times(b, d), 0)
        return total + select(c != 0, vectors.times(c * move.scale, z - old_z), 0)

    return list(map(leaf, move.preconditioned, move.old_preconditioned, move.direction))

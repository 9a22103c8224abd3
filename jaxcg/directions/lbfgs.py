"""Limited-memory BFGS, with two matrix products over its memory for each step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import stacks, vectors
from jaxcg.directions import secants
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.secants import Secants
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Scalar, clip, select
from jaxcg.stacks import Stack

OVER = 1.0
OMAX = 100.0
GPOW = 0.0


class Memory(NamedTuple):
    pairs: Stack  # Rows 2i and 2i + 1 are s and Py of slot i.
    secants: Secants
    products: jax.Array  # Of the rows with the last gradient.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    linesearch: LineSearch
    size: int = dataclasses.field(metadata={"static": True})

    def init(self, gradient: vectors.Vector, dtype: Any) -> Memory:
        rows = 2 * self.size
        return Memory(stacks.zeros(rows, gradient), secants.empty(self.size, dtype), jnp.zeros(rows, dtype))

    def turn(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        gg, gy, yy = move.products()
        sy = move.step * (move.slope - move.old_slope)
        learn = ~move.restart & secants.usable(sy, yy)
        known = secants.cleared(memory.secants, move.forget)

        s = [vectors.times(move.step, leaf) for leaf in move.direction]
        pairs = stacks.put(memory.pairs, 2 * known.slot, [s, move.change()], learn)
        products = stacks.dots(pairs, move.gradient, gg.dtype)
        s_y, y_y = (products - memory.products).reshape(-1, 2).T
        known = select(learn, secants.with_pair(known, s_y, y_y, sy, yy), _without_slot(known))

        weights = jnp.stack(secants.weights(known, *products.reshape(-1, 2).T), axis=1).ravel()
        slope = jnp.sum(weights * products) - known.gamma * gg
        sound = (slope < 0) & jnp.isfinite(slope)
        weights, slope = select(sound, (weights, slope), (0, -known.gamma * gg))
        combined = stacks.combine(weights, pairs)
        direction = vectors.along(combined, -known.gamma * move.scale, move.preconditioned)

        informed = jnp.any(known.inverse != 0)
        step = select(move.estimated & (OVER > 0), clip(OVER * move.step, 1, OMAX), 1)
        known = known._replace(inverse=select(sound, known.inverse, 0))
        return Heading(direction, slope, select(informed, step, 0)), Memory(pairs, known, products)


def _without_slot(known: Secants) -> Secants:
    stale = jnp.arange(len(known.sy), dtype=jnp.int32) == known.slot
    return known._replace(inverse=known.inverse * ~(stale[:, None] | stale))

"""Limited-memory BFGS, with two matrix products over its memory for each step."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import stacks, vectors
from jaxcg.backend.control import either
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.stacks import Stack
from jaxcg.backend.vectors import Vector
from jaxcg.directions import secants
from jaxcg.directions.method import Heading, LowRank, Method, Move
from jaxcg.directions.secants import Secants
from jaxcg.linesearch.conditions import LineSearch


class Memory(NamedTuple):
    pairs: Stack  # Rows 2i and 2i + 1 are s and Py of slot i.
    secants: Secants
    products: jax.Array  # The inner products of those rows with the last gradient.
    age: Scalar  # Pairs stored since the memory was empty.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    linesearch: LineSearch
    size: int = dataclasses.field(metadata={"static": True})
    # If set, the memory is emptied after this many steps.
    period: int | None = dataclasses.field(default=None, metadata={"static": True})
    # If set, H₀ is scaled by this multiple of the largest s·y / y·y of any pair, not by the newest.
    flattest: float | None = dataclasses.field(default=None, metadata={"static": True})
    learns_scaling: bool = dataclasses.field(default=False, metadata={"static": True})
    boldness: float = dataclasses.field(default=math.inf, metadata={"static": True})
    quasi_newton = True

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        rows, empty = 2 * self.size, secants.empty(self.size, dtype)
        return Memory(stacks.zeros(rows, gradient), empty, jnp.zeros(rows, dtype), jnp.int32(0))

    def before_update(self, before: Memory, after: Memory) -> Memory:
        return before._replace(pairs=after.pairs)  # The slot that an update fills was spare.

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        gg, yy, sy = move.gg, move.yy, move.sy
        # Storing the pair does not depend on y·y, so that shards can reduce all their sums at once.
        store = ~move.restart & (sy > 0) & jnp.isfinite(sy)
        learn = store & secants.usable(sy, yy)
        s = [vectors.times(move.step, leaf) for leaf in move.direction]
        pairs = stacks.put(
            memory.pairs,
            2 * memory.secants.slot,
            select(store, [s, move.change()], [[0] * len(s)] * 2),
        )

        products = stacks.dots(pairs, move.gradient, gg.dtype)
        changes = products - memory.products
        if move.new_active_set is not None:
            y = vectors.subtract(move.gradient, move.old_gradient)
            changes = either(
                move.new_active_set, lambda: stacks.dots(pairs, y, gg.dtype), lambda: changes
            )
        s_y, y_y = changes.reshape(-1, 2).T
        known = secants.without_oldest(memory.secants)
        learnt = secants.with_pair(known, s_y, y_y, sy, yy)
        if self.flattest is not None:
            learnt = secants.scaled_by_flattest(learnt, self.flattest)
        known = select(learn, learnt, known)
        weights = _weights(known, products)
        slope = jnp.sum(weights * products) - known.gamma * gg

        age = memory.age + learn.astype(jnp.int32)
        keep = (age > 0) & ~move.forget & (slope < 0) & jnp.isfinite(slope)
        if self.period is not None:
            keep &= age < self.period
        weights, gamma, slope, inverse, age = select(
            keep, (weights, known.gamma, slope, known.inverse, age), (0, 1, -gg, 0, 0)
        )
        direction = vectors.add(stacks.combine(weights, pairs), move.multiple(-gamma))
        step = select(keep, move.first_trial(slope, self.boldness), select(learn, known.gamma, 0))
        memory = Memory(pairs, known._replace(inverse=inverse), products, age)
        return Heading(direction, slope, step), memory

    def after_check(self, memory: Memory, pairs: Any, stale: Scalar) -> Memory:
        inverse, age = select(stale, (0, 0), (memory.secants.inverse, memory.age))
        return memory._replace(secants=memory.secants._replace(inverse=inverse), age=age)

    def times(self, memory: Memory, vector: Vector, preconditioned: Vector) -> Vector:
        known = secants.without_oldest(memory.secants)
        weights = _weights(known, stacks.dots(memory.pairs, vector, known.gamma.dtype))
        first = [vectors.times(known.gamma, leaf) for leaf in preconditioned]
        return vectors.subtract(first, stacks.combine(weights, memory.pairs))

    def inverse(self, memory: Memory, metric: jax.Array) -> LowRank:
        def column(products: jax.Array) -> jax.Array:
            return -_weights(memory.secants, products)

        middle = jax.vmap(column)(jnp.eye(2 * self.size, dtype=metric.dtype))
        return LowRank(memory.secants.gamma * metric, memory.pairs[0], middle)


def _weights(known: Secants, products: jax.Array) -> jax.Array:
    """The coefficients of the stored rows in −Hg, given the products of those rows with g."""
    return jnp.stack(secants.weights(known, *products.reshape(-1, 2).T), axis=1).ravel()

"""The default for a few unknowns: self-scaling BFGS, also updated by each curvature check."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import control, matrices, vectors
from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.secants import usable
from jaxcg.linesearch.conditions import LineSearch

_MOST_GROWTH = 100.0
_FIRST_MOVE = 0.01  # The first trial changes some unknown by this fraction of its size.
_UNLIKE = 100  # Starting values that differ by more than this factor are in different units.


class Memory(NamedTuple):
    inverse: jax.Array
    informed: Scalar  # Whether `inverse` has been updated by a step.
    # The largest yᵢ² / s·y of any update, which is at most the Hessian's diagonal. Unlike
    # `inverse`, it does not depend on the first guess of the scales.
    curvatures: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BFGS(Method):
    linesearch: LineSearch
    quasi_newton = True
    dense = True
    takes_newton_steps = True

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        size = vectors.size(gradient)
        return Memory(jnp.eye(size, dtype=dtype), jnp.bool(False), jnp.zeros(size, dtype))

    def start(self, x0: Vector, dtype: Any) -> Memory:
        sizes = abs(
            vectors.flatten(
                [abs(leaf) * (1 + 1j) if jnp.iscomplexobj(leaf) else leaf for leaf in x0], dtype
            )
        )
        sizes /= jnp.max(sizes)
        sizes = select(sizes > 0, jnp.maximum(sizes, float(jnp.finfo(dtype).max) ** -0.4), 1)
        sizes = select(jnp.min(sizes) < 1 / _UNLIKE, sizes, 1)
        return Memory(jnp.diag(sizes**2), jnp.bool(False), jnp.zeros_like(sizes))

    def after_check(self, memory: Memory, pairs: Any, stale: Scalar) -> Memory:
        """The BFGS update with all the pairs at once."""
        h = memory.inverse
        s, y = (jax.vmap(lambda v: vectors.flatten(v, h.dtype))(v) for v in pairs)
        rest = jnp.eye(len(h), dtype=h.dtype) - matrices.times(s.T, y)
        # Once the pairs span the whole space, `rest` holds only their error.
        spanned = jnp.sum(jnp.any(s != 0, axis=1), dtype="int32") == len(h)
        kept = select(spanned, 0, matrices.times(rest, matrices.times(h, rest.T)))
        new = (kept + kept.T) / 2 + matrices.times(s.T, s)
        learnt = jnp.any(s != 0) & jnp.all(jnp.isfinite(new))
        return select(learnt, memory._replace(inverse=new, informed=jnp.bool(True)), memory)

    def times(self, memory: Memory, vector: Vector, preconditioned: Vector) -> Vector:
        flat = vectors.flatten(vector, memory.inverse.dtype)
        return vectors.unflatten(matrices.times(memory.inverse, flat), vector)

    def diagonal(self, memory: Memory, like: Vector) -> Vector:
        return [abs(leaf) for leaf in vectors.unflatten(jnp.diagonal(memory.inverse), like)]

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        h, parts = memory.inverse, (move.gradient, move.old_gradient, move.direction)
        g, old_g, d = (vectors.flatten(part, h.dtype) for part in parts)
        s, y, sy = move.step * d, g - old_g, move.sy
        hy = matrices.times(h, y)
        yhy = jnp.sum(hy * y)

        # BFGS corrects an H that is too large quickly, but one that is too small slowly. So H is
        # first scaled up by the step length that an exact line search would have taken.
        exact_step = move.step * (move.old_slope / (move.old_slope - move.slope))
        tau = select(memory.informed, clip(exact_step, 1, _MOST_GROWTH), sy / yhy)
        w = ((1 + tau * yhy / sy) / 2 * s - tau * hy) / sy
        learn = ~move.restart & usable(sy, yhy)
        h = select(learn, tau * h + (w[:, None] * s + s[:, None] * w), h)
        curvatures = memory.curvatures
        if move.still_stuck is not None:
            curvatures = jnp.maximum(curvatures, select(learn, y * (y / sy), 0))

        d = -matrices.times(h, g)
        slope = jnp.sum(d * g)
        descends = (slope < 0) & jnp.isfinite(slope)
        informed = (memory.informed | learn) & ~move.forget & descends
        kept = h, d, slope, jnp.ones_like(slope)
        h, d, slope, step = control.either(
            informed, lambda: kept, lambda: _restart(memory, g, move)
        )
        heading = Heading(vectors.unflatten(d, move.gradient), slope, step)
        return heading, Memory(h, informed, curvatures)

    def inverse(self, memory: Memory, metric: jax.Array) -> jax.Array:
        return memory.inverse


def _restart(memory: Memory, g: jax.Array, move: Move) -> tuple[Any, ...]:
    """The new H, the direction, its slope and the first trial.

    H keeps its diagonal, rescaled. If that has not helped, it takes the measured one.
    """
    squares = jnp.diagonal(memory.inverse)
    if move.still_stuck is not None:
        measured = select(memory.curvatures > 0, 1 / memory.curvatures, 0)
        squares = select(move.still_stuck, measured, squares)
    squares /= jnp.max(squares)
    squares = select(squares > 0, squares, 1)
    steepest = -move.scale * squares * g
    first = _FIRST_MOVE * move.start_size / (move.scale * jnp.max(jnp.sqrt(squares) * abs(g)))
    return jnp.diag(move.scale * squares), steepest, jnp.sum(steepest * g), first

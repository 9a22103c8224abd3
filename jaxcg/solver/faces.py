"""The active set: which face of the box a step leads to, and how the method sees that step.

The search follows the projected path, so any number of bounds can join in one step. The method
is shown the problem in the free unknowns alone. A quasi-Newton method frees every unknown whose
gradient points inwards, and keeps its memory. Conjugacy does not survive a change of face, so,
as in Hager and Zhang's ASA (SIAM J. Optim. 17, 2006), any other method stays on its face while
there is more to gain on it than off it, and begins each new face with a projected gradient step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector, product
from jaxcg.linesearch.search import Bend
from jaxcg.solver.box import Box, Mask, without
from jaxcg.solver.state import State


class Face(NamedTuple):
    held: Mask
    gradient: Vector  # On the free unknowns.
    change: Vector  # Of the gradient, on the unknowns that were free to move.
    chord: Vector  # The step that was taken, over its α.
    slope: Scalar  # Along the chord, at both of its ends.
    old_slope: Scalar
    new: Scalar  # Whether the free unknowns are others than before.


def on_path(box: Box, state: State, x: Vector, gradient: Vector) -> tuple[Scalar, Scalar, Bend]:
    """At a trial: the slope of the path ahead, max|g| of the free unknowns, and the bend."""
    old_x, direction = vectors.widen(state.x), state.direction
    stopped, free = box.blocks(x, direction), box.free_part(x, gradient)

    def nearness(low: jax.Array, high: jax.Array, x: jax.Array, d: jax.Array) -> jax.Array:
        return jnp.where(d != 0, d / (jnp.where(d > 0, high, low).astype(x.dtype) - x), 0)

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        g, old_g, free, ahead, s, stopped, nearness = leaves
        # A gradient that is not finite and does not press on a bound makes the slope NaN.
        sums = [product(g, ahead) + 0 * free, product(old_g, s), product(g, s)]
        return [*sums, abs(free), stopped.astype(g.dtype), abs(nearness)]

    slope, promised, achieved, largest, bent, nearest = vectors.reduce(
        terms,
        box.tamed(x, gradient),
        state.gradient,
        free,
        without(stopped, direction),
        vectors.subtract(vectors.widen(x), old_x),
        stopped,
        box.each(nearness, old_x, direction),
        dtype=state.scale.dtype,
        maxima=3,
    )
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in direction)
    return slope, largest, Bend(bent > 0, promised, achieved, (1 + 8 * epsilon) / nearest)


def reached(box: Box, state: State, x: Vector, gradient: Vector, step: Scalar, eager: bool) -> Face:
    """The face at the end of a step. With `eager`, no unknown is held longer than it must be."""
    pairs = zip(box.touching(state.x), state.direction, strict=True)
    rested = [touching & (d == 0) for touching, d in pairs]
    stopped, pressed = box.blocks(x, state.direction), box.holds(x, gradient)
    moved = vectors.subtract(vectors.widen(x), vectors.widen(state.x))
    chord = [
        jnp.where(out, vectors.times(1 / step, s), d)
        for out, s, d in zip(stopped, moved, state.direction, strict=True)
    ]
    # An unknown that was free to leave its bound, and did not, makes the face new as well.
    idled = list(map(jnp.greater, rested, box.holds(state.x, state.gradient)))

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        g, old_g, chord, rested, stopped, pressed, idled = leaves
        free = jnp.where(pressed, 0, abs(g))
        joined = (stopped | pressed & ~rested).astype(g.dtype)
        sides = jnp.where(rested, 0, free), jnp.where(rested, free, 0)
        return [product(g, chord), product(old_g, chord), joined, idled.astype(g.dtype), *sides]

    operands = gradient, state.gradient, chord, rested, stopped, pressed, idled
    slope, old_slope, joined, any_idled, on_face, off_face = vectors.reduce(
        terms, *operands, dtype=step.dtype, maxima=4
    )
    held, new = pressed, (joined > 0) | (off_face > 0) | (any_idled > 0)
    if not eager:
        new = (joined > 0) | (off_face > on_face) | state.ledger.standing | state.line.retry
        held = select(new, pressed, rested)
    change = without(rested, vectors.subtract(gradient, state.gradient))
    return Face(held, without(held, gradient), change, chord, slope, old_slope, new)


def confined(
    box: Box, held: Mask, x: Vector, gradient: Vector, direction: Vector, dtype: jnp.dtype
) -> tuple[Vector, Scalar]:
    """The part of a direction that can be followed, and its slope, which is no worse for that."""
    direction = without(box.blocks(x, direction), without(held, direction))
    return direction, vectors.dots(gradient, [direction], dtype)[0]

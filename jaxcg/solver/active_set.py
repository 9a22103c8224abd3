"""The active set: which bounds are active after a step, and how the method sees that step.

The line search follows the projected path, so any number of bounds can become active in one step.
The method sees the problem in the free variables alone. A quasi-Newton method frees every variable
for which −g points into the box, and keeps its memory. Conjugacy does not survive a change of the
active set. So, as in Hager and Zhang's ASA (SIAM J. Optim. 17, 2006), any other method keeps that
set while the free variables have the larger gradient, and begins each new set with a projected
gradient step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector, product
from jaxcg.linesearch.search import Breakpoint
from jaxcg.solver.box import Box, Mask, without
from jaxcg.solver.state import State


class ActiveSet(NamedTuple):
    mask: Mask
    gradient: Vector  # The gradient in the free variables, and 0 elsewhere.
    change: Vector  # The change in the gradient, in the variables that were free to move.
    chord: Vector  # The step that was taken, divided by its step length α.
    slope: Scalar  # This and `old_slope` are the slopes along the chord, at its end and its start.
    old_slope: Scalar
    new: Scalar  # Whether the active set has changed.


def on_path(
    box: Box, state: State, x: Vector, gradient: Vector
) -> tuple[Scalar, Scalar, Breakpoint]:
    """The slope ahead of a trial point, max|g| of the free variables, and the first breakpoint."""
    old_x, direction = vectors.widen(state.x), state.direction
    path, free = box.orthant(state.x, direction), box.free_part(x, gradient)
    stopped = path.box.blocks(x, direction)

    def nearness(low: jax.Array, high: jax.Array, x: jax.Array, d: jax.Array) -> jax.Array:
        return jnp.where(d != 0, d / (jnp.where(d > 0, high, low).astype(x.dtype) - x), 0)

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        g, old_g, free, ahead, s, stopped, nearness = leaves
        # The term 0 * free makes the slope NaN if the gradient of a free variable is not finite.
        sums = [product(g, ahead) + 0 * free, product(old_g, s), product(g, s)]
        return [*sums, abs(free), stopped.astype(g.dtype), abs(nearness)]

    slope, promised, achieved, largest, passed, nearest = vectors.reduce(
        terms,
        path.gradient(x, box.finite_gradient(x, gradient)),
        path.gradient(state.x, state.gradient),
        free,
        without(stopped, direction),
        vectors.subtract(vectors.widen(x), old_x),
        stopped,
        path.box.each(nearness, old_x, direction),
        dtype=state.scale.dtype,
        maxima=3,
    )
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in direction)
    return slope, largest, Breakpoint(passed > 0, promised, achieved, (1 + 8 * epsilon) / nearest)


def reached(
    box: Box, state: State, x: Vector, gradient: Vector, step: Scalar, eager: bool
) -> ActiveSet:
    """The active set at the end of a step.

    With `eager`, a variable is freed as soon as possible.
    """
    path, steepest = box.orthant(state.x, state.direction), box.pseudo_gradient(x, gradient)
    ends = path.gradient(x, gradient), path.gradient(state.x, state.gradient)
    pairs = zip(path.box.touching(state.x), state.direction, strict=True)
    rested = [touching & (d == 0) for touching, d in pairs]
    stopped, pressed = path.box.blocks(x, state.direction), box.active(x, gradient)
    moved = vectors.subtract(vectors.widen(x), vectors.widen(state.x))
    chord = [
        jnp.where(out, vectors.times(1 / step, s), d)
        for out, s, d in zip(stopped, moved, state.direction, strict=True)
    ]
    # A variable that was free to leave its bound, and did not, changes the active set as well.
    idled = list(map(jnp.greater, rested, box.active(state.x, state.gradient)))

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        g, old_g, steepest, chord, rested, stopped, pressed, idled = leaves
        free = jnp.where(pressed, 0, abs(steepest))
        joined = (stopped | pressed & ~rested).astype(g.dtype)
        sides = jnp.where(rested, 0, free), jnp.where(rested, free, 0)
        return [product(g, chord), product(old_g, chord), joined, idled.astype(g.dtype), *sides]

    operands = *ends, steepest, chord, rested, stopped, pressed, idled
    slope, old_slope, joined, any_idled, among_free, among_active = vectors.reduce(
        terms, *operands, dtype=step.dtype, maxima=4
    )
    active, new = pressed, (joined > 0) | (among_active > 0) | (any_idled > 0)
    if not eager:
        restarts = state.progress.in_place | state.line.from_check | ~state.trial.search.accepted
        new = (joined > 0) | (among_active > among_free) | restarts
        active = select(new, pressed, rested)
    change = without(rested, vectors.subtract(*ends))
    return ActiveSet(active, without(active, steepest), change, chord, slope, old_slope, new)


def confined(
    box: Box, active: Mask, x: Vector, gradient: Vector, direction: Vector, dtype: jnp.dtype
) -> tuple[Vector, Scalar]:
    """The feasible part of a direction, and its slope. Dropping the rest does not spoil descent."""
    orthant = box.downhill_orthant(x, gradient)
    direction = without(orthant.box.blocks(x, direction), without(active, direction))
    return direction, vectors.dots(orthant.gradient(x, gradient), [direction], dtype)[0]

"""Solve with the Hessian at a minimum, however badly scaled. An unreliable result is NaN."""

import functools

import jax.numpy as jnp

from jaxcg.backend.scalars import select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import direct, iterative
from jaxcg.derivatives.local import Local, Map


def solve(near: Local, target: Vector, lengths: Vector | None = None) -> Vector:
    """H⁻¹ · target in real coordinates, for the Jacobian H of the gradient.

    With a singular H the minimum is not unique, so forward mode has no answer. Reverse mode has one
    for a quantity that all the minima share, whose cotangent lies in the range of H. `lengths` is
    the diagonal scaling of a matrix-free Hessian that has already been found regular.
    """

    def solution(unique: bool, _: Map, target: Vector) -> Vector:
        if lengths is None and direct.is_small(near.x):
            found, sound = direct.solve(near, target, unique)
        else:
            found, sound = iterative.solve(near, target, unique, lengths)
        return select(sound, found, [jnp.nan] * len(target))

    forward, backward = (functools.partial(solution, each) for each in (lengths is None, False))
    return near.solved(target, forward, backward)

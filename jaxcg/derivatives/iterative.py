"""Matrix-free work with the equilibrated Hessian: a test of regularity, and solves by linear CG."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector, dot
from jaxcg.curvature.probes import scaled
from jaxcg.derivatives import accuracy
from jaxcg.derivatives.accuracy import Verdict
from jaxcg.derivatives.local import Local, Map
from jaxcg.linalg import cg, equilibration

T = TypeVar("T")

_PROBES = 24  # The random products that equilibrate H.
_ROUNDINGS = 10  # CG ends at a relative residual of this many ε.


class _Attempt(NamedTuple):
    found: Vector
    sound: Scalar
    complete: Scalar  # Whether the residual is so tiny that no direction of the target was missed.
    saddle: Scalar


def equilibrating(near: Local) -> Vector:
    """A diagonal scaling L of about 1/√Hᵢᵢ."""
    sizes = [select(abs(x) > float(jnp.finfo(x.dtype).tiny) ** 0.5, abs(x), 1) for x in near.x]
    return equilibration.scales(near.linearized(near.x)[1], sizes, _PROBES)


def verdict(near: Local, lengths: Vector) -> Verdict:
    """Whether H is regular, judged by two solves: for a random vector and for the Newton step."""
    (g, product), noise = _linearized(near, lengths, near.x), _random_like(near.x)
    finite = jnp.isfinite(dot(noise, vectors.add(product(noise), g)))
    both = _attempts(near, lengths, noise, g)
    saddle, solved = both.saddle.any(), (both.sound & both.complete).all()
    return Verdict(finite, finite & ~saddle & ~solved, finite & saddle)


def solve(
    near: Local, target: Vector, unique: bool, lengths: Vector | None
) -> tuple[Vector, Scalar]:
    """H⁻¹ · target, and whether it can be trusted. Unless `unique`, H may be singular."""
    lengths = lengths or equilibrating(near)
    if not unique:
        found, sound, *_ = _attempt(near, lengths, scaled(lengths, target))
        return scaled(lengths, found), sound
    # A singular H has no solution for a random vector.
    both = _attempts(near, lengths, _random_like(target), scaled(lengths, target))
    return scaled(lengths, [rows[1] for rows in both.found]), both.sound.all() & both.complete[0]


def _attempts(near: Local, lengths: Vector, first: Vector, second: Vector) -> _Attempt:
    return _for_both(lambda target: _attempt(near, lengths, target), first, second)


def _for_both(function: Callable[[Vector], T], first: Vector, second: Vector) -> T:
    """The two results, stacked. The function compiles once."""
    return lax.map(lambda flag: function(select(flag, first, second)), jnp.array([True, False]))


def _attempt(near: Local, lengths: Vector, target: Vector) -> _Attempt:
    """Solve with LHL."""

    def over(v: Vector) -> Vector:
        return list(map(jnp.divide, v, lengths))

    def precondition(v: Vector) -> Vector:
        return over(near.precondition(over(v))) if near.precondition else v

    g, hessian = _linearized(near, lengths, near.x)
    (size, b), epsilon = vectors.normalized(target), near.epsilon
    goal = min(_ROUNDINGS**2 * epsilon**2, epsilon / accuracy.MARGIN**3)
    end = cg.solve(hessian, precondition, b, goal, cg.most_products(b), epsilon)
    steady = functools.partial(_steady_curvature, near, lengths, hessian, g)
    least, own = _for_both(steady, end.softest, end.u)
    residual, bb, saddle = vectors.subtract(hessian(end.u), b), dot(b, b), least < -(epsilon**0.5)
    sound = (
        accuracy.residual_is_small(dot(residual, residual), bb, epsilon)
        # What CG could not remove may lie along an eigenvalue as small as ε.
        & accuracy.error_is_small(end.residual_ratio * bb / epsilon, dot(b, end.u))
        & (own > 0)
        & ~saddle
    )
    found = [vectors.times(size, leaf) for leaf in end.u]
    complete = end.residual_ratio <= accuracy.tiny_residual_ratio(epsilon)
    return _Attempt(found, sound | (bb == 0), complete, saddle)


def _steady_curvature(near: Local, lengths: Vector, hessian: Map, g: Vector, v: Vector) -> Scalar:
    """The curvature along v if it is the same a little nearer to the minimum, and else 0.

    A Hessian that is singular at the minimum is merely small at x, which only meets the tolerance.
    """
    (_, v), (_, down) = vectors.normalized(v), vectors.normalized(g)
    here, h_down = dot(v, hessian(v)), hessian(down)
    first = _ratio(-dot(g, down), dot(down, h_down))
    second = _ratio(-dot(vectors.along(g, first, h_down), v), here)
    step = scaled(lengths, vectors.along([vectors.times(first, a) for a in down], second, v))
    far = accuracy.stretch(near.x, step, lengths, near.epsilon)
    there = dot(v, _linearized(near, lengths, vectors.along(near.x, far, step))[1](v))
    return select(abs(there - here) < accuracy.DRIFT * far * abs(here), here, 0)


def _linearized(near: Local, lengths: Vector, x: Vector) -> tuple[Vector, Map]:
    """Lg and LHL."""
    g, product = near.linearized(x)
    return scaled(lengths, g), lambda v: scaled(lengths, product(scaled(lengths, v)))


def _random_like(x: Vector) -> Vector:
    return equilibration.random_like(x, jnp.int32(_PROBES))


def _ratio(top: Scalar, bottom: Scalar) -> Scalar:
    return select(bottom > 0, top / bottom, 0)

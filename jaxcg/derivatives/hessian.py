"""Solve with the Hessian at a minimum, matrix-free. An answer that cannot be trusted is NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector

Map = Callable[[Vector], Vector]
Linearized = Callable[[Vector], tuple[Vector, Map]]  # The gradient and the Hessian at a point.

_DRIFT = 0.25  # How much the curvature may differ between the solution and the true minimum.


def solve(
    linearized: Linearized, x: Vector, precondition: Map, epsilon: float, target: Vector
) -> Vector:
    """H⁻¹ · target in real coordinates, for the Jacobian H of the gradient at x.

    With a singular H the minimum is not unique, so forward mode has no answer. Reverse mode has
    one for a quantity that all the minima share, whose cotangent lies in the range of H.
    """
    g, product = linearized(x)
    # JAX cannot differentiate a solve again if only the solver, and not the matrix, depends on x.
    one = 1 + jnp.where(False, _dot(x, g), 0)

    def hessian(v: Vector) -> Vector:
        return [vectors.times(one, leaf) for leaf in product(v)]

    def backward(hessian: Map, target: Vector) -> Vector:
        size = vectors.largest(target, _dtype(target))
        unit = select(size > 0, size, 1)
        scaled = [vectors.times(1 / unit, leaf) for leaf in target]
        found = _linear_cg(hessian, precondition, scaled, epsilon)
        residual = vectors.largest(vectors.subtract(hessian(found), scaled), size.dtype)
        holds = _holds_nearby(linearized, hessian, x, g, found)
        sound = (residual <= _acceptable(epsilon)) & holds
        return [vectors.times(select(sound | (size == 0), unit, jnp.nan), leaf) for leaf in found]

    def forward(hessian: Map, target: Vector) -> Vector:
        keys = jax.random.split(jax.random.key(0), len(x))
        probe = [
            jnp.zeros_like(leaf) + jax.random.normal(key, leaf.shape, leaf.dtype)
            for key, leaf in zip(keys, x, strict=True)
        ]
        solved = backward(hessian, probe)
        regular = jnp.isfinite(_dot(solved, probe))
        return select(regular, backward(hessian, target), [jnp.nan] * len(x))

    return lax.custom_linear_solve(hessian, target, forward, backward, symmetric=True)


def _acceptable(epsilon: float) -> float:
    return epsilon ** (1 / 3)


def _holds_nearby(linearized: Linearized, hessian: Map, x: Vector, g: Vector, v: Vector) -> Scalar:
    """Whether the curvature along v is the same a little nearer to the minimum.

    A Hessian that is singular there is only small at x, which is within gtol and no closer.
    """
    v = _normalized(v)
    hv, down = hessian(v), _normalized(g)
    h_down = hessian(down)
    first = _ratio(-_dot(g, down), _dot(down, h_down))
    second = _ratio(-_dot(vectors.along(g, first, h_down), v), _dot(v, hv))
    nearer = vectors.along(vectors.along(x, first, down), second, v)
    curvature = _dot(v, linearized(nearer)[1](v))
    return abs(curvature - _dot(v, hv)) < _DRIFT * _dot(v, hv)


class _Iterate(NamedTuple):
    steps: Scalar
    x: Vector
    residual: Vector
    direction: Vector
    rz: Scalar
    size: Scalar  # Of the residual; NaN once a direction has not curved upwards.
    best: Vector
    best_size: Scalar


def _linear_cg(hessian: Map, precondition: Map, target: Vector, epsilon: float) -> Vector:
    """The iterate with the least residual, for a target of size 1.

    JAX's own returns the last, which rounding ruins if the system is singular but solvable.
    """
    dtype, most = _dtype(target), min(20 * vectors.size(target) + 100, 2**31 - 1)

    def going(now: _Iterate) -> Scalar:
        past_best = (now.best_size <= _acceptable(epsilon) ** 2) & (now.size > 100 * now.best_size)
        return (now.steps < most) & (now.size > min(10 * epsilon, 1e-2)) & ~past_best

    def step(now: _Iterate) -> _Iterate:
        curved = hessian(now.direction)
        curvature = _dot(now.direction, curved)
        length = select(curvature > 0, now.rz / curvature, jnp.nan)
        x = vectors.along(now.x, length, now.direction)
        residual = vectors.along(now.residual, -length, curved)
        z = precondition(residual)
        rz = _dot(residual, z)
        size = select(jnp.isfinite(rz), vectors.largest(residual, dtype), jnp.nan)
        best = select(size < now.best_size, (x, size), (now.best, now.best_size))
        direction = vectors.along(z, rz / now.rz, now.direction)
        return _Iterate(now.steps + 1, x, residual, direction, rz, size, *best)

    zeros, z, size = (
        vectors.zeros_like(target),
        precondition(target),
        vectors.largest(target, dtype),
    )
    start = _Iterate(jnp.int32(0), zeros, target, z, _dot(target, z), size, zeros, size)
    return lax.while_loop(going, step, start).best


def _dtype(vector: Vector) -> Any:
    return vectors.real_dtype(*(leaf.dtype for leaf in vector))


def _dot(a: Vector, b: Vector) -> Scalar:
    return vectors.dots(a, [b], _dtype(a))[0]


def _ratio(top: Scalar, bottom: Scalar) -> Scalar:
    return select(bottom > 0, top / bottom, 0)


def _normalized(vector: Vector) -> Vector:
    unit = _ratio(jnp.ones((), _dtype(vector)), vectors.largest(vector, _dtype(vector)))
    return [vectors.times(unit, leaf) for leaf in vector]

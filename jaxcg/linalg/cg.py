"""Preconditioned linear CG for Hu = b, in Hestenes and Stiefel's form.

That form needs only the last direction, and bears products that are not exact. The curvature check
makes its products by evaluations, and calls the two recurrences in turn. `solve` is their loop for
a product that is a function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector

Map = Callable[[Vector], Vector]

_DAMPING = 0.1  # The least damping, as a fraction of the largest curvature.


class Direction(NamedTuple):
    p: Vector
    hp: Vector
    curvature: Scalar  # p·Hp
    rp: Scalar  # r·p, for the residual r = b − Hu.

    @property
    def length(self) -> Scalar:
        """The step α = r·p / p·Hp."""
        return self.rp / self.curvature

    def residual_after(self, residual: Vector) -> Vector:
        """r − αHp"""
        return vectors.along(residual, -self.length, self.hp)

    def conjugate(self, z: Vector) -> tuple[Vector, Scalar]:
        """The next direction z + βp for the preconditioned residual z, and β = −z·Hp / p·Hp."""
        beta = -vectors.dots(z, [self.hp], self.rp.dtype, hot=False)[0] / self.curvature
        return vectors.along(z, beta, self.p), beta


class Solution(NamedTuple):
    u: Vector
    residual_ratio: Scalar  # r·Mr / b·Mb, for the preconditioner M.
    softest: Vector  # The direction of least curvature that was met.


class _Run(NamedTuple):
    """What starts again when the damping changes."""

    u: Vector
    residual: Vector
    p: Vector
    pp: Scalar  # p·M⁻¹p
    dual: Vector | None  # M⁻¹p, if there may be damping.
    damping: Scalar


class _State(NamedTuple):
    run: _Run
    mean: Vector  # Of the iterates, each weighted by 1 / r·Mr.
    size: Scalar  # r·Mr for that mean.
    softest: Vector
    least: Scalar  # The least curvature p·Hp / p·M⁻¹p so far,
    largest: Scalar  # and the largest in size.
    left: Scalar  # The products that may still be made.


def solve(
    product: Map,
    precondition: Map,
    b: Vector,
    tolerance: float,
    most: Scalar,
    epsilon: float,
    damped: Scalar | None = None,
) -> Solution:
    """Iterate until r·Mr ≤ tolerance · b·Mb, for `most` products, or until the curvature is 0.

    The answer is a weighted mean of the iterates, which is the iterate of MINRES (Zhou and Walker's
    residual smoothing). So it stays moderate where those of CG leap, as near an eigenvalue of 0.

    If `damped` is true, a direction without positive curvature makes CG start again with H + λM⁻¹,
    for a λ that outweighs it. If it is false, CG does so only before its first step.
    """
    z, zeros = precondition(b), vectors.zeros_like(b)
    first = vectors.dot(b, z)
    zero = jnp.zeros_like(first)
    fresh = _Run(zeros, b, z, first, None if damped is None else b, zero)

    def step(last: _State) -> _State:
        run, hp = last.run, product(last.run.p)
        if run.dual is not None:
            hp = vectors.along(hp, run.damping, run.dual)
        php, rp = vectors.dots(run.p, [hp, run.residual], zero.dtype, hot=False)
        along = Direction(run.p, hp, php, rp)
        u, residual = vectors.along(run.u, along.length, run.p), along.residual_after(run.residual)
        z = precondition(residual)
        (p, beta), rz = along.conjugate(z), vectors.dot(residual, z)
        dual = run.dual and vectors.along(residual, beta, run.dual)
        onwards = _Run(u, residual, p, rz + beta**2 * run.pp, dual, run.damping)

        curvature = php / run.pp
        softer = curvature < last.least
        softest, least = select(softer, (run.p, curvature), (last.softest, last.least))
        largest = jnp.maximum(last.largest, abs(curvature))
        going = usable = (abs(curvature) > epsilon * largest) & (rz >= 0) & (rz < jnp.inf)
        if damped is not None:
            usable &= (curvature > 0) | ~damped
            going = usable | (damped | (last.size == first)) & jnp.isfinite(curvature)
            damping = 2 * abs(run.damping - curvature) + select(largest > 0, _DAMPING * largest, 1)
            run = fresh._replace(damping=damping)
        weight = last.size / (last.size + rz)
        smoothed = vectors.along(last.mean, weight, vectors.subtract(u, last.mean)), weight * rz
        run, (mean, size) = select(usable, (onwards, smoothed), (run, (last.mean, last.size)))
        return _State(run, mean, size, softest, least, largest, select(going, last.left - 1, 0))

    start = _State(fresh, zeros, first, z, zero + jnp.inf, zero, most)
    end = lax.while_loop(lambda now: (now.left > 0) & (now.size > tolerance * first), step, start)
    return Solution(end.mean, select(first == 0, 0, end.size / first), end.softest)


def most_products(x: Vector) -> Any:
    """Exact arithmetic would need n."""
    return np.int32(min(20 * vectors.size(x) + 100, 2**31 - 1))

"""The self-scaled Broyden family of Al-Baali, with the whole inverse Hessian:

    H ← (H − Hy Hyᵀ/(y·Hy) + φ (y·Hy) v vᵀ)/τ + s sᵀ/(y·s),   v = s/(y·s) − Hy/(y·Hy)

The choices of τ and φ are those of Urbán, Stefanou and Pons, J. Comput. Phys. 523 (2025).
They depend on b = s·H⁻¹s / y·s and h = y·Hy / y·s.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import checks
from jaxcg.backend import control, matrices, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.secants import usable
from jaxcg.linesearch.conditions import LineSearch

_MOST_BYTES = 2**30

Choice = Callable[[Scalar, Scalar, int], tuple[Scalar, Scalar]]  # τ and φ, from b, h and n.


def bfgs(b: Scalar, h: Scalar, n: int) -> tuple[Scalar, Scalar]:
    return jnp.ones_like(b), jnp.ones_like(b)


def self_scaled_bfgs(b: Scalar, h: Scalar, n: int) -> tuple[Scalar, Scalar]:
    return jnp.minimum(1, 1 / b), jnp.ones_like(b)


def self_scaled_broyden(b: Scalar, h: Scalar, n: int) -> tuple[Scalar, Scalar]:
    a = b * h - 1
    # This is h(1 − √(a/(1 + a))), which would cancel for a large a.
    rho_minus = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
    theta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
    sigma = jnp.maximum(1 + theta * a, rho_minus)  # The maximum only guards against rounding.
    r, rho = sigma ** (1 / (1 - max(n, 2))), jnp.minimum(1, 1 / b)
    tau = select(theta <= 0, jnp.minimum(rho * r, sigma), rho * jnp.minimum(r, 1 / theta))
    # At a = 0, Hy is parallel to s and v vanishes, so every θ gives the same update.
    apart = (a > 16 * float(jnp.finfo(a.dtype).eps)) & (n > 1)
    return select(apart, (tau, (1 - theta) / sigma), self_scaled_bfgs(b, h, n))


class Update(NamedTuple):
    """H ← factor · H + Σ signᵢ rowᵢ rowᵢᵀ, which rounding leaves exactly symmetric."""

    factor: Scalar
    rows: jax.Array
    signs: jax.Array

    def of_matrix(self, matrix: jax.Array) -> jax.Array:
        total = self.factor * matrix
        for sign, row in zip(self.signs, self.rows, strict=True):
            total += (sign * row)[:, None] * row[None, :]
        return total

    def of_product(self, product: jax.Array, vector: jax.Array) -> jax.Array:
        weights = self.signs * matrices.apply(self.rows, vector)
        return self.factor * product + matrices.apply(self.rows.T, weights)


class Memory(NamedTuple):
    """H, with its last update deferred so that one pass over the matrix applies it and forms Hg."""

    matrix: jax.Array
    waiting: Update
    weight: Scalar  # The weight of the caller's preconditioner P in H = matrix + weight · P.
    product: jax.Array  # Hg, for the last gradient.
    age: Scalar  # Updates since the last restart.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Broyden(Method):
    linesearch: LineSearch
    choice: Choice = dataclasses.field(metadata={"static": True})
    # The first update is made to P times this multiple of s·y / y·Py.
    first_scale: float = dataclasses.field(default=1.0, metadata={"static": True})
    learns_scaling: bool = dataclasses.field(default=False, metadata={"static": True})
    preconditioned: bool = dataclasses.field(default=False, metadata={"static": True})
    quasi_newton = True
    dense = True

    def fit(self, x: Vector, preconditioned: bool, work: float | None = 0) -> Method:
        size, advice = f"{vectors.size(x):,} unknowns", "Use method='auto' or 'L-BFGS'."
        checks.require_room("A dense matrix", matrices.bytes_for(x), size, advice, _MOST_BYTES)
        return dataclasses.replace(self, preconditioned=preconditioned)

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        n, zero = vectors.size(gradient), jnp.zeros((), dtype)
        waiting = Update(zero, jnp.zeros((3, n), dtype), jnp.zeros(3, dtype))
        return Memory(jnp.zeros((n, n), dtype), waiting, zero, jnp.zeros(n, dtype), jnp.int32(0))

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        def flat(vector: Vector) -> jax.Array:
            return vectors.flatten(vector, memory.matrix.dtype)

        g, s, sy = flat(move.gradient), move.step * flat(move.direction), move.sy
        y, py = g - flat(move.old_gradient), flat(move.change())
        pg = move.scale * flat(move.preconditioned)

        fresh = memory.age == 0
        weight = select(fresh, self.first_scale * sy / move.yy, memory.weight)
        start = jnp.full_like(g, 0 if self.preconditioned else weight * move.scale)
        start *= 1 if move.diagonal is None else flat(move.diagonal)
        matrix = select(fresh, jnp.diag(start), memory.waiting.of_matrix(memory.matrix))

        def times(vector: jax.Array, preconditioned: jax.Array) -> jax.Array:
            product = matrices.times(matrix, vector)
            return product + weight * preconditioned if self.preconditioned else product

        hg = times(g, pg)
        hy = select(fresh, weight * py, hg - memory.product)
        if move.new_active_set is not None:
            hy = control.either(move.new_active_set, lambda: times(y, py), lambda: hy)
        yhy = jnp.sum(y * hy)

        b = -move.old_slope / (move.slope - move.old_slope) * move.step / select(fresh, weight, 1)
        tau, phi = self.choice(b, yhy / sy, len(g))
        if move.new_active_set is not None:  # The step did not go along −Hg, so b is not known.
            tau, phi = select(move.new_active_set, (1, 1), (tau, phi))
        learn = ~move.restart & usable(sy, yhy) & (tau > 0) & jnp.isfinite(phi / tau)
        none = Update(jnp.ones_like(tau), *vectors.zeros_like(list(memory.waiting[1:])))
        waiting = control.pinned(select(learn, _update(s, hy, sy, yhy, tau, phi), none))

        hg = waiting.of_product(hg, g)
        slope, age = -jnp.sum(hg * g), memory.age + learn.astype("int32")
        keep = (age > 0) & ~move.forget & (slope < 0) & jnp.isfinite(slope)
        # As τ ≤ 1 lets H grow, the unit step is often too long.
        kept = hg, slope, move.first_trial(slope, boldness=1), age
        hg, slope, step, age = select(keep, kept, (pg, -move.gg, 0, 0))
        heading = Heading(vectors.unflatten(-hg, move.gradient), slope, step)
        return heading, Memory(matrix, waiting, weight * waiting.factor, hg, age)

    def after_check(self, memory: Memory, pairs: Any, stale: Scalar) -> Memory:
        return memory._replace(age=select(stale, 0, memory.age))

    def times(self, memory: Memory, vector: Vector, preconditioned: Vector) -> Vector:
        v, pv = (vectors.flatten(each, memory.matrix.dtype) for each in (vector, preconditioned))
        product = memory.waiting.of_product(matrices.times(memory.matrix, v), v)
        product += memory.weight * pv if self.preconditioned else 0
        return vectors.unflatten(select(memory.age > 0, product, pv), vector)

    def inverse(self, memory: Memory, metric: jax.Array) -> jax.Array:
        return select(memory.age > 0, memory.waiting.of_matrix(memory.matrix), jnp.diag(metric))


def _update(
    s: jax.Array, hy: jax.Array, sy: Scalar, yhy: Scalar, tau: Scalar, phi: Scalar
) -> Update:
    v, one = s / sy - hy / yhy, jnp.ones_like(phi)
    rows = hy / jnp.sqrt(yhy * tau), jnp.sqrt(abs(phi) * yhy / tau) * v, s / jnp.sqrt(sy)
    return Update(1 / tau, jnp.stack(rows), jnp.stack([-one, jnp.sign(phi), one]))

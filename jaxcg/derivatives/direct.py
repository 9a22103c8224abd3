"""The Hessian as a dense matrix, scaled to a unit diagonal: its regularity, inverse and solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import matrices, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import accuracy
from jaxcg.derivatives.accuracy import Verdict
from jaxcg.derivatives.local import Local, Map

# Up to this size, the 2n products for the matrix cost no more than matrix-free scaling and CG.
_FEW_UNKNOWNS = 64
_COLUMNS_AT_A_TIME = 16


class _Diagonalized(NamedTuple):
    lengths: jax.Array  # The diagonal of L, which is about 1/√|Hᵢᵢ|.
    matrix: jax.Array  # LHL. Only this has derivatives.
    values: jax.Array  # The curvature along each column of the basis.
    basis: jax.Array  # Conjugate unit vectors.
    error: jax.Array  # The error of each of `values`.
    finite: Scalar

    @property
    def seen(self) -> jax.Array:
        return abs(self.values) > accuracy.MARGIN * self.error


def is_small(x: Vector) -> bool:
    return isinstance(vectors.size(x), int) and vectors.size(x) <= _FEW_UNKNOWNS


def inverse(near: Local) -> tuple[jax.Array, Verdict]:
    """The inverse Hessian and its verdict. The matrix is valid only if that is `regular`."""
    g, h = _measured(near, near.x)
    parts = _diagonalized(near, h, jnp.diagonal(h), _by_eigenvectors)
    _, verdict = _judged(g, parts, _drift(near, g, h, parts))
    identity = jnp.eye(len(g), dtype=h.dtype)
    root = jnp.linalg.cholesky(select(verdict.regular, parts.matrix, identity))
    found = jax.scipy.linalg.cho_solve((root, True), identity + 0 * root)
    return _scaled(parts.lengths, (found + found.T) / 2), verdict


def solve(near: Local, target: Vector, unique: bool) -> tuple[Vector, Scalar]:
    """H⁻¹ · target, and whether it can be trusted. Unless `unique`, H may be singular."""
    g, h = _measured(near, near.x)
    sizes = jnp.diagonal(h)
    parts = _diagonalized(near, h, sizes, _by_elimination)
    drift = _drift(near, g, h, parts)
    if not (unique or near.by_differences):
        # A diagonal entry that may be 0 at the true minimum must not pass for a good pivot.
        change = abs(jnp.diagonal(drift))
        sizes = select(change < accuracy.DRIFT * abs(sizes), sizes, accuracy.MARGIN**2 * change)
        parts = _diagonalized(near, h, sizes, _by_elimination)
    lengths, _, values, basis, error, _ = parts
    steady, verdict = _judged(g, parts, drift)

    given = vectors.flatten(target, lengths.dtype)
    size = jnp.max(abs(lengths * given))
    b = matrices.times(basis.T, lengths * given / select(size > 0, size, 1))
    u = select(parts.seen, b / values, 0)
    whole = matrices.times(basis, u)
    found = vectors.unflatten(lengths * (size * whole), target)
    if unique:
        return found, verdict.regular

    # A direction that may have no curvature at the true minimum must not matter. Either b has no
    # part in it, or that part only cancels another direction's, and the drift leaves no residual.
    residual = matrices.times(basis.T, matrices.times(_scaled(lengths, drift), whole))
    r = select(steady, 0, select(parts.seen, jnp.fmin(abs(b), abs(residual)), b))
    in_range = (
        accuracy.residual_is_small(jnp.sum(r**2), jnp.sum(b**2), near.epsilon)
        & accuracy.error_is_small(jnp.sum(r**2 / jnp.maximum(abs(values), error)), jnp.sum(b * u))
        & ((sizes != 0) | (given == 0)).all()
    )
    idle = (given == 0).all()
    return select(idle, target, found), idle | in_range & verdict.finite & ~verdict.indefinite


def _diagonalized(
    near: Local, h: jax.Array, sizes: jax.Array, diagonalize: Callable[[jax.Array, float], Any]
) -> _Diagonalized:
    lengths = lax.stop_gradient(lax.rsqrt(select(sizes != 0, abs(sizes), 1)))
    matrix = _scaled(lengths, h)
    finite = jnp.isfinite(matrix).all()
    fixed = lax.stop_gradient(select(finite, matrix, jnp.eye(len(h), dtype=h.dtype)))
    values, basis, error = diagonalize(fixed, near.epsilon)
    if near.by_differences:  # A small curvature may be a difference of errors, so measure it alone.
        rows = basis.T * lengths
        again = _columns(near.by_differences(), near.x, lambda i: rows[i], h.dtype)
        error += jnp.fmin(abs(jnp.sum(rows * again, axis=1) - values), abs(values))
    return _Diagonalized(lengths, matrix, values, basis, error, finite)


def _drift(near: Local, g: jax.Array, h: jax.Array, parts: _Diagonalized) -> jax.Array:
    """The change in H over a Newton step.

    A Hessian that is singular at the minimum has only a small eigenvalue nearby, which this changes
    by much of itself.
    """
    lengths, _, values, basis, *_ = parts
    along = select(parts.seen, matrices.times(basis.T, lengths * g) / values, 0)
    step, x = lengths * matrices.times(basis, along), vectors.flatten(near.x, h.dtype)
    step, x = lax.stop_gradient((step, x))
    far = accuracy.stretch([x], [step], [lengths], near.epsilon)
    _, there = _measured(near, vectors.unflatten(x - far * step, near.x))
    return lax.stop_gradient(there - h) / far


def _judged(g: jax.Array, parts: _Diagonalized, drift: jax.Array) -> tuple[jax.Array, Verdict]:
    """Which curvatures are known to be nonzero at the true minimum too, and the verdict."""
    lengths, matrix, values, basis, _, finite = parts
    changes = jnp.sum(basis * matrices.times(_scaled(lengths, drift), basis), axis=0)
    steady = parts.seen & (abs(changes) < accuracy.DRIFT * abs(values))
    empty = (jnp.diagonal(matrix) == 0) & (jnp.diagonal(drift) == 0)
    saddle = (steady & (values < 0)).any() | (empty & (matrix != 0).any(axis=0)).any()
    finite &= jnp.isfinite(g).all()
    return steady, Verdict(finite, finite & ~saddle & ~steady.all(), finite & saddle)


def _by_eigenvectors(matrix: jax.Array, epsilon: float) -> tuple[jax.Array, jax.Array, Scalar]:
    values, basis = jnp.linalg.eigh(matrix)
    return values, basis, epsilon * jnp.max(abs(values)) + jnp.max(abs(matrix - matrix.T))


def _by_elimination(matrix: jax.Array, epsilon: float) -> tuple[jax.Array, jax.Array, Scalar]:
    """LDLᵀ with diagonal pivoting, which reveals the rank of a semidefinite matrix.

    It calls no library, so it suits a large batch, and one export serves every platform.
    """
    error = epsilon * jnp.max(abs(matrix).sum(axis=0)) + jnp.max(abs(matrix - matrix.T))
    places = jnp.arange(len(matrix), dtype="int32")

    def eliminate(_: Scalar, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rest, rows, left = carry
        here = places == lax.argmax(select(left, abs(jnp.diagonal(rest)), -1), 0, "int32")
        column, row = (jnp.where(here[:, None], each, 0).sum(axis=0) for each in (rest, rows))
        pivot, left = select(here, column, 0).sum(), left & ~here
        usable = abs(pivot) > error * jnp.sum(row**2)
        factors = select(left & usable, column / pivot, 0)[:, None]
        return rest - factors * column[None, :], rows - factors * row[None, :], left

    start = (matrix + matrix.T) / 2, jnp.eye(len(matrix), dtype=matrix.dtype), places >= 0
    rest, rows, _ = lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, start)
    squares = jnp.sum(rows**2, axis=1)
    return jnp.diagonal(rest) / squares, (rows * lax.rsqrt(squares)[:, None]).T, error


def _scaled(lengths: jax.Array, matrix: jax.Array) -> jax.Array:
    return lengths[:, None] * matrix * lengths[None, :]


def _measured(near: Local, x: Vector) -> tuple[jax.Array, jax.Array]:
    """The gradient and the Hessian."""
    dtype, (g, product) = vectors.real_dtype(*(leaf.dtype for leaf in x)), near.linearized(x)
    places = jnp.arange(vectors.size(x), dtype="int32")
    h = _columns(product, x, lambda place: (places == place).astype(dtype), dtype)
    return vectors.flatten(g, dtype), (h + h.T) / 2 if near.by_differences else h


def _columns(
    product: Map, x: Vector, vector: Callable[[Scalar], jax.Array], dtype: Any
) -> jax.Array:
    """A row for the product with each of n vectors."""
    places = jnp.arange(vectors.size(x), dtype="int32")

    def column(place: Scalar) -> jax.Array:
        return vectors.flatten(product(vectors.unflatten(vector(place), x)), dtype)

    if is_small(x):  # One at a time needs no more memory than a gradient, and suits a callback.
        return lax.map(column, places)
    # Pad to whole groups of columns, so that the product compiles once.
    padded = jnp.resize(places, (-(-len(places) // _COLUMNS_AT_A_TIME), _COLUMNS_AT_A_TIME))
    return lax.map(jax.vmap(column), padded).reshape(-1, len(places))[: len(places)]

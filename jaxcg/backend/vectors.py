"""Arithmetic on vectors of unknowns, held as lists of arrays."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import sharding, target
from jaxcg.backend.scalars import Scalar

Vector = list[jax.Array]
Terms = Callable[..., Sequence[jax.Array]]

_FOLDS = 8  # See `_reduce_leaf`. With 16 rows of four vectors, the loop is not vectorized.
_FOLD_FROM = 1024
_SHORT_ROWS = range(8, 65)  # A vector that is beyond the cache must be read in order.
_LONG = 2**16


def size(vector: Vector) -> int:
    """The number of real unknowns."""
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in vector)


def is_long(vector: Vector) -> bool:
    """Whether the memory for one more such vector matters more than compile time."""
    return isinstance(size(vector), int) and size(vector) >= _LONG


def wide_dtype(dtype: Any) -> Any:
    """The dtype in which to compute with such a leaf: half precision becomes float32."""
    return dtype if jnp.finfo(dtype).bits >= 32 else jnp.dtype("float32")


def real_dtype(*dtypes: Any) -> Any:
    """The narrowest real dtype, float32 at least, that holds all of these."""
    return jnp.dtype(f"float{max(32, *(jnp.finfo(dtype).bits for dtype in dtypes))}")


def widen(vector: Vector) -> Vector:
    return [leaf.astype(wide_dtype(leaf.dtype)) for leaf in vector]


def to_real(vector: Vector) -> Vector:
    """Each complex leaf as a real one, with a leading axis for its two parts."""
    return [jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(v) else v for v in vector]


def from_real(parts: Vector, like: Vector) -> Vector:
    pairs = zip(parts, like, strict=True)
    return [lax.complex(part[0], part[1]) if jnp.iscomplexobj(x) else part for part, x in pairs]


def flatten(vector: Vector, dtype: Any) -> jax.Array:
    """A short vector as one real array, whole on every device."""
    leaves = [sharding.placed(leaf, sharding.whole(leaf)) for leaf in to_real(vector)]
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])


def unflatten(flat: jax.Array, like: Vector) -> Vector:
    real = to_real(like)
    parts = jnp.split(flat, list(itertools.accumulate(leaf.size for leaf in real[:-1])))
    leaves = [
        sharding.placed(part.reshape(x.shape).astype(x.dtype), sharding.explicit(x))
        for part, x in zip(parts, real, strict=True)
    ]
    return from_real(leaves, like)


def zeros_like(vector: Vector) -> Vector:
    return [jnp.zeros_like(leaf) for leaf in vector]


def times(scalar: Scalar, leaf: jax.Array) -> jax.Array:
    """A multiple of one leaf, in the leaf's dtype."""
    return scalar.astype(jnp.finfo(leaf.dtype).dtype).astype(leaf.dtype) * leaf


def add(a: Vector, b: Vector) -> Vector:
    return list(map(operator.add, a, b))


def subtract(a: Vector, b: Vector) -> Vector:
    return list(map(operator.sub, a, b))


def along(x: Vector, step: Scalar, direction: Vector) -> Vector:
    """x + step · direction, in the dtypes of x."""
    return [
        (a.astype(d.dtype) + times(step, d)).astype(a.dtype)
        for a, d in zip(x, direction, strict=True)
    ]


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """The terms of the real inner product of two leaves."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def reduce(
    terms: Terms, *vectors: Vector, dtype: Any, maxima: int = 0, hot: bool = True
) -> list[Scalar]:
    """Several reductions in one pass over the vectors.

    `terms` maps one leaf of each vector to a few real arrays. The last `maxima` of those
    are reduced to their maximum (or 0), and the others to their sum. There is no matrix
    unit in this, so accelerators keep full precision. Work that is not `hot` is rare, and
    is written to compile fast.
    """
    by_leaf = [_reduce_leaf(terms, leaves, maxima, hot) for leaves in zip(*vectors, strict=True)]
    columns = zip(_operations(len(by_leaf[0]), maxima), zip(*by_leaf, strict=True), strict=True)
    return [
        functools.reduce(operation, (part.astype(dtype) for part in column))
        for operation, column in columns
    ]


sums = functools.partial(reduce, hot=False)


def dots(vector: Vector, others: Sequence[Vector], dtype: Any, hot: bool = True) -> list[Scalar]:
    """The inner products of one vector with several others."""

    def terms(a: jax.Array, *rest: jax.Array) -> list[jax.Array]:
        return [product(a, b) for b in rest]

    return reduce(terms, vector, *others, dtype=dtype, hot=hot)


def dot(a: Vector, b: Vector) -> Scalar:
    """One inner product, written to compile fast."""
    return dots(a, [b], real_dtype(*(leaf.dtype for leaf in a)), hot=False)[0]


def largest(vector: Vector, dtype: Any) -> Scalar:
    """The maximum norm."""
    return reduce(lambda leaf: [abs(leaf)], vector, dtype=dtype, maxima=1)[0]


def normalized(vector: Vector) -> tuple[Scalar, Vector]:
    """The maximum norm, and the vector divided by it."""
    dtype = real_dtype(*(leaf.dtype for leaf in vector))
    (size,) = sums(lambda leaf: [abs(leaf)], vector, dtype=dtype, maxima=1)
    return size, [times(1 / jnp.where(size > 0, size, 1), leaf) for leaf in vector]


def maximum_is_free() -> bool:
    """Whether a maximum can share a pass with sums. Across devices it needs its own all-reduce."""
    return target.current().alone


def _operations(count: int, maxima: int) -> list[Any]:
    return [lax.add] * (count - maxima) + [lax.max] * maxima


def _reduce_leaf(terms: Terms, leaves: Sequence[jax.Array], maxima: int, hot: bool) -> list[Scalar]:
    def one_by_one(arrays: Sequence[jax.Array]) -> list[Scalar]:
        sums = len(arrays) - maxima
        return [jnp.sum(a) for a in arrays[:sums]] + [jnp.max(a, initial=0) for a in arrays[sums:]]

    def combine(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> tuple:
        return tuple(map(operator.call, _operations(len(a), maxima), a, b))

    def jointly(arrays: Sequence[jax.Array], axes: Sequence[int]) -> Vector:
        zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
        return list(lax.reduce(tuple(arrays), zeros, combine, tuple(axes)))

    def plain(*leaves: jax.Array) -> list[Scalar]:
        return one_by_one(terms(*leaves))

    def folded(*leaves: jax.Array) -> list[Scalar]:
        length = leaves[0].size
        width = length // _FOLDS
        if length >= _LONG:
            width = min(_SHORT_ROWS, key=lambda short: length % (_FOLDS * short))
        even = length - length % (_FOLDS * width)
        flat = [leaf.ravel() for leaf in leaves]
        blocks = [leaf[:even].reshape(-1, _FOLDS, width) for leaf in flat]
        totals = one_by_one(jointly(terms(*blocks), [1]))
        if even == length:
            return totals
        return list(combine(totals, plain(*(leaf[even:] for leaf in flat))))

    # A joint reduction would gather shards, and rows would cut across them.
    kind, alone, _ = target.current()
    if alone and not hot and kind != "tpu":  # One kernel to compile.
        return jointly(terms(*leaves), range(leaves[0].ndim))
    if not (alone and hot):
        return plain(*leaves)
    if kind == "gpu":  # A GPU reduces in two stages, with a second launch for each reduction.
        return jointly(terms(*leaves), range(leaves[0].ndim))
    # XLA's CPU backend makes a pass for each reduction, often storing its terms first, and
    # does not vectorize a joint one. It does vectorize a joint reduction over a few rows.
    if kind == "cpu" and leaves[0].size >= _FOLD_FROM:
        return lax.platform_dependent(*leaves, cpu=folded, default=plain)
    return plain(*leaves)

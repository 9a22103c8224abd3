"""Ways to differentiate a gradient again, which custom reverse-mode rules do not always allow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.problem import work

# Given a function and a point: its value there, and its derivative as a function of a step.
Linearize = Callable[[Callable[[Any], Any], Any], tuple[Any, Callable[[Any], Any]]]

_LEAST_SIZE = 1e-2  # The finite-difference step treats a smaller array as if it had this size.
_DISAGREEMENT = 1e-2  # A result is inaccurate if two step lengths disagree by this fraction.
_AGREEMENT = 1e-3  # The steps shrink until they agree this well, or until noise takes over.
_SHRINK = 4
_MULTIPLES = 1, -1, 2, -2


class _Search(NamedTuple):
    found: Any
    error: Scalar
    share: Scalar  # The next steps, as a fraction of the sizes.


def without_reverse_mode(jaxpr: Any, strict: bool) -> Linearize:
    """Forward mode if this gradient has it, and else differences."""
    if work.has_forward_mode(jaxpr):
        return jax.linearize
    return functools.partial(_by_differences, strict)


def by_symmetry(gradient: Callable[[Any], Any], x: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A Hessian is its own transpose, so reverse mode gives its products too."""
    value, pull_back = jax.vjp(gradient, x)
    return value, lambda step: pull_back(step)[0]


def _by_differences(
    strict: bool, function: Callable[[Any], Any], point: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """Central differences of fourth order, using the more accurate of two step lengths.

    One step is small relative to each entry, which suits badly scaled unknowns. The other is small
    relative to the largest entry of each array, which suits entries near 0. Both start at ε^¼ of
    that size, and shrink at most to ε^⅔. If `strict`, an inaccurate result is NaN.
    """
    leaves = jax.tree.leaves(point)
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in leaves))
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
    value = function(point)
    whole = [jnp.maximum(_largest(x), _LEAST_SIZE) for x in leaves]
    own = [jnp.where(x != 0, abs(x), size) for x, size in zip(leaves, whole, strict=True)]
    is_gradient = [leaf.shape for leaf in jax.tree.leaves(value)] == [x.shape for x in leaves]

    def norm(tree: Any, sizes: list[jax.Array]) -> jax.Array:
        parts = jax.tree.leaves(tree)
        return _largest(list(map(jnp.multiply, map(abs, parts), sizes)) if is_gradient else parts)

    def estimate(seen: Any, length: jax.Array, sizes: list[jax.Array]) -> tuple[Any, Any, Any]:
        """The derivative, its size, and its error."""
        near = jax.tree.map(lambda f: (f[0] - f[1]) / (2 * length).astype(f.dtype), seen)
        far = jax.tree.map(lambda f: (f[2] - f[3]) / (4 * length).astype(f.dtype), seen)
        # Where the derivative vanishes, the error is measured against the second difference
        # instead.
        bend = jax.tree.map(lambda f: (f[2] + f[3] - f[0] - f[1]) / length.astype(f.dtype), seen)
        size = jnp.maximum(norm(near, sizes), norm(bend, sizes))
        error = norm(jax.tree.map(jnp.subtract, near, far), sizes) / size
        found = jax.tree.map(lambda a, b: a + (a - b) / 3, near, far)
        return found, size, jnp.where(jnp.isnan(error), jnp.inf, error)

    def attempt(step: Any, share: Scalar) -> tuple[Any, Scalar, Scalar]:
        """The derivative, its error, and whether the function has not changed at all."""

        def length_for(sizes: list[jax.Array]) -> jax.Array:
            reach = _largest(list(map(jnp.divide, map(abs, jax.tree.leaves(step)), sizes)))
            return share / jnp.where(reach > 0, reach, 1).astype(dtype)

        def at(length: jax.Array) -> Any:
            return function(jax.tree.map(lambda x, v: x + length.astype(x.dtype) * v, point, step))

        short, long, multiples = length_for(own), length_for(whole), jnp.array(_MULTIPLES, dtype)
        seen = lax.map(at, jnp.concatenate([short * multiples, long * multiples]))
        first, size, error = estimate(jax.tree.map(lambda f: f[:4], seen), short, own)
        second, other_size, other_error = estimate(jax.tree.map(lambda f: f[4:], seen), long, whole)
        # Either estimate can look accurate and miss a term: the short step by rounding, and the
        # long step where the function saturates.
        gap = norm(jax.tree.map(jnp.subtract, first, second), own)
        conflict = (jnp.maximum(error, other_error) <= _DISAGREEMENT) & (
            gap > 4 * _DISAGREEMENT * size
        )
        least = select(conflict, jnp.ones_like(error), jnp.minimum(error, other_error))
        return select(error < other_error, first, second), least, (size == 0) & (other_size == 0)

    def derivative(step: Any) -> Any:
        def shorter(last: _Search) -> _Search:
            found, error, constant = attempt(step, last.share)
            error = select(constant & (last.share == start.share), 0, error)
            better = error < last.error
            found, error = select(better, (found, error), (last.found, last.error))
            going = error > select(better, jnp.full_like(error, _AGREEMENT), _DISAGREEMENT)
            return _Search(found, error, select(going, last.share / _SHRINK, 0))

        one = jnp.ones((), dtype)
        start = _Search(jax.tree.map(jnp.zeros_like, value), jnp.inf * one, epsilon**0.25 * one)
        end = lax.while_loop(lambda now: now.share > epsilon ** (2 / 3), shorter, start)
        sound = end.error <= _DISAGREEMENT if strict else end.error < jnp.inf
        return jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), end.found)

    return value, derivative


def _largest(tree: Any) -> jax.Array:
    sizes = [jnp.max(abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    dtype = vectors.real_dtype(*(size.dtype for size in sizes))
    return functools.reduce(jnp.maximum, (size.astype(dtype) for size in sizes))

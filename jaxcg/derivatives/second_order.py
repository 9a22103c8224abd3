"""How a gradient can be differentiated once more. Rules for reverse mode do not always allow it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.problem import work

# Given a function and a point: its value there, and its derivative as a function of a step.
Linearize = Callable[[Callable[[Any], Any], Any], tuple[Any, Callable[[Any], Any]]]

_LEAST_SIZE = 1e-2  # An array that is smaller is moved as if it were this large.
_DISAGREEMENT = 1e-2  # Between two step lengths, beyond which differences give NaN.


def without_reverse_mode(jaxpr: Any) -> Linearize:
    """Forward mode if this gradient has it, and else differences."""
    return jax.linearize if work.has_forward_mode(jaxpr) else by_differences


def by_symmetry(gradient: Callable[[Any], Any], x: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A Hessian is its own transpose, so reverse mode gives its products too."""
    value, pull_back = jax.vjp(gradient, x)
    return value, lambda step: pull_back(step)[0]


def by_differences(function: Callable[[Any], Any], point: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Central differences of fourth order."""
    leaves = jax.tree.leaves(point)
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in leaves))
    share = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves) ** (1 / 4)

    def derivative(step: Any) -> Any:
        pairs = zip(jax.tree.leaves(step), leaves, strict=True)
        reach = _largest([_largest(v) / jnp.maximum(_largest(x), _LEAST_SIZE) for v, x in pairs])
        length = share / jnp.where(reach > 0, reach, 1).astype(dtype)

        def at(multiple: jax.Array) -> Any:
            return function(
                jax.tree.map(lambda x, v: x + (multiple * length).astype(x.dtype) * v, point, step)
            )

        seen = lax.map(at, jnp.array([1, -1, 2, -2], length.dtype))
        near = jax.tree.map(lambda f: (f[0] - f[1]) / (2 * length).astype(f.dtype), seen)
        far = jax.tree.map(lambda f: (f[2] - f[3]) / (4 * length).astype(f.dtype), seen)
        # Where the derivative vanishes, the two can agree only as well as the function is linear.
        bend = jax.tree.map(lambda f: (f[2] + f[3] - f[0] - f[1]) / length.astype(f.dtype), seen)
        gap = _largest(jax.tree.map(jnp.subtract, near, far))
        sound = gap <= _DISAGREEMENT * _largest((near, bend))
        return jax.tree.map(lambda a, b: jnp.where(sound, a + (a - b) / 3, jnp.nan), near, far)

    return function(point), derivative


def _largest(tree: Any) -> jax.Array:
    sizes = [jnp.max(abs(leaf), initial=0).astype("float32") for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, sizes)

"""Split a caller's pytrees into the arrays that are traced and the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree with some leaves taken out. `None` marks their places among the others."""

    structure: Any
    others: tuple[Any, ...]
    types: tuple[type, ...]  # Keeps 1, 1.0 and True apart in a cache.

    def fill(self, taken: list[Any]) -> Any:
        remaining = iter(taken)
        leaves = [next(remaining) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: Any, take: Callable[[Any], bool]) -> tuple[list[Any], Layout]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if take(leaf) else leaf for leaf in leaves)
    taken = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return taken, Layout(structure, others, tuple(map(type, others)))


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this as it is. NumPy arrays of strings or objects it cannot."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_unknown(leaf: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def unknowns(x: Any) -> list[Any]:
    """The floating and complex leaves, with Python's numbers given a definite dtype."""
    return [
        leaf if is_array(leaf) else np.asarray(leaf, jax.dtypes.canonicalize_dtype(type(leaf)))
        for leaf in jax.tree.leaves(x)
        if is_unknown(leaf)
    ]


def with_unknowns(template: Any, vector: Sequence[Any], keep_others: bool = True) -> Any:
    """`template` with its unknowns replaced. Its other leaves stay, or become `None`."""
    remaining = iter(vector)

    def replace(leaf: Any) -> Any:
        return next(remaining) if is_unknown(leaf) else leaf if keep_others else None

    return jax.tree.map(replace, template)

"""Split a caller's pytrees into the arrays that are traced and the rest."""

import collections
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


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


def with_optional_fields(
    *optional: str, static: tuple[str, ...] = ()
) -> Callable[[type[T]], type[T]]:
    """Register a dataclass. Where one of these is `None`, it leaves no key in a checkpoint."""

    def register(cls: Any) -> Any:
        def flatten(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
            every = (field.name for field in dataclasses.fields(cls) if field.name not in static)
            kept = {
                *vars(node).get("_kept", ()),
                *(n for n in optional if getattr(node, n) is not None),
            }
            names = tuple(name for name in every if name not in optional or name in kept)
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names]
            return leaves, (names, tuple((name, getattr(node, name)) for name in static))

        def unflatten(layout: Any, values: Any) -> Any:
            names, fixed = layout
            node = cls(**dict(zip(names, values, strict=True)), **dict(fixed))
            if any(getattr(node, name) is None for name in optional if name in names):
                vars(node)["_kept"] = (
                    names  # Orbax maps each leaf to `None`, and expects one shape.
                )
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this as it is. Strings, objects and records it cannot."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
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


def in_order_of(template: Any, tree: Any) -> Any:
    """The tree with its dicts in the order of the template's. JAX sorts the keys of each."""

    def node(old: Any, new: Any) -> Any:
        if not _is_unsorted(old):
            return new
        ordered = copy.copy(old)
        ordered.update({key: in_order_of(old[key], new[key]) for key in old})
        return ordered

    return jax.tree.map(
        node, template, tree, is_leaf=lambda old: _is_unsorted(old) or not has_unsorted(old)
    )


def has_unsorted(tree: Any) -> bool:
    return any(map(_is_unsorted, jax.tree.leaves(tree, _is_unsorted)))


def _is_unsorted(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict) and list(node) != sorted(node)

"""The solver's state as users store it: one flat dict of named arrays.

Checkpoints must open in every later release. The names come from the fields of the state, so
renaming, adding or reshaping one needs a new format and a migration.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_FORMAT = 1


def pack(tree: Any) -> dict[str, jax.Array]:
    return {"format": jnp.int32(_FORMAT), **_by_name(tree)}


def apart(state: T) -> T:
    """A new state in which no two leaves share a buffer, so that the caller may donate it."""
    return jax.tree.map(jnp.copy, state)


def unpack(stored: Mapping[str, Any], like: T, advice: str) -> T:
    """The stored arrays, in the structure and the dtypes of `like`."""
    wanted = _by_name(like)
    shapes = {name: jnp.shape(array) for name, array in stored.items() if name != "format"}
    if shapes != {name: leaf.shape for name, leaf in wanted.items()}:
        raise ValueError(f"This state was made for another method or other unknowns. {advice}")
    leaves = [jnp.asarray(stored[name]).astype(leaf.dtype) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _by_name(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="_"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }

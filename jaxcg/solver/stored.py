"""The solver's state as users store it: one flat dict of named arrays.

Checkpoints must open in every later release. The names come from the fields of the state, as
`layout.py` leaves them, so none of those may be renamed, added or reshaped.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_FORMAT = 2


def pack(tree: Any) -> dict[str, jax.Array]:
    return {"format": jnp.int32(_FORMAT), **_by_name(tree)}


def apart(state: T) -> T:
    """A new state in which no two leaves share a buffer, so that the caller may donate it."""
    return jax.tree.map(jnp.copy, state)


def require_readable(stored: Mapping[str, Any] | None) -> None:
    """Refuse a state from a later release. A traced number cannot be read, and passes."""
    number = (stored or {}).get("format", _FORMAT)
    if isinstance(number, jax.Array):
        if isinstance(number, jax.core.Tracer):
            return
        number = number.addressable_data(0)
    if isinstance(number, jax.ShapeDtypeStruct):
        return
    if unknown := set(np.ravel(number).tolist()) - set(range(1, _FORMAT + 1)):
        raise ValueError(
            f"This state has format {unknown.pop()}, but this jaxcg reads formats up to {_FORMAT}. "
            "Upgrade jaxcg, or start afresh from the parameters."
        )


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

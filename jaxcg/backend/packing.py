"""A loop that carries its scalars and other small arrays in one array.

A GPU launches a kernel or a copy for each array that a loop carries, however small.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import collectives, target
from jaxcg.backend.scalars import Scalar

T = TypeVar("T")

_SMALL = 64


def while_loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """As `lax.while_loop`, with the test made in the body."""
    leaves, structure = jax.tree.flatten((going(start), start))
    small = _SMALL if target.current().alone else 1  # Any other might be sharded.
    groups: dict[Any, list[int]] = {}
    for place, leaf in enumerate(leaves):
        if isinstance(leaf.size, int) and leaf.size <= small and (word := _word(leaf)):
            groups.setdefault(word, []).append(place)
    packed = {place for places in groups.values() for place in places}
    types = list(map(jax.typeof, leaves))

    def pack(carry: T) -> Any:
        leaves = jax.tree.leaves((going(carry), carry))
        words = {
            word: jnp.concatenate([_as_word(leaves[place], word).ravel() for place in places])
            for word, places in groups.items()
        }
        return words, {place: leaf for place, leaf in enumerate(leaves) if place not in packed}

    def unpack(carry: Any) -> tuple[Scalar, T]:
        words, leaves = carry[0], dict(carry[1])
        for word, places in groups.items():
            parts = lax.split(words[word], [types[place].size for place in places])
            for place, part in zip(places, parts, strict=True):
                leaves[place] = _from_word(part, types[place].dtype).reshape(types[place].shape)
        return jax.tree.unflatten(structure, [leaves[place] for place in range(len(types))])

    end = lax.while_loop(lambda c: unpack(c)[0], lambda c: pack(body(unpack(c)[1])), pack(start))
    return unpack(end)[1]


def _word(leaf: jax.Array) -> str | None:
    """The dtype of the array that holds such a leaf exactly, if any does."""
    if collectives.varying(leaf):
        return None
    words = {"bool": "int32", "int32": "int32", "float32": "int32", "float64": "float64"}
    return words.get(leaf.dtype.name)


def _as_word(leaf: jax.Array, word: str) -> jax.Array:
    return leaf.astype(word) if leaf.dtype == bool else lax.bitcast_convert_type(leaf, word)


def _from_word(entry: jax.Array, dtype: Any) -> jax.Array:
    return entry != 0 if dtype.kind == "b" else lax.bitcast_convert_type(entry, dtype)

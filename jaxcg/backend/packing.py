"""A pytree with its scalars and other small arrays gathered into one array.

A GPU launches a kernel or a copy for each array that a loop carries, however small. On the CPU,
each array that passes through a call costs a microsecond, and a kernel to compile.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import collectives, target
from jaxcg.backend.scalars import Scalar

T = TypeVar("T")

_SMALL = 64
_WORDS = {"bool": "int32", "int32": "int32", "float32": "int32", "float64": "float64"}


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The layout of a packed pytree. Equal ones are one object, so comparing them is free."""

    structure: Any
    # The shape and dtype of each leaf, and the name of the array that holds it if any does.
    leaves: tuple[tuple[tuple[int, ...], Any, str | None], ...]

    @functools.cached_property
    def groups(self) -> dict[str, list[int]]:
        words = [word for *_, word in self.leaves]
        return {
            word: [place for place, each in enumerate(words) if each == word]
            for word in sorted(set(filter(None, words)))
        }

    def __reduce__(self) -> Any:
        return _layout, (self.structure, self.leaves)


_layouts: "weakref.WeakValueDictionary[Any, Layout]" = weakref.WeakValueDictionary()


def _layout(*fields: Any) -> Layout:
    return _layouts.setdefault(fields, Layout(*fields))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    words: list[jax.Array]
    others: list[jax.Array]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> Any:
        kinds = self.layout.leaves
        parts: dict[int, jax.Array] = {}
        for words, places in zip(self.words, self.layout.groups.values(), strict=True):
            sizes = [math.prod(kinds[place][0]) for place in places]
            parts.update(zip(places, lax.split(words, sizes), strict=True))
        others = iter(self.others)
        leaves = [
            _from_word(parts[place], dtype).reshape(shape) if word else next(others)
            for place, (shape, dtype, word) in enumerate(kinds)
        ]
        return jax.tree.unflatten(self.layout.structure, leaves)


def packed(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    layout = _layout(structure, tuple((leaf.shape, leaf.dtype, _group(leaf)) for leaf in leaves))
    words = [
        _gathered(group, [leaves[place] for place in places])
        for group, places in layout.groups.items()
    ]
    others = [leaf for leaf, (*_, word) in zip(leaves, layout.leaves, strict=True) if not word]
    return Packed(words, others, layout)


def while_loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` with a packed carry, and the test in the body. It has no derivative."""

    def pack(carry: T) -> Packed:
        return packed((going(carry), carry))

    end = lax.while_loop(
        lambda now: now.unpacked()[0], lambda now: pack(body(now.unpacked()[1])), pack(start)
    )
    return end.unpacked()[1]


def loop_for_target() -> Callable:
    """The `while_loop` that suits the target."""
    return while_loop if target.current().kind == "gpu" else lax.while_loop


def _group(leaf: jax.Array) -> str | None:
    """The name of the array that holds such a leaf exactly, if any does."""
    kind, alone, _ = target.current()
    small = _SMALL if alone else 1  # On several devices, a larger array might be sharded.
    fits = isinstance(leaf.size, int) and 0 < leaf.size <= small
    if not fits or collectives.varying(leaf) or leaf.dtype.name not in _WORDS:
        return None
    return f"{leaf.dtype} arrays" if kind == "cpu" and leaf.size > 1 else _WORDS[leaf.dtype.name]


def _gathered(group: str, leaves: list[jax.Array]) -> jax.Array:
    parts = [_as_word(leaf, group) for leaf in leaves] if group in _WORDS else leaves
    if target.current().kind != "cpu" or group not in _WORDS:
        return jnp.concatenate([part.ravel() for part in parts])
    # XLA's CPU backend would make a kernel for each scalar of a concatenation.
    places = lax.iota("int32", len(parts))
    whole = lax.full_like(places, 0, group)
    for place, part in enumerate(parts):
        whole = lax.select(places == place, lax.broadcast(part.reshape(()), whole.shape), whole)
    return whole


def _as_word(leaf: jax.Array, word: str) -> jax.Array:
    return leaf.astype(word) if leaf.dtype == bool else lax.bitcast_convert_type(leaf, word)


def _from_word(entry: jax.Array, dtype: Any) -> jax.Array:
    return entry.astype(dtype) if dtype.kind == "b" else lax.bitcast_convert_type(entry, dtype)

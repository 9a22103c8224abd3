"""Join the small leaves of a vector, since each leaf costs a kernel in every pass."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import sharding, target
from jaxcg.backend.vectors import Vector

_LARGEST = 2**18  # To copy a larger leaf costs more than its own kernels do.


class Join(NamedTuple):
    """Both ways take vectors and stacks alike."""

    groups: list[list[int]]  # The leaves that become one. All of them share a dtype.
    shapes: list[tuple[int, ...]]

    @property
    def idle(self) -> bool:
        return len(self.groups) == len(self.shapes)

    def together(self, vector: Vector) -> Vector:
        def row(place: int) -> jax.Array:
            leaf, shape = vector[place], self.shapes[place]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        return [
            jnp.concatenate(list(map(row, group)), -1) if group[1:] else vector[group[0]]
            for group in self.groups
        ]

    def apart(self, vector: Vector) -> Vector:
        leaves = {}
        for group, whole in zip(self.groups, vector, strict=True):
            if not group[1:]:
                leaves[group[0]] = whole
                continue
            ends = itertools.accumulate(math.prod(self.shapes[place]) for place in group[:-1])
            for place, part in zip(group, jnp.split(whole, list(ends), -1), strict=True):
                leaves[place] = part.reshape((*whole.shape[:-1], *self.shapes[place]))
        return [leaves[place] for place in range(len(self.shapes))]


def plan(x: Vector, in_order: bool) -> Join:
    """`in_order` is for a method with a matrix, whose rows follow the real unknowns."""
    mesh = jax.sharding.get_abstract_mesh()
    types_tell = target.current().alone or mesh.are_all_axes_explicit
    groups: dict[object, list[int]] = {}
    for place, leaf in enumerate(x):
        small = isinstance(leaf.size, int) and leaf.size <= _LARGEST
        whole = types_tell and not sharding.explicit(leaf)
        groups.setdefault(leaf.dtype.name if small and whole else place, []).append(place)
    chosen = list(groups.values())
    if in_order and (len(chosen) > 1 or jnp.iscomplexobj(x[0])):
        chosen = [[place] for place in range(len(x))]
    return Join(chosen, [leaf.shape for leaf in x])

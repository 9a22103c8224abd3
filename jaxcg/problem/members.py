"""A call for a batch, traced for one member and mapped over all."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxcg import pytrees
from jaxcg.backend import meshes
from jaxcg.problem import axes, bounds, functions, integers
from jaxcg.problem.call import Call


def mapped(
    function: Callable[[Call], Any],
    call: Call,
    leaf_axes: tuple[int, ...],
    split: meshes.Split | None = None,
) -> Any:
    leaves, structure = jax.tree.flatten(call)
    pairs = list(zip(leaves, leaf_axes, strict=True))
    rows = [jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs if axis != axes.SHARED]
    others = [leaf for leaf, axis in pairs if axis == axes.SHARED]
    shared, layout = pytrees.split(others, pytrees.is_array)

    def member(own: list[jax.Array], shared: list[jax.Array]) -> Any:
        mine, common = iter(own), iter(layout.fill(shared))
        whole = [next(common if axis == axes.SHARED else mine) for axis in leaf_axes]
        return function(jax.tree.unflatten(structure, whole))

    each = jax.vmap(member, in_axes=(0, None))
    return meshes.apply(split, each, rows, shared) if split else each(rows, shared)


def split_of(call: Call, leaf_axes: tuple[int, ...], mesh: Mesh | None) -> meshes.Split | None:
    pairs = zip(jax.tree.leaves(call), leaf_axes, strict=True)
    return meshes.choose(mesh, [(leaf, axis) for leaf, axis in pairs if axis != axes.SHARED])


def read(
    call: Call,
    x0: Any,
    in_axes: Any,
    given_bounds: Any,
    l1: Any,
    *,
    differentiable: bool = False,
    splits: Callable[[Call, tuple[int, ...]], Any] = lambda *_: None,
) -> tuple[Call, tuple[int, ...], int]:
    """The call traced for one member, an axis for each of its leaves, and the size of the batch."""
    if given_bounds is not None or l1 is not None:
        like = axes.unknowns(call, x0, in_axes)
        call = call._replace(box=bounds.read(given_bounds, x0, like, batched=True, l1=l1))
    args = axes.with_tables_as_arrays(call.objective.args, in_axes)
    call = call._replace(objective=call.objective._replace(args=args))
    leaf_axes, sizes = axes.of_call(call, x0, in_axes)
    if sizes or call.objective.constraints is None:  # Or else only the sides may be batched.
        axes.size(sizes)
    for leaf, axis in zip(jax.tree.leaves(call), leaf_axes, strict=True):
        if axis != axes.SHARED:
            integers.require_fit(leaf)
    with meshes.on_one_device() if splits(call, leaf_axes) else contextlib.nullcontext():
        traced = functions.lifted(call, axes.member(call, leaf_axes), differentiable)
    return traced, axes.carried_over(call, leaf_axes, traced, sizes), axes.size(sizes)

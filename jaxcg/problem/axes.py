"""Which axis of each array in a call runs over the members of a batch."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcg import pytrees
from jaxcg.problem import foreign
from jaxcg.problem.call import Call
from jaxcg.problem.conversions import is_table
from jaxcg.problem.lifting import Program

SHARED = -1


def _listed(call: Call, in_axes: Any) -> Sequence[Any]:
    args = call.objective.args
    if in_axes is None or isinstance(in_axes, int):
        in_axes = (in_axes,) * (1 + len(args))
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 1 + len(args):
        raise ValueError(
            f"in_axes needs an entry for x0 and one for each of the {len(args)} args, such as "
            f"{(0,) + (None,) * len(args)}, but got {in_axes!r}."
        )
    return in_axes if call.earlier is None else (0, *in_axes[1:])


def unknowns(call: Call, x0: Any, in_axes: Any) -> list[Any]:
    """The shapes of one member's unknowns."""
    x_axes = _spread("x0", x0, _listed(call, in_axes)[0], {})
    return list(map(_in_one, call.start, _of_unknowns(x0, x_axes)))


def _of_unknowns(x0: Any, x_axes: Any) -> list[int]:
    pairs = zip(jax.tree.leaves(x0), jax.tree.leaves(x_axes), strict=True)
    return [axis for leaf, axis in pairs if pytrees.is_unknown(leaf)]


def of_call(call: Call, x0: Any, in_axes: Any) -> tuple[tuple[int, ...], dict[str, int]]:
    """An axis for each leaf of the call, and the length of each that is mapped."""
    args, in_axes = call.objective.args, _listed(call, in_axes)
    sizes: dict[str, int] = {}
    x_axes = _spread("x0", x0, in_axes[0], sizes)
    arg_axes = [_spread(f"args[{i}]", arg, in_axes[1 + i], sizes) for i, arg in enumerate(args)]
    trees = {name: getattr(call, name) for name in ("rules", "limits", "derivative")}
    options: dict[str, Any] = {
        name: _spread(name, tree, jax.tree.map(lambda a: 0 if _rank(a) else None, tree), sizes, 1)
        for name, tree in trees.items()
    }
    box = None
    if call.box is not None:
        like = call.box.map(lambda _: unknowns(call, x0, in_axes))
        rows = jax.tree.map(lambda a, x: 0 if a.ndim > x.ndim else None, call.box, like)
        box = _spread("bounds", call.box, rows, sizes)
    shared = jax.tree.map(lambda _: SHARED, call)
    axes = shared._replace(
        objective=shared.objective._replace(args=tuple(arg_axes), x0=x_axes),
        start=_of_unknowns(x0, x_axes),
        box=box,
        earlier=_spread("x0", call.earlier, 0, sizes),
        **options,
    )
    # The places of the unknowns in the objective's x0 hold no arrays.
    both = zip(jax.tree.leaves(call), jax.tree.leaves(axes), strict=True)
    return tuple(axis if pytrees.is_array(leaf) else SHARED for leaf, axis in both), sizes


def member(call: Call, axes: tuple[int, ...]) -> Call:
    """The call for one member of the batch, with shapes in place of the mapped arrays."""
    leaves, structure = jax.tree.flatten(call)
    return jax.tree.unflatten(structure, list(map(_in_one, leaves, axes)))


def _in_one(leaf: Any, axis: int) -> Any:
    if axis == SHARED:
        return leaf
    aval = jax.typeof(leaf)
    shape = aval.shape[:axis] + aval.shape[axis + 1 :]
    return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)


def carried_over(
    call: Call, axes: tuple[int, ...], lifted: Call, sizes: dict[str, int]
) -> tuple[int, ...]:
    """The axes for the lifted call. Outside its programs and sides it has the call's arrays."""
    if not isinstance(lifted.objective.fun, Program):
        return axes
    pairs = zip(jax.tree.leaves(call), axes, strict=True)
    tree = jax.tree.unflatten(jax.tree.structure(call), [_Axis(*pair) for pair in pairs])
    args = jax.tree.leaves(tree.objective.args)
    args = [each for each in args if each.axis != SHARED or foreign.is_traced(each.leaf)]
    tree = tree._replace(objective=(args, tree.objective.x0))
    remaining = (each.axis for each in jax.tree.leaves(tree) if pytrees.is_array(each.leaf))
    found: list[int] = []
    bare = lifted._replace(sides=None)
    for node in jax.tree.leaves(bare, is_leaf=lambda node: isinstance(node, Program)):
        found += (
            [next(remaining)] if pytrees.is_array(node) else [SHARED] * len(jax.tree.leaves(node))
        )
    rows = jax.tree.map(lambda side: 0 if side.ndim > 1 else None, lifted.sides)
    return (*found, *jax.tree.leaves(_spread("constraints", lifted.sides, rows, sizes)))


@dataclasses.dataclass
class _Axis:
    leaf: Any
    axis: int


def with_tables_as_arrays(args: tuple[Any, ...], in_axes: Any) -> tuple[Any, ...]:
    """The args, with an array for each pandas object that is to be mapped."""
    listed = isinstance(in_axes, tuple | list) and len(in_axes) == 1 + len(args)
    return tuple(
        np.asarray(arg) if is_table(arg) and isinstance(axis, int) else arg
        for arg, axis in zip(args, in_axes[1:] if listed else [in_axes] * len(args), strict=True)
    )


def _rank(leaf: Any) -> int:
    return np.ndim(leaf) if pytrees.is_array(leaf) else 0


def _spread(name: str, tree: Any, prefix: Any, sizes: dict[str, int], most: int = 99) -> Any:
    """The batch axis of each leaf, as a non-negative index. Its length is recorded in `sizes`."""
    try:
        whole = jax.tree.broadcast(prefix, tree, is_leaf=lambda axis: axis is None)
    except ValueError:
        raise ValueError(
            f"in_axes for {name} must be an axis, None, or a pytree of those that is shaped like "
            f"{jax.tree.structure(tree)}, but got {prefix!r}."
        ) from None

    def checked(path: Any, leaf: Any, axis: Any) -> int:
        label = name + jax.tree_util.keystr(path)
        if axis is None or not pytrees.is_array(leaf):
            return SHARED
        if not (isinstance(axis, int) and -leaf.ndim <= axis < leaf.ndim <= most):
            raise ValueError(
                f"{label} has shape {leaf.shape}, which cannot be mapped over axis {axis!r}. "
                "To share it between the members, give None for it in in_axes."
            )
        sizes[f"{label} on axis {axis}"] = leaf.shape[axis]
        return axis % leaf.ndim

    return jax.tree.map_with_path(checked, tree, whole)


def size(sizes: dict[str, int]) -> int:
    if not sizes:
        raise ValueError(
            "Nothing is batched. Give x0 or an argument an array with a row for each problem, "
            "and name that axis in in_axes. A list in args must go through np.asarray first."
        )
    (first, length), *others = sizes.items()
    for label, other in others:
        if other != length:
            raise ValueError(
                f"The batch has no one size: {first} has {length}, but {label} has {other}. "
                "To share an array between the members, give None for it in in_axes."
            )
    return length

"""What SciPy's users pass in `args` and JAX does not take: tables, sparse matrices and lists.

The objective gets the caller's own objects if it can be traced with them. Otherwise it gets
stand-ins that give the same results, or the call is refused.
"""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import pytrees
from jaxcg.checks import ChangedProblem
from jaxcg.problem import integers, sparse, tables
from jaxcg.problem.conversions import Conversions, is_table

T = TypeVar("T")

_REFUSALS = TypeError, ValueError, AttributeError, LookupError, OverflowError
_PASS_ARRAYS = (
    "JAX could not trace the objective with these args. Pass arrays: table.to_numpy(), "
    "matrix.toarray() or np.asarray(numbers), and float(n) for an integer that grows large."
)


def as_passed_or_converted(trace: Callable[[bool], T], args: Any) -> T:
    """`trace(False)`, or else `trace(True)` if `args` hold anything to convert."""
    try:
        return trace(False)
    except ChangedProblem:
        raise
    except _REFUSALS as error:
        if not (_has_objects(args) or any(map(_is_integer, jax.tree.leaves(args)))):
            raise
        first = error
    try:
        return trace(True)
    except ChangedProblem:
        raise
    except _REFUSALS as error:
        if not present(args):  # The fault is most likely the objective's own.
            raise first from None
        error.add_note(_PASS_ARRAYS)
        raise


def is_traced(leaf: Any) -> bool:
    """Integers stay Python's and NumPy's, whose arithmetic does not wrap around at 32 bits."""
    if isinstance(leaf, np.integer) or integers.are_wide(leaf):
        return False
    return pytrees.is_array(leaf) or type(leaf) in (float, complex, jax.ShapeDtypeStruct)


def arguments(args: Any, converted: bool, conversions: Conversions) -> Any:
    """What the objective gets."""
    # Beside an object that needs converting, an integer is more likely a size than the obstacle.
    as_floats = converted and not _has_objects(args)

    def node(part: Any) -> Any:
        if integers.too_large(part):
            return tables.stand_in(part, conversions)
        if not converted:
            return part
        if sparse.is_sparse(part):
            return sparse.SparseMatrix(part)
        if is_table(part) or _is_wide_array(part):
            return tables.stand_in(part, conversions)
        if is_numbers(part):
            indices = all(map(_is_integer, jax.tree.leaves(part)))
            return tables.stand_in(part, conversions) if indices else _Numbers(part)
        return np.float64(part) if as_floats and _is_integer(part) else part

    return jax.tree.map(node, args, is_leaf=is_numbers if converted else None)


def present(args: Any) -> bool:
    kinds = is_table, sparse.is_sparse, integers.too_large
    return any(kind(leaf) for leaf in jax.tree.leaves(args) for kind in kinds)


def _has_objects(args: Any) -> bool:
    nodes = jax.tree.leaves(args, is_numbers)
    return present(args) or any(is_numbers(node) or _is_wide_array(node) for node in nodes)


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or isinstance(leaf, np.integer)


def _is_wide_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and integers.are_wide(leaf)


def is_numbers(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    scalars = (isinstance(item, numbers.Number) or getattr(item, "ndim", 1) == 0 for item in node)
    return all(scalars) or all(map(is_numbers, node))


class _Numbers(list):
    """A list that JAX takes for an array. To Python it stays a list, so `+` still joins two."""

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(list(self))


jax.tree_util.register_pytree_node(
    _Numbers, lambda items: ([items.__jax_array__()], None), lambda _, arrays: arrays[0]
)

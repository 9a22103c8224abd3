"""What SciPy's users pass in `args` and JAX does not take: tables, sparse matrices and lists."""

import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.problem.stand_ins import Columns, SparseMatrix

T = TypeVar("T")

REFUSALS = TypeError, ValueError, AttributeError, IndexError, OverflowError
_LARGEST_SIZE = 1000  # A larger integer is less likely to be needed for a shape or an index.


class Reading(NamedTuple):
    """One way to hand `args` to the objective."""

    convert: Callable[[Any], Any]
    traced: tuple[type, ...] = (float, complex)  # Integers stay Python's, which never overflow.


def first_accepted(attempt: Callable[[Reading], T], args: Any, convert: bool) -> T:
    """The first attempt that succeeds. If none does, the error after the mildest conversion."""
    errors: list[Exception] = []
    firsts: dict[Any, Exception] = {}
    for reading in _readings(args, convert, errors):
        try:
            return attempt(reading)
        except REFUSALS as error:
            errors.append(error)
            firsts.setdefault(reading.convert, error)
    raise firsts.get(_with_stand_ins, errors[0]) if present(args) else errors[0]


def _readings(args: Any, convert: bool, errors: list[Exception]) -> Iterator[Reading]:
    conversions: list[Callable[[Any], Any]] = [lambda args: args]
    if convert and (present(args) or any(map(_is_numbers, _parts(args)))):
        conversions += [_with_stand_ins, _with_plain_arrays]
    integers = any(
        type(leaf) is int or isinstance(leaf, np.integer) for leaf in jax.tree.leaves(args)
    )
    for conversion in conversions:
        yield Reading(conversion)
        if integers and isinstance(errors[-1], OverflowError):  # Too large for JAX's integers.
            yield Reading(_as_floats(conversion, 0))
            yield Reading(_as_floats(conversion, _LARGEST_SIZE))
        elif integers and not isinstance(errors[-1], ValueError):
            # The objective may take one for an array, as in n.astype(float).
            yield Reading(conversion, (int, float, complex))


def present(args: Any) -> bool:
    return any(is_table(leaf) or _is_sparse(leaf) for leaf in jax.tree.leaves(args))


def is_table(leaf: Any) -> bool:
    """Whether this is a Series, an Index or a DataFrame, of pandas or of a library like it."""
    return hasattr(type(leaf), "to_numpy") and hasattr(type(leaf), "__array__")


def _is_sparse(leaf: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(leaf)


def _is_numbers(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    scalars = (isinstance(item, numbers.Number) or getattr(item, "ndim", 1) == 0 for item in node)
    return all(scalars) or all(map(_is_numbers, node))


def _parts(args: Any) -> list[Any]:
    return jax.tree.leaves(args, is_leaf=_is_numbers)


def _with_stand_ins(args: Any) -> Any:
    return jax.tree.map(_stand_in, args)


def _with_plain_arrays(args: Any) -> Any:
    return jax.tree.map(_plain_array, args, is_leaf=_is_numbers)


def _as_floats(conversion: Callable[[Any], Any], least: int) -> Callable[[Any], Any]:
    def widened(leaf: Any) -> Any:
        return float(leaf) if type(leaf) is int and abs(leaf) >= least else leaf

    return lambda args: conversion(jax.tree.map(widened, args))


def _stand_in(leaf: Any) -> Any:
    if _is_sparse(leaf):
        return SparseMatrix(leaf)
    if is_table(leaf):
        return Columns(leaf) if hasattr(type(leaf), "columns") else jnp.asarray(np.asarray(leaf))
    return leaf


def _plain_array(leaf: Any) -> Any:
    """A frame with numbered columns stays one, or else frame[0] would become a row."""
    named = is_table(leaf) and all(isinstance(name, str) for name in getattr(leaf, "columns", ()))
    if named:
        return jnp.asarray(np.asarray(leaf))
    return jnp.asarray(leaf) if _is_numbers(leaf) else _stand_in(leaf)

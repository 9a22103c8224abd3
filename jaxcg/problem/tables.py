"""A pandas object for a traced objective: pandas does all the work until it meets a JAX value.

From there on the result is a JAX array. See `conversions.py` for what is then refused.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg.problem import integers
from jaxcg.problem.conversions import Conversions, index_of, is_table

_REFLECTED = "add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"
_OTHERS = "neg", "pos", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge", "contains", "call"


def stand_in(given: Any, conversions: Conversions) -> "Table":
    values = np.asarray(given) if is_table(given) or isinstance(given, list | np.ndarray) else None
    numeric = values is not None and values.dtype.kind in "biufc" and not integers.too_large(values)
    made: Any = values.view(_Numeric) if values is not None and numeric else Table()
    made._given, made._conversions = given, conversions
    return made


class Table:
    """A proxy for a table, for a method or accessor of one, or for NumPy's or Python's integers."""

    __array_priority__ = 10_000
    __hash__ = None  # type: ignore[assignment]

    _given: Any
    _conversions: Conversions

    def __jax_array__(self) -> jax.Array:
        return self._conversions.array(self._given)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._given, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        args, keywords = _unwrapped((args, keywords))
        return self._wrapped(getattr(ufunc, method)(*args, **keywords))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not hasattr(self._given, name) and hasattr(jax.Array, name):
            return getattr(self.__jax_array__(), name)
        found = getattr(self._given, name)
        is_method = inspect.isroutine(found)
        return functools.partial(self._call, name) if is_method else self._wrapped(found)

    def __getitem__(self, key: Any) -> Any:
        by_axes = type(key) is tuple and any(part is None or type(part) is slice for part in key)
        if by_axes and is_table(self._given) and getattr(index_of(self._given), "nlevels", 1) == 1:
            return self.__jax_array__()[key]  # As in x[:, None], which pandas refuses.
        return self._call("__getitem__", key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._given[_unwrapped(key)] = _unwrapped(value)

    def __iter__(self) -> Iterator[Any]:
        return map(self._wrapped, self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __bool__(self) -> bool:
        return bool(self._given)

    def __repr__(self) -> str:
        return repr(self._given)

    def _call(self, name: str, /, *args: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((args, list(keywords.values())), is_leaf=_is_opaque)
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return getattr(self.__jax_array__(), name)(*args, **keywords)
        args, keywords = _unwrapped((args, keywords))
        return self._wrapped(getattr(self._given, name)(*args, **keywords))

    def _wrapped(self, value: Any) -> Any:
        of_pandas = type(value).__module__.partition(".")[0] == "pandas"
        wrap = (
            is_table(value)
            or of_pandas
            or (isinstance(value, np.ndarray) and integers.are_wide(value))
        )
        return stand_in(value, self._conversions) if wrap else value


class _Numeric(Table, np.ndarray):  # type: ignore[misc]
    """A table of numbers is also a NumPy array, since `lax` and an index take nothing else."""

    def __getattribute__(self, name: str) -> Any:
        own = name.startswith("_") or name in ("dtype", "shape", "ndim", "size")
        return super().__getattribute__(name) if own else self.__getattr__(name)


def _is_opaque(node: Any) -> bool:
    return type(node) not in (tuple, list)


def _unwrapped(value: Any) -> Any:
    if type(value) is dict:
        return {key: _unwrapped(each) for key, each in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_unwrapped, value))
    return value._given if isinstance(value, Table) else value


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *args, **keywords: self._call(name, *args, **keywords)


for _name in (*_REFLECTED, *(f"r{each}" for each in _REFLECTED), *_OTHERS):
    setattr(Table, f"__{_name}__", _forwarded(f"__{_name}__"))

# It enters a jitted function, a loop or a `vmap` as a plain array.
for _kind in (Table, _Numeric):
    jax.tree_util.register_pytree_node(
        _kind, lambda table: ([table.__jax_array__()], None), lambda _, arrays: arrays[0]
    )

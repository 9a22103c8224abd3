"""Compile a call once for all calls that differ only in their numbers."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxcg import pytrees
from jaxcg.backend import internals, modes, sharding, target
from jaxcg.pytrees import Layout

_JITTED = type(jax.jit(lambda: None))


def is_jitted(function: Any) -> bool:
    """Whether the function is jitted, and so is cached by its identity, as everywhere in JAX."""
    return type(function) is _JITTED


def call_compiled(
    function: Callable[..., Any], given: Any, args: Any = (), use: Callable = operator.call
) -> Any:
    """`function(given, args)` under `jit`, though both hold more than arrays.

    Arrays are traced, and so are Python's numbers in `args`. Everything else is static, and part of
    the cache key. `use` gets the jitted function and its first two arguments, and may pass it
    further ones.
    """
    arrays, layout = pytrees.split(given, pytrees.is_array)

    def call(numbers: tuple[type, ...]) -> Any:
        traced, args_layout = pytrees.split(
            args, lambda a: pytrees.is_array(a) or type(a) in numbers
        )
        try:
            compiled = _compiled(function, layout, args_layout, target.current())
        except TypeError:  # Something in the call cannot be hashed.
            compiled = _compiled.__wrapped__(function, layout, args_layout, None)
        return use(compiled, arrays, traced)

    try:
        return call((int, float, complex))
    except (TypeError, ValueError, IndexError, OverflowError):
        if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
            raise
    return call((float, complex))  # The objective needs a static integer, as for a shape.


def call_tailored(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, compiled once for all numbers, in the form that suits its target."""
    return call_compiled(_tailored, (function, *inputs))


def _tailored(given: tuple[Any, ...], _: Any) -> Any:
    return target.tailored(*given)


# The size limit releases old closures, with the data and the programs that they hold.
@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], layout: Layout, args_layout: Layout, _: Any) -> Any:
    def minimize(arrays: list[Any], args: list[Any], *more: Any) -> Any:
        with sharding.mesh_of((arrays, args)), modes.broadcasting(), modes.full_products():
            return function(layout.fill(arrays), args_layout.fill(args), *more)

    return jax.jit(minimize)


internals.clear_with_jax(_compiled)

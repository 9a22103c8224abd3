"""Compile a call once for all calls that differ only in their numbers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.backend

from jaxcg import pytrees
from jaxcg.backend import modes, sharding, target
from jaxcg.pytrees import Layout


def call_compiled(function: Callable[..., Any], given: Any, args: Any = ()) -> Any:
    """`function(given, args)` under `jit`, though both hold more than arrays.

    Arrays are traced, and in `args` Python's numbers too. All else selects the program.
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
        return compiled(arrays, traced)

    try:
        return call((int, float, complex))
    except (TypeError, ValueError, IndexError, OverflowError):
        if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
            raise
    return call((float, complex))  # The objective needs an integer as such, say for a shape.


# The bound lets go of old closures, and of the data and programs that they hold.
@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], layout: Layout, args_layout: Layout, _: Any) -> Any:
    def minimize(arrays: list[Any], args: list[Any]) -> Any:
        with sharding.mesh_of((arrays, args)), modes.broadcasting():
            return function(layout.fill(arrays), args_layout.fill(args))

    return jax.jit(minimize)


jax.extend.backend.register_backend_cache(_compiled, "jaxcg's programs")  # For jax.clear_caches.

"""Share a batch between the cores of one CPU, where XLA would use only one core.

Each core has a thread that runs the same program, on every k-th member. So a batch whose members
get steadily harder is shared evenly.
"""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import internals, modes, target
from jaxcg.problem import work
from jaxcg.programs.program import in_background

_FEWEST_MEMBERS = 256  # The least batch size per thread. Fewer would leave its lanes idle.


def available() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(size: int) -> int:
    kind, alone, _ = target.current()
    if internals.tracing() or kind != "cpu" or not alone or modes.jit_disabled():
        return 1
    return max(1, min(available(), size // _FEWEST_MEMBERS))


def share(leaf: jax.Array, axis: int, threads: int, thread: jax.Array) -> jax.Array:
    """The members of the batch for `thread`, padded by repeating the last member."""
    members = thread + threads * jnp.arange(-(-leaf.shape[axis] // threads), dtype="int32")
    return jnp.take(leaf, members, axis, mode="clip")


def side_by_side(threads: int, size: int, jitted: Any, *inputs: Any) -> Any:
    """The results of `jitted(*inputs, thread)` for all threads, with the members in order.

    The result is `None` if the program has effects or calls Python code, which may not be
    thread-safe.
    """
    # JAX's settings are thread-local, so the program is traced and compiled in this thread.
    traced = jitted.trace(*inputs, np.int32(0))
    if not _is_pure(traced.jaxpr):
        return None
    program, inputs = traced.lower().compile(), jax.device_put(inputs)

    def run(thread: int) -> Any:
        with modes.for_solver():
            return jax.block_until_ready(program(*inputs, np.int32(thread)))

    # Ctrl-C ends the waiting, and such threads do not keep the process alive.
    running = [in_background(functools.partial(run, each), daemon=True) for each in range(threads)]
    return _interleaved(size, *(each.result() for each in running))


@functools.lru_cache(maxsize=16)
def _is_pure(jaxpr: Any) -> bool:
    return not (jaxpr.effects or work.uses(jaxpr, "pure_callback"))


internals.clear_with_jax(_is_pure)


@jax.jit(static_argnums=0)
def _interleaved(size: int, *shares: Any) -> Any:
    def leaf(*parts: jax.Array) -> jax.Array:
        rows, *shape = parts[0].shape
        return jnp.stack(parts, 1).reshape(rows * len(parts), *shape)[:size]

    return jax.tree.map(leaf, *shares)

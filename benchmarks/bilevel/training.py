"""One training run, timed."""

import functools
import time
from typing import Any

import jax
import optax

from benchmarks.bilevel.jobs import JOBS
from benchmarks.bilevel.solvers import SOLVERS
from benchmarks.support import runner

COLUMNS = "step", "loss", "nan_gradients", "run_s", "compile_s"
_READINGS = 20
_TEST_KEYS = 16  # A reading is the mean loss over this many fixed batches.


def measure(
    problem: str, seed: int, solver: str, limit: float, steps: int | None = None
) -> list[runner.Row]:
    """A row for each reading of the loss. A step whose gradient is not finite is skipped."""
    job = JOBS[problem](seed)
    steps = steps or job.steps
    loss = functools.partial(job.loss, functools.partial(SOLVERS[solver], job.cap))
    adam = optax.apply_if_finite(optax.adam(job.rate), steps)
    training, testing = jax.random.split(jax.random.key(seed))

    def update(params: Any, state: Any, start: Any, key: jax.Array) -> Any:
        gradient, start = jax.grad(loss, has_aux=True)(params, start, key)
        change, state = adam.update(gradient, state)
        return optax.apply_updates(params, change), state, start

    @jax.jit
    def reading(params: Any, start: Any) -> jax.Array:
        keys = jax.random.split(testing, _TEST_KEYS)
        return jax.lax.map(lambda key: loss(params, start, key)[0], keys).mean()

    carry = job.params, adam.init(job.params), job.start
    keys, began = list(jax.random.split(training, steps)), time.perf_counter()
    program = jax.jit(update).lower(*carry, keys[0]).compile()
    compiling, seconds, rows = time.perf_counter() - began, 0.0, []
    for step, key in enumerate(keys, 1):
        began = time.perf_counter()
        carry = jax.block_until_ready(program(*carry, key))
        seconds += time.perf_counter() - began
        if step % -(-steps // _READINGS) == 0 or step == steps or seconds > limit:
            found = f"{reading(carry[0], carry[2]):.5g}", int(carry[1].total_notfinite)
            rows.append((step, *found, f"{seconds:.4g}", f"{compiling:.3g}"))
        if seconds > limit:
            break
    return [dict(zip(COLUMNS, row, strict=True)) for row in rows]

"""What a small solve costs once it has been compiled: `python -m benchmarks.calls`."""

import functools
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxcg

_REPEATS = 200


def loss(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((x[0] * jnp.exp(-x[1] * jnp.linspace(0, 2, len(y))) - y) ** 2)


def softened(x: jax.Array, y: jax.Array) -> jax.Array:
    return loss(jnp.logaddexp(x, 0), y)


def milliseconds(solve: Callable[[], object]) -> float:
    """The median, after a first call that compiles."""
    times = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        jax.block_until_ready(solve())
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[1:])


def main() -> None:
    x0, y = jnp.ones(2), 3 * jnp.exp(-2 * jnp.linspace(0, 2, 50))
    jitted, whole = jax.jit(loss), jax.jit(lambda x0, y: jaxcg.minimize(loss, x0, (y,)))
    calls = {
        "A plain `fun`": lambda **how: jaxcg.minimize(loss, x0, (y,), **how),
        "A fresh `lambda` each time": lambda **how: jaxcg.minimize(lambda x: loss(x, y), x0, **how),
        "A jitted `fun`": lambda **how: jaxcg.minimize(jitted, x0, (y,), **how),
    }
    print('| Repeated call, in ms | By default | `driver="fused"` |\n|---|---|---|')
    for name, solve in calls.items():
        times = (milliseconds(functools.partial(solve, driver=each)) for each in ("auto", "fused"))
        print(f"| {name} |", *(f"{each:.2f} |" for each in times))
    slope = jax.grad(lambda y: jaxcg.minimize(softened, x0, (y,)).x[0])
    print(
        f"| `jax.grad` of a call, with a custom rule | – | {milliseconds(lambda: slope(y)):.2f} |"
    )
    print(f"| The whole call under `jit` | – | {milliseconds(lambda: whole(x0, y)):.2f} |")


if __name__ == "__main__":
    main()

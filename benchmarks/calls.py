"""What a small solve costs once it has been compiled: `python -m benchmarks.calls`."""

import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxcg

_REPEATS = 200


def loss(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((x[0] * jnp.exp(-x[1] * jnp.linspace(0, 2, len(y))) - y) ** 2)


def milliseconds(solve: Callable[[], jaxcg.Result]) -> float:
    """The median, after a first call that compiles."""
    times = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        solve().x.block_until_ready()
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times[1:])


def main() -> None:
    x0, y = jnp.ones(2), 3 * jnp.exp(-2 * jnp.linspace(0, 2, 50))
    jitted, whole = jax.jit(loss), jax.jit(lambda x0, y: jaxcg.minimize(loss, x0, (y,)))
    calls = {
        "A plain `fun`": lambda: jaxcg.minimize(loss, x0, (y,)),
        "A fresh `lambda` each time": lambda: jaxcg.minimize(lambda x: loss(x, y), x0),
        "A jitted `fun`": lambda: jaxcg.minimize(jitted, x0, (y,)),
        "The whole call under `jit`": lambda: whole(x0, y),
    }
    print("| Repeated call | ms |\n|---|---|")
    for name, solve in calls.items():
        print(f"| {name} | {milliseconds(solve):.2f} |")


if __name__ == "__main__":
    main()

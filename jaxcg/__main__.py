"""A short self-check: python -m jaxcg"""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxcg


def _rosenbrock(x: jax.Array) -> jax.Array:
    odd, even = x
    return jnp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2)


def _check(title: str, solve: Callable[[jax.Array], jaxcg.Result], starts: jax.Array) -> bool:
    began = time.perf_counter()
    compiled = jax.jit(solve).lower(starts).compile()
    ready = time.perf_counter()
    result = jax.block_until_ready(compiled(starts))
    seconds = time.perf_counter() - ready
    error = float(jnp.max(abs(result.x - 1)))
    print(f"\n{title}\n{result.message}")
    print(f"At most {result.nfev.max()} evaluations; the largest error in x is {error:.1e}.")
    print(f"Compiled in {ready - began:.2f} s and solved in {seconds:.2f} s.")
    return bool(result.success.all()) and error < 1e-2


def main() -> int:
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.platform} ({device.device_kind})")
    large = jnp.broadcast_to(jnp.array([[-1.2], [1.0]]), (2, 500_000))
    starts = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-2, maxval=2)
    passed = _check(
        "Rosenbrock's function in 1,000,000 unknowns, by GHZ1",
        lambda x0: jaxcg.minimize(_rosenbrock, x0, method="GHZ1"),
        large,
    )
    passed &= _check(
        "A batch of 1,000 starts in 2 unknowns, by the default method",
        jax.vmap(lambda x0: jaxcg.minimize(_rosenbrock, x0)),
        starts,
    )
    print("\nThe self-check passed." if passed else "\nThe self-check FAILED.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

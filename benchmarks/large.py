"""The solver's own time and memory on a large, cheap objective: python -m benchmarks.large"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jaxcg
from benchmarks.support import machine
from benchmarks.support.runner import best_time, timed

EVALUATIONS = 100


def objective(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Elementwise and not quadratic. Its weights keep every solver busy for the whole run."""
    return jnp.sum(weights * (x - 1) ** 2 + 0.01 * (x - 1) ** 4)


def bare(x0: jax.Array, weights: jax.Array) -> tuple[Any, int]:
    """Gradient descent that also computes the value."""

    def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(objective)(carry[0], weights)
        return carry[0] - 1e-5 * gradient, jnp.minimum(carry[1], value)

    return lax.fori_loop(0, EVALUATIONS, step, (x0, jnp.inf)), EVALUATIONS


def solve(
    method: str, gtol: float | None, x0: jax.Array, weights: jax.Array
) -> tuple[Any, jax.Array]:
    result = jaxcg.minimize(objective, x0, (weights,), method=method, gtol=gtol, maxfev=EVALUATIONS)
    return (result.x, result.jac), result.nfev


def measure(run: Callable[..., Any], size: int, budget: float = 3.0) -> tuple[float, float]:
    """Seconds for each evaluation, and the vectors held beyond the inputs."""
    inputs = jnp.zeros(size), jnp.geomspace(1, 1e4, size)
    compiled = jax.jit(run).lower(*inputs).compile()
    evaluations = int(compiled(*inputs)[1])
    seconds = best_time(lambda: jax.block_until_ready(compiled(*inputs)), budget)
    memory: Any = compiled.memory_analysis()
    held = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return seconds / evaluations, held / inputs[0].nbytes


def to_the_answer(size: int, pairs: int | None) -> tuple[int, float]:
    """The evaluations and seconds of a whole solve by default, or with so many pairs."""

    def run(x0: jax.Array, weights: jax.Array) -> jaxcg.Result:
        return jaxcg.minimize(objective, x0, (weights,), method=jaxcg.method("auto", memory=pairs))

    inputs = jnp.zeros(size), jnp.geomspace(1, 1e4, size)
    compiled = jax.jit(run).lower(*inputs).compile()
    result, seconds = timed(lambda: jax.block_until_ready(compiled(*inputs)), limit=0)
    if not abs(result.x - 1).max() < 1e-3:
        raise SystemExit(f"The answer is wrong:\n{result}")
    return int(result.nfev), seconds


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**6, 3 * 10**6, 10**7])
    parser.add_argument("--methods", nargs="+", default=["GHZ1", "auto"])
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float64")
    parser.add_argument("--whole", action="store_true", help="also solve the first size outright")
    options = parser.parse_args(argv)
    print(machine.describe())
    print("| n | Solver | ms / evaluation | ÷ bare step | Vectors held |\n|---|---|---|---|---|")
    with jax.enable_x64(options.dtype == "float64"):
        for size in options.sizes:
            runs = {"bare step": bare} | {
                f"{method}{title}": functools.partial(solve, method, gtol)
                for method in options.methods
                for title, gtol in ((", gtol", 0), ("", None))
            }
            results = {name: measure(run, size) for name, run in runs.items()}
            for name, (seconds, vectors) in results.items():
                ratio = seconds / results["bare step"][0]
                print(f"| {size:,} | {name} | {seconds * 1e3:.3g} | {ratio:.2f} | {vectors:.1f} |")
        for pairs in (None, 8) if options.whole else ():
            evaluations, seconds = to_the_answer(options.sizes[0], pairs)
            print(f"auto with memory={pairs}: {evaluations} evaluations in {seconds:.1f} s")


if __name__ == "__main__":
    main()

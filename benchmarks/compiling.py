"""Compile time under `jit`, beside `optax.lbfgs`: python -m benchmarks.compiling"""

import argparse
import functools
import re
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcg
from benchmarks.support import machine, peers, report

_PEER = "optax.lbfgs"
_KERNEL = re.compile(r" (fusion|dot|reduce|copy|custom-call)\(")


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def logistic(w: jax.Array, features: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -features @ w)) + 1e-3 * w @ w


def curve(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)


# Each objective, with the shapes of its unknowns and its data.
PROBLEMS: dict[str, tuple[Callable[..., jax.Array], list[tuple[int, ...]]]] = {
    "rosenbrock": (rosenbrock, [(100,)]),
    "logistic": (logistic, [(300,), (1000, 300)]),
    "curve": (curve, [(3,), (50,), (50,)]),
}


def solvers() -> dict[str, Callable[..., Any]]:
    ours = {
        f"{method}, {title}": functools.partial(jaxcg.minimize, method=method, gtol=gtol)
        for title, gtol in (("gtol", peers.GTOL), ("default test", None))
        for method in ("GHZ1", "auto")
    }
    return {_PEER: peers.traceable(_PEER), **ours}


def measure(problem: str, solve: Callable[..., Any]) -> tuple[float, int]:
    """The CPU seconds to trace and compile a solve from empty caches, and its kernels."""
    fun, shapes = PROBLEMS[problem]

    def run(x0: jax.Array, *data: jax.Array) -> Any:
        return solve(lambda x: fun(x, *data), x0)

    jax.clear_caches()
    began = time.process_time()
    program = jax.jit(run).lower(*(jax.ShapeDtypeStruct(s, "float32") for s in shapes)).compile()
    seconds = time.process_time() - began
    blocks = (program.as_text() or "").split("\n\n")
    outside_fusions = [block for block in blocks if not re.match(r"\s*%?(fused|wrapped)", block)]
    return seconds, sum(len(_KERNEL.findall(block)) for block in outside_fusions)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=3, help="the shortest time counts")
    options = parser.parse_args(argv)
    jax.jit(jnp.sin)(1.0).block_until_ready()  # Starts the compiler.
    rows = pd.DataFrame(
        [
            (name, problem, *measure(problem, solve))
            for _ in range(options.repeats)
            for problem in options.problems
            for name, solve in solvers().items()
        ],
        columns=["solver", "problem", "Seconds", "Kernels"],
    )
    best = rows.groupby(["solver", "problem"], sort=False).min()
    table = np.exp(np.log(best).groupby("solver", sort=False).mean())
    table.insert(1, f"÷ {_PEER}", table["Seconds"] / table.loc[_PEER, "Seconds"])
    print(machine.describe(), report.markdown(table, "Compiling"), sep="\n\n")


if __name__ == "__main__":
    main()

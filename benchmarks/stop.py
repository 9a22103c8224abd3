"""What the default stop costs beside gtol=1e-6: python -m benchmarks.stop"""

import functools
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcg
from benchmarks.support import machine, peers, problems, runner, sweeps

COLUMNS = ("stop", "n", "success", "value", "evaluations", "run_s")
STOPS = {"gtol": peers.GTOL, "default": None}
_MAXFEV = 10_000


def measure(problem: str) -> list[runner.Row]:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    rows = []
    for stop, run in (_curves() if problem == "curves" else _alone(problem)).items():
        end = run()
        seconds = runner.best_time(lambda run=run: jax.block_until_ready(run()))  # type: ignore[misc]
        size = jax.tree.leaves(end.x)[0].size // end.fun.size
        row = (
            stop,
            size,
            *(np.mean(np.asarray(v)) for v in (end.success, end.fun, end.nfev)),
            seconds,
        )
        rows.append(dict(zip(COLUMNS, row, strict=True)))
    return rows


def _alone(problem: str) -> dict[str, Any]:
    loaded = problems.load(problem)

    def compiled(gtol: float | None) -> Any:
        solve = jax.jit(functools.partial(jaxcg.minimize, loaded.fun, gtol=gtol, maxfev=_MAXFEV))
        return functools.partial(solve, jax.device_put(loaded.x0))

    return {stop: compiled(gtol) for stop, gtol in STOPS.items()}


def _curves() -> dict[str, Any]:
    fun, x0, args, in_axes = sweeps.curves(100_000)[:4]
    batch = functools.partial(jaxcg.minimize_batch, jax.jit(fun), x0, jax.device_put(args))
    return {stop: functools.partial(batch, in_axes=in_axes, gtol=g) for stop, g in STOPS.items()}


def summarize(rows: pd.DataFrame) -> str:
    """Ratios over the problems where the gradient test already ends at the default's value."""
    gtol, default = (rows[rows["stop"] == stop].set_index("problem") for stop in STOPS)
    same = abs(gtol["value"] - default["value"]) <= 1e-6 * abs(default["value"]) + 1e-10
    right = same & (gtol["success"] == 1) & (default["success"] == 1)
    ratios = (default[["evaluations", "run_s"]] / gtol[["evaluations", "run_s"]])[right]
    few, batch = gtol["n"][right] <= 64, ratios.index == "curves"
    parts = {"CUTEst": ~batch, "n ≤ 64": few & ~batch, "n > 64": ~few, "curves": batch}
    lines = ["| Default ÷ gtol | Problems | Evaluations | Run time |", "|---|---|---|---|"]
    for title, chosen in parts.items():
        if chosen.any():
            evaluations, seconds = np.exp(np.log(ratios[chosen]).mean())
            lines.append(f"| {title} | {chosen.sum()} | {evaluations:.2f} | {seconds:.2f} |")
    unfinished = default.index[(default["success"] < 1) & (gtol["success"] == 1)]
    return "\n".join([*lines, f"\nA success only with gtol: {', '.join(unfinished) or 'none'}"])


def main(argv: list[str] | None = None) -> None:
    options = runner.parser(__doc__).parse_args(argv)
    names = options.problems or ["curves", *problems.names("tuning")]
    path = options.out / "stop.csv"
    runner.run(measure, [{"problem": name} for name in names], COLUMNS, path)
    print(machine.describe(), summarize(pd.read_csv(path)), sep="\n\n")


if __name__ == "__main__":
    main()

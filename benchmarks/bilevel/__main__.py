"""Training through an inner solve, beside jaxopt and optimistix: python -m benchmarks.bilevel"""

import functools
import os

import numpy as np
import pandas as pd

from benchmarks.bilevel.jobs import JOBS
from benchmarks.bilevel.solvers import OURS, SOLVERS
from benchmarks.bilevel.training import COLUMNS, measure
from benchmarks.support import machine, report, runner


def _ratios(rows: pd.DataFrame) -> pd.Series:
    """For one problem and seed. The best peer is the one that ends on the lowest loss."""
    ends = rows.groupby("solver").last()
    best, ours = ends.loc[ends.drop(OURS)["loss"].idxmin()], rows[rows["solver"] == OURS]
    reached = ours["run_s"][ours["loss"] <= best["loss"]].min()
    return pd.Series(
        {
            "Loss ÷ the best peer's": ends.loc[OURS, "loss"] / best["loss"],
            "Time to its loss ÷ its time": reached / best["run_s"],
            "Compiling ÷ jaxopt's": ends.loc[OURS, "compile_s"] / ends.loc["jaxopt", "compile_s"],
        }
    )


def summarize(rows: pd.DataFrame) -> str:
    rows = rows.astype(dict.fromkeys(COLUMNS, float))
    ends = rows.groupby(["problem", "solver", "seed"], sort=False)[list(COLUMNS)].last()
    ends["ms a step"] = 1000 * ends.pop("run_s") / ends["step"]
    means = ends.groupby(["problem", "solver"], sort=False).mean()
    ratios = rows.groupby(["problem", "seed"], sort=False).apply(_ratios)
    tables = [
        table.set_axis([", ".join(map(str, i)) for i in table.index]) for table in (means, ratios)
    ]
    shown = (
        table.map(lambda value: "–" if np.isnan(value) else f"{value:.4g}") for table in tables
    )
    return "\n\n".join(map(report.markdown, shown, ("Mean over the seeds", "Problem, seed")))


def main(argv: list[str] | None = None) -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="0 is for tuning")
    parser.add_argument("--limit", type=float, default=300, help="seconds of training for a run")
    options = parser.parse_args(argv)
    jobs = [
        {"problem": name, "seed": seed, "solver": solver}
        for seed in options.seeds
        for name in options.problems or JOBS
        for solver in SOLVERS
    ]
    # With the second, a failed linear solve of optimistix's gives NaN, and does not end the run.
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false", EQX_ON_ERROR="nan")
    path = options.out / "bilevel.csv"
    runner.run(functools.partial(measure, limit=options.limit), jobs, COLUMNS, path, isolate=True)
    print(machine.describe(), summarize(pd.read_csv(path)), sep="\n\n")


if __name__ == "__main__":
    main()

"""Constraints, beside SciPy's solvers and slsqp-jax: python -m benchmarks.constrained"""

import functools
import os

import numpy as np
import pandas as pd

from benchmarks import cutest
from benchmarks.constrained import problems
from benchmarks.constrained.measures import COLUMNS, measure
from benchmarks.constrained.solvers import OURS, REFERENCE
from benchmarks.support import machine, report, runner

SOLVERS = OURS, REFERENCE, "trust-constr", "slsqp-jax"
_CASES = {"float64": SOLVERS, "float32": (OURS,), "units": SOLVERS[:3]}
_CLOSE = {"float64": 1e-5, "units": 1e-5, "float32": 1e-3}  # In f, relative to max(1, |f|).
_UNBOUNDED = -1e20
_OTHERS = {
    "trajectories": [(4096, solver) for solver in (OURS, REFERENCE, "slsqp-jax")],
    "large": [(10_000, OURS), (100_000, OURS)],
    "derivatives": [(32, OURS)],
}


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    """The best value is the lowest at any feasible answer in float64, from any of the solvers.

    A problem is left out if it has none, or if one shows it to be unbounded. sif2jax has many such.
    """
    feasible = rows["feasible"] == 1
    values = rows["value"].where(feasible & (rows["case"] == "float64"))
    best = values.groupby(rows["problem"]).transform("min")
    close = rows["case"].map(_CLOSE) * np.maximum(1, abs(rows["value"]))
    minimum = feasible & ~(rows["nearby"] < rows["value"] - close)
    solved = feasible & (rows["value"] <= best + close)
    return rows.assign(solved=solved.astype(int), minimum=minimum)[best > _UNBOUNDED]


def summarize(rows: pd.DataFrame) -> str:
    small, tables = judged(rows[~rows["problem"].isin(_OTHERS)]), []
    for case, part in small.groupby("case", sort=False):
        by_solver, success = part["solver"], part["success"] == 1
        kinds = {
            "Solved": part["solved"] == 1,
            "Other successes": success & part["minimum"] & (part["solved"] == 0),
            "False successes": success & ~part["minimum"],
        }
        table = pd.DataFrame(kinds).groupby(by_solver, sort=False).sum()
        if REFERENCE in table.index:
            costs = report.costs(part, "evaluations")
            table[f"Evaluations ÷ {REFERENCE}"] = report.ratios(costs, REFERENCE)
        tables.append(report.markdown(table, f"{case}: {part['problem'].nunique()}"))
    for name, part in rows[rows["problem"].isin(_OTHERS)].groupby("problem", sort=False):
        table = part.set_index("solver")[list(COLUMNS)].dropna(axis=1, how="all")
        if name == "trajectories":
            table["solved a second"] = table["solved"] / table["run_s"]
        tables.append(report.markdown(table.map("{:.4g}".format), str(name)))
    return "\n\n".join(tables)


def main(argv: list[str] | None = None) -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--suite", choices=["tuning", "holdout"], default="tuning")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    parser.add_argument("--cases", nargs="+", default=list(_CASES))
    parser.add_argument("--limit", type=float, default=60.0, help="seconds for each small problem")
    options = parser.parse_args(argv)
    cutest.prepare_worker()
    others = list(_OTHERS) * (options.suite == "tuning")
    usual = [(case, solver) for case in options.cases for solver in _CASES[case]]
    jobs = [
        {"problem": problem, "case": case, "solver": solver}
        for problem in options.problems or [*problems.names(options.suite), *others]
        for case, solver in _OTHERS.get(problem, usual)
        if solver in options.solvers
    ]
    os.environ["OMP_NUM_THREADS"] = "1"  # At these sizes, threads only slow SciPy down.
    path = options.out / f"constrained-{options.suite}.csv"
    runner.run(functools.partial(measure, limit=options.limit), jobs, COLUMNS, path)
    print(machine.describe(), summarize(pd.read_csv(path)), sep="\n\n")


if __name__ == "__main__":
    main()

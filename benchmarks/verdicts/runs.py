"""The rows of one job, and the tables of all of them."""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcg
from benchmarks.support import report, runner
from benchmarks.verdicts import HOLDOUT, TUNING, judge
from benchmarks.verdicts.interfaces import INTERFACES
from benchmarks.verdicts.judge import OUTCOMES
from benchmarks.verdicts.rewritings import REWRITINGS, as_first_written, rewrite

COLUMNS = ("rewriting", "seed", "outcome", "status", "evaluations", "value", "gap", "allowed")
SUITES = {"tuning": TUNING, "holdout": HOLDOUT}

_SUCCESSES = jaxcg.Status.CONVERGED, jaxcg.Status.CONVERGED_TO_ROUNDING
_SECONDS = 300  # For one job.
_MOST_MAPPINGS = 30_000


def measure(
    interface: str, suite: str, problem: str, n: int, dtype: str, seeds: int
) -> list[runner.Row]:
    maps = Path("/proc/self/maps")  # Each program maps memory, and Linux limits the mappings.
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
    problems = [SUITES[suite][problem](n, seed, dtype) for seed in range(seeds)]
    cases = list(itertools.product(REWRITINGS, range(seeds)))
    written = [rewrite(problems[seed], how, seed) for how, seed in cases]
    with jax.enable_x64(dtype == "float64"):
        ends = jax.device_get(INTERFACES[interface](written))
    rows = []
    for (how, seed), solved, (z, code, evaluations) in zip(cases, written, ends, strict=True):
        first, status = problems[seed], jaxcg.Status(int(code))
        verdict = judge(first, *as_first_written(solved, first, z))
        flat_start = status == jaxcg.Status.FLAT and first.least is not None
        outcome = verdict.outcome(status in _SUCCESSES, flat_start)
        said = how, seed, outcome, status.name, int(evaluations)
        found = verdict.value, verdict.gap, verdict.allowed
        rows.append(dict(zip(COLUMNS, (*said, *found), strict=True)))
    return rows


def measure_in_time(**job: Any) -> list[runner.Row]:
    with runner.time_limit(_SECONDS):
        return measure(**job)


def _worst_ratio(runs: pd.DataFrame) -> str:
    """Of float32's evaluations to float64's, in a family's geometric mean."""
    costs = runs.pivot(
        index=["problem", "n", "rewriting", "seed"], columns="dtype", values="evaluations"
    )
    logs = np.log(costs.reindex(columns=["float32", "float64"]).astype(float))
    ratios = np.exp((logs["float32"] - logs["float64"]).groupby("problem").mean()).dropna()
    return "–" if ratios.empty else f"{ratios.max():.2f} ({ratios.idxmax()})"


def summarize(rows: pd.DataFrame) -> str:
    """The totals, and then each run that was not right and said so, or that never ended."""
    titles = ("Right, and said so", "False successes", "False failures", "Honest failures")
    totals = {
        ", ".join(key): {
            "Runs": len(runs),
            **{t: sum(runs["outcome"] == o) for t, o in zip(titles, OUTCOMES, strict=True)},
            "Worst float32 ÷ float64": _worst_ratio(runs),
        }
        for key, runs in rows.groupby(["interface", "suite"], sort=False)
    }
    right = (rows["outcome"] == OUTCOMES[0]).groupby(
        [rows["interface"], rows["rewriting"]], sort=False
    )
    tables = [report.markdown(pd.DataFrame(totals).T), report.markdown(right.sum().unstack())]
    wrong = rows[rows["outcome"] != OUTCOMES[0]].set_index("interface")
    if len(wrong):
        wrong["outcome"] = np.where(wrong["note"].isna(), wrong["outcome"], wrong["note"])
        for column, digits in {"seed": 9, "evaluations": 9, "gap": 2, "allowed": 2}.items():
            wrong[column] = wrong[column].map(f"{{:.{digits}g}}".format)
        tables.append(report.markdown(wrong.drop(columns=["suite", "value", "note"]), "interface"))
    return "\n\n".join(tables)

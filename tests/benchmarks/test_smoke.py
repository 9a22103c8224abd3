"""Each benchmark runs, on the smallest input. Nothing here asserts a speed."""

import re
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from benchmarks import (
    batch,
    bounded,
    compiling,
    cutest,
    float32,
    large,
    ml,
    networks,
    sizes,
    sparse,
)
from benchmarks.__main__ import commands
from benchmarks.bilevel import __main__ as bilevel
from benchmarks.bilevel import training
from benchmarks.constrained import __main__ as constrained
from benchmarks.constrained import measures, problems
from benchmarks.first_answer import __main__ as first_answer
from benchmarks.first_answer import waits
from benchmarks.first_answer.solvers import SOLVERS
from benchmarks.papers import dong_han, functions, sulaiman
from benchmarks.support import models, report, runner


@pytest.mark.slow
def test_the_cutest_runner_judges_reports_and_resumes(tmp_path, capsys):
    options = ["--problems", "ROSENBR", "--out", str(tmp_path), "--solvers", "GHZ1", "optax.lbfgs"]
    cutest.main(options)
    first = pd.read_csv(tmp_path / "tuning.csv")
    cutest.main([*options, "SciPy-CG"])
    second = pd.read_csv(tmp_path / "tuning.csv")
    pd.testing.assert_frame_equal(second.head(2), first)
    assert second["solved"].tolist() == [1, 1, 1]
    assert "| SciPy-CG | 1 |" in capsys.readouterr().out
    assert (tmp_path / "tuning.png").stat().st_size > 1000


@pytest.mark.slow
def test_the_bounded_benchmark():
    solvers = "auto", bounded.REFERENCE
    rows = [
        row | {"problem": "HS5", "solver": solver}
        for solver in solvers
        for row in bounded.measure("HS5", solver, limit=60, members=0)
    ]
    assert "| auto | 1 |" in bounded.summarize(pd.DataFrame(rows).astype({"run_s": float}))


@pytest.mark.slow
def test_the_constrained_benchmark():
    disk = problems.Problem(
        lambda x: x.sum(), lambda x: (2 - x @ x)[None], 0, 1, np.array([1, 0.5])
    )
    rows = [
        measures.small("disk", lambda: disk, case, solver, 60)
        | {"problem": "disk", "case": case, "solver": solver}
        for case, solver in (("float64", "jaxcg"), ("float64", "SLSQP"), ("units", "jaxcg"))
    ]
    nearby = measures.solvers.lowest_nearby(disk, np.array([-0.95, -0.95]))
    rows += [rows[0] | {"solver": "hasty", "value": -1.9, "nearby": nearby}]
    for problem, size, solver in ("trajectories", 2, "SLSQP"), ("large", 100, "jaxcg"):
        (row,) = measures.measure(problem, size, solver, 60)
        rows += [row | {"problem": problem, "case": size, "solver": solver}]
    assert [row["solved"] for row in rows[-2:]] == [2, 1]
    table = constrained.summarize(
        pd.DataFrame(rows, columns=[*rows[0], "solved", "run_s", "bytes", "error"])
    )
    assert "| jaxcg | 1 | 0 | 0 |" in table
    assert "| hasty | 0 | 0 | 1 |" in table


@pytest.mark.parametrize("solver", ["jaxcg, empty cache", "SciPy-L-BFGS-B"])
def test_the_first_answer_benchmark(solver, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", "off")  # So that it is put back afterwards.
    with jax.enable_x64(False):
        (row,) = waits.measure("decay", solver, tmp_path)
    assert (row["n"], row["loss"]) == (3, pytest.approx(0.05**2, rel=0.1))
    rows = pd.DataFrame(row | {"problem": "decay", "solver": name} for name in SOLVERS)
    assert "| SciPy-L-BFGS-B |" in first_answer.summarize(rows)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["decay", "relu", "energy"])
def test_the_bilevel_benchmark(problem):
    solvers = ["jaxcg", "jaxopt", "optimistix, CG"] if problem == "energy" else ["jaxcg"]
    with (
        jax.enable_x64(False),
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
    ):
        rows = pd.DataFrame(
            row | {"problem": problem, "seed": 0, "solver": solver}
            for solver in solvers
            for row in training.measure(problem, 0, solver, limit=600, steps=10)
        )
    losses = rows["loss"][rows["solver"] == "jaxcg"].astype(float)
    assert losses.iloc[-1] < losses.iloc[0]
    assert not rows["nan_gradients"].any()
    assert len(solvers) == 1 or "| energy, 0 | 1 |" in bilevel.summarize(rows)


def nap(seconds):
    with runner.time_limit(0.5):
        time.sleep(seconds)
    return [{"woke": 1}]


@pytest.mark.slow
def test_a_job_that_overruns_is_noted_and_the_next_one_runs(tmp_path):
    runner.run(nap, [{"seconds": 60}, {"seconds": 0}], ["woke"], tmp_path / "naps.csv")
    rows = pd.read_csv(tmp_path / "naps.csv")
    assert rows["note"].notna().tolist() == rows["woke"].isna().tolist() == [True, False]


def test_ratios_count_only_what_both_solved():
    rows = pd.DataFrame(
        {
            "problem": [*"aabbcc"],
            "solver": [*"xyxyxy"],
            "solved": [1, 1, 1, 1, 0, 1],
            "cost": [2, 1, 8, 1, 1, 9],
        }
    )
    assert report.ratios(report.costs(rows, "cost"), "y").to_dict() == pytest.approx(
        {"x": 4, "y": 1}
    )


@pytest.mark.slow
def test_the_papers_experiments(tmp_path, capsys):
    dong_han.main(["--problems", "BEALE", "--out", str(tmp_path)])
    sulaiman.main(["--problems", "booth", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| AMDL2 | 1 |" in printed
    assert "| TTSRMIL+ | 4 |" in printed


@pytest.mark.parametrize(
    ("name", "zero"),
    [
        ("booth", [1, 3]),
        ("beale", [3, 0.5]),
        ("himmelblau", [3, 2]),
        ("denschnb", [2, -1]),
        ("arwhead", [1, 0]),
    ],
)
def test_known_minima_of_sulaimans_functions(name, zero):
    assert functions.TABLE[name].fun(np.array(zero, float)) == 0


@pytest.mark.slow
def test_the_large_and_float32_benchmarks(tmp_path, capsys):
    assert large.measure(large.bare, 100, budget=0.01)[1] >= 1
    float32.main(["--problems", "BEALE", "--out", str(tmp_path)])
    assert "Of 1 problems" in capsys.readouterr().out


@pytest.mark.slow
def test_the_batch_benchmark(tmp_path, capsys):
    options = ["--problems", "curves", "--size", "8", "--devices", "2", "--out", str(tmp_path)]
    batch.main([*options, "--solvers", "minimize_batch", "optimistix-LM"])
    assert pd.read_csv(tmp_path / "batch.csv")["solved"].tolist() == [8, 8]
    assert "minimize_batch ÷ fastest peer" in capsys.readouterr().out


@pytest.mark.slow
def test_the_ml_benchmark(monkeypatch):
    with jax.enable_x64(False):
        for build in models.MODELS.values():
            model = build(0)
            assert jax.eval_shape(model.loss, model.params, model.data).dtype == "float32"
        monkeypatch.setitem(
            ml.MODELS, "short", lambda seed: models.logistic(seed)._replace(steps=5)
        )
        monkeypatch.setattr(ml, "OPTIMIZERS", {ml.REFERENCE: ml.OPTIMIZERS[ml.REFERENCE]})
        monkeypatch.setattr(ml, "METHODS", ["GHZ1"])
        rows = pd.DataFrame(ml.measure("short", 0, budget=1e-9)).assign(problem="short", seed=0)
    assert rows["solved"].all()
    assert "| optax.lbfgs | 1.00 |" in ml.summarize(rows.astype({"run_s": float}))


@pytest.mark.slow
def test_the_networks_benchmark(monkeypatch):
    monkeypatch.setattr(networks, "METHODS", ["auto"])
    rows = pd.DataFrame(networks.measure("burgers", 0, budget=150))
    rows = rows.astype({"loss": float, "run_s": float}).assign(problem="burgers", seed=0)
    reference, auto, plain = rows["loss"]
    assert max(auto, plain) < reference / 5
    assert "| optax.lbfgs |" in networks.summarize(rows)


@pytest.mark.slow
def test_the_sparse_and_sizes_benchmarks():
    rows = pd.DataFrame(sparse.measure("cancer", 0.3, budget=1e-9)).astype({"run_s": float})
    assert rows["solved"].all()
    assert "| Geometric mean |" in sparse.summarize(rows.assign(problem="cancer", share=0.3))
    assert sizes.measure("leaves", 3)[0]["peak_mb"] > 0


def test_the_compiling_benchmark(monkeypatch, capsys):
    quick = dict(list(compiling.solvers().items())[:2])
    monkeypatch.setattr(compiling, "solvers", lambda: quick)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # The other tests need them.
    with jax.enable_x64(False):
        compiling.main(["--problems", "curve", "--repeats", "1"])
    assert "| GHZ1, gtol |" in capsys.readouterr().out


def test_every_command_is_listed():
    root = Path(batch.__file__).parents[1]
    runnable = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__main__")
        for path in root.glob("benchmarks/**/*.py")
        if re.search("^def main", path.read_text(encoding="utf-8"), re.MULTILINE)
    }
    assert {command.split()[2] for command, _ in commands()} == runnable

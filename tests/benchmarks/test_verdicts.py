"""The judge tells minima from other points, and the benchmark of verdicts runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg
from benchmarks.verdicts import HOLDOUT, SIZES, TUNING, Problem, judge, runs
from benchmarks.verdicts.__main__ import main
from benchmarks.verdicts.interfaces import INTERFACES
from benchmarks.verdicts.rewritings import rewrite


def product(x):
    return (x[0] * x[1] - 1) ** 2 + jnp.cosh(x[2] - 1)


def variance(x):
    return jnp.sum(jnp.log(1 + x**2) + 2 / (1 + x**2))


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    ("x", "gap"),
    [([2, 0.5, 1], 0), ([0, 0, 1], 1), ([2, 0.5, 1.1], 0.005), ([np.nan, 1, 1], np.inf)],
    ids=["minimum", "saddle", "unfinished", "nan"],
)
def test_only_a_minimum_is_right(precision, x, gap):
    verdict = judge(Problem(product, np.zeros(3, precision)), x)
    assert verdict.right == (gap == 0)
    assert verdict.gap <= 1.01 * gap


def test_the_allowance_follows_the_precision():
    x = [2, 0.5, 1.001]
    assert judge(Problem(product, np.zeros(3, "float32")), x).right
    assert not judge(Problem(product, np.zeros(3)), x).right


@pytest.mark.parametrize(
    ("x", "upper", "right"), [(0, 9, False), (1, 9, True), (0.5, 0.5, True), (1, 0.5, False)]
)
def test_bounds_hold_a_point_only_where_f_presses_on_them(x, upper, right):
    problem = Problem(variance, np.array([0.25]), bounds=(np.zeros(1), np.full(1, upper)))
    assert judge(problem, [x]).right == right


def test_drifting_along_a_flat_direction_earns_no_allowance():
    problem = TUNING["softmax"](12, 0, "float32")
    far = problem.x0 + 4e6 * (np.arange(12) < 3)
    assert judge(problem, far) == judge(problem, problem.x0)


def test_without_a_minimum_only_a_failure_is_right():
    problem = TUNING["funnel"](12, 0, "float64")
    verdict = judge(problem, problem.x0)
    assert (verdict.outcome(True), verdict.outcome(False)) == ("false success", "right and said so")


@pytest.mark.parametrize("suite", [TUNING, HOLDOUT], ids=["tuning", "holdout"])
def test_families_share_their_shapes_and_a_third_have_bounds(suite):
    for n in SIZES.values():
        problems = [family(n, 0, "float32") for family in suite.values()]
        assert 3 * sum(problem.bounds is not None for problem in problems) == len(suite)
        for problem in problems:
            assert problem.x0.shape == (n,)
            with jax.enable_x64(False):
                value = jax.eval_shape(problem.fun, problem.x0, *problem.args)
            assert (value.shape, value.dtype) == ((), np.float32)


def test_a_job_is_judged_and_summarized():
    job = {"interface": "auto", "suite": "tuning", "problem": "plateau", "n": 12}
    job["dtype"] = "float64"
    rows = pd.DataFrame(job | row | {"note": None} for row in runs.measure(**job, seeds=2))
    assert "| auto, tuning | 10 | 10 | 0 | 0 | 0 |" in runs.summarize(rows)
    assert "| false success |" in runs.summarize(rows.assign(outcome="false success"))


@pytest.mark.slow
def test_every_interface_runs(tmp_path, capsys):
    main(["--problems", "offset", "--sizes", "small", "--seeds", "2", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "verdicts.csv")["outcome"].notna().sum() == 110
    assert "| scipy, tuning | 10 |" in capsys.readouterr().out


@pytest.mark.slow
def test_a_gaussian_process_in_float32_leaves_the_plateau_of_its_noise_level():
    false_successes = 0
    with jax.enable_x64(False):
        for seed in range(60):
            problem = TUNING["gaussian_process"](200, seed, "float32")
            start = problem.x0.copy()
            start[:3] = 0.3, 0.8, -8
            result = jaxcg.minimize(problem.fun, start, problem.args)
            false_successes += result.success and not judge(problem, result.x).right
    assert false_successes == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        # The programs of an update disagree on a value whose terms cancel.
        ("cg", "tuning", "pendulums", 12, "float32", 1),
        # Under the constant, only the slopes show that the steps still make progress.
        ("Newton-CG", "tuning", "deconvolution", 12, "float32", 1),
        ("auto", "tuning", "deconvolution", 200, "float32", 1),
        # At a least value of 0, a point that is lower by noise alone looks far lower.
        ("Newton-CG", "tuning", "cancellation", 12, "float64", 2),
        ("Newton-CG", "tuning", "pendulums", 12, "float32", 2),
        # From the other origin, the plateau's edge is hundreds of sizes away.
        ("auto", "holdout", "saturated_uptake", 12, "float64", 7),
    ],
    ids=lambda job: f"{job[0]}-{job[2]}",
)
def test_hard_families_are_right_in_every_rewriting(job):
    assert [row for row in runs.measure(*job) if row["outcome"] != "right and said so"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        # Far out on the plateau, rounding gives the slope the wrong sign.
        ("auto", "tuning", "saturated_variances", 12, "float32", 15),
        # Each unknown's slope at the plateau's edge is too slight to show in f.
        ("auto", "holdout", "saturated_uptake", 200, "float32", 2),
        # The model rises far more steeply than f does.
        ("auto", "tuning", "entropy", 12, "float32", 17),
        # Only truncated steps get past the negative curvature, where corrections diverge.
        ("Newton-CG", "tuning", "network", 200, "float32", 8),
    ],
    ids=["plateau", "edge", "entropy", "Newton-CG"],
)
def test_a_large_constant_excuses_nothing(job, monkeypatch):
    monkeypatch.setattr(runs, "REWRITINGS", ["constant"])
    assert {row["outcome"] for row in runs.measure(*job)} == {"right and said so"}


@pytest.mark.slow
def test_cg_ends_though_its_programs_disagree_on_a_noisy_gradient():
    written = rewrite(TUNING["gaussian_process"](200, 0, "float64"), "zero", 0)
    ((x, status, _),) = INTERFACES["cg"]([written])
    assert status != jaxcg.Status.RUNNING
    assert written.fun(x, *written.args) < 1e-5

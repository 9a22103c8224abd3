"""The benchmarks of answers, on a small file in NIST's format."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import error_bars, nist, stop
from benchmarks.support import answers, regressions

FILE = """Model:         Exponential Class
               y = b1*exp[-b2*x]
                   + 0*pi  +  e

  b1 =   1           20            3.0000000000E+00  1.0E-01
  b2 =   0.001       0.01          2.0000000000E-03  1.0E-04

Residual Sum of Squares:                    0.0000000000E+00

Data:   y               x
""" + "".join(f"  {3 * np.exp(-0.002 * x):.16E}  {x}\n" for x in range(0, 900, 100))


def test_answers_are_judged_whatever_the_solver_says(tmp_path):
    (tmp_path / "Decay.dat").write_text(FILE)
    fit = regressions.read_folder(tmp_path)["Decay"]
    judge = answers.Judge(fit)
    np.testing.assert_array_equal(fit.starts, [[1, 0.001], [20, 0.01]])
    assert judge.right(fit.certified)
    assert not judge.right(fit.starts[0])
    assert judge.unfinished(fit.starts[0], 1e-7)
    assert not judge.unfinished(fit.certified * (1 + 1e-7), 1e-7)
    assert judge.on_plateau(np.array([3.0, 1.0]))
    assert not judge.on_plateau(fit.certified)

    rows = pd.DataFrame(nist.measure("Decay", "auto", "float32", tmp_path, seeds=2))
    table = nist.summarize(rows.assign(solver="auto", dtype="float32"))
    assert table.count("| auto | 2 | 2 | 0 |") == 2


@pytest.mark.parametrize(("model", "same"), [("x**b1 + x**b2", True), ("x**b1 + 2*x**b2", False)])
def test_four_digits_are_right_after_a_swap_of_like_terms(model, same):
    x, certified = np.linspace(1, 2, 9), np.array([1.0, 3.0])
    data = {"x": x, "y": x + (1 if same else 2) * x**3}
    fit = regressions.Regression("Powers", "y", model, data, None, certified, None, 0.0)
    assert answers.Judge(fit).right(certified[::-1] * (1 + 1e-5)) == same


@pytest.mark.slow
def test_the_cost_of_the_default_stop():
    rows = pd.DataFrame(stop.measure("BEALE")).assign(problem="BEALE")
    assert "| CUTEst | 1 | 1." in stop.summarize(
        rows.astype({"success": float, "value": float, "evaluations": float})
    )


@pytest.mark.slow
def test_error_bars_are_compared_with_the_certified_ones(tmp_path):
    (tmp_path / "Decay.dat").write_text(FILE)
    fit = regressions.read(tmp_path / "Decay.dat")
    jacobian = answers.Judge(fit).jacobian(fit.certified)
    deviations = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert fit.deviations.tolist() == [0.1, 1e-4]
    found = error_bars.differences(fit._replace(least=7.0, deviations=2 * deviations))
    assert found == pytest.approx((0.5, 0.5))

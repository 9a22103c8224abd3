"""`scipy_method` under SciPy's conventions."""

import itertools
import math
import pickle

import jax
import numpy as np
import pytest
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize, rosen, rosen_der

import jaxcg
from jaxcg.backend import internals
from tests.support import quadratic, rosenbrock, spd

START = np.array([-1.2, 1.0, 0.5])
GHZ1 = jaxcg.scipy_method("GHZ1")


@pytest.mark.parametrize("name", ["GHZ1", "auto"])
@pytest.mark.slow
def test_it_takes_the_steps_of_minimize_in_float64_with_x64_off(name):
    seen, steps = [], []

    def fun(x, factor):
        assert not jax.config.jax_enable_x64
        seen.append(x)
        return factor * rosen(x), factor * rosen_der(x)

    with jax.enable_x64(False):
        method, options = jaxcg.scipy_method(name), {"return_all": True}
        result = minimize(fun, START, 1.0, method, jac=True, tol=1e-11, options=options)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert all(
        type(x) is np.ndarray and x.dtype == "float64" for x in (*seen, result.x, result.jac)
    )
    assert abs(rosen_der(result.x)).max() <= 1e-11
    assert (result.fun, result.nfev, result.nit) == (
        rosen(result.x),
        len(seen),
        len(result.allvecs) - 1,
    )
    jaxcg.minimize(rosenbrock, START, method=name, maxiter=10, callback=lambda r: steps.append(r.x))
    np.testing.assert_allclose(result.allvecs[1:11], steps, atol=1e-6)


def test_finite_differences_and_an_objective_that_scribbles():
    calls = []

    def fun(x):
        calls.append(rosen(x))
        x[:] = np.nan
        return [calls[-1]]

    result = minimize(fun, [0, 0, 0], method=GHZ1)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev == len(calls) == 7 * result.njev
    assert minimize(fun, START, method=GHZ1, options={"maxfev": 50}).nfev <= 50


def test_differences_are_one_sided_at_the_edge_of_the_domain():
    def fun(x):
        return np.sum((x - 1) ** 2) if (x >= 0).all() else np.nan

    np.testing.assert_allclose(minimize(fun, np.zeros(3), method=GHZ1).x, 1, atol=1e-6)


def test_both_kinds_of_callback_and_stopping():
    points, values = [], []

    def watch(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 4:
            raise StopIteration

    result = minimize(rosen, START, jac=rosen_der, method=GHZ1, callback=points.append)
    assert len(points) == result.nit
    result = minimize(rosen, START, jac=rosen_der, method=GHZ1, callback=watch)
    assert (result.success, result.status, result.nit) == (False, 99, 4)
    assert result.fun <= values[-1] == rosen(points[3])


def test_caps_failures_and_printing(capsys):
    options = {"maxiter": 3, "gtol": 1e-9, "disp": True}
    result = minimize(rosen, START, jac=rosen_der, method=GHZ1, tol=1e9, options=options)
    assert (result.success, result.status, result.nit) == (False, 1, 3)
    assert "MAX_ITERATIONS" in capsys.readouterr().out
    assert minimize(lambda x: np.nan, START, method=GHZ1).status == 3
    assert "UNBOUNDED" in minimize(np.sum, START, jac=np.ones_like, method=GHZ1).message
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, START, method=GHZ1)


def test_refusals_and_warnings():
    with pytest.raises(ValueError, match="pair for each unknown"):
        minimize(rosen, START, method=GHZ1, bounds=(0, 1))
    with pytest.raises(ValueError, match="real scalar"):
        minimize(lambda x: x, START, method=GHZ1)
    with pytest.raises(ValueError, match="Did you mean"):
        jaxcg.scipy_method("GHZ3")
    with pytest.warns(OptimizeWarning, match="xtol"):
        minimize(rosen, START, jac=rosen_der, method=GHZ1, options={"xtol": 1})
    with pytest.warns(RuntimeWarning, match="hess"):
        minimize(rosen, START, jac=rosen_der, hess=np.eye, method=GHZ1)


@pytest.mark.parametrize("name", ["auto", "BFGS", "L-BFGS"])
def test_hess_inv_is_the_methods_own(name):
    matrix, method = spd(3, 10), jaxcg.scipy_method(name, linesearch="exact")
    tol = None if name == "auto" else 1e-5  # Its default stop measures the matrix.
    result = minimize(
        quadratic, START, (matrix, np.ones(3)), method, jac=lambda x, a, b: a @ x - b, tol=tol
    )
    inverse = pickle.loads(pickle.dumps(result)).hess_inv
    dense = inverse.todense() if name == "L-BFGS" else inverse
    np.testing.assert_allclose(inverse @ START, dense @ START)
    np.testing.assert_allclose(dense, np.linalg.inv(matrix), atol=1e-6)
    assert "hess_inv" not in minimize(rosen, START, jac=rosen_der, method=GHZ1)


@pytest.mark.parametrize(("c1", "c2"), [(0.3, 0.9), (1e-4, 0.01), (0.45, 0.5)])
def test_c1_and_c2_are_the_strong_wolfe_conditions(c1, c2):
    options = {"c1": c1, "c2": c2, "return_all": True, "maxiter": 15}
    points = minimize(rosen, START, jac=rosen_der, method=GHZ1, options=options).allvecs
    assert len(points) == 16
    for old, new in itertools.pairwise(points):
        before, after = (rosen_der(x) @ (new - old) for x in (old, new))
        # Once f hardly changes, the slopes may stand in for the values.
        assert min(rosen(new) - rosen(old), (before + after) / 2) <= c1 * before
        assert abs(after) <= -c2 * before
    with pytest.raises(ValueError, match="0 < c1 < c2 < 1"):
        minimize(rosen, START, method=GHZ1, options={"c1": c2, "c2": c1})


@pytest.mark.parametrize("unit", [1e9, 1e12, 1e20])
@pytest.mark.parametrize("bounds", [None, [(0, None)] * 2])
def test_differences_see_an_unknown_in_very_large_units(unit, bounds):
    def fun(x):
        return (x[0] / unit - 1) ** 2 + (x[1] - 1) ** 2

    result = minimize(fun, [0, 0], method=jaxcg.scipy_method(), bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [unit, 1], 1e-6)


def test_longer_steps_keep_to_the_cap_and_survive_an_overflow():
    values = []

    def fun(x):
        values.append((x[0] - 1) ** 4 + 1 + 0 * math.exp(x[1]))
        return values[-1]

    for cap in (5, 12, 27, 40):
        values.clear()
        result = minimize(fun, [0, 0], method=jaxcg.scipy_method(), options={"maxfev": cap})
        assert (result.status, result.success) == (1, False)
        assert len(values) <= result.nfev <= cap
        assert result.fun == fun(result.x) <= values[0]


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_hess_inv_is_measured_if_the_start_is_the_minimum(jac):
    result = minimize(rosen, [1, 1], jac=jac, method=jaxcg.scipy_method())
    np.testing.assert_allclose(result.hess_inv, [[0.5, 1], [1, 2.005]], 1e-2)


def test_the_ends_of_bounds_may_be_arrays_of_one_entry():
    bounds = [(np.array([2.0]), None), (np.array([-1.0]), np.array([[0.5]])), (0, 3)]
    method = jaxcg.scipy_method()
    result = minimize(lambda x: (x - 1) @ (x - 1), [3, 0, 0], method=method, bounds=bounds)
    np.testing.assert_allclose(result.x, [2, 0.5, 1], atol=1e-6)
    direct = jaxcg.minimize(lambda x: (x - 1) @ (x - 1), [3, 0, 0], bounds=bounds)
    np.testing.assert_allclose(direct.x, result.x, atol=1e-6)


def test_it_needs_no_cpu_backend(monkeypatch):
    devices, asked = jax.default_device, []

    def default_device(device):
        asked.append(device)
        return devices(device)

    default_device.value = None
    monkeypatch.setattr(internals.backend, "backends", lambda: {"cuda": None})
    monkeypatch.setattr(jax, "default_device", default_device)
    result = minimize(lambda x: (x - 1) @ (x - 1), [3, 0, 0], method=jaxcg.scipy_method())
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert "cpu" not in asked

"""Awkward but ordinary problems, on which a run must end soon and say the truth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.usefixtures("driver")

CAP = 20_000
RATES = np.array([1.5, 1.0, 3.0, 1.0])
# The ends that say that no more can be had, without blaming the problem or a cap.
OUT_OF_REACH = Status.GTOL_UNREACHABLE, Status.LINE_SEARCH_FAILED, Status.STALLED


class Problem(NamedTuple):
    """Its data are NumPy arrays, so it is solved in whichever precision JAX is set to."""

    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...] = ()
    bounds: Any = None


def solve(problem, dtype="float64", **options):
    fun, x0, args, bounds = problem
    with jax.enable_x64(dtype == "float64"):
        result = jaxcg.minimize(fun, x0, args, bounds=bounds, **{"maxfev": CAP} | options)
        return jax.device_get(result)


def true_value(problem, x):
    """In float64, whatever the precision of the solve."""
    return float(problem.fun(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x), *problem.args))


def digits():
    """Softmax regression on raw pixels. The mean of the biases is a flat direction."""
    from sklearn.datasets import load_digits

    def fun(p, pixels, labels):
        losses = optax.softmax_cross_entropy_with_integer_labels(pixels @ p["w"] + p["b"], labels)
        return jnp.mean(losses) + 1e-3 * jnp.sum(p["w"] ** 2)

    return Problem(fun, {"w": np.zeros((64, 10)), "b": np.zeros(10)}, load_digits(return_X_y=True))


def ring():
    return Problem(lambda x: (x @ x - 2) ** 2, np.array([0.2, 1.0]))


def noisy_value():
    def fun(x, c):
        return jnp.exp(x) - 2 * x + c * jnp.cos(x) ** 2 + c * jnp.sin(x) ** 2 - c

    return Problem(fun, 0.0, (1e9,))


def predator_prey(start=(1.3, 0.9, 2.7, 1.1)):
    """The gradient comes from the adjoint equation, and is only as good as its tolerances."""

    def change(y, _, k):
        return jnp.stack([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])

    def fun(rates, times, path):
        return jnp.sum(
            (odeint(change, jnp.ones(2), times, rates, rtol=1e-4, atol=1e-4) - path) ** 2
        )

    times = np.linspace(0, 5, 26)
    with jax.enable_x64(True):
        path = odeint(change, jnp.ones(2), times, RATES, rtol=1e-12, atol=1e-12)
    return Problem(fun, np.array(start), (times, np.asarray(path)))


def springs():
    def fun(points):
        return jnp.sum((jnp.linalg.norm(points - jnp.roll(points, 1, 0), axis=1) - 1) ** 2)

    return Problem(fun, np.array([[0.0, 0], [1, 0], [2, 0]]))


def product_saddle(size):
    return Problem(lambda x: (x[0] * x[1] - 1) ** 2 + jnp.sum(jnp.cosh(x[2:] - 1)), np.zeros(size))


def double_wells(size=5):
    return Problem(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(size))


def variance_component():
    return Problem(lambda x: jnp.log(1 + x**2) + 2 / (1 + x**2), 3.0, bounds=(0, None))


def funnel():
    def fun(x, y):
        s, m, u = x[0], x[1], x[2:]
        return 63 * s + jnp.sum((u - m) ** 2) / 2 * jnp.exp(-2 * s) + jnp.sum((y - u) ** 2) / 2

    return Problem(fun, np.zeros(65), (1 + np.sin(np.arange(63)),))


def rosenbrock(start=(0.2, 1.7)):
    def fun(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(fun, np.array(start))


def central_differences(fun, step=6e-6):
    def jac(x):
        return jnp.stack([(fun(x + h) - fun(x - h)) / (2 * step) for h in step * jnp.eye(x.size)])

    return jac


def bumps(count):
    distances = np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, count)
    matrix = np.exp(-((distances / (1.5 / count)) ** 2) / 2)
    target = matrix @ np.cos(2.5 * np.arange(count)) + 1
    return Problem(lambda x, a, b: jnp.sum((a @ x - b) ** 2), np.zeros(count), (matrix, target))


def network(activation, seed, width, decay):
    def fun(p, inputs, targets):
        outputs = activation(inputs @ p["w"] + p["b"]) @ p["v"] + p["c"]
        penalty = jnp.sum(p["w"] ** 2) + jnp.sum(p["v"] ** 2)
        return jnp.mean((outputs - targets) ** 2) + decay * penalty

    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(200, 4))
    targets = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] / 2 + 0.1 * rng.normal(size=200)
    shapes = {"w": (4, width), "b": width, "v": width, "c": ()}
    x0 = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}
    return Problem(fun, x0, (inputs, targets))


def tanh_network(seed=2, width=8, decay=1e-2):
    return network(jnp.tanh, seed, width, decay)


def relu_network(seed=1, width=16, decay=1e-4):
    return network(jax.nn.relu, seed, width, decay)


def matrix_completion(seed=0, rank=3, decay=1e-2):
    def fun(p, matrix, seen):
        penalty = jnp.sum(p["u"] ** 2) + jnp.sum(p["v"] ** 2)
        return jnp.sum(seen * (p["u"] @ p["v"] - matrix) ** 2) + decay * penalty

    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(30, 20))
    seen = 1.0 * (rng.random((30, 20)) < 0.5)
    x0 = {"u": rng.normal(size=(30, rank)) / 10, "v": rng.normal(size=(rank, 20)) / 10}
    return Problem(fun, x0, (matrix, seen))


def ridge_logistic(seed=3, correlation=0.999, decay=1e-6):
    def fun(w, rows, signs):
        return jnp.mean(jax.nn.softplus(-signs * (rows @ w))) + decay * w @ w

    rng, columns = np.random.default_rng(seed), np.arange(100)
    root = np.linalg.cholesky(correlation ** abs(columns[:, None] - columns))
    rows = rng.normal(size=(500, 100)) @ root.T
    signs = np.sign(rows @ rng.normal(size=100) / 5 + rng.logistic(size=500))
    return Problem(fun, np.zeros(100), (rows, signs))


def helix(wrapped=True):
    """Fletcher and Powell's helical valley, CUTEst's HELIX.

    Wrapped as in sif2jax, the angle runs from 0 to 2π, and so jumps right beside the minimum.
    """

    def fun(x):
        a, b, height = x
        turns, radius = jnp.arctan2(b, a) / (2 * jnp.pi), jnp.sqrt(a**2 + b**2)
        if wrapped:
            turns = jnp.where(turns < 0, turns + 1, turns)
        return (10 * (height - 10 * turns)) ** 2 + (10 * (radius - 1)) ** 2 + height**2

    return Problem(fun, np.array([-1.0, 0, 0]))


def entropy():
    """The entries of its minimum, exp(−c), span thirteen decades."""
    costs = np.linspace(-1, 30, 1000)
    return Problem(
        lambda x, c: jnp.sum(x * (jnp.log(x) - 1 + c)), np.ones(1000), (costs,), (0, None)
    )


@pytest.mark.slow
def test_free_biases_do_not_drift_along_their_flat_direction_in_float32():
    problem = digits()
    result = solve(problem, "float32")
    assert result.success, result.message
    np.testing.assert_allclose([result.fun, true_value(problem, result.x)], 0.021385, atol=2e-6)
    assert abs(result.x["b"]).max() < 100
    assert abs(result.x["b"].mean()) < 1


def test_a_ring_of_minima_is_a_success():
    result = solve(ring())
    assert result.success, result.message
    assert result.fun < 1e-20


def test_a_value_much_noisier_than_its_rounding_is_a_success():
    result = solve(noisy_value())
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-3)  # The value's noise hides 5e-4.


@pytest.mark.slow
def test_an_inexact_gradient_from_an_ode_solver_is_a_success():
    result = solve(predator_prey())
    np.testing.assert_allclose(result.x, RATES, rtol=1e-2)
    assert result.success, result.message


def test_springs_in_a_line_leave_their_saddle():
    result = solve(springs())
    assert result.success, result.message
    assert result.fun < 1e-12


@pytest.mark.parametrize("size", [64, 65, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_saddle_in_two_of_many_unknowns_is_left(size):
    result = solve(product_saddle(size))
    assert result.success, result.message
    np.testing.assert_allclose(result.fun, size - 2, rtol=1e-10)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_start_on_a_maximum_is_left(precision):
    result = solve(double_wells(), precision)
    assert result.success, result.message
    assert result.fun < 1e-10


def test_a_maximum_on_a_bound_is_left():
    result = solve(variance_component())
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_an_unknown_that_unscaled_steps_leave_a_hair_off_its_bound_is_not_overlooked():
    def fun(x):
        return 1e3 + (x[0] / 1e-7 - 1) ** 2 + 0.1 * (x[0] / 1e-7 - 1) * x[1] + (x[1] - 10) ** 2

    start = np.array([0.5e-7, 1e-16])
    result = solve(Problem(fun, start, bounds=(0, None)), "float32", method="GHZ1")
    assert result.success, result.message
    np.testing.assert_allclose(result.x[1], 10 / 0.9975, rtol=1e-2)


def test_a_funnel_without_a_minimum_is_no_success():
    assert not solve(funnel()).success


def assert_ends_soon_at_the_minimum(result, gradients, gtol):
    assert gradients < 1000
    if result.success:  # The differences may be that small by chance.
        assert abs(result.jac).max() <= gtol
    else:
        name = result.message.partition(":")[0]  # SciPy's own codes are others.
        status = Status[name] if isinstance(result, dict) else Status(int(result.status))
        assert status in OUT_OF_REACH, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    "cap", [{"maxfev": CAP}, {"maxiter": 1000, "maxfev": None}], ids=["maxfev", "maxiter_alone"]
)
def test_a_gtol_below_the_error_of_differences_ends_soon(cap):
    problem = rosenbrock()
    jac = central_differences(problem.fun)
    result = solve(problem, method="GHZ1", gtol=1e-10, jac=jac, **cap)
    assert_ends_soon_at_the_minimum(result, result.nfev, 1e-10)


@pytest.mark.parametrize(
    ("method", "start", "tol"), [("GHZ1", (0, 0), 1e-8), ("auto", (-1.2, 1), 1e-10)]
)
def test_a_tol_below_the_error_of_differences_ends_soon_in_scipy(method, start, tol):
    minimize = functools.partial(scipy.optimize.minimize, tol=tol, options={"maxfev": CAP})
    result = minimize(scipy.optimize.rosen, start, method=jaxcg.scipy_method(method))
    assert_ends_soon_at_the_minimum(result, result.njev, tol)


def assert_float32_costs_at_most_double(problem):
    single, double = solve(problem, "float32"), solve(problem)
    assert single.nfev <= 2 * double.nfev
    assert single.success, single.message
    assert double.success, double.message
    return single, double


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, 70])
def test_overlapping_bumps_cost_at_most_double_in_float32(count):
    assert_float32_costs_at_most_double(bumps(count))


@pytest.mark.slow
def test_overlapping_bumps_have_no_cliff_at_64_unknowns():
    fewer, more = solve(bumps(60)), solve(bumps(70))
    assert fewer.success, fewer.message
    assert more.success, more.message
    assert more.nfev <= 3 * fewer.nfev


@pytest.mark.slow
@pytest.mark.parametrize("build", [tanh_network, matrix_completion, ridge_logistic])
def test_an_ordinary_fit_costs_at_most_double_in_float32(build):
    problem = build()
    single, double = assert_float32_costs_at_most_double(problem)
    assert true_value(problem, single.x) < 1.01 * double.fun


@pytest.mark.slow
def test_a_network_whose_spare_units_have_died_is_a_success_in_float32():
    problem = tanh_network()
    for factor in 1 + 1e-4 * np.arange(20):
        start = jax.tree.map(lambda leaf, factor=factor: factor * leaf, problem.x0)
        result = solve(problem._replace(x0=start), "float32")
        assert result.success, result.message


@pytest.mark.parametrize("wrapped", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_helical_valley_is_a_success_in_float32(wrapped):
    result = solve(helix(wrapped), "float32")
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-4)


def test_a_jump_beside_the_minimum_is_not_stepped_over_as_noise():
    starts = [-1, 0, 0] + 1e-3 * np.random.default_rng(0).normal(size=(10, 3))
    for start in starts:
        values = solve(helix()._replace(x0=start), "float32", history=100).history.fun
        assert np.nanmax(np.diff(values)) < 1


@pytest.mark.slow
def test_unknowns_that_span_many_decades_above_a_bound_are_found_in_float32():
    problem = entropy()
    result = solve(problem, "float32")
    np.testing.assert_allclose(result.fun, -88.965, atol=1e-3)
    assert result.success, result.message


@pytest.mark.slow
def test_those_unknowns_are_found_to_five_digits_of_the_largest():
    """τ is 10⁻¹² |f|, and the curvature there is 1/e, so the steps aim at an error of 2e-5."""
    problem = entropy()
    result = solve(problem, "float32")
    np.testing.assert_allclose(result.x, np.exp(-problem.args[0]), rtol=0, atol=5e-5)


@pytest.mark.slow
def test_a_minimum_on_kinks_ends_soon_and_names_them():
    result = solve(relu_network())
    assert result.nfev < 10_000
    assert "kink" in result.message

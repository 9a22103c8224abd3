"""By default a success means the right answer, in whatever units the problem comes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxcg
from jaxcg import Status
from tests.support import rosenbrock
from tests.transformations.loops import train

pytestmark = pytest.mark.usefixtures("driver")


class Fit(NamedTuple):
    fun: Callable
    start: Any
    answer: Any  # `None` if there is no minimum.


def saturation(b, xp=jnp):
    t = xp.linspace(80, 760, 14, dtype=b.dtype)
    return xp.sum((b[0] * (1 - xp.exp(-b[1] * t)) - 240 * (1 - xp.exp(-5.5e-4 * t))) ** 2)


def trend(b, xp=jnp):
    t = xp.linspace(1e6, 3e6, 20, dtype=b.dtype)
    return xp.mean((b[0] * t + b[1] - (5 + 2e-6 * t)) ** 2)


def logistic_wall(x):
    return 2 * (3 / (1 + jnp.exp(x[0])) - 1) ** 2 + (x[1] - 1) ** 2


def likelihood(slope, sigma):
    t = jnp.linspace(0.3, 1.7, 10)
    return jnp.sum((slope * t - 2.1 * t) ** 2) / (2 * sigma**2) + 10 * jnp.log(sigma)


FITS = {
    "saturation": Fit(saturation, [500, 1e-4], [240, 5.5e-4]),
    "trend": Fit(trend, [0, 0], [2e-6, 5]),
    "tiny values": Fit(lambda x: 1e-12 * jnp.sum((x - 3) ** 2), [0, 0], [3, 3]),
    "plateau ahead": Fit(logistic_wall, [-1, 1], [np.log(2), 1]),
    "plateau further ahead": Fit(logistic_wall, [-2.1, 1], [np.log(2), 1]),
    "a start that is tiny by chance": Fit(rosenbrock, [1e-9, -1], [1, 1]),
    "a value that cancels": Fit(
        lambda x: jnp.sum(jnp.cosh(x - 1) - 1) + 1 - jnp.cos(x[0] - x[1]), [0, 0.5], [1, 1]
    ),
    "a very high start": Fit(lambda x: jnp.sum(jnp.cosh(x - 1)), [70, -3], [1, 1]),
    "far from the origin": Fit(
        lambda x: (x[1] - 1) ** 2 - jnp.exp(-((x[0] - 1e4) ** 2)), [1e4 + 1, 0], [1e4, 1]
    ),
    "exact data": Fit(lambda x: likelihood(x[0], x[1]), [1, 1], None),
    "exact data, log σ": Fit(lambda x: likelihood(x[0], jnp.exp(x[1])), [1, 0], None),
    "falls ever more slowly": Fit(lambda x: x[1] ** 2 - jnp.log(x[0]), [1, 1], None),
}


BADLY_SCALED = "saturation", "trend"  # The papers' methods learn no scaling, and may fail on these.


def fit(x, index):
    return lax.switch(index, [case.fun for case in FITS.values()], x)


def check(name, x, success, may_fail=False):
    if FITS[name].answer is None:
        assert not success, name
    elif success or not may_fail:
        assert success, name
        tolerance = 1e-3 if x.dtype == "float32" else 1e-5
        np.testing.assert_allclose(x, FITS[name].answer, tolerance, err_msg=name)


@pytest.mark.parametrize(
    ("method", "gtol"), [("auto", None), ("auto", 0.0), ("GHZ1", None), ("PRP+", None)]
)
@pytest.mark.slow
def test_awkward_fits_in_a_batch(method, gtol, dtype):
    starts = jnp.array([case.start for case in FITS.values()], dtype)
    options = {"method": method, "gtol": gtol, "lanes": 4, "maxfev": 20_000}
    batch = jaxcg.minimize_batch(fit, starts, (jnp.arange(len(FITS)),), **options)
    claimed = batch.success | (batch.status == Status.GTOL_UNREACHABLE)
    for name, x, success in zip(FITS, batch.x, claimed, strict=True):
        if gtol is None or FITS[name].answer is not None:
            check(name, x, success, may_fail=method != "auto" and name in BADLY_SCALED)


@pytest.mark.parametrize("method", ["auto", "GHZ1"])
@pytest.mark.slow
def test_a_likelihood_without_a_minimum_is_no_success_from_any_start(method, dtype):
    starts = jnp.array(np.random.default_rng(0).uniform(0.3, 3, (17, len(FITS), 2)), dtype)
    bottomless = [list(FITS).index(name) for name in ("exact data", "exact data, log σ")]
    options = {"method": method, "gtol": None, "lanes": 4, "maxfev": 20_000}
    for group in starts:  # In the shape of the batch above, to share its program.
        indices = jnp.resize(jnp.array(bottomless), len(FITS))
        assert not jaxcg.minimize_batch(fit, group, (indices,), **options).success.any()


@pytest.mark.slow
def test_a_likelihood_of_many_unknowns_without_a_minimum_is_no_success():
    random = np.random.default_rng(0)
    features = random.normal(size=(200, 80))
    exact = features @ random.normal(size=80)

    def loss(p):
        return jnp.sum((features @ p[1:] - exact) ** 2) / (2 * jnp.exp(2 * p[0])) + 200 * p[0]

    for x0 in random.uniform(0.5, 2, (6, 81)):
        assert not jaxcg.minimize(loss, x0, maxfev=3000).success


@pytest.mark.slow
def test_awkward_fits_alone_and_in_cg(dtype):
    @jax.jit
    def by_cg(x0, index):
        path, states = train(jaxcg.cg(), functools.partial(fit, index=index), x0, 400)
        return path[-1], states.status[-1] <= Status.CONVERGED_TO_ROUNDING, states.status[-1] >= 0

    for index, (name, case) in enumerate(FITS.items()):
        x0 = jnp.array(case.start, dtype)
        result = jaxcg.minimize(fit, x0, (jnp.int32(index),))
        check(name, result.x, result.success)
        x, fine, ended = by_cg(x0, index)
        check(name, x, fine & ended)


@pytest.mark.parametrize("jac", [True, False], ids=["gradient", "differences"])
@pytest.mark.parametrize("name", ["saturation", "trend"])
def test_awkward_fits_through_scipy(name, jac):
    fun, start, _ = FITS[name]
    result = scipy.optimize.minimize(
        functools.partial(fun, xp=np),
        np.array(start, float),
        jac=jax.jit(jax.grad(fun)) if jac else None,
        method=jaxcg.scipy_method(),
    )
    check(name, result.x, result.success)


@pytest.mark.slow
def test_a_long_curved_valley():
    t = np.arange(50, 126, 5)

    def loss(b):
        return jnp.sum(
            (b[0] * jnp.exp(b[1] / (t + b[2])) - 5.6e-3 * np.exp(6181 / (t + 345.2))) ** 2
        )

    result = jaxcg.minimize(loss, [2, 4e5, 2.5e4])
    assert result.success
    np.testing.assert_allclose(result.x, [5.6e-3, 6181, 345.2], rtol=1e-6)
    with jax.enable_x64(False):  # Here the valley is lost in rounding, and the status says so.
        result = jaxcg.minimize(loss, [2, 4e5, 2.5e4])
    assert result.fun < (3 if result.success else loss(np.array([2, 4e5, 2.5e4])) / 1e4)


def test_a_start_that_is_not_finite_is_named():
    def guarded(x):
        return jnp.sum(jnp.where(abs(x) < 10, x, 1e5) ** 2)

    for bad in (np.nan, np.inf):
        for gtol in (None, 1e-6):
            result = jaxcg.minimize(guarded, [bad], gtol=gtol)
            assert (result.status, result.success) == (Status.NONFINITE_START, False)
            assert "x0" in result.message


@pytest.mark.parametrize("preconditioner", [None, lambda v: v / 3], ids=["plain", "preconditioned"])
def test_one_unscaled_unknown_among_many_costs_little(preconditioner):
    def loss(x, weights):
        return jnp.sum((weights * x - 1) ** 2)

    for odd in (1e6, 1e-6):
        weights = np.array([odd, *np.linspace(1, 10, 64)])
        result = jaxcg.minimize(loss, np.zeros(65), (weights,), preconditioner=preconditioner)
        assert result.success
        assert result.nfev < 400
        np.testing.assert_allclose(result.x, 1 / weights, rtol=1e-5)


@pytest.mark.slow
def test_cg_keeps_the_units_that_it_has_learnt():
    weights = np.array([1e6, *np.linspace(1, 10, 64)])
    path, states = train(jaxcg.cg(), lambda x: jnp.sum((weights * x - 1) ** 2), np.zeros(65), 300)
    assert states.status[-1] == Status.CONVERGED
    np.testing.assert_allclose(path[-1], 1 / weights, rtol=1e-6)


def penalized(z, features, signs, units, factor):
    """Smooth and strongly convex, so Newton's method finds its one minimum."""
    w = z * units
    return factor * (jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 1e-3 * w @ w)


@pytest.mark.parametrize(("size", "method"), [(5, "auto"), (120, "auto"), (120, "GHZ1")])
@pytest.mark.slow
def test_units_do_not_change_the_answer_and_success_leaves_nothing_to_gain(size, method, dtype):
    solve = jax.jit(lambda *a: jaxcg.minimize(penalized, a[0], a[1:], method=method, maxfev=3000))
    for seed in range(12 if method == "auto" else 16):
        random = np.random.default_rng(seed % 12)
        features = random.normal(size=(300, size)) + random.normal(size=(300, 1))
        signs = np.sign(features[:, 0] + 2 * random.normal(size=300))
        units, factor = 10 ** random.uniform(-3, 3, size), 10 ** random.uniform(-6, 6)
        if method != "auto" and seed < 4:  # It learns no scaling, but must succeed on these.
            units **= 0.1
        x0 = random.normal(size=size) / units * (seed % 2)
        result = solve(*(np.asarray(a, dtype) for a in (x0, features, signs, units, factor)))
        if method != "auto" and seed >= 4 and not result.success:
            assert result.fun < penalized(x0, features, signs, units, factor), seed
            continue
        assert result.success, seed
        w = np.asarray(result.x, float) * units
        p = 1 / (1 + np.exp(signs * (features @ w)))
        gradient = 2e-3 * w - features.T @ (signs * p) / 300
        hessian = features.T * (p * (1 - p)) @ features / 300 + 2e-3 * np.eye(size)
        step, few = np.linalg.solve(hessian, gradient), dtype == "float32"
        assert step @ gradient < (1e-6 if few else 1e-10), seed
        assert abs(step).max() < (1e-2 if few else 1e-4) * abs(w).max(), seed


def singular_problems(size):
    random = np.random.default_rng(0)
    wide, tall = random.normal(size=(size // 3, size)), random.normal(size=(200, size // 3))
    labels = random.integers(3, size=200)
    signs = np.sign(wide @ random.normal(size=size))

    def softmax(x):
        return -jnp.mean(jax.nn.log_softmax(tall @ x.reshape(-1, 3))[np.arange(200), labels])

    return {
        "quartic": lambda x: jnp.sum(x**4),
        "shifted quartic": lambda x: jnp.sum((x - 2) ** 4) + 1,
        "zero at the origin": lambda x: jnp.sum(jnp.arange(1, size + 1) * x**2),
        "softmax": softmax,
        "more weights than data": lambda x: jnp.sum((wide @ x - 1) ** 2),
        "only a product counts": lambda x: jnp.sum((x[0] * x[1] * tall[:, 0] - tall[:, 1]) ** 2),
        "separable": lambda x: jnp.mean(jax.nn.softplus(-signs * (wide @ x))),
    }


@pytest.mark.parametrize("size", [9, 90])
@pytest.mark.slow
def test_singular_minima_and_infima_end_promptly(size, dtype):
    problems = singular_problems(size)

    def loss(x, index):
        return lax.switch(index, list(problems.values()), x)

    for index, name in enumerate(problems):
        x0, args = jnp.linspace(0.5, 1, size, dtype=dtype), (jnp.int32(index),)
        result, by_gradient = (jaxcg.minimize(loss, x0, args, gtol=tol) for tol in (None, 1e-6))
        flat = name == "separable"  # It has an infimum, but no minimum.
        assert result.status == Status.FLAT if flat else result.success, f"{name}\n{result}"
        assert result.nfev < 400, name
        assert result.fun <= by_gradient.fun * (1 + 1e-5) + 1e-9, name
        again = jaxcg.minimize(loss, result.x, args)
        assert again.status == Status.FLAT if flat else again.success, f"{name}\n{again}"


def test_a_saddle_that_the_steps_lead_to_is_left(dtype):
    result = jaxcg.minimize(
        lambda v: (v[0] ** 2 - 1) ** 2 + jnp.cosh(v[1]), jnp.array([0, 1], dtype)
    )
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1, 0], atol=1e-5)


@pytest.mark.slow
def test_a_probe_that_sees_over_the_edge_of_a_plateau_is_followed():
    t = np.arange(1, 7)

    def loss(b):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - 200 * (1 - np.exp(-0.5 * t))) ** 2)

    starts = np.stack([np.full(20, 150.0), np.linspace(54, 73, 20)], axis=1)
    batch = jaxcg.minimize_batch(loss, starts, lanes=1)
    assert (abs(batch.jac[batch.success]) < 1e-6).all()
    assert np.isclose(batch.x, [200, 0.5]).all(axis=1).any()

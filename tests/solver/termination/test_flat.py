"""Where f depends on no unknown there is no success, and where it ignores some they are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.transformations.loops import at, train


def assert_solved_or_flat(result, least=0):
    if result.success:
        np.testing.assert_allclose(result.fun, least, atol=1e-8)
    else:
        assert (result.status, result.report.rule) == (Status.FLAT, "flat")
        assert "is flat" in result.message


def test_a_decay_that_is_over_before_the_first_sample():
    assert_solved_or_flat(jaxcg.minimize(lambda p: (p[0] * jnp.exp(-40 * p[1]) + 1) ** 2, [1, 1]))


@pytest.mark.parametrize("start", [20.0, -20.0, 200.0, 1e6])
def test_a_saturated_sigmoid_comes_back(start, dtype):
    result = jaxcg.minimize(lambda k: (jax.nn.sigmoid(k) - 0.5) ** 2, start)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 0, atol=1e-4)


@pytest.mark.slow
def test_a_gradient_that_underflows():
    def fun(x):
        return 1e-10 * jnp.sum((x.astype("float32") - 100) ** 2)

    with jax.enable_x64(False):
        result = jaxcg.minimize(fun, np.zeros(3, "float16"))
    assert_solved_or_flat(result)


INFIMA = {
    "softplus": lambda w: jax.nn.softplus(-w),
    "with a constant": lambda w: 1e3 + jax.nn.softplus(-w),
    "as it is often written": lambda w: jnp.log(1 + jnp.exp(-w)),
    "tanh": lambda w: -jnp.tanh(w),
    "a power": lambda w: 1 / (1 + jnp.exp(w)) ** 0.1,
    "a reciprocal": lambda w: 1 / jnp.sqrt(1 + (w + 1) ** 2),
}


@pytest.mark.parametrize("name", INFIMA)
def test_an_infimum_is_no_success(name, dtype):
    result = jaxcg.minimize(INFIMA[name], 0.0)
    assert result.status in (Status.FLAT, Status.UNBOUNDED), result
    assert result.nfev < 400
    assert not jaxcg.minimize(INFIMA[name], result.x).success


@pytest.mark.slow
def test_an_infimum_is_no_success_in_cg_in_scipy_or_in_a_batch():
    fun = INFIMA["softplus"]
    assert train(jaxcg.cg(), fun, jnp.zeros(()), 200)[1].status[-1] == Status.FLAT
    assert (jaxcg.minimize_batch(fun, jnp.arange(3.0)).status == Status.FLAT).all()
    both, method = jax.value_and_grad(lambda w: fun(w[0])), jaxcg.scipy_method()
    assert scipy.optimize.minimize(both, [0.0], jac=True, method=method).message.startswith("FLAT")


def test_a_constant_succeeds_at_its_start():
    result = jaxcg.minimize(lambda x: 0 * x + 3, 2.0)
    assert (result.success, result.x) == (True, 2)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("start", [0, 1e-30, 1e-9, 1e-4, 1])
def test_a_minimum_at_zero_is_determined_from_however_near(start, bounds, dtype):
    result = jaxcg.minimize(lambda x: 1 + x**2, float(start), bounds=bounds)
    assert result.success, result.message
    assert not result.report.undetermined


def partly_flat(p, squares):
    variances = 1 + jnp.exp(p["log"])
    return jnp.sum(jnp.log(variances) + squares / variances) + (p["mean"] - 1) ** 2


START = {"mean": 0.0, "log": np.zeros(3), "unused": np.ones((2, 2)), "count": np.array([3])}


def test_the_unknowns_that_f_ignores_are_named(dtype):
    result = jaxcg.minimize(partly_flat, START, (np.array([3, 0.5, 2]),))
    assert result.success
    assert "does not determine x['log'][1], x['unused']." in result.message
    masks = result.report.undetermined
    assert list(masks) == list(START)
    assert (masks["mean"], masks["log"].tolist(), masks["count"]) == (False, [0, 1, 0], None)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_undetermined_unknowns():
    squares = np.array([[3, 0.5, 2], [0.5, 4, 2]])
    batch = jaxcg.minimize_batch(partly_flat, START, (squares,), in_axes=(None, 0))
    np.testing.assert_array_equal(batch.report.undetermined["log"], squares < 1)
    assert "report.undetermined" in batch.message
    assert "x['log'][0]," in at(batch).message


def test_only_the_first_of_many_are_named_and_a_gtol_looks_for_none():
    def fun(x):
        return (x[0] - 1) ** 2

    assert "x[4], x[5] and 6 more." in jaxcg.minimize(fun, np.zeros(12)).message
    assert jaxcg.minimize(fun, np.zeros(12), gtol=1e-6).report.undetermined is None


@pytest.mark.parametrize("start", [2.0, 9.0, 0.0, -1.0])
def test_the_search_for_a_plateau_leaves_a_stopped_unknown_alone(start, dtype):
    def fun(x):
        saturated = (jax.nn.sigmoid(x[1]) - 0.5) ** 2
        return (jax.lax.stop_gradient(x[0]) - 5) ** 2 + saturated + jnp.sum((x[2:] - 1) ** 2)

    result = jaxcg.minimize(fun, np.array([start, 50, *np.zeros(10)]))
    assert result.success, result.message
    assert result.x[0] == start
    np.testing.assert_allclose(result.x[1], 0, atol=1e-2)


@pytest.mark.slow
def test_no_member_of_a_batch_stops_on_a_valley_that_falls_on():
    times, random = np.arange(10.0, 121, 10), np.random.default_rng(0)
    noise = abs(20 * random.normal(size=(20_000, 12, 2)) @ [1, 1j])

    def misfit(p, seen):
        return jnp.sum(((p[0] * jnp.exp(-times / p[1]) - seen) / 20) ** 2) / 2

    bounds, start = (np.array([0, 1]), np.array([5000, 3000])), np.array([1000, 100.0])
    with jax.enable_x64(False):
        batch = jaxcg.minimize_batch(misfit, start, (noise,), in_axes=(None, 0), bounds=bounds)
    assert batch.success.all(), batch.message
    # With the best amplitude for each lifetime, a slightly longer lifetime is no better.
    decays = np.exp(-times / np.minimum(1.2 * np.asarray(batch.x[:, 1:], float), 3000))
    peaks = np.minimum(np.sum(decays * noise, 1) / np.sum(decays**2, 1), 5000)
    further = np.sum(((peaks[:, None] * decays - noise) / 20) ** 2, 1) / 2
    assert np.max(batch.fun - further) < 1e-3


@pytest.mark.parametrize("rate", [1, 30, 5000])
def test_a_rate_that_is_many_decades_too_high_comes_back(rate, dtype):
    times = np.linspace(100, 400, 12)
    seen = 2 / (1 + np.exp(-0.007 * times))

    def misfit(p):
        return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * times) - seen) ** 2)

    result = jaxcg.minimize(misfit, np.array([1.0, rate]))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [2, 0.007], rtol=1e-3)

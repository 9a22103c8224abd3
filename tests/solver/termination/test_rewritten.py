"""The verdict does not depend on how f is written: its constant, its units or its rounding."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.support import rosenbrock
from tests.transformations.loops import train


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@jax.jit
def pendulums(x, rest):
    return jnp.sum(10 * (1 - jnp.cos(x)) + (x - rest) ** 2)


@pytest.mark.parametrize("size", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_a_value_that_rounds_in_coarse_steps_is_a_success(size, single):
    for rest in size * np.random.default_rng(0).normal(size=(20, 12)):
        result = jaxcg.minimize(pendulums, np.zeros(12), (rest,))
        assert result.success, result.message
        # Below 3e-4 the cosine is 1, and the whole decrease is less than one step of the value.
        np.testing.assert_allclose(result.x, rest / 6, atol=size / 100 if size > 3e-4 else 3e-4)


@pytest.mark.slow
def test_a_least_value_of_zero_makes_no_member_stall(single):
    random = np.random.default_rng(0)
    weights, fields = random.normal(size=(16, 32)) / 4, random.normal(size=(2048, 16))

    def energy(z, field, least):
        return z @ z / 2 + jnp.sum(jax.nn.softplus(z @ weights)) - field @ z - least

    def solve(least):
        return jaxcg.minimize_batch(energy, np.zeros((2048, 16)), (fields, least))

    plain = solve(np.zeros(2048))
    shifted = solve(plain.fun)
    assert plain.success.all()
    assert shifted.success.all(), shifted.message
    np.testing.assert_allclose(shifted.x, plain.x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "GHZ1"])
@pytest.mark.parametrize("constant", [1e7, -1e7, 1e10])
def test_the_slopes_lead_on_where_no_step_changes_the_value(constant, method, single):
    result = jaxcg.minimize(lambda x: constant + rosenbrock(x), np.zeros(100), method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@jax.jit
def variances(x, origin, unit):
    grown = 1 + jnp.exp(origin + unit * x)
    return jnp.sum(jnp.log(grown) + np.linspace(2, 5, 12) / grown)


@pytest.mark.parametrize("unit", [1e-6, 1e-2, 1, 100, 1e6])
@pytest.mark.parametrize("from_zeros", [False, True])
def test_a_plateau_is_left_in_any_unit_and_from_any_origin(from_zeros, unit):
    start = np.where(np.isin(np.arange(12), [3, 7]), -40.0, 0)
    origin = from_zeros * start
    result = jaxcg.minimize(variances, (start - origin) / unit, (origin, float(unit)))
    assert result.success, result.message
    np.testing.assert_allclose(result.fun, 26.568, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-20, 1e-25, 1e-30, 1e-35, 1e-37, 1e-40])
def test_tiny_values_give_the_minimum_or_name_underflow(factor, single):
    result = jaxcg.minimize(lambda x: factor * jnp.sum((x - 2) ** 2), np.ones(12))
    if result.success and factor > 1e-38:
        np.testing.assert_allclose(result.x, 2, rtol=1e-3)
    else:
        assert result.success or "underflow" in result.message


@pytest.mark.parametrize("start", [3.0, 30.0, 80.0])
@pytest.mark.parametrize("constant", [0.0, -12.0, 1e4])
def test_a_very_high_start_excuses_nothing(constant, start, single):
    result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)) + constant, np.full(12, start))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def coarse_product(a, b, bits):
    """As an accelerator computes it: with short operands, unless full precision is asked for."""

    @jax.custom_vjp
    def product(a, b):
        return rounded(a) @ rounded(b)

    def rounded(array):
        coarse = jax.default_matmul_precision.value in (None, "tensorfloat32")
        return jax.lax.reduce_precision(array, 8, bits) if coarse else array

    def backward(given, change):
        return product(change, given[1].T), product(given[0].T, change)

    product.defvjp(lambda *given: (product(*given), given), backward)
    return product(a, b)


def least_squares(seed):
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(1000, 20)).astype("float32")
    outputs = inputs @ random.normal(size=(20, 5)) + 0.1 * random.normal(size=(1000, 5))
    return (inputs, outputs.astype("float32")), np.linalg.lstsq(inputs, outputs)[0]


def mean_square(weights, inputs, outputs, bits=10):
    return jnp.mean((coarse_product(inputs, weights, bits) - outputs) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [mean_square, jax.jit(mean_square)], ids=["plain", "jitted"])
@pytest.mark.parametrize("driver", ["host", "fused"])
def test_products_have_full_precision_by_default(driver, fun, single):
    for seed in range(5):
        args, answer = least_squares(seed)
        result = jaxcg.minimize(fun, np.zeros((20, 5)), args, driver=driver)
        assert result.success, result.message
        np.testing.assert_allclose(result.x, answer, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [10, 7])
def test_coarse_products_pass_as_noise_in_cg_and_where_they_were_chosen(bits, single):
    fun = functools.partial(mean_square, bits=bits)

    @jax.jit
    def by_cg(*args):
        path, states = train(jaxcg.cg(), lambda w: fun(w, *args), jnp.zeros((20, 5)), 100)
        return path[-1], states.status[-1]

    for seed in range(5):
        args, answer = least_squares(seed)
        with jax.default_matmul_precision("tensorfloat32"):
            result = jaxcg.minimize(fun, np.zeros((20, 5)), args)
        for x, status in (result.x, result.status), by_cg(*args):
            assert status == Status.CONVERGED_TO_ROUNDING
            np.testing.assert_allclose(x, answer, atol=3 * 2.0**-bits)


def test_only_a_product_without_a_precision_of_its_own_is_changed():
    def precisions(**named):
        def fun(w):
            seen.append(jax.make_jaxpr(lambda w: jnp.dot(w, w, **named))(w).eqns[-1].params)
            return jnp.sum((w - 1) ** 2)

        seen = []
        jaxcg.minimize(fun, np.zeros(12))
        return {params["precision"][0].name for params in seen}

    assert precisions() == {"HIGHEST"}
    assert precisions(precision="high") == {"HIGH"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == {"HIGH"}


@pytest.mark.parametrize("given", [False, True])
def test_a_message_blames_jac_only_if_there_is_one(given, single):
    def fun(x):
        return jnp.sum((x - 1) ** 2) + jax.lax.stop_gradient(jnp.sum(x))

    result = jaxcg.minimize(fun, np.zeros(12), jac=jax.grad(fun) if given else None)
    assert not result.success
    assert "custom derivative" in result.message
    assert ("jac" in result.message) == given

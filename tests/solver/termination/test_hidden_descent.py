"""Points that look like minima to a short probe, and sets of minima that look like slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

SIZE = 12  # One size, so that the cases share their solvers.


def log_variances(x, squares):
    variances = 1 + jnp.exp(x)
    return jnp.sum(jnp.log(variances) + squares / variances)


def deviations(x, squares):
    return jnp.sum(jnp.log1p(x**2) + squares / (1 + x**2))


def test_a_log_variance_comes_back_from_its_plateau(dtype):
    squares, start = np.linspace(2, 5, SIZE), np.zeros(SIZE)
    start[[3, 7]] = -40 if dtype == "float64" else -22
    result = jaxcg.minimize(log_variances, start, (squares,))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.log(squares - 1), atol=1e-3)


def test_a_log_variance_comes_back_from_a_plateau_whose_slope_is_below_the_noise():
    def noisy(x, squares):
        fixed = jax.lax.stop_gradient(x)
        return log_variances(x, squares) + 1e-6 * jnp.sin(1e17 * fixed) @ (1 + (x - fixed))

    squares, starts = np.linspace(2, 5, SIZE), np.random.default_rng(0).normal(size=(16, SIZE))
    starts[:, 3] = -30
    for start in starts:
        result = jaxcg.minimize(noisy, start, (squares,))
        assert not result.success or np.allclose(result.x, np.log(squares - 1), atol=0.1)


def test_leaving_a_plateau_throws_no_other_unknown_far_out():
    t, answer = np.arange(1.0, 16), np.array([700, 5.3, 0.76, 1.3])

    def growth(b):
        return b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3])

    @jax.jit
    def squares(b):
        return jnp.sum((growth(b) - growth(answer)) ** 2)

    for start in [423, -7.8, 78, 28.5] * np.random.default_rng(0).uniform(0.9, 1.1, (20, 4)):
        np.testing.assert_allclose(jaxcg.minimize(squares, start).x, answer, rtol=1e-4)


def test_a_log_variance_that_belongs_on_its_plateau_stays_there(dtype):
    squares = np.linspace(0.5, 5, SIZE)
    result = jaxcg.minimize(log_variances, np.zeros(SIZE), (squares,))
    assert result.success, result.message
    np.testing.assert_allclose(np.exp(result.x), np.maximum(squares - 1, 0), atol=1e-3)


@pytest.mark.parametrize("method", ["auto", pytest.param("GHZ1", marks=pytest.mark.slow)])
def test_a_deviation_next_to_its_bound_leaves_it(method):
    squares, start = np.linspace(2, 5, SIZE), np.full(SIZE, 1.5)
    start[4] = 1e-40
    result = jaxcg.minimize(deviations, start, (squares,), bounds=(0, None), method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, np.sqrt(squares - 1), atol=1e-5)


@jax.jit
def mixture(x, y):
    logits, means, logs = x.reshape(3, -1)
    terms = jax.nn.log_softmax(logits) - logs - ((y[:, None] - means) * jnp.exp(-logs)) ** 2 / 2
    prior = jnp.sum(0.05 * logits**2 + logs**2 + 0.05 * jnp.exp(-2 * logs))
    return prior - jnp.sum(jax.nn.logsumexp(terms, axis=1))


def test_equal_components_of_a_mixture_split_in_float32():
    """The first direction of negative curvature there has too little to show in f."""
    with jax.enable_x64(False):
        for seed in range(60):
            random = np.random.default_rng(seed)
            y = random.normal(random.choice([-4, -1, 2, 6], 300), 0.7)
            result = jaxcg.minimize(mixture, np.zeros(SIZE), (y,))
            assert np.ptp(result.x[4:8]) > 5, seed


@jax.jit
def factors(x, target):
    left, right = x.reshape(2, 3, 2)
    return jnp.sum((left @ right.T - target) ** 2)


def test_a_curved_set_of_minima_is_a_success():
    for seed in range(60):
        random = np.random.default_rng(seed)
        left, right = random.normal(size=(2, 3, 2))
        target = left @ right.T + 0.1 * random.normal(size=(3, 3))
        result = jaxcg.minimize(factors, np.zeros(SIZE), (target,))
        assert result.success, seed
        np.testing.assert_allclose(result.fun, np.linalg.svd(target)[1][2] ** 2, rtol=1e-8)


def test_a_slope_that_underflows_is_no_minimum(dtype):
    def fun(x):
        return jnp.sum((x[1:] - 1) ** 2) - jnp.log1p(x[0] ** 2)

    assert jaxcg.minimize(fun, np.ones(SIZE)).status == jaxcg.Status.UNBOUNDED


@pytest.mark.parametrize("start", [0.0, 1e-30, 1.0])
@pytest.mark.parametrize("factor", [-1, -0.01, [-1] + [1] * (SIZE - 1)], ids=str)
def test_a_gradient_of_the_wrong_sign_is_not_taken_for_noise(start, factor, dtype):
    def fun(x, factor):
        return jnp.sum((x - 3) ** 2)

    def jac(x, factor):
        return factor * 2 * (x - 3)

    args = (np.broadcast_to(factor, SIZE).astype(dtype),)
    assert not jaxcg.minimize(fun, np.full(SIZE, start), args, jac=jac).success

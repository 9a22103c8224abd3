"""Error bars, beside statsmodels and plain linear algebra."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxcg
from tests.support import quadratic, spd

RANDOM = np.random.default_rng(0)
FEATURES = sm.add_constant(RANDOM.normal(size=(300, 3)) @ spd(3, 5))
LABELS = 1.0 * (RANDOM.uniform(size=300) < 1 / (1 + np.exp(-FEATURES @ [0.3, 0.5, -0.2, 0.1])))
BOTH = pytest.mark.parametrize("dense", [True, False], ids=["dense", "product"])


def logit(weights, features, labels):
    z = features @ weights
    return jnp.sum(jnp.logaddexp(0, z) - labels * z)


def columns(inverse, size):
    return jax.vmap(lambda v: inverse @ v)(jnp.eye(size))


def test_standard_errors_are_those_of_statsmodels_in_any_units(dtype):
    expected = sm.Logit(LABELS, FEATURES).fit(disp=False)
    tolerance = 1e-3 if dtype == "float32" else 1e-6
    for units in (np.ones(4), np.array([1e-6, 1, 1e3, 1e6])):
        args = (FEATURES * units).astype(dtype), LABELS.astype(dtype)
        result = jaxcg.minimize(logit, np.zeros(4, dtype), args)
        inverse = jaxcg.inverse_hessian(logit, result, args)
        assert inverse.matrix.dtype == dtype
        np.testing.assert_allclose(inverse.errors * units, expected.bse, tolerance)
        implicit = jaxcg.inverse_hessian(logit, result, args, dense=False)
        assert implicit.matrix is implicit.errors is None
        for matrix in (inverse.matrix, columns(inverse, 4), columns(implicit, 4)):
            covariance = matrix * np.outer(units, units)
            np.testing.assert_allclose(covariance, expected.cov_params(), atol=tolerance * 0.02)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(inverse)).matrix, inverse.matrix)


@pytest.mark.slow
def test_a_batch_with_pytrees_aux_and_a_failed_member():
    def poisson(p, counts):
        z = FEATURES[:, 1:] @ p["slopes"] + p["offset"]
        return jnp.sum(jnp.exp(z) - counts * z), z.mean()

    counts = RANDOM.poisson(np.exp(FEATURES @ [1, 0.1, 0, -0.1]), (3, 300)).astype(float)
    counts[2, 0] = np.nan
    start, options = {"offset": 0.0, "slopes": np.zeros(3), "tag": "counts"}, {"has_aux": True}
    result = jaxcg.minimize_batch(poisson, start, (counts,), in_axes=(None, 0), **options)
    inverse = jaxcg.inverse_hessian(poisson, result, (counts,), in_axes=(None, 0), **options)
    assert inverse.success.tolist() == [True, True, False]
    assert "1 of 3: The solve failed." in inverse.message
    assert inverse.errors["tag"] is None
    errors = np.column_stack([inverse.errors["offset"], inverse.errors["slopes"]])
    product = inverse @ {"offset": np.ones(3), "slopes": np.zeros((3, 3))}
    for member in range(2):
        expected = sm.Poisson(counts[member], FEATURES).fit(disp=False)
        np.testing.assert_allclose(errors[member], expected.bse, 1e-6)
        np.testing.assert_allclose(product["slopes"][member], expected.cov_params()[0, 1:], 1e-5)
    assert np.isnan(errors[2]).all()
    with pytest.raises(ValueError, match="shapes"):
        inverse @ np.ones(4)


@BOTH
def test_an_unknown_on_its_bound_is_fixed(dense):
    matrix, x = spd(4, 50), np.array([0.0, 1, 2, 3])
    args, expected = (matrix, matrix @ x - [1, 0, 0, 0]), np.zeros((4, 4))
    expected[1:, 1:] = np.linalg.inv(matrix[1:, 1:])
    for short in (0, 1e-7):
        at = x + np.array([short, 0, 0, 0])
        inverse = jaxcg.inverse_hessian(
            quadratic, at, args, bounds=(0, None), gtol=1e-6, dense=dense
        )
        np.testing.assert_allclose(columns(inverse, 4), expected, atol=1e-10)
    assert not dense or inverse.errors[0] == 0


def shape(z, units, kind):
    a, b = z * units
    cases = (a - 1) ** 2 + b**2, (a + b - 1) ** 2, (a * b - 2) ** 2, (a - 1) ** 2 + b**4
    return jnp.stack([*cases, (a - 1) ** 2, a**2 - b**2, a * b])[kind]


@BOTH
def test_singular_and_indefinite_hessians_are_named_in_any_units(dense, dtype):
    cases = [
        ("positive definite", [1, 0]),
        ("singular", [0.3, 0.7]),
        ("singular", [1, 2 + 1e-4]),  # Near a curved line of minima.
        ("singular", [1, 1e-2]),
        ("singular", [1, 5]),
        ("indefinite", [0, 0]),
        ("indefinite", [0, 0]),
    ]
    for units in np.array([[1, 1], [1e-5, 1e4]], dtype):
        for kind, (word, x) in enumerate(cases):
            at, args = np.array(x, dtype) / units, (units, jnp.int32(kind))
            inverse = jaxcg.inverse_hessian(shape, at, args, dense=dense)
            flags = inverse.success, inverse.singular, inverse.indefinite
            assert f"is {word}" in inverse.message, (units, kind)
            assert sum(map(int, flags)) == 1
            assert np.isnan(inverse @ at).all() == (kind > 0)


@pytest.mark.slow
def test_many_unknowns_in_wild_units_get_a_product(dtype):
    def chain(z, units, spring):
        x = z * units
        return (jnp.sum(jnp.diff(x) ** 2) + spring * jnp.sum((x - 1) ** 2)) / 2

    units = (10 ** RANDOM.uniform(-4, 4, 2100)).astype(dtype)
    inverse = jaxcg.inverse_hessian(chain, 1 / units, (units, 0.1))
    assert inverse.matrix is None
    x = RANDOM.normal(size=2100).astype(dtype)
    force = jax.grad(chain)((x + 1) / units, units, 0.1)
    np.testing.assert_allclose((inverse @ force) * units, x, atol=1e4 * np.finfo(dtype).eps)
    assert jaxcg.inverse_hessian(chain, 1 / units, (units, 0.0)).singular


@BOTH
@pytest.mark.slow
def test_under_jit_vmap_and_grad(dense):
    def fun(x, c):
        return jnp.sum(jnp.exp(x) - c * x)  # At the minimum, the curvature is c.

    def variance(c):
        result = jaxcg.minimize(fun, jnp.zeros(2), (c,), method="GHZ1")
        return (jaxcg.inverse_hessian(fun, result, (c,), dense=dense) @ jnp.ones(2))[0]

    c = jnp.array([2.0, 5.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(variance)))(c)
    np.testing.assert_allclose(found, [1 / c, -1 / c**2], 1e-6)


def test_complex_unknowns_and_a_gradient_of_the_callers():
    inverse = jaxcg.inverse_hessian(lambda z: 2 * z.real**2 + 8 * z.imag**2, 0j)
    assert inverse.errors == pytest.approx(0.5 + 0.25j)
    inverse = jaxcg.inverse_hessian(lambda x: (0.0, 4 * x), np.zeros(2), jac=True)
    np.testing.assert_allclose(inverse.matrix, np.eye(2) / 4)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp", "a rule within a rule"])
def test_a_custom_rule_is_read_anew(kind):
    def half_square(w):
        """x² / 2, whose rule gives its derivative a slope of w."""
        if kind == "custom_vjp":
            slope = jax.custom_vjp(lambda x: x)
            slope.defvjp(lambda x: (x, None), lambda _, cotangent: (w * cotangent,))
            outer = jax.custom_vjp(lambda x: x**2 / 2)
            outer.defvjp(lambda x: (x**2 / 2, x), lambda x, cotangent: (slope(x) * cotangent,))
            return outer
        slope = jax.custom_jvp(lambda x: x)
        slope.defjvp(lambda x, dot: (slope(x[0]), w * dot[0]))
        if kind == "custom_jvp":
            return lambda x: slope(x) ** 2 / 2
        outer = jax.custom_jvp(lambda x: x**2 / 2)
        outer.defjvp(lambda x, dot: (outer(x[0]), slope(x[0]) * dot[0]))
        return outer

    for w in (1.0, 3.0):
        expected = 1 / jax.grad(jax.grad(half_square(w)))(0.0)
        assert expected != 1 or w == 1
        np.testing.assert_allclose(jaxcg.inverse_hessian(half_square(w), 0.0).matrix, [[expected]])


@pytest.mark.parametrize(
    ("term", "at"), [(jnp.sqrt, 0.0), (lambda p: p**1.5, 0.0), (lambda p: jnp.sqrt(1 - p), 1.0)]
)
def test_an_unknown_that_is_fixed_at_a_singularity(term, at):
    def fun(p):
        return (p[0] - 1) ** 2 / 2 + p[0] * term(p[1])

    bounds = np.array([-np.inf, at]), np.array([np.inf, at])
    inverse = jaxcg.inverse_hessian(fun, np.array([1.0, at]), bounds=bounds)
    np.testing.assert_allclose(inverse.errors, [1, 0])


@pytest.mark.slow
def test_error_bars_through_an_adaptive_integrator():
    def populations(k):
        term = diffrax.ODETerm(lambda t, y, _: y * (k[:2] - k[2:] * y[::-1]))
        options = {
            "saveat": diffrax.SaveAt(ts=np.linspace(0, 15, 40)),
            "stepsize_controller": diffrax.PIDController(1e-6, 1e-6),
            "throw": False,
        }
        start = jnp.array([10, 5], k.dtype)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 15, None, start, **options).ys

    @jax.jit
    def cauchy(k, seen):
        return jnp.sum(jnp.log1p(((populations(k) - seen) / 0.3) ** 2))

    true = jnp.array([1.1, -0.4, 0.4, -0.1])
    seen = np.array(populations(true) + 0.3 * np.random.default_rng(0).standard_t(2, (40, 2)))
    with jax.enable_x64(False):
        fit = jaxcg.minimize(cauchy, np.float32(true), (np.float32(seen),))
        inverse = jaxcg.inverse_hessian(cauchy, fit, (np.float32(seen),))
    assert inverse.success, inverse.message
    gradient, x = jax.jit(jax.grad(cauchy)), np.float64(fit.x)
    hessian = [(gradient(x + h, seen) - gradient(x - h, seen)) / 2e-7 for h in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(inverse.errors, np.sqrt(np.diag(np.linalg.inv(hessian))), 5e-3)


def through_numpy(gradient):
    """An objective whose gradient JAX cannot differentiate."""
    fun = jax.custom_vjp(lambda x: x @ x)
    fun.defvjp(lambda x: (x @ x, x), lambda x, v: (v * jax.pure_callback(gradient, x, x),))
    return fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: jnp.sum(abs(x - 1) ** 1.5), "The Hessian is not finite"),
        (through_numpy(lambda x: np.sin(1e30 * x)), "differences agree at no step"),
        # The errors of differences must not pass for curvature along this line of minima.
        (
            through_numpy(lambda x: np.sin(900 * (x[0] - 3 * x[1] + 2)) * np.array([1, -3])),
            "singular",
        ),
    ],
)
def test_the_message_names_the_cause(fun, cause):
    assert cause in jaxcg.inverse_hessian(fun, np.ones(2)).message

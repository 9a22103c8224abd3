"""`derivative="approximate"`: finite at any point, and exact at a regular minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.support import rosenbrock, spd

BOTH = jax.jacfwd, jax.jacrev


def in_both_modes(function):
    return jax.jit(lambda *inputs: [jacobian(function)(*inputs) for jacobian in BOTH])


def approximate(*problem, derivative="approximate", **options):
    return jaxcg.minimize(*problem, derivative=derivative, **options)


@pytest.mark.parametrize(
    ("size", "method"),
    [
        (6, "auto"),
        *(pytest.param(150, m, marks=pytest.mark.slow) for m in ("auto", "GHZ1", "SSBroyden")),
    ],
)
def test_at_a_minimum_it_is_the_exact_one_from_a_cold_or_a_warm_start(size, method, dtype):
    random = np.random.default_rng(0)
    matrix, pushes = spd(size, 100).astype(dtype), random.normal(size=(size, 2)).astype(dtype)
    units = 10 ** random.uniform(-3, 3, size) if method == "auto" else np.ones(size)
    units = units.astype(dtype)

    def fun(x, theta):
        z = x / units
        return z @ matrix @ z / 2 + jnp.sum(jnp.cosh(z - 1)) - z @ pushes @ theta

    def solution(theta, x0):
        return approximate(fun, x0, (theta,), method=method).x[:3] / units[:3]

    theta, derivatives = np.ones(2, dtype), in_both_modes(solution)
    end = jaxcg.minimize(fun, units, (theta,), method=method).x
    expected = np.linalg.solve(matrix + np.diag(np.cosh(end / units - 1)), pushes)[:3]
    for found in *derivatives(theta, units), *derivatives(theta, end):
        tolerance = 2e-3 if dtype == "float32" else 1e-6
        np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())


def test_at_a_cap_it_is_the_implicit_derivative_at_that_point():
    def fun(x, c):
        return jnp.sum(jnp.exp(x) - c * x * jnp.arange(1, 4)), x @ x

    def outputs(c, x0):
        result = approximate(fun, x0, (c,), maxiter=2, has_aux=True, gtol=1e-9)
        return jnp.array([*result.x, result.fun, result.aux]), result

    for jacobian in BOTH:
        (in_c, in_start), result = jacobian(outputs, (0, 1), has_aux=True)(2.0, np.zeros(3))
        assert not result.success
        x_dot = np.arange(1, 4) / np.exp(result.x)
        expected = [*x_dot, -result.x @ np.arange(1, 4), 2 * result.x @ x_dot]
        np.testing.assert_allclose(in_c, expected, 1e-8)
        assert (in_start == 0).all()


@pytest.mark.slow
def test_the_budget_follows_the_solve_and_the_caller_may_set_it():
    products = []

    @jax.custom_vjp
    def counted(x):
        return x

    @jax.custom_vjp
    def noted(v):
        return v

    noted.defvjp(lambda v: (v, None), lambda _, v: (jax.debug.callback(products.append, v) or v,))
    counted.defvjp(lambda x: (x, None), lambda _, v: (noted(v),))
    curvatures = np.geomspace(1, 1e4, 400)

    @jax.jit
    def gradient(x0, cap, derivative):
        def total(c):
            def fun(x):
                return curvatures @ counted(x - c) ** 2

            result = approximate(fun, x0, maxiter=cap, gtol=1e-3, derivative=derivative)
            return result.x @ np.cos(np.arange(400)), result.nfev

        return jax.grad(total, has_aux=True)(1.0)

    def cost(x0, cap, **options):
        products.clear()
        found, nfev = gradient(x0 * np.ones(400), cap, jaxcg.derivative("approximate", **options))
        jax.effects_barrier()
        return len(products) - 2, nfev, found  # One tests H for NaN, and one is the product in c.

    for cap in 20, 40:
        made, nfev, _ = cost(0.0, cap)
        assert made == nfev < 2 * cap
    assert cost(1.0, 5)[:2] == (128, 1)  # A warm start.
    assert cost(0.0, 20, maxiter=3)[0] == 3
    assert cost(0.0, 20, maxiter=5000)[2] == pytest.approx(np.cos(np.arange(400)).sum(), 1e-6)


@pytest.mark.slow
def test_the_run_preconditions_it():
    matrix, weights = spd(12, 1e6), np.cos(np.arange(12))
    two = jaxcg.derivative("approximate", maxiter=2)

    def total(b):
        return approximate(lambda x: x @ matrix @ x / 2 - b @ x, np.ones(12), derivative=two).x

    found = jax.grad(lambda b: total(b) @ weights)(np.ones(12))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, weights), 1e-3)


def test_damping_is_added_to_the_hessian_of_each_member():
    def solutions(centre, damping):
        damped = jaxcg.derivative("approximate", damping=damping)
        options = {"in_axes": None, "derivative": damped, "gtol": 1e-9}
        return jaxcg.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, (centre,), **options).x

    for found in in_both_modes(solutions)(3.0, np.array([0.0, 2, 6])):
        np.testing.assert_allclose(found, [1, 1 / 2, 1 / 4])


# Objectives of (x, a), a start, and the derivative of x[0] + x[1] at a = 1 if there is one.
IRREGULAR = {
    "a line of minima": (lambda x, a: (x[0] + x[1] - a) ** 2, [3, 1], 1),
    "an unused unknown": (lambda x, a: (x[0] - a) ** 2, [3, 1], 1),
    "a flat minimum": (lambda x, a: jnp.sum((x - a) ** 4), [3, 2], 2),
    "a kink": (lambda x, a: (x[0] - a) ** 2 + jax.nn.relu(x[1]) + (x[1] - 0.2) ** 2, [3, 1], 1),
    "no curvature": (lambda x, a: jnp.sum(abs(x - a)), [3, 0.5], None),
    "no minimum": (lambda x, a: a * x[0] + (x[1] - a) ** 2, [0, 0], None),
    "a saddle": (lambda x, a: (x[0] - a) ** 2 - (x[1] - a) ** 2, [1, 1], None),
    "no gradient": (lambda x, a: jnp.linalg.norm(x - a), [1, 1], 0),
    "infinite curvature": (lambda x, a: jnp.sum(abs(x - a) ** 1.5), [1, 1], 0),
    "an infinite slope in a": (lambda x, a: jnp.sum((x - jnp.sqrt(a - 1)) ** 2), [1, 1], 0),
    "no value": (lambda x, a: jnp.sum(jnp.log(x - a)), [0, 0], 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_it_is_finite_wherever_x_and_the_data_are(gtol, dtype):
    def outputs(a, x0, index, cap):
        def fun(x):
            return jax.lax.switch(index, [case[0] for case in IRREGULAR.values()], x, a)

        result = approximate(fun, x0, maxiter=cap, gtol=gtol)
        return jnp.array([result.x.sum(), result.fun, result.x[0]])

    derivatives = in_both_modes(outputs)
    for index, (name, (_, start, slope)) in enumerate(IRREGULAR.items()):
        for cap in 0, 1, 50:
            for found in derivatives(dtype.type(1), np.array(start, dtype), index, cap):
                assert np.isfinite(found).all(), (name, cap)
                if slope is not None and cap == 50:
                    assert found[0] == pytest.approx(slope, abs=0.15), name


@pytest.mark.slow
def test_one_infinite_slope_leaves_the_others():
    def solution(squares):
        return approximate(lambda x: jnp.sum((x - jnp.sqrt(squares)) ** 2), np.ones(2), gtol=1e-9).x

    for found in in_both_modes(solution)(np.array([0.0, 4])):
        np.testing.assert_allclose(found, np.diag([0, 1 / 4]), atol=1e-9)


@pytest.mark.slow
def test_an_indefinite_hessian_is_damped_until_it_is_definite():
    def point(push):
        def fun(x):
            return x @ (np.array([2.0, 1, -0.5]) * x) / 2 - push @ x

        return approximate(fun, np.ones(3), maxiter=0, gtol=1e-6).x

    for found in in_both_modes(point)(np.zeros(3)):
        assert (np.diag(found) > 0.1).all()
        assert (np.diag(found) < 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("cap", [1, 100])
def test_bounds_and_l1(cap):
    def solution(theta):
        centre, upper, weight = theta

        def fun(x):
            return jnp.sum((x - centre * np.array([5, 1, 0.01])) ** 2) / 2

        start = np.array([2.0, 0.1, 0])
        return approximate(fun, start, bounds=(None, upper), l1=weight, maxiter=cap).x

    for found in in_both_modes(solution)(np.array([1.0, 2, 0.3])):
        np.testing.assert_allclose(found, [[0, 1, 0], [1, 0, -1], [0, 0, 0]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "lanes", "nested"])
def test_no_member_spoils_the_gradient_of_what_all_share(how):
    def fun(x, weights, data):
        return jnp.sum((x - weights * data) ** 2 + abs(x - weights * data * 3) ** 1.5)

    def total(weights, rows):
        options = {"maxiter": 4, "gtol": 1e-6, "derivative": "approximate"}
        if how == "lanes":
            options |= {"in_axes": (None, None, 0), "lanes": 2}
            return jaxcg.minimize_batch(fun, np.zeros(2), (weights, rows), **options).x.sum()
        solve = jax.vmap(lambda row: jaxcg.minimize(fun, np.zeros(2), (weights, row), **options).x)
        return (solve(rows) if how == "vmap" else jax.vmap(solve)(rows.reshape(3, 2, 2))).sum()

    gradient, weights = jax.jit(jax.grad(total, (0, 1))), np.array([1.0, 2])
    good = np.array([[1.0, 2], [3, 1], [0.5, 4]])
    bad = np.array([[np.nan, 1], [np.inf, 1], [0, 0]])  # The last has infinite curvature.
    shared, own = gradient(weights, np.concatenate([bad, good]))
    twice, expected = gradient(weights, np.concatenate([good, good]))
    np.testing.assert_allclose(shared, twice / 2)
    np.testing.assert_allclose(own, [*np.zeros((3, 2)), *expected[3:]])
    assert (shared > 1).all()
    assert (gradient(weights, np.concatenate([bad, bad]))[0] == 0).all()


@pytest.mark.slow
def test_what_a_batch_shares_is_not_copied_for_each_member():
    def total(weights, rows):
        def fun(x, row):
            return jnp.sum(jnp.cosh(x - weights @ row))

        options = {"in_axes": (None, 0), "maxiter": 5, "gtol": 1e-3, "method": "GHZ1"}
        result = jaxcg.minimize_batch(
            fun, np.zeros(50), (rows,), derivative="approximate", **options
        )
        return result.x.sum()

    weights, rows = np.ones((50, 2000)), np.ones((200, 2000))
    memory = jax.jit(jax.grad(total)).lower(weights, rows).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * rows.nbytes  # The copies would be 50 times that.


@pytest.mark.slow
def test_a_continued_run_of_a_mixed_pytree_to_second_order():
    def fun(p, c):
        rest = abs(p["z"] - 1j * c**2) ** 2 + (p["half"].astype(float) - c) ** 2
        return rosenbrock(p["x"] - c**3) + rest

    def total(c):
        start = {"x": np.zeros(2), "z": 0j, "half": np.float32(0), "name": "kept"}
        options = {"keep_state": True, "history": 3, "gtol": 1e-5}
        first = approximate(fun, start, (c,), maxiter=2, **options)
        assert "format" in first.state
        x = approximate(fun, first, (c,), **options).x
        return x["x"][0] + x["z"].imag + x["half"]

    found = jax.jit(jax.value_and_grad(jax.grad(total)))(0.5)
    np.testing.assert_allclose(found, [3 / 4 + 1 + 1, 3 + 2], 1e-3)


def test_without_differentiation_it_changes_nothing():
    usual, same = (solve(rosenbrock, np.zeros(2)) for solve in (jaxcg.minimize, approximate))
    assert (usual.nfev, usual.fun, same.state) == (same.nfev, same.fun, None)


def test_wrong_options_are_named():
    with pytest.raises(ValueError, match="Did you mean 'approximate'"):
        approximate(rosenbrock, np.zeros(2), derivative="approx")
    with pytest.raises(TypeError, match="name of a derivative"):
        approximate(rosenbrock, np.zeros(2), derivative=jax.grad(rosenbrock))
    with pytest.raises(TypeError, match="no parameter 'damping'"):
        jaxcg.derivative("exact", damping=1)
    with pytest.raises(ValueError, match="0 <= damping"):
        jaxcg.derivative("approximate", damping=-1)
    with pytest.raises(ValueError, match="maxiter >= 1"):
        jaxcg.derivative("approximate", maxiter=0)
    several = jaxcg.derivative("approximate", damping=[1, 2])
    with pytest.raises(ValueError, match="must be scalar"):
        approximate(rosenbrock, np.zeros(2), derivative=several)

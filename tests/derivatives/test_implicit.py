import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.support import chain_of_atoms, chains, rosenbrock, spd


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_the_derivative_in_a_closed_over_value(jacobian, dtype):
    def argmin(y):
        return jaxcg.minimize(lambda x: x @ x - x @ y, jnp.ones(3)).x

    y = jnp.arange(3, dtype=dtype)
    np.testing.assert_allclose(jacobian(argmin)(y), np.eye(3) / 2, atol=1e-6)
    batch = jax.jit(jax.vmap(jacobian(argmin)))(jnp.stack([y, -y]))
    np.testing.assert_allclose(batch, [np.eye(3) / 2] * 2, atol=1e-6)


@pytest.mark.slow
def test_first_and_second_derivatives_of_a_ridge_fit():
    matrix, target = spd(6, 100), np.arange(6.0)

    def ridge(w, c):
        return w @ matrix @ w / 2 + c * w @ w - target @ w

    def found(c):
        result = jaxcg.minimize(ridge, np.zeros(6), c, gtol=1e-11)
        return jnp.append(result.x, result.fun)

    def exact(c):
        w = jnp.linalg.solve(matrix + 2 * c * np.eye(6), target)
        return jnp.append(w, ridge(w, c))

    for derivative in (jax.jacrev, jax.hessian):
        np.testing.assert_allclose(derivative(found)(0.3), derivative(exact)(0.3), atol=1e-8)


@pytest.mark.slow
def test_complex_unknowns():
    def argmin(t):
        z = jaxcg.minimize(lambda z: abs(z - t * (1 + 2j)) ** 2 + z.real * z.imag, 0j).x
        return jnp.array([z.real, z.imag])

    np.testing.assert_allclose(
        jax.jacrev(argmin)(1.0), np.linalg.solve([[2, 1], [1, 2]], [2, 4]), atol=1e-9
    )


@pytest.mark.slow
def test_a_preconditioned_pytree_with_aux_against_finite_differences():
    weights = np.geomspace(1, 1e6, 100)

    def fun(x, data):
        across = jnp.tanh(x["v"].mean() - data["a"] * x["s"])
        return jnp.sum(weights * jnp.cosh(x["v"] - data["b"])) + across**2 + x["s"] ** 2, across

    def precondition(g):
        return {"v": g["v"] / weights, "s": g["s"]}

    def found(t):
        x0, data = {"v": np.zeros(100), "s": 0.0}, {"a": t[0], "b": t[1]}
        options = {"has_aux": True, "gtol": 1e-8, "preconditioner": precondition, "history": 3}
        result = jaxcg.minimize(fun, x0, (data,), **options)
        return jnp.array([result.x["s"], result.x["v"][0], result.aux])

    at, steps = jnp.array([0.7, 0.4]), 1e-4 * np.eye(2)
    differences = np.transpose([(found(at + h) - found(at - h)) / 2e-4 for h in steps])
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(found)(at), differences, atol=1e-4)


# Objectives of (x, a), a start, and the derivative of the least value at a = 0.
DEGENERATE = [
    (lambda x, a: x[0] ** 2 + x[1] ** 4 - a * x[1], [0, 0], 0),  # A flat minimum, met exactly,
    (lambda x, a: x[0] ** 2 + x[1] ** 4 - a * x[1], [1, 1], 0),  # and met to within gtol.
    (lambda x, a: (x[0] + x[1] - 1 - a) ** 2 + 2 * a, [3, 1], 2),  # A line of minima,
    (lambda x, a: (x[0] * x[1] - 1 - a) ** 2, [3, 1], 0),  # and curves of them.
    (lambda x, a: (x @ x - 1 - a) ** 2, [0.2, 3], 0),
]


@pytest.mark.slow
def test_a_saddle_that_meets_gtol_gives_nan_for_x_but_not_for_the_value():
    def solve(a):
        def fun(x):
            return x[0] ** 2 - (x[1] - a) ** 2 + x[1] ** 4

        result = jaxcg.minimize(fun, jnp.zeros(2), gtol=1e-6)
        return (result.x[1], result.fun), result.success

    (of_x, of_value), success = jax.jacfwd(solve, has_aux=True)(0.0)
    assert success
    assert np.isnan(of_x)
    assert of_value == 0


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_a_singular_hessian_gives_nan_for_x_but_not_for_the_value(jacobian, dtype):
    def solve(a, x0, index):
        def fun(x):
            return jax.lax.switch(index, [case[0] for case in DEGENERATE], x, a)

        return jaxcg.minimize(fun, x0)

    @jax.jit
    def derivatives(*inputs):
        x = jacobian(lambda *inputs: solve(*inputs).x[1])(*inputs)
        return solve(*inputs).success, x, jacobian(lambda *inputs: solve(*inputs).fun)(*inputs)

    for index, (_, start, slope) in enumerate(DEGENERATE):
        success, of_x, of_value = derivatives(dtype.type(0), jnp.array(start, dtype), index)
        assert success
        assert np.isnan(of_x), index
        np.testing.assert_allclose(of_value, slope, atol=1e-2)


def test_what_all_minima_share_has_a_derivative_in_reverse_mode(dtype):
    def spread(penalty):
        def fun(z):  # Adding a constant to z changes nothing.
            centred = z - z.mean()
            return jnp.sum((centred - jnp.array([1, -3, 2])) ** 2) + penalty * centred @ centred

        z = jaxcg.minimize(fun, jnp.array([0.3, 0.1, 0.9])).x
        return z[0] - z[1]

    np.testing.assert_allclose(jax.grad(spread)(1.0), -1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", ["exact", "approximate"])
@pytest.mark.parametrize(("atoms", "count"), [(3, 500), (25, 20)])
def test_a_bond_follows_its_rest_length_though_the_molecule_may_turn(
    atoms, count, derivative, dtype
):
    def bond(rest, start):
        x = jaxcg.minimize(chain_of_atoms, start, (rest,), derivative=derivative).x
        return jnp.linalg.norm(x[1] - x[0])

    starts = chains(atoms, count).astype(dtype)
    found = jax.jit(jax.vmap(jax.grad(bond), (None, 0)))(dtype.type(0.96), starts)
    np.testing.assert_allclose(found, 1, 2e-3)


@pytest.mark.slow
def test_nor_does_it_matter_if_the_molecule_lies_in_a_plane(dtype):
    def bond(rest, start):  # All the curvature across that plane is rounding error.
        result = jaxcg.minimize(chain_of_atoms, start, (rest,))
        return jnp.linalg.norm(result.x[1] - result.x[0])

    starts = (chains(3, 30) * [1, 1, 0]).astype(dtype)
    found = jax.jit(jax.vmap(jax.grad(bond), (None, 0)))(dtype.type(0.96), starts)
    np.testing.assert_allclose(found, 1, 2e-3)


@pytest.mark.slow
def test_a_failed_solve_gives_nan_unless_it_is_masked_out():
    def solve(a, x0, cap):
        result = jaxcg.minimize(lambda x: rosenbrock(x - a), x0, maxiter=cap)
        return jnp.array([result.x[0], result.fun]), result.success

    for jacobian in (jax.jacrev, jax.jacfwd):
        derivatives = jax.jit(jacobian(solve, (0, 1), has_aux=True))
        assert all(np.isnan(each).all() for each in derivatives(3.0, np.zeros(2), 2)[0])
        in_a, in_start = derivatives(3.0, np.zeros(2), 1000)[0]
        np.testing.assert_allclose(in_a, [1, 0], atol=1e-5)
        assert (in_start == 0).all()

    def masked(a):
        found, success = jax.vmap(solve, (None, None, 0))(a, np.zeros(2), jnp.array([2, 1000]))
        return jnp.sum(jnp.where(success[:, None], found, 0))

    np.testing.assert_allclose(jax.grad(masked)(3.0), 1, atol=1e-5)


@pytest.mark.slow
def test_derivatives_cost_nothing_when_unused_and_hold_a_few_vectors():
    def total(centre):
        return jaxcg.minimize(
            lambda x: jnp.cosh(x - centre).sum(), 0 * centre, method="GHZ1"
        ).x.sum()

    centre = jnp.linspace(0, 1, 100_000)
    assert jax.jit(total).lower(centre).as_text().count("stablehlo.while") == 6
    memory = jax.jit(jax.grad(total)).lower(centre).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * centre.nbytes

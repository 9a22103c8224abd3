import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.support import rosenbrock, spd


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_the_derivative_in_a_closed_over_value(jacobian, dtype):
    def argmin(y):
        return jaxcg.minimize(lambda x: x @ x - x @ y, jnp.ones(3)).x

    y = jnp.arange(3, dtype=dtype)
    np.testing.assert_allclose(jacobian(argmin)(y), np.eye(3) / 2, atol=1e-6)
    batch = jax.jit(jax.vmap(jacobian(argmin)))(jnp.stack([y, -y]))
    np.testing.assert_allclose(batch, [np.eye(3) / 2] * 2, atol=1e-6)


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


def test_complex_unknowns():
    def argmin(t):
        z = jaxcg.minimize(lambda z: abs(z - t * (1 + 2j)) ** 2 + z.real * z.imag, 0j).x
        return jnp.array([z.real, z.imag])

    np.testing.assert_allclose(
        jax.jacrev(argmin)(1.0), np.linalg.solve([[2, 1], [1, 2]], [2, 4]), atol=1e-9
    )


def test_a_failed_solve_or_a_singular_hessian_gives_nan():
    def unconverged(a):
        return jaxcg.minimize(lambda x: rosenbrock(x - a), np.zeros(2), maxiter=2).x[0]

    def singular(a):
        return jaxcg.minimize(lambda x: x[0] ** 2 + x[1] ** 4 - a * x[1], np.zeros(2)).x[1]

    assert np.isnan(jax.grad(unconverged)(3.0))
    assert np.isnan(jax.grad(singular)(0.0))

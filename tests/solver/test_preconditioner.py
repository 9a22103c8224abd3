import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import elliptic
from benchmarks.papers.experiment import interchangeable
from tests.support import spd

SIZE = 14
METHODS = {
    **interchangeable(
        {name: jaxcg.method(name) for name in ("GHZ1", "GDL2", "RMIL", "MLSTT+", "AMDL2")}
    ),
    "Beale-Powell": "Beale-Powell",
    "hybrid": jaxcg.method("HZ_6.6", memory=3),
    "L-BFGS": jaxcg.method("auto", memory=4),
}


def fun(x):
    return jnp.sum(jnp.geomspace(1, 1e3, SIZE) * ((x - 1) ** 2 + 0.1 * (x - 1) ** 4))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_preconditioner_is_a_change_of_variables(name):
    matrix = spd(SIZE, 20) / 20
    root = np.linalg.cholesky(matrix)
    # The first trial of a run depends on the coordinates, which an exact search does not.
    options = {
        "method": METHODS[name],
        "linesearch": jaxcg.line_search("exact", tol=1e-12),
        "maxiter": 15,
    }
    x = jaxcg.minimize(fun, np.zeros(SIZE), preconditioner=lambda v: matrix @ v, **options).x
    z = jaxcg.minimize(lambda z: fun(root @ z), np.zeros(SIZE), **options).x
    np.testing.assert_allclose(x, root @ z, atol=1e-6)
    assert np.max(abs(x - 1)) > 1e-3  # Agreement is not just convergence.


@pytest.mark.slow
def test_the_subspace_iteration_is_preconditioned_too():
    weights = jnp.concatenate([jnp.geomspace(1e2, 1e9, 8), jnp.ones(22)])
    scales = 2.0 ** (np.arange(30) % 9)

    def stiff(x):
        return jnp.sum(weights * (x / scales) ** 2)

    def steps_taken(method):
        result = jaxcg.minimize(
            stiff, scales, method=method, gtol=1e-8, preconditioner=lambda v: scales**2 * v
        )
        assert result.success
        return result.nit

    assert steps_taken("GHZ1_6.6") < 0.7 * steps_taken("GHZ1")


@pytest.mark.slow
def test_a_preconditioner_sees_pytrees_and_may_be_batched(dtype):
    def solve(stiffness):
        return jaxcg.minimize(
            lambda x: stiffness * jnp.sum((x["a"] - 1) ** 2) + abs(x["b"] - 1j) ** 2,
            {"a": jnp.zeros(3), "b": 0j, "name": jnp.int32(7)},
            preconditioner=lambda v: {"a": v["a"] / (2 * stiffness), "b": v["b"] / 2},
            gtol=1e-6,
        )

    with pytest.warns(UserWarning, match="held fixed"):
        result = jax.vmap(solve)(jnp.array([2.0, 1024.0]))
    assert result.success.all()
    assert (result.nfev == 2).all()


@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan])
def test_a_bad_preconditioner_is_a_failure_that_keeps_the_start(factor):
    def solve(factor):
        return jaxcg.minimize(fun, np.zeros(SIZE), preconditioner=lambda v: factor * v)

    result = solve(factor)
    assert result.status == jaxcg.Status.LINE_SEARCH_FAILED
    np.testing.assert_array_equal(result.x, 0)
    assert result.fun == pytest.approx(fun(result.x))


@pytest.mark.parametrize("method", ["GHZ1", "auto"])
@pytest.mark.slow
def test_a_fast_transform_keeps_the_iterations_flat(method):
    coarse, fine = (elliptic.iterations(size, method, True) for size in (16, 128))
    assert fine <= coarse + 2 <= 25
    assert elliptic.iterations(128, method, False) > 10 * fine

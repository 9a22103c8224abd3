"""What is traced, compiled and imported."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.support import compilations, rosenbrock


def test_new_numbers_do_not_compile_again(dtype):
    traces = []

    def fun(x, centre, weight):
        traces.append(x)
        return weight * rosenbrock(x - centre)

    with compilations() as seen:
        jaxcg.minimize(fun, [0.0, 0.0], (np.zeros(2), 1))
        jaxcg.minimize(fun, jnp.ones(2), (jnp.ones(2, dtype), 2), gtol=1e-3, maxiter=10**12)
        result = jaxcg.minimize(fun, [3, 1], (np.ones(2), 3), gtol=jnp.array(0.01), maxfev=1e4)
    np.testing.assert_allclose(result.x, 2, atol=0.05)
    assert (len(traces), len(seen)) == (3, 1)


@pytest.mark.slow
def test_new_parameters_of_a_method_do_not_compile_again():
    def solve(phi, rule, sigma):
        method = jaxcg.method("GHZ2", phi=phi, gamma_rule=rule)
        search = jaxcg.line_search("strong-wolfe", sigma=sigma)
        return jaxcg.minimize(rosenbrock, np.zeros(7), method=method, linesearch=search, gtol=1e-6)

    settings = [(2, 1, 0.1), (0.7, 9, 0.5), (1.5, 11, 0.3)]
    with compilations() as seen:
        alone = [solve(*setting) for setting in settings]
    assert len(seen) == 1
    assert len({int(result.nfev) for result in alone}) == 3
    with compilations() as seen:
        swept = jax.vmap(solve)(*map(jnp.array, zip(*settings, strict=True)))
    assert len(seen) == 1
    assert swept.success.all()
    assert len(set(swept.nfev.tolist())) == 3


def test_the_solver_holds_a_fixed_number_of_vectors():
    """Seven in a check, masks, and the terms of sums. JAX 0.10 keeps more of the objective's."""
    x0 = jax.ShapeDtypeStruct((100_000,), "float64")

    def memory(function):
        return jax.jit(function).lower(x0).compile().memory_analysis()

    def fun(x):
        return jnp.sum(jnp.cosh(x - 1))

    solve = memory(lambda x: jaxcg.minimize(fun, x, method="GHZ1"))
    own = solve.temp_size_in_bytes + solve.output_size_in_bytes
    vectors = (own - memory(jax.value_and_grad(fun)).temp_size_in_bytes) / (8 * x0.size)
    vectors -= 2 / 8  # `report.undetermined` has a byte for each unknown, in the loop and after it.
    assert vectors <= (8.5 if jax.__version_info__ >= (0, 12) else 9.5)


def test_importing_changes_no_configuration_and_loads_no_extras():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxcg
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert not {"optax", "scipy", "matplotlib", "tqdm", "benchmarks"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_the_self_check_passes(capsys):
    from jaxcg.__main__ import main

    with jax.enable_x64(False):
        assert main() == 0
    assert jax.devices()[0].device_kind in capsys.readouterr().out

"""A plain call is stepped from the host, and goes over to the fused loop if it is long."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.backend import shapes
from jaxcg.programs import program
from tests.support import Recorded, compilations, rosenbrock

START = np.linspace(-1.2, 1, 6)


def fit(x, y):
    residuals = jnp.polyval(x, jnp.linspace(-1, 1, len(y))) - y
    return residuals @ residuals, residuals


def as_tree(x):
    return {"a": x[0], "b": x[1:5].reshape(2, 2), "c": x[5:]}


def of_tree(p):
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(p)])
    return rosenbrock(x), {"twice": [2 * x, x[0]]}


def test_a_new_objective_compiles_only_itself():
    jaxcg.minimize(rosenbrock, START)
    with compilations("jaxcg") as solvers, compilations("minimize") as objectives:
        for length in 20, 21:
            y = np.cos(np.arange(length))
            result = jaxcg.minimize(fit, START, y, has_aux=True)
            np.testing.assert_allclose(result.x, np.polyfit(np.linspace(-1, 1, length), y, 5), 1e-5)
            np.testing.assert_allclose(result.aux, fit(result.x, y)[1], atol=1e-12)
    assert (len(solvers), len(objectives)) == (0, 2)


def test_unknowns_of_one_size_share_the_steps_and_the_check():
    flat = jaxcg.minimize(rosenbrock, START)
    with compilations("jaxcg") as seen:
        result = jaxcg.minimize(of_tree, as_tree(START), has_aux=True)
    assert not [name for name in seen if "init" not in name and "read" not in name]
    jax.tree.map(np.testing.assert_allclose, result.x, as_tree(flat.x))


def test_a_run_to_a_gtol_compiles_no_check(monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", "off")
    program._kept.cache_clear()
    with compilations("jaxcg") as seen:
        assert jaxcg.minimize(lambda x: jnp.cosh(x - 1), 0.0, gtol=1e-6, method="FR").success
    assert sorted(name.split("_")[1] for name in seen) == ["init", "read", "step"]


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"keep_state": True, "progress": True}, marks=pytest.mark.slow)],
    ids=["plain", "kept and watched"],
)
def test_a_long_run_goes_over_to_the_fused_loop(options, monkeypatch):
    def solve(driver):
        given = {"has_aux": True, "bounds": (-1.1, 0.9), "history": 12, "driver": driver}
        with compilations("minimize") as seen:
            return jaxcg.minimize(of_tree, as_tree(START), **given, **options), len(seen)

    monkeypatch.setattr(shapes, "_EVALUATIONS_FROM_HOST", 8)
    (host, _), (first, compiled), (again, _) = solve("host"), solve("auto"), solve("auto")
    assert (bool(first.success), compiled) == (True, 1)
    np.testing.assert_array_equal(first.history.fun[:4], host.history.fun[:4])
    np.testing.assert_allclose(first.history.fun, host.history.fun, rtol=1e-9)
    np.testing.assert_allclose(first.fun, host.fun, rtol=1e-10)
    jax.tree.map(np.testing.assert_array_equal, first.aux, of_tree(first.x)[1])
    jax.tree.map(np.testing.assert_array_equal, first, again)


@pytest.mark.slow
def test_the_drivers_take_the_same_steps_as_users_compile_them():
    def solve(x0, **options):
        return jaxcg.minimize(rosenbrock, x0, history=10, **options)

    optimized = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    fused = jax.jit(solve, compiler_options=optimized)(START)
    host = solve(START, driver="host")
    assert list(map(jax.typeof, jax.tree.leaves(host))) == list(
        map(jax.typeof, jax.tree.leaves(fused))
    )
    np.testing.assert_allclose(host.history.fun, fused.history.fun, rtol=1e-9)
    np.testing.assert_allclose([host.x, fused.x], 1, atol=1e-6)


@pytest.mark.slow
def test_the_callers_arrays_outlive_the_call():
    x0, bounds = jnp.asarray(START), (jnp.full(6, -2.0), jnp.full(6, 2.0))
    seen, options = [], {"bounds": bounds, "keep_state": True}
    first = jaxcg.minimize(rosenbrock, x0, maxiter=4, callback=seen.append, **options)
    assert jaxcg.minimize(rosenbrock, first, callback=seen.append, **options).success
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((x0, bounds, first, seen)))


@pytest.mark.parametrize("from_host", [1000, pytest.param(2, marks=pytest.mark.slow)])
def test_ctrl_c_raises_at_once_and_ends_the_work(from_host, monkeypatch):
    class Interrupting(Recorded):
        def note(self, value):
            super().note(value)
            if len(self.values) == 30:
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(shapes, "_EVALUATIONS_FROM_HOST", from_host)
    fun, before = Interrupting(rosenbrock), signal.signal(signal.SIGINT, signal.default_int_handler)
    # In the thread that waits, JAX would wrap the exception in one of its own.
    with pytest.raises((KeyboardInterrupt, jax.errors.JaxRuntimeError), match=r"^$|Interrupt"):
        jaxcg.minimize(fun, np.tile([-1.2, 1], 2500))
    signal.signal(signal.SIGINT, before)
    assert 29 <= len(fun.values) < 1000


@pytest.mark.slow
def test_an_accelerator_gets_one_fused_loop_unless_the_host_is_asked_for(as_if_on):
    as_if_on("gpu")
    for driver, from_host in ("auto", False), ("host", True):
        with compilations("jaxcg") as seen:
            result = jaxcg.minimize(rosenbrock, START, method="FR", gtol=1e-6, driver=driver)
        assert (result.status, bool(seen)) == (Status.CONVERGED, from_host)


def test_a_driver_that_cannot_be_had_is_refused():
    def solve(x0, driver="host"):
        return jaxcg.minimize(rosenbrock, x0, driver=driver).fun

    for transformed in jax.jit(solve), jax.grad(solve), jax.vmap(solve):
        with pytest.raises(ValueError, match="outside jit"):
            transformed(np.ones((2, 2)))
    with pytest.raises(ValueError, match="minimize_batch"):
        jaxcg.minimize_batch(rosenbrock, np.ones((2, 2)), driver="host")
    with pytest.raises(ValueError, match="must be one of"):
        solve(START, "python")


@pytest.mark.slow
def test_many_leaves_are_joined_before_the_solver_sees_them():
    start = {f"w{i}": np.zeros((2, 1)) for i in range(40)}
    centres = dict(zip(start, np.arange(-5.0, 35), strict=True))

    def fun(p):
        return sum(jnp.sum((p[name] - centres[name]) ** 2) for name in p)

    seen = []
    result = jaxcg.minimize(fun, start, method="FR", bounds=(0, 30), callback=seen.append)
    assert result.success
    for name, centre in centres.items():
        assert isinstance(result.x[name], jax.Array)
        np.testing.assert_allclose(result.x[name], np.full((2, 1), np.clip(centre, 0, 30)), 0, 1e-6)
        np.testing.assert_allclose(result.jac[name], 2 * (result.x[name] - centre), 0, 1e-12)
        np.testing.assert_allclose(seen[-1].x[name], result.x[name], 0, 1e-6)

"""Pickles and checkpoints of stored format 2."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxcg
from tests.stored.files import Stored, slow_but, upgraded_alike
from tests.stored.released_1 import KEPT, start
from tests.stored.released_2 import (
    OPTIMIZERS,
    RESULTS,
    loss,
    next_points,
    problem,
    solve,
    train,
    update,
)

STORED = Stored(2)


def test_pickled_results_open_whole():
    results = STORED.pickled("results")
    assert results.keys() == RESULTS.keys()
    for name, pair in results.items():
        for result in pair.values():
            assert isinstance(result, jaxcg.Result)
            assert result.report is None
            assert result.success.all() == (name == "converged")
            assert result.message.splitlines()[0] in str(result)
            chex.assert_trees_all_equal(jax.tree.map(jnp.copy, result), result, strict=True)
        assert pair["plain"].state is None
        assert np.all(pair["kept"].state["format"] == 2)
        np.testing.assert_allclose(pair["kept"].history.fun[..., 0].max(), first_value(name))


def first_value(name):
    fun, x0, _ = problem(name)
    return max(map(fun, jnp.atleast_2d(x0)))


@pytest.mark.parametrize("name", slow_but("dense", RESULTS))
def test_a_result_takes_the_same_steps_and_reaches_the_minimum(name):
    stored = (each("results")[name]["kept"] for each in (STORED.pickled, STORED.restored))
    old = upgraded_alike(*stored, jax.eval_shape(lambda: solve(name, **KEPT)))
    later = STORED.pickled("later")["results"][name]
    tolerance = 1e-6 if name == "converged" else 1e-9  # A stop need not move from a minimum.
    np.testing.assert_allclose(next_points(name, old), later, rtol=0, atol=tolerance)
    result = solve(name, old, **KEPT)
    assert result.success.all(), result.message
    np.testing.assert_allclose(result.x, problem(name)[2], atol=1e-4)


@pytest.mark.slow
def test_a_pickled_result_without_a_state_goes_on():
    result = solve("GHZ1", STORED.pickled("results")["GHZ1"]["plain"])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("name", slow_but("auto", OPTIMIZERS))
def test_an_optimizer_state_takes_the_same_steps_and_reaches_the_minimum(name):
    (opt, _), (fun, x0, _) = OPTIMIZERS[name], problem(name)
    stored = [each("optimizers")[name] for each in (STORED.pickled, STORED.restored)]
    old = upgraded_alike(*stored, (x0, opt.init(x0)))
    points, state = train(name, *old, 400 if name == "scaled" else 80)
    if name == "scaled":  # It had 8 pairs, and 48 take other steps.
        opt = jaxcg.cg(jaxcg.method("auto", memory=8))
        carry = upgraded_alike(*stored, (x0, opt.init(x0)))
        points[:3] = [(carry := update(opt, fun, *carry))[0] for _ in range(3)]
    # After a failure comes a check. Its Newton step is the same, but not what the memory learns.
    tolerance = {"converged": 1e-6, "failed": 1e-4}.get(name, 1e-9)
    later = STORED.pickled("later")["optimizers"][name]
    same = 1 if name == "failed" else 3
    np.testing.assert_allclose(points[:same], later[:same], rtol=0, atol=tolerance)
    np.testing.assert_allclose(points[-1], problem(name)[2], atol=1e-4)
    assert int(state.status) in (jaxcg.Status.CONVERGED, jaxcg.Status.CONVERGED_TO_ROUNDING)


@pytest.mark.slow
def test_pickled_functions_and_methods_are_found_and_work():
    old = STORED.pickled("objects")
    functions = jaxcg.minimize, jaxcg.minimize_batch, jaxcg.cg, jaxcg.inverse_hessian
    assert old["functions"] == functions
    for name, method in old["methods"].items():
        chex.assert_trees_all_equal(method, jaxcg.method(name))
    result = jaxcg.minimize(loss, start(5), method=old["methods"]["auto"], linesearch=old["search"])
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    result = old["for_scipy"](jax.jit(loss), start(5), jac=jax.grad(loss))
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.slow
def test_a_pickled_inverse_hessian_keeps_its_numbers_and_multiplies():
    inverse, variances = STORED.pickled("inverse_hessian"), 1 / np.geomspace(1, 30, 5)
    assert inverse.success, inverse.message
    np.testing.assert_allclose(inverse.matrix, np.diag(variances), atol=1e-9)
    np.testing.assert_allclose(inverse.errors, np.sqrt(variances))
    np.testing.assert_allclose(inverse @ start(5), variances * start(5), atol=1e-9)


@pytest.mark.slow
def test_a_checkpoint_of_an_inverse_hessian_without_its_flags_restores(tmp_path):
    old = STORED.pickled("inverse_hessian")
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "inverse", old)
        checkpointer.wait_until_finished()
        like = jaxcg.inverse_hessian(lambda x: x @ x, np.zeros(5), bounds=(-1, 1))
        restored = jaxcg.upgrade(checkpointer.restore(tmp_path / "inverse"), like)
    np.testing.assert_array_equal(restored.matrix, old.matrix)
    assert not restored.on_bound.any()

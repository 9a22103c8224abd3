"""What this release stores. A change to these names is a new format, and needs its upgrade."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxcg
from tests.stored.released_1 import KEPT, start
from tests.support import rosenbrock
from tests.transformations.loops import at, train

OF_AN_OPTIMIZER = """
    format checksum gradient_0 direction_0 memory_gg memory_dd memory_age scale start_size
    start_0 fall line_value line_slope line_from_check line_approximate line_average line_weight
    progress_phase progress_status progress_nit progress_nfev progress_stalls progress_failed
    progress_record_value progress_record_norm progress_check_due progress_checks
    progress_descent_predicted progress_restarts progress_inexact progress_hidden_fall
    trial_near_minimum trial_search_outcome
    trial_search_step trial_search_trials trial_search_noise trial_search_returning
"""
ONLY_OF_A_RESULT = """
    x_0 saved_0 progress_saved_value trial_x_0 trial_evaluation_value trial_evaluation_gradient_0
    trial_slope trial_largest trial_search_low_step trial_search_low_value trial_search_low_slope
    trial_search_high_step trial_search_high_value trial_search_high_slope
    trial_search_lowest_step trial_search_lowest_value
"""


def kept_run(x0, maxiter=4):
    return jaxcg.minimize(rosenbrock, x0, method="GHZ1", maxiter=maxiter, **KEPT)


def test_the_names_of_the_fields():
    names = set(OF_AN_OPTIMIZER.split())
    assert jaxcg.cg("GHZ1").init(start(5)).solver.keys() == names
    result = kept_run(start(5))
    assert result.state.keys() == names - {"checksum"} | set(ONLY_OF_A_RESULT.split())
    assert result.state["format"] == 4


def test_an_optimizer_has_one_memory():
    sizes = [leaf.size for leaf in jax.tree.leaves(jaxcg.cg().init(jnp.zeros(10_000)))]
    assert sum(sizes) // 10_000 == 2 * 48 + 6


def test_an_upgrade_of_this_format_changes_nothing():
    result = kept_run(start(5))
    chex.assert_trees_all_equal(jaxcg.upgrade(result, result), result, strict=True)


def test_a_later_format_is_refused():
    result, opt, x = kept_run(start(5)), jaxcg.cg("GHZ1"), start(5)
    later = dataclasses.replace(result, state=result.state | {"format": 99})
    state = opt.init(x)._replace(solver=opt.init(x).solver | {"format": jnp.int32(99)})
    for use in (
        lambda: kept_run(later),
        lambda: jaxcg.upgrade(later, result),
        lambda: opt.update(x, state, x, value=1.0, value_fn=rosenbrock),
    ):
        with pytest.raises(ValueError, match=r"format 99.*Upgrade jaxcg"):
            use()


def test_a_result_that_was_pickled_before_it_had_optional_fields_goes_on():
    result = kept_run(start(5))
    for name in "history", "state", "report":
        del result.__dict__[name]
    assert kept_run(pickle.loads(pickle.dumps(result)), 1000).success


@pytest.mark.slow
def test_a_run_keeps_its_memory_with_many_more_rows():
    def fit(x0, count, **options):
        rows = np.random.default_rng(0).normal(size=(count, 100))
        return jaxcg.minimize(lambda w: jnp.mean((rows @ (w - 1)) ** 2), x0, **options)

    result = fit(fit(jnp.zeros(100), 200, maxiter=3, keep_state=True), 5000)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.slow
def test_orbax_restores_an_identical_continuation(tmp_path):
    opt, x0 = jaxcg.cg(), {"w": start(70).astype("float32")}
    run = jax.jit(lambda x, state: at(train(opt, lambda p: rosenbrock(p["w"]), x, 6, state=state)))
    halfway = run(x0, opt.init(x0))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", list(halfway))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "step", [x0, opt.init(x0)])
    chex.assert_trees_all_equal(run(*restored), run(*halfway), strict=True)


@pytest.mark.slow
def test_orbax_takes_an_inverse_hessian_with_bounds(tmp_path):
    inverse = jaxcg.inverse_hessian(
        lambda x: (x - 1) @ (x - 1), np.array([0.5, 1]), bounds=(0, np.array([0.5, 2]))
    )
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "inverse", inverse)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "inverse", inverse)
    assert restored.on_bound.tolist() == [True, False]
    np.testing.assert_allclose(restored.errors, [0, 0.5**0.5])

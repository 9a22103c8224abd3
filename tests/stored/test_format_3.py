"""Pickles and checkpoints of stored format 3."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg.solver import stored
from tests.stored.files import Stored, slow_but, upgraded_alike
from tests.stored.released_1 import KEPT
from tests.stored.released_2 import BOUNDS, loss, update
from tests.stored.released_3 import OPTIMIZERS, RESULTS, inverse, solve, stepped, train

STORED = Stored(3)


def opened(kind, name, like):
    return upgraded_alike(STORED.pickled(kind)[name], STORED.restored(kind)[name], like)


def minimum(name):
    return np.minimum(1, BOUNDS[1]) if name == "bounded" else 1


@pytest.mark.parametrize("name", slow_but("mid_search", RESULTS))
def test_a_result_is_whole_takes_the_same_steps_and_reaches_the_minimum(name):
    old = STORED.pickled("results")[name]
    result = opened("results", name, jax.eval_shape(lambda: solve(name, **KEPT)))
    for field in "x", "fun", "jac", "aux", "nit", "nfev", "status", "history":
        chex.assert_trees_all_equal(getattr(result, field), getattr(old, field))
    chex.assert_trees_all_equal(dataclasses.replace(result.report, undetermined=None), old.report)
    later = STORED.pickled("later")["results"][name]
    tolerance = 1e-6 if name == "converged" else 1e-9
    chex.assert_trees_all_close(solve(name, result, 3, **KEPT).x, later, rtol=0, atol=tolerance)
    result = solve(name, result, **KEPT)
    assert result.success.all(), result.message
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(leaf, minimum(name), atol=1e-4)


def test_a_pickled_result_without_a_state_needs_no_upgrade():
    result = solve("tree", STORED.pickled("results")["plain"])
    assert result.success
    np.testing.assert_allclose(result.aux["total"], 1, atol=1e-5)


@pytest.mark.parametrize("name", slow_but("short_memory", OPTIMIZERS))
def test_an_optimizer_state_takes_the_same_steps_and_reaches_the_minimum(name):
    _, x0, opt, count = OPTIMIZERS[name]
    x, state = opened("optimizers", name, (x0, opt.init(x0)))
    assert optax.tree.get(state, "count") == count
    points, _ = train(name, x, state, 400 if name == "scaled" else 80)
    np.testing.assert_allclose(points[-1], minimum(name), atol=1e-4)
    if name in ("fresh", "short_memory", "scaled", "parts"):
        # These had 8 pairs and now have room for 48, which take other steps. With 8 they do not.
        eight = jaxcg.method("auto", memory=8)
        others = optax.scale(-1), jaxcg.scale_by_hager_zhang_linesearch()
        opt = optax.chain(jaxcg.scale_by_cg(eight), *others) if name == "parts" else jaxcg.cg(eight)
        carry = opened("optimizers", name, (x0, opt.init(x0)))
        points = [(carry := update(opt, OPTIMIZERS[name][0], *carry))[0] for _ in range(3)]
    later = STORED.pickled("later")["optimizers"][name]
    np.testing.assert_allclose(points[:3], later, 0, 1e-6 if name == "converged" else 1e-9)


def test_eight_pairs_keep_their_inverse_hessian_in_the_room_for_more():
    def estimate(pairs):
        method = jaxcg.method("auto", memory=pairs)
        x0 = OPTIMIZERS["short_memory"][1]
        arrays = opened("optimizers", "short_memory", (x0, jaxcg.cg(method).init(x0)))[1].solver
        fitted = method.fit([x0], False)
        memory = stored.unpack(
            {name: array for name, array in arrays.items() if name.startswith("memory")},
            {"memory": fitted.init([x0], float)},
            "",
        )
        return fitted.times(memory["memory"], [x0], [x0])[0], arrays["memory_products"]

    (few, products), (many, padded) = estimate(8), estimate(48)
    np.testing.assert_allclose(many, few, rtol=0, atol=1e-14)
    assert np.isin(padded[:14], products).all()


@pytest.mark.parametrize("name", ["jaxopt", "optimistix"])
@pytest.mark.slow
def test_a_solver_for_another_library_keeps_its_counts_and_its_memory(name):
    old = STORED.pickled("solvers")[name]
    carry = opened("solvers", name, stepped(name, 0))
    run = carry[1].result if name == "jaxopt" else carry[1].run
    assert run.nit == 3
    later = STORED.pickled("later")["solvers"][name]
    kept, afresh = stepped(name, 3, carry)[0], stepped(name, 3, (old[0], stepped(name, 0)[1]))[0]
    assert abs(kept - later).max() < abs(afresh - later).max() / 2
    np.testing.assert_allclose(stepped(name, 40, carry)[0], 1, atol=1e-6)


@pytest.mark.slow
def test_an_inverse_hessian_keeps_its_numbers_and_multiplies():
    bounded, free, vector = inverse(BOUNDS), inverse(None), jnp.arange(1.0, 6)
    pickled = STORED.pickled("inverse_hessian")
    assert pickled.on_bound.tolist() == [False, True, False, False, True]
    np.testing.assert_allclose(pickled @ vector, bounded @ vector, 1e-5)
    restored = jaxcg.upgrade(STORED.restored("inverse_hessian"), free)
    np.testing.assert_allclose(restored @ vector, free @ vector, 1e-5)


def test_a_state_that_was_not_upgraded_gets_the_line_that_does_it():
    line = r"jaxcg\.upgrade\(state, like\)"
    with pytest.raises(ValueError, match=line):
        solve("GHZ1", STORED.pickled("results")["GHZ1"])
    x, state = STORED.pickled("optimizers")["auto"]
    with pytest.raises(ValueError, match=line):
        update(jaxcg.cg(), loss, x, state)  # Under `jit`, its number cannot be read.
    with pytest.raises(ValueError, match=line):
        jaxcg.cg().update(x, state, x, value=1.0, value_fn=loss)
    with pytest.raises(ValueError, match=line):
        stepped("jaxopt", 1, STORED.pickled("solvers")["jaxopt"])


def test_nothing_is_dropped_or_made_up():
    x, state = STORED.pickled("optimizers")["GHZ1"]
    with pytest.raises(ValueError, match="same parameters, method and options"):
        jaxcg.upgrade(state, jaxcg.cg().init(x))
    with pytest.raises(ValueError, match=r"no place for the stored history.*keep_state"):
        jaxcg.upgrade(STORED.pickled("results")["GHZ1"], jax.eval_shape(lambda: solve("GHZ1")))

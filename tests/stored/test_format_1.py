"""Pickles and checkpoints of stored format 1. `format_1.npz` holds the states of more methods."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.stored.files import Stored, slow_but, upgraded_alike
from tests.stored.released_1 import (
    KEPT,
    OPTIMIZERS,
    RESULTS,
    SEARCH,
    solve,
    solve_costly,
    start,
    train,
)
from tests.support import rosenbrock
from tests.transformations import loops

STORED = Stored(1)


def like_result(name, x):
    return jax.eval_shape(lambda: solve(name, x, **KEPT))


@pytest.mark.parametrize("name", slow_but("GHZ1", [*RESULTS, "batch"]))
def test_a_result_goes_on(name):
    old = STORED.pickled("results")[name]
    assert isinstance(old["plain"], jaxcg.Result)
    np.testing.assert_array_equal(old["kept"].history.fun[..., 4], old["kept"].fun)
    restored = old["kept"] if name == "batch" else STORED.restored("results")[name]
    kept = upgraded_alike(old["kept"], restored, like_result(name, old["kept"].x))
    result = solve(name, kept, maxiter=500, **KEPT)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    if name in ("GHZ1", "batch"):
        np.testing.assert_allclose(solve(name, kept, maxiter=3, **KEPT).x, old["later"])
    if name == "GHZ1":
        np.testing.assert_allclose(solve(name, old["plain"], **KEPT).x, 1, atol=1e-5)


@pytest.mark.parametrize("name", slow_but("parts", OPTIMIZERS))
def test_an_optimizer_state_goes_on(name):
    opt, stored = OPTIMIZERS[name], (STORED.pickled("optimizers"), STORED.restored("optimizers"))
    x, state = upgraded_alike(*(each[name] for each in stored), (start(5), opt.init(start(5))))
    np.testing.assert_allclose(train(opt, x, state, 60)[0], 1, atol=1e-5)


def test_a_state_from_several_devices_keeps_its_memory_on_one():
    old = STORED.pickled("results")["GHZ1"]
    state = old["kept"].state | {"trial_largest": jnp.zeros(())}  # As several devices leave it.
    kept = dataclasses.replace(old["kept"], state=state)
    result = solve("GHZ1", jaxcg.upgrade(kept, like_result("GHZ1", kept.x)), maxiter=3, **KEPT)
    np.testing.assert_allclose(result.x, old["later"])


@pytest.mark.slow
def test_a_result_keeps_a_memory_that_the_default_no_longer_takes():
    old, like = STORED.pickled("costly"), jax.eval_shape(lambda: solve_costly(jnp.zeros(70)))
    assert "memory_matrix" in like.state.keys() - old.state.keys()
    result = jaxcg.upgrade(STORED.restored("costly"), like)
    np.testing.assert_array_equal(result.state["memory_pairs_0"], old.state["memory_pairs_0"])
    result = solve_costly(result)
    assert result.state["memory_pairs_0"].shape == old.state["memory_pairs_0"].shape
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


MORE = {
    "GHZ1": (jaxcg.cg("GHZ1", preconditioner=lambda v: v / 2), 5),
    "dense auto": (jaxcg.cg(), 5),
    "auto": (jaxcg.cg(jaxcg.method("auto", memory=8)), 70),
    "HZ_6.6": (jaxcg.cg("HZ_6.6"), 12),
    "Beale-Powell": (jaxcg.cg("Beale-Powell"), 5),
    "parts": (optax.chain(jaxcg.scale_by_cg("GHZ1"), optax.scale(-1), SEARCH), 5),
}


def from_archive(name, like):
    """The archive's keys are paths, as in "auto[0][1].solver['scale']"."""
    tree = {}
    with np.load(STORED.folder.with_suffix(".npz")) as file:
        for key in (key for key in file if key.startswith(f"{name}[")):
            *above, last = re.findall(r"\w+", key.removeprefix(name))
            node = tree
            for part in above:
                node = node.setdefault(part, {})
            node[last] = file[key]
    return jaxcg.upgrade(tree, [like])[0]


@pytest.mark.parametrize("name", MORE)
@pytest.mark.slow
def test_each_kind_of_memory_takes_the_steps_that_it_would_have(name):
    opt, size = MORE[name]
    x, state, later = from_archive(name, (start(size), opt.init(start(size)), start(size)))
    path, _ = loops.train(opt, rosenbrock, x, 4, state=state)
    np.testing.assert_allclose(path[-1], later, atol=1e-8)


def test_a_result_takes_the_steps_that_it_would_have():
    def run(x0, maxiter):
        return jaxcg.minimize(rosenbrock, x0, method="GHZ1", maxiter=maxiter, **KEPT)

    result, later = from_archive("result", (jax.eval_shape(lambda: run(start(5), 6)), start(5)))
    np.testing.assert_allclose(run(result, 4).x, later, atol=1e-8)

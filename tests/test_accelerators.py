"""What each front door lowers to for CUDA and TPU. Nothing here runs on either."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcg
from tests.support import rosenbrock
from tests.transformations.loops import update


def one_update(opt):
    return lambda x: update(opt, rosenbrock, x, opt.init(x), from_state=False)


def solver(method, **options):
    return lambda x0: jaxcg.minimize(rosenbrock, x0, method=method, gtol=1e-4, **options)


def argmin(shift):
    return jaxcg.minimize(lambda x: rosenbrock(x - shift), 0 * shift).x.sum()


PARTS = jaxcg.scale_by_cg(), optax.scale(-1), jaxcg.scale_by_hager_zhang_linesearch()

# The function, the shape of its input, and its `while` and `cond` decisions if they are pinned.
# Surveys add loops that an ordinary step never enters: one around the steps, one that waits for a
# survey, and one over its probes.
SURVEY = 3
DOORS = {
    "GHZ1": (solver("GHZ1"), (2000,), 4 + SURVEY),
    "dense auto": (solver("auto", history=5, keep_state=True), (5,), 4 + SURVEY),
    "auto": (solver("auto"), (2000,), 4 + SURVEY),
    "HZ_6.6": (solver("HZ_6.6"), (50,), None),
    "vmap": (jax.vmap(solver("auto")), (3, 2000), 1 + SURVEY),
    "vmap of a hybrid": (jax.vmap(solver("HZ_6.6")), (3, 50), None),
    "batch": (lambda x0: jaxcg.minimize_batch(rosenbrock, x0), (100_000, 5), 2 + 2),
    "derivative": (jax.grad(argmin), (5,), None),
    "cg": (one_update(jaxcg.cg()), (2000,), 4 + SURVEY),
    "parts": (one_update(optax.chain(*PARTS)), (5,), 3),
}


@pytest.mark.parametrize("door", DOORS)
def test_float32_lowers_without_the_host_and_with_few_decisions(door, monkeypatch):
    """With x64 on, so that any float64 of the solver's own would show."""
    function, shape, decisions = DOORS[door]
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, jnp.float32))
    jax.clear_caches()
    for platform in ("cuda", "tpu"):
        module = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "f64" not in module
        assert not re.search("callback|custom_call|infeed|outfeed", module)
        lines = module.splitlines()
        assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)
    program = str(traced.jaxpr)  # The choice of a platform is made when lowering.
    found = program.count("while[") + program.count("cond[") - program.count("branches_platforms")
    assert decisions is None or found == decisions

"""What each interface lowers to for CUDA and TPU. Nothing here runs on either."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.support import rosenbrock
from tests.transformations.loops import update


def one_update(opt):
    return lambda x: update(opt, rosenbrock, x, opt.init(x), from_state=False)


def solver(method, **options):
    return lambda x0: jaxcg.minimize(rosenbrock, x0, method=method, gtol=1e-4, **options)


def argmin(shift, **options):
    return jaxcg.minimize(lambda x: rosenbrock(x - shift), 0 * shift, **options).x.sum()


BALL = jaxcg.Constraint(lambda x: x @ x, upper=1)
PARTS = jaxcg.scale_by_cg(), optax.scale(-1), jaxcg.scale_by_hager_zhang_linesearch()

# The function, the shape of its input, and its decisions on a GPU if they are pinned.
# Checks add loops that an ordinary step never enters: one around the steps, one that waits for a
# check, and one over its probes.
CHECK = 3
INTERFACES = {
    "GHZ1": (solver("GHZ1"), (2000,), 1),
    "dense auto": (solver("auto", history=5, keep_state=True), (5,), 1),
    "auto": (solver("auto"), (2000,), 1 + CHECK),
    "bounded": (solver("auto", bounds=(0, None)), (2000,), 1 + CHECK),
    "constrained": (solver("GHZ1", constraints=BALL), (2000,), 1),
    "constrained derivative": (jax.grad(lambda c: argmin(c, constraints=BALL)), (5,), None),
    "long": (solver("GHZ1"), (2**23,), 3),
    "HZ_6.6": (solver("HZ_6.6"), (50,), None),
    "vmap": (jax.vmap(solver("auto")), (3, 2000), 1 + CHECK),
    "vmap of a hybrid": (jax.vmap(solver("HZ_6.6")), (3, 50), None),
    "batch": (lambda x0: jaxcg.minimize_batch(rosenbrock, x0), (100_000, 5), 2 + 2),
    "derivative": (jax.grad(argmin), (5,), None),
    "approximate": (jax.grad(lambda c: argmin(c, derivative="approximate")), (100,), None),
    "cg": (one_update(jaxcg.cg()), (2000,), 2 + CHECK),
    "parts": (one_update(optax.chain(*PARTS)), (5,), 3),
}


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.slow
def test_float32_lowers_without_the_host_and_with_few_decisions(interface):
    """From a CPU host, and with x64 on, so that any float64 of the solver's own would show."""
    function, shape, decisions = INTERFACES[interface]
    with jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, jnp.float32))
        modules = [traced.lower(lowering_platforms=(each,)).as_text() for each in ("cuda", "tpu")]
    for module in modules:
        assert "f64" not in module
        assert not re.search("callback|custom_call|infeed|outfeed", module)
        lines = module.splitlines()
        assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)
    # JAX's own choice of a platform is two cases on a constant, and is gone once compiled.
    loops, cases, fixed = (
        modules[0].count(f"stablehlo.{op}") for op in ("while", "case", 'case"(%c')
    )
    found = loops + cases - 2 * fixed
    assert decisions is None or found == decisions


def test_one_export_holds_the_lanes_of_each_platform():
    starts = np.zeros((70_000, 2), "float32")
    batch = jax.jit(lambda x0: jaxcg.minimize_batch(rosenbrock, x0, gtol=1e-3).x)
    exported = jax.export.export(batch, platforms=("cpu", "cuda"))(starts)
    assert "tensor<65536x2xf32>" in exported.mlir_module()
    assert "tensor<65536x2xf32>" not in batch.lower(starts).as_text()


def test_the_check_of_a_batch_scatters_nothing():
    """A TPU would loop over the members, and pad each one's rows to 128 entries."""
    batch = jax.jit(lambda x0: jaxcg.minimize_batch(rosenbrock, x0, lanes=8).x)
    traced = batch.trace(np.zeros((8, 3), "float32"))
    assert "scatter" not in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_a_step_does_not_grow_with_the_leaves():
    def reductions(count):
        def fun(leaves):
            return rosenbrock(jnp.concatenate(leaves))

        solve = jax.jit(lambda x0: jaxcg.minimize(fun, x0).x)
        traced = solve.trace([jnp.zeros(600 // count)] * count)
        return traced.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.reduce")

    assert reductions(12) == reductions(1)


def test_a_cpu_cuts_the_leaves_outside_the_objectives_kernels():
    """Fused into them, the cuts make compile time grow faster than the number of leaves."""

    def fun(leaves):
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in leaves)

    traced = jax.jit(lambda x0: jaxcg.minimize(fun, x0).x).trace([np.zeros(7, "float32")] * 3)
    barrier = r"optimization_barrier [^:]*: tensor<7xf32>, tensor<7xf32>, tensor<7xf32>\n"
    assert re.search(barrier, traced.lower(lowering_platforms=("cpu",)).as_text())
    assert not re.search(barrier, traced.lower(lowering_platforms=("cuda",)).as_text())


def test_an_objective_may_hold_jaxs_high_level_operations():
    def fun(x):
        return jnp.sum((x - jnp.searchsorted(jnp.arange(5.0), jnp.array([0.5, 2.5]))) ** 2)

    np.testing.assert_allclose(jaxcg.minimize(fun, jnp.zeros(2), method="FR").x, [1, 3])

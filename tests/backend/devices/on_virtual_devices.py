"""Batches and large problems on four virtual CPU devices, with either type of mesh axis."""

import collections
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre) + (x - centre) ** 2)


def run(function, *inputs):
    """The result, and the collectives by kind and by how many loops they are in."""
    compiled = jax.jit(function).lower(*inputs).compile()
    lines = [line for line in compiled.as_text().splitlines() if re.search(COLLECTIVE, line)]
    places = ["check" if "/check/" in line else line.count("while/body") for line in lines]
    found = zip((re.search(COLLECTIVE, line)[1] for line in lines), places, strict=True)
    return compiled(*inputs), collections.Counter(found)


def check_batches(mesh, split):
    def solve(centres, **options):
        return jaxcg.minimize_batch(
            bowl, np.zeros(2), (centres,), in_axes=(None, 0), lanes=2, **options
        )

    centres = np.linspace(-2, 2, 24).reshape(12, 2)
    sharded = jax.device_put(centres, split)
    given, collectives = run(lambda centres: solve(centres, mesh=mesh), sharded)
    assert not collectives
    mapped = jax.vmap(lambda centre: jaxcg.minimize(bowl, np.zeros(2), (centre,)))
    plain, collectives = run(mapped, sharded)
    assert {kind for kind, _ in collectives} == {"all-reduce"}  # Whether any member is busy.
    for result in (given, plain, solve(sharded)):
        np.testing.assert_allclose(result.x, centres, atol=1e-5)
        assert result.x.sharding.is_equivalent_to(split, 2)

    errors = jaxcg.inverse_hessian(bowl, given, (sharded,)).errors
    np.testing.assert_allclose(errors, 3**-0.5)

    # Devices that are merely present do not keep the lanes from refilling.
    whole = np.tile(centres, (100, 1))
    module = jax.jit(jax.vmap(lambda c: jaxcg.minimize(bowl, c, (c + 1,)).x)).lower(whole).as_text()
    assert "tensor<1200x2x2xf64>" not in module

    with jax.set_mesh(mesh):  # Four devices do not divide five problems.
        uneven = jax.value_and_grad(lambda c: (solve(c, mesh=mesh).x ** 2).sum() / 2)
        np.testing.assert_allclose(jax.jit(uneven)(centres[:5])[1], centres[:5], atol=1e-5)

        def total(factor, derivative):
            def solution(centre):
                options = {"gtol": 1e-8, "derivative": derivative}
                return jaxcg.minimize(bowl, 0 * centre, (factor * centre,), **options).x

            return jnp.sum(jax.vmap(solution)(sharded) * sharded)

        for derivative in "exact", "approximate":
            found = jax.jit(jax.grad(total), static_argnums=1)(1.0, derivative)
            np.testing.assert_allclose(found, np.sum(centres**2))


def check_large_problems(mesh, split):
    centre = jax.device_put(np.linspace(0, 2, 4096), split)
    for method in ("GHZ1", "auto"):
        result, collectives = run(
            lambda c, m=method: jaxcg.minimize(bowl, 0 * c, c, method=m), centre
        )
        np.testing.assert_allclose(result.x, centre, atol=1e-5)
        assert result.x.sharding == result.jac.sharding == split
        # Two for a step, and one for an evaluation.
        assert {kind for kind, _ in collectives} == {"all-reduce"}
        steps = {loops: n for (_, loops), n in collectives.items() if loops not in (0, "check")}
        assert steps == {2: 2, 3: 1}, collectives

    result, collectives = run(
        lambda c: jaxcg.minimize(bowl, 0 * c, c, bounds=(c / 2 + 0.2, 1.5)), centre
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(centre, centre / 2 + 0.2, 1.5), atol=1e-5)
    assert {kind for kind, _ in collectives} == {"all-reduce"}

    def step(centre):
        x, opt = 0 * centre, jaxcg.cg()
        value, grad = jax.value_and_grad(bowl)(x, centre)
        keywords = {"value": value, "grad": grad, "value_fn": bowl, "centre": centre}
        return optax.apply_updates(x, opt.update(grad, opt.init(x), x, **keywords)[0])

    with jax.set_mesh(mesh):
        x, collectives = run(step, centre)
        assert bowl(x, centre) < bowl(0 * x, centre)
        assert {kind for kind, _ in collectives} == {"all-reduce"}
        result, collectives = run(lambda c: jaxcg.minimize(bowl, 0.0, c), centre)  # Sharded data.
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert collectives == {("all-reduce", 3): 1, ("all-reduce", "check"): 1}


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((4,), ("i",), axis_types=(jax.sharding.AxisType[sys.argv[1]],))
    check_batches(mesh, jax.NamedSharding(mesh, jax.P("i")))
    check_large_problems(mesh, jax.NamedSharding(mesh, jax.P("i")))

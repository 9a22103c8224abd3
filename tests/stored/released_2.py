"""The problems behind the files in `format_2/`, which commit 295b408 wrote by running this.

It ran under Python 3.11 and JAX 0.10.2, as `python -m tests.stored.released_2 FOLDER`. They are
never made again.
"""

import functools
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxcg
from tests.stored.released_1 import KEPT, start

BOUNDS = (-1.0, np.array([2, 0.5, 2, 2, 0.75]))


def loss(x, curvatures=(1, 30)):
    """Its minimum is at 1.

    It is a polynomial, which every version of JAX rounds alike. A run that finds another value
    than the stored one takes the objective for a new one, and drops its memory.
    """
    squares = (x - 1) ** 2
    return jnp.sum(np.geomspace(*curvatures, x.size) * squares * (0.5 + squares / 8))


def badly_scaled(x):
    return loss(x, (1e-5, 1e5))


def problem(name):
    """The objective, the start and the minimum."""
    if name == "scaled":
        return badly_scaled, start(70), np.ones(70)
    if name == "batch":
        return loss, jnp.stack([start(5), -start(5)]), np.ones((2, 5))
    return loss, start(5), np.minimum(1, BOUNDS[1]) if name == "bounded" else np.ones(5)


# The options of each solve, and the cap that ended it.
RESULTS = {
    "GHZ1": ({"method": "GHZ1"}, {"maxiter": 4}),
    "mid_search": ({"method": "GHZ1"}, {"maxfev": 10}),
    "dense": ({}, {"maxiter": 4}),
    "converged": ({}, {}),
    "scaled": ({}, {"maxiter": 70}),
    "SSBroyden": ({"method": "SSBroyden"}, {"maxiter": 4}),
    "bounded": ({"bounds": BOUNDS}, {"maxiter": 4}),
    "batch": ({"method": "GHZ1"}, {"maxiter": 4}),
}

# Each optimizer, and the updates that it made. The last of "failed" found no step.
_AUTO = jaxcg.cg()
OPTIMIZERS = {
    "GHZ1": (jaxcg.cg("GHZ1"), 4),
    "auto": (_AUTO, 4),
    "fresh": (_AUTO, 0),
    "converged": (_AUTO, 40),
    "failed": (_AUTO, 4),
    "bounded": (jaxcg.cg(bounds=BOUNDS), 4),
    "scaled": (_AUTO, 70),
}


def solve(name, x0=None, maxiter=2000, maxfev=10_000, **options):
    fun, first, _ = problem(name)
    minimize = jaxcg.minimize_batch if name == "batch" else jaxcg.minimize
    options |= RESULTS[name][0]
    return minimize(fun, first if x0 is None else x0, maxiter=maxiter, maxfev=maxfev, **options)


def next_points(name, result):
    """Where each of the next three steps of a continuation ends."""
    return np.stack([solve(name, result, maxiter=count, **KEPT).x for count in (1, 2, 3)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def update(opt, fun, x, state):
    value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
    updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
    return x + updates, state


def train(name, x, state, count):
    """The point after each update, and the last state."""
    points = []
    for _ in range(count):
        x, state = update(OPTIMIZERS[name][0], problem(name)[0], x, state)
        points.append(x)
    return np.array(points), state


def trained(name):
    (opt, count), x = OPTIMIZERS[name], problem(name)[1]
    points, state = train(name, x, opt.init(x), count)
    x = jnp.asarray(points[-1]) if count else x
    if name == "failed":
        return update(opt, lambda y: jnp.where(jnp.all(y == x), loss(y), jnp.nan), x, state)
    return x, state


def write(folder):
    results = {
        name: {"plain": solve(name, **cap), "kept": solve(name, **cap, **KEPT)}
        for name, (_, cap) in RESULTS.items()
    }
    states = {name: trained(name) for name in OPTIMIZERS}
    converged = results["converged"]["plain"]
    pickles = {
        "results": results,
        "optimizers": states,
        "later": {
            "results": {name: next_points(name, results[name]["kept"]) for name in results},
            "optimizers": {name: train(name, *states[name], 3)[0] for name in states},
        },
        "objects": {
            "methods": {name: jaxcg.method(name) for name in ("auto", "GHZ1", "HZ_6.6")},
            "search": jaxcg.line_search("wolfe"),
            "for_scipy": jaxcg.scipy_method("GHZ1"),
            "functions": (jaxcg.minimize, jaxcg.minimize_batch, jaxcg.cg, jaxcg.inverse_hessian),
        },
        "inverse_hessian": jaxcg.inverse_hessian(loss, converged),
    }
    folder.mkdir()
    for name, content in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(content))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "optimizers", states)
        checkpointer.save(folder / "results", results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]).absolute())

"""The problems behind the files in `format_1/`, which commit 3e569bd wrote by running this.

They are never made again.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import jaxcg

RESULTS = {"GHZ1": ("GHZ1", 5), "dense": ("auto", 5), "limited": ("auto", 70)}
KEPT = {"keep_state": True, "history": 12}
SEARCH = jaxcg.scale_by_hager_zhang_linesearch()
OPTIMIZERS = {
    "GHZ1": jaxcg.cg("GHZ1"),
    "auto": jaxcg.cg(),
    "parts": optax.chain(jaxcg.scale_by_cg("GHZ1"), optax.scale(-1), SEARCH),
}


def loss(x):
    """Its minimum is at 1."""
    return jnp.sum(jnp.geomspace(1, 30, x.size) * (jnp.cosh(x - 1) - 1))


def start(size):
    return jnp.linspace(-1, 0.5, size)


def solve(name, x0, **options):
    if name == "batch":
        return jaxcg.minimize_batch(loss, x0, method="GHZ1", **options)
    return jaxcg.minimize(loss, x0, method=RESULTS[name][0], **options)


def solve_costly(x0, **options):
    """That commit took 48 pairs for this."""
    rows = np.random.default_rng(0).normal(size=(3000, 70))
    return jaxcg.minimize(lambda w: jnp.mean((rows @ (w - 1)) ** 2), x0, keep_state=True, **options)


def train(opt, x, state, count):
    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), None

    return jax.lax.scan(step, (x, state), length=count)[0]


def write(folder):
    starts = {name: start(size) for name, (_, size) in RESULTS.items()}
    starts["batch"] = jnp.stack([start(5), -start(5)])
    results = {}
    for name, x0 in starts.items():
        kept = solve(name, x0, maxiter=4, **KEPT)
        later = np.asarray(solve(name, x0, maxiter=7, **KEPT).x)
        results[name] = {"plain": solve(name, x0, maxiter=4), "kept": kept, "later": later}
    states = {name: train(opt, start(5), opt.init(start(5)), 4) for name, opt in OPTIMIZERS.items()}
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    (folder / "optimizers.pickle").write_bytes(pickle.dumps(states))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "optimizers", states)
        checkpointer.save(folder / "results", {name: results[name]["kept"] for name in RESULTS})


def write_costly(folder):
    result = solve_costly(jnp.zeros(70), maxiter=4)
    (folder / "costly.pickle").write_bytes(pickle.dumps(result))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "costly", result)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]).absolute())
    write_costly(Path(sys.argv[1]).absolute())

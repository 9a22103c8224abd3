"""The problems behind the files in `format_3/`, which commit fe74323 wrote by running this.

It ran under Python 3.11 and JAX 0.10.2, as `python -m tests.stored.released_3 FOLDER`. They are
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
from tests.stored.released_1 import KEPT
from tests.stored.released_2 import BOUNDS, badly_scaled, loss, update

start = functools.partial(np.linspace, -1, 0.5)
ROWS = np.random.default_rng(0).integers(-4, 5, size=(3000, 70)) / 4


def costly(x):
    return loss(x) + jnp.mean((ROWS @ (x - 1)) ** 2)


def of_tree(p):
    return loss(jnp.concatenate([p["b"], p["w"][0].ravel(), p["w"][1]]))


def with_aux(p):
    return of_tree(p), {"total": p["b"].sum()}


TREE = {"b": start(5)[:1], "w": [start(5)[1:3].reshape(2, 1), start(5)[3:]]}

# The objective, the start, the options, and the cap that ended the solve.
RESULTS = {
    "GHZ1": (loss, start(5), {"method": "GHZ1"}, {"maxiter": 4}),
    "mid_search": (loss, start(5), {"method": "GHZ1"}, {"maxfev": 10}),
    "gtol": (loss, start(5), {"method": "GHZ1", "gtol": 1e-8}, {"maxiter": 4}),
    "tree": (with_aux, TREE, {"has_aux": True}, {"maxiter": 4}),
    "converged": (loss, start(5), {}, {}),
    "scaled": (badly_scaled, start(70), {}, {"maxiter": 70}),
    "costly": (costly, start(70), {}, {"maxiter": 4}),
    "HZ_6.6": (loss, start(14), {"method": "HZ_6.6"}, {"maxiter": 4}),
    "bounded": (loss, start(5), {"bounds": BOUNDS}, {"maxiter": 4}),
    "batch": (loss, np.stack([start(70), -start(70)]), {}, {"maxiter": 4}),
}

# The objective, the start, the optimizer, and the updates that it made.
_AUTO, _SEARCH = jaxcg.cg(), jaxcg.scale_by_hager_zhang_linesearch()
_PARTS = optax.chain(jaxcg.scale_by_cg(), optax.scale(-1), _SEARCH)
OPTIMIZERS = {
    "GHZ1": (loss, start(5), jaxcg.cg("GHZ1", preconditioner=lambda v: v / 2), 4),
    "auto": (loss, start(5), _AUTO, 4),
    "fresh": (loss, start(70), _AUTO, 0),
    "converged": (loss, start(5), _AUTO, 40),
    "bounded": (loss, start(5), jaxcg.cg(bounds=BOUNDS), 4),
    "short_memory": (loss, start(70), _AUTO, 12),
    "long_memory": (costly, start(70), _AUTO, 4),
    "scaled": (badly_scaled, start(70), _AUTO, 70),
    "parts": (loss, start(70), _PARTS, 12),
}


def solve(name, x0=None, maxiter=2000, maxfev=10_000, **options):
    fun, first, own, _ = RESULTS[name]
    minimize = jaxcg.minimize_batch if name == "batch" else jaxcg.minimize
    x0 = first if x0 is None else x0
    return minimize(fun, x0, maxiter=maxiter, maxfev=maxfev, **options | own)


def train(name, x, state, count):
    """The point after each update, and the last state."""
    (fun, _, opt, _), points = OPTIMIZERS[name], []
    for _ in range(count):
        x, state = update(opt, fun, x, state)
        points.append(x)
    return np.array(points), state


def trained(name):
    _, x, opt, count = OPTIMIZERS[name]
    points, state = train(name, x, opt.init(x), count)
    return jnp.asarray(points[-1]) if count else x, state


def stepped(name, count, carry=None):
    """The parameters and the state of a solver in another library's form."""
    if name == "jaxopt":
        solver = jaxcg.jaxopt.LBFGS(loss, history_size=3)
        carry, step = carry or (start(5), solver.init_state(start(5))), solver.update
    else:
        solver, fn = jaxcg.optimistix.Minimiser(), lambda y, _: (loss(y), None)
        carry = carry or (start(5), solver.init(fn, start(5), None, {}, None, None, frozenset()))
        whole = functools.partial(solver.step, fn, args=None, options={}, tags=frozenset())

        def step(y, state):
            return whole(y=y, state=state)[:2]

    for _ in range(count):
        carry = tuple(step(*carry))
    return carry


def inverse(bounds):
    return jaxcg.inverse_hessian(loss, solve("bounded" if bounds else "converged"), bounds=bounds)


def write(folder):
    results = {name: solve(name, **cap, **KEPT) for name, (*_, cap) in RESULTS.items()}
    results["plain"] = solve("tree", maxiter=4)
    states = {name: trained(name) for name in OPTIMIZERS}
    solvers = {name: stepped(name, 3) for name in ("jaxopt", "optimistix")}
    stored = {"results": results, "optimizers": states, "solvers": solvers}
    later = {
        "results": {name: solve(name, results[name], maxiter=3, **KEPT).x for name in RESULTS},
        "optimizers": {name: train(name, *states[name], 3)[0] for name in states},
        "solvers": {name: stepped(name, 3, solvers[name])[0] for name in solvers},
    }
    folder.mkdir()
    for name, content in (stored | {"later": later, "inverse_hessian": inverse(BOUNDS)}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(content)))
    with ocp.StandardCheckpointer() as checkpointer:
        for name, content in (stored | {"inverse_hessian": inverse(None)}).items():
            checkpointer.save(folder / name, content)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]).absolute())

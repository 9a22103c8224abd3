"""Problems and probes that several test modules share."""

import contextlib
import functools
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.backend.scalars import as_dtype
from jaxcg.solver import iteration, state
from jaxcg.solver.limits import make_limits

# One method for each kind of memory that a small problem can reach.
KINDS = {
    "GHZ1": "GHZ1",
    "BFGS": "auto",
    "L-BFGS": jaxcg.method("auto", memory=3),
}
every_kind = pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "L-BFGS")) for kind in KINDS]
)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, matrix, target):
    return x @ matrix @ x / 2 - target @ x


def spd(size, condition, seed=0):
    """A dense positive-definite matrix with that condition number."""
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T


class Recorded:
    """An objective that notes every value that the solver sees."""

    def __init__(self, fun):
        self.fun, self.values = fun, []

    def __call__(self, x, *args):
        value = self.fun(x, *args)
        jax.debug.callback(self.note, value)
        return value

    def note(self, value):
        self.values.append(float(value))

    def take(self):
        jax.effects_barrier()
        values, self.values = self.values, []
        return values


@contextlib.contextmanager
def compilations(part="minimize"):
    """The names of the programs that are compiled meanwhile. The solver's own have "jaxcg"."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration") and part in details["fun_name"]:
            seen.append(details["fun_name"])

    for thread in threading.enumerate():
        if thread.name == "jaxcg compiler":
            thread.join()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Step(NamedTuple):
    before: state.State
    after: state.State
    step: float


def steps(fun, x0, args=(), *, method, linesearch=None, count=50, gtol=1e-6, tamper=None):
    """The accepted steps of a float64 run, driven one evaluation at a time.

    `tamper` may change the state at the end of each search.
    """
    x = [jnp.asarray(x0, float)]
    method = (jaxcg.method(method) if isinstance(method, str) else method).fit(x, False)
    rules = as_dtype((method, linesearch or method.linesearch), float)
    settings = args, *rules, make_limits(gtol, np.inf, False, count, None, np.dtype(float))
    shapes = jax.eval_shape(functools.partial(_evaluate, fun, args), x)
    now, taken = state.start(_solver(fun, settings), x, shapes), []
    while now.progress.unfinished:
        if now.progress.checking:
            now = _check(fun, settings, now)
            continue
        before, more = now, True
        while more:
            now, more = _trial(fun, settings, now)
        now = tamper(now) if tamper else now
        step, now = float(now.trial.search.step), _advance(fun, settings, now)
        moved = now.progress.nit > before.progress.nit and not before.progress.in_place
        if moved and not now.progress.failed:
            taken.append(Step(*jax.device_get((before, now)), step))
    return taken


def _evaluate(fun, args, x):
    value, gradient = jax.value_and_grad(fun)(x[0], *args)
    return state.Evaluation(value, [gradient], None)


def _solver(fun, settings):
    return state.Solver(functools.partial(_evaluate, fun, settings[0]), None, *settings[1:])


@functools.partial(jax.jit, static_argnums=0)
def _trial(fun, settings, now):
    solver = _solver(fun, settings)
    now = iteration.evaluated(solver, now)
    return now, iteration.wants_more(solver, now)


@functools.partial(jax.jit, static_argnums=0)
def _check(fun, settings, now):
    return iteration.run_check(_solver(fun, settings), now)


@functools.partial(jax.jit, static_argnums=0)
def _advance(fun, settings, now):
    return iteration.advance(_solver(fun, settings), now)


def chain_of_atoms(x, rest=1.0):
    """Harmonic bonds and angles, which rigid motions leave alone. `rest` is of the first bond."""
    bonds = jnp.diff(x, axis=0)
    lengths = jnp.linalg.norm(bonds, axis=1)
    angles = jnp.arccos(-jnp.sum(bonds[1:] * bonds[:-1], axis=1) / lengths[1:] / lengths[:-1])
    stretch = (lengths[0] - rest) ** 2 + jnp.sum((lengths[1:] - 1) ** 2)
    return (550 * stretch + 50 * jnp.sum((angles - 1.82) ** 2)) / 2


def chains(atoms, count):
    """Starts for `chain_of_atoms`, around a zigzag."""
    places, random = np.arange(atoms), np.random.default_rng(0)
    zigzag = np.stack([0.8 * places, 0.6 * (places % 2), 0 * places], axis=1)
    return zigzag + 0.15 * random.normal(size=(count, atoms, 3))

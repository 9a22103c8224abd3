"""The iteration turned inside out: it asks for a point, and is told the value there."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.driver import runs
from jaxcg.driver.call import Rules
from jaxcg.driver.runs import Run
from jaxcg.scalars import Scalar
from jaxcg.solver import iteration, state
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import Evaluation, Solver, no_objective
from jaxcg.vectors import Vector


class AskTell:
    """A run on one float64 NumPy vector. The solver's own work is compiled, for the CPU."""

    def __init__(self, rules: Rules, limits: Limits, x0: np.ndarray) -> None:
        self.finished = False
        self._rules, self._limits, self._x = rules, limits, x0
        self._run: Any = None

    def ask(self) -> np.ndarray:
        return self._x

    def tell(self, value: Any, gradient: Any) -> Result | None:
        """The new iterate, if this evaluation completes a step."""
        evaluation = Evaluation(value, [gradient], None)
        with _in_float64():
            if self._run is None:
                self._rules, self._run = _begin(self._rules, [self._x], evaluation)
                self._rules, self._limits = jax.device_put((self._rules, self._limits))
            self._run, *news = _tell(self._rules, self._limits, self._run, [self._x], evaluation)
            (self._x,), stepped, going = jax.device_get(news)
        self.finished = not going
        return _on_host(self._run.latest) if stepped else None

    def stop(self) -> None:
        """End the run after one or two more evaluations, on the lowest point."""
        with _in_float64():
            self._run, x = _stop(self._run)
            self._x = np.asarray(x[0])

    def result(self) -> Result:
        with _in_float64():
            return _on_host(runs.result(self._run))


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """Only around the solver's work, so that the caller's code keeps its own JAX settings."""
    with jax.enable_x64(True), jax.default_device("cpu"):
        yield


def _on_host(result: Result) -> Result:
    return jax.tree.map(np.asarray, dataclasses.replace(result, x=result.x[0], jac=result.jac[0]))


@jax.jit
def _begin(rules: Rules, x: Vector, like: Evaluation) -> tuple[Rules, Run]:
    method, linesearch = rules.fit(x, False, np.float64)
    return Rules(method, linesearch), runs.stoppable(Run(state.start(method, x, like, False)))


@jax.jit
def _tell(
    rules: Any, limits: Limits, run: Run, x: Vector, evaluation: Evaluation
) -> tuple[Run, Vector, Scalar, Scalar]:
    solver, before = Solver(no_objective, None, rules.method, rules.linesearch, limits), run.state
    evaluation = evaluation._replace(
        value=evaluation.value.astype(run.state.trial.evaluation.value.dtype)
    )
    trial = iteration.tell(solver, before, before.trial.search, x, evaluation)
    run = run._replace(state=before._replace(trial=trial))
    more = iteration.searching(solver, before, trial.search)
    run = lax.cond(more, lambda: run, lambda: runs.advance(solver, run))
    return run, _next(run), run.state.progress.nit > before.progress.nit, runs.unfinished(run)


@jax.jit
def _stop(run: Run) -> tuple[Run, Vector]:
    run = runs.halted(run, jnp.int32(Status.STOPPED))
    return run, _next(run)


def _next(run: Run) -> Vector:
    return iteration.trial_point(run.state, run.state.trial.search)

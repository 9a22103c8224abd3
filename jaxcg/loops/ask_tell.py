"""The iteration turned inside out: it asks for a point, and is told the value there."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.backend import modes, target
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.problem.call import Rules
from jaxcg.solver import iteration, runs, state, survey
from jaxcg.solver.limits import Limits
from jaxcg.solver.result import Result, Status
from jaxcg.solver.runs import Run
from jaxcg.solver.state import Evaluation, Solver, no_objective
from jaxcg.solver.survey import Survey


class AskTell:
    """A run on one float64 NumPy vector. The solver's own work is compiled, for the CPU."""

    def __init__(self, rules: Rules, limits: Limits, x0: np.ndarray, estimates: bool) -> None:
        """`estimates` says that the gradients come from finite differences."""
        self.finished = False
        self._rules, self._limits, self._x = rules, limits, x0
        self._estimates = estimates
        self._run: Any = None
        self._survey: Survey | None = None

    def ask(self) -> np.ndarray:
        return self._x

    def tell(self, value: Any, gradient: Any) -> Result | None:
        """The new iterate, if this evaluation completes a step."""
        evaluation = Evaluation(value, [gradient], None)
        with _in_float64():
            if self._run is None:
                self._rules, self._run = _begin(self._rules, [self._x], evaluation)
                self._rules, self._limits = jax.device_put((self._rules, self._limits))
            setting = self._rules, self._limits, self._estimates
            if self._survey is None:
                self._run, *news = _tell(*setting, self._run, [self._x], evaluation)
            else:
                probed = self._run, self._survey, [self._x], evaluation
                self._run, self._survey, *news = _tell_survey(*setting, *probed)
            (self._x,), stepped, going, paused = jax.device_get(news)
            if paused and self._survey is None:
                self._run, self._survey, *news = _begin_survey(*setting, self._run)
                (self._x,), _, going, paused = jax.device_get(news)
        self._survey = self._survey if paused else None
        self.finished = not going
        return _on_host(self._run.latest) if stepped else None

    def stop(self) -> None:
        """End the run after one or two more evaluations, on the lowest point."""
        with _in_float64():
            self._run, x = _stop(self._run)
            self._x, self._survey = np.asarray(x[0]), None

    def result(self) -> Result:
        with _in_float64():
            return _on_host(runs.result(self._run))


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """Only around the solver's work, so that the caller's code keeps its own JAX settings."""
    cpu = target.assuming(target.Target("cpu", alone=True))
    with jax.enable_x64(True), jax.default_device("cpu"), cpu, modes.broadcasting():
        yield


def _on_host(result: Result) -> Result:
    return jax.tree.map(np.asarray, dataclasses.replace(result, x=result.x[0], jac=result.jac[0]))


@jax.jit
def _begin(rules: Rules, x: Vector, like: Evaluation) -> tuple[Rules, Run]:
    method, linesearch = rules.fit(x, False, np.float64)
    return Rules(method, linesearch), runs.stoppable(Run(state.start(method, x, like, False)))


def _solver(rules: Any, limits: Limits, estimates: bool, run: Run) -> Solver:
    error = run.state.epsilon ** (2 / 3) if estimates else 0
    return Solver(no_objective, None, rules.method, rules.linesearch, limits, gradient_error=error)


@functools.partial(jax.jit, static_argnums=2)
def _tell(
    rules: Rules, limits: Limits, estimates: bool, run: Run, x: Vector, evaluation: Evaluation
) -> tuple[Run, Vector, Scalar, Scalar, Scalar]:
    solver, before = _solver(rules, limits, estimates, run), run.state
    evaluation = evaluation._replace(
        value=evaluation.value.astype(run.state.trial.evaluation.value.dtype)
    )
    trial = iteration.tell(solver, before, before.trial.search, x, evaluation)
    run = run._replace(state=before._replace(trial=trial))
    more = iteration.searching(solver, before, trial.search)
    run = lax.cond(more, lambda: run, lambda: runs.advance(solver, run))
    stepped = run.state.ledger.nit > before.ledger.nit
    return run, _next(run), stepped, run.ledger.unfinished, run.ledger.paused


@functools.partial(jax.jit, static_argnums=2)
def _begin_survey(rules: Rules, limits: Limits, estimates: bool, run: Run) -> tuple:
    solver = _solver(rules, limits, estimates, run)
    return _probe_or_conclude(solver, run, survey.begin(solver, run.state))


@functools.partial(jax.jit, static_argnums=2)
def _tell_survey(
    rules: Rules, limits: Limits, estimates: bool, run: Run, so_far: Survey, *probed: Any
) -> tuple:
    solver = _solver(rules, limits, estimates, run)
    return _probe_or_conclude(solver, run, survey.tell(solver, run.state, so_far, *probed))


def _probe_or_conclude(solver: Solver, run: Run, so_far: Survey) -> tuple:
    more, x = survey.probing(solver, run.state, so_far), survey.point(solver, run.state, so_far)
    run = select(more, run, runs.surveyed(run, survey.conclude(solver, run.state, so_far)))
    return run, so_far, select(more, x, _next(run)), False, run.ledger.unfinished, more


@jax.jit
def _stop(run: Run) -> tuple[Run, Vector]:
    run = runs.halted(run, jnp.int32(Status.STOPPED))
    return run, _next(run)


def _next(run: Run) -> Vector:
    return iteration.trial_point(run.state, run.state.trial.search)

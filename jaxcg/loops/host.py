"""One problem from the host, with Python in control between its steps.

A callback is then ordinary code: it may use JAX and raise, and a new one compiles nothing.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg.backend import modes, target
from jaxcg.backend.scalars import Scalar
from jaxcg.loops import ask_tell, device
from jaxcg.loops.ask_tell import AskTell
from jaxcg.problem.call import Call
from jaxcg.problem.traced import trace
from jaxcg.solver import iteration
from jaxcg.solver.result import Result, restored
from jaxcg.solver.state import State
from jaxcg.solver.termination.status import Status
from jaxcg.watching.watcher import Watcher, readings

DRIVERS = "auto", "host", "fused"
_SECONDS = 0.1  # Between two readings for the bar, and for one stretch of the device's loop.
_LONGEST_STRETCH = 2**20
_NOT_FROM_HOST = (
    'driver="host" needs a call outside jit, vmap, grad and minimize_batch, with all of its arrays '
    'on the default device. Leave driver="auto".'
)


def require_driver(driver: str, traced: bool) -> None:
    if driver not in DRIVERS:
        raise ValueError(f"driver must be one of {DRIVERS}, but got {driver!r}.")
    if driver == "host" and traced:
        raise ValueError(_NOT_FROM_HOST)


def solve(call: Call, x0: Any, watcher: Watcher | None, driver: str) -> Result | None:
    """The result, or `None` if the call should run as one compiled loop instead."""
    run: AskTell | Stretches | None = None
    on_cpu = target.current().kind == "cpu" and not modes.jit_disabled()
    if driver == "host" or (driver == "auto" and on_cpu):
        run = ask_tell.started(call, watched=watcher is not None)
    if run is None and driver == "host":
        raise ValueError(_NOT_FROM_HOST)
    if run is None and watcher is not None:
        run = Stretches(call, by_steps=watcher.callback is not None)
    if run is None:
        return None
    watcher = watcher or Watcher()
    may_fuse = driver == "auto" and watcher.callback is None
    fused = (lambda state: Stretches(call, False, state)) if may_fuse else None
    return to_end(run, x0, watcher, 0 if call.earlier is None else int(call.earlier.nit), fused)


def to_end(
    run: "AskTell | Stretches",
    x0: Any,
    watcher: Watcher,
    reported: int = 0,
    fused: Callable[[State], "Stretches"] | None = None,
) -> Result:
    """Drive a run, of which `reported` steps are known. A long one goes on as `fused(state)`."""
    reason, shown = Status.RUNNING, -math.inf
    with contextlib.closing(watcher.bar), _interrupts(watcher.progress) as interrupted:
        while True:
            run.advance()
            if watcher.progress and (run.finished or time.perf_counter() - shown > _SECONDS):
                watcher.bar.show(*jax.device_get(run.readings()))
                shown = time.perf_counter()
            if reason == Status.RUNNING:
                if watcher.callback is not None and run.nit > reported:
                    reported, reason = run.nit, watcher.ask(restored(run.latest(), x0))
                if reason == Status.RUNNING and interrupted.is_set():
                    reason = Status.INTERRUPTED
                if reason != Status.RUNNING and not run.finished:
                    run.halt(reason)
            if run.finished:
                return run.result()
            if fused and isinstance(run, AskTell) and run.due_to_fuse:
                run = fused(run.state())


class Stretches:
    """The device's loop, for about `_SECONDS` at a time. That does not affect the iterates."""

    def __init__(self, call: Call, by_steps: bool, state: State | None = None) -> None:
        self._call, self._steps = call, np.int32(1 if by_steps else _LONGEST_STRETCH)
        self._state = call.compiled(_init) if state is None else state
        self._reason, self._evaluations = Status.RUNNING, 1
        self.finished, self.nit = False, 0

    def advance(self) -> None:
        began, limits = time.perf_counter(), (self._steps, np.int32(self._evaluations))
        self._state, self._result, self._readings, *news = self._call.compiled(
            _stretch, self._state, np.int32(self._reason), *limits
        )
        self.finished, self.nit = jax.device_get(jax.block_until_ready(news))
        growth = min(4, _SECONDS / (time.perf_counter() - began))
        self._evaluations = int(np.clip(self._evaluations * growth, 1, _LONGEST_STRETCH))

    def halt(self, reason: Status) -> None:
        self._reason = reason

    def latest(self) -> Result:
        assert self._state.records.latest is not None
        return self._state.records.latest

    def readings(self) -> Any:
        return self._readings

    def result(self) -> Result:
        return self._result


def _init(call: Call) -> State:
    problem, inputs = trace(call, Watcher())
    return problem.init(inputs)


def _stretch(call: Call, run: State, reason: Scalar, steps: Scalar, evaluations: Scalar) -> Any:
    problem, inputs = trace(call, None)
    start = run.progress

    def going(run: State) -> Scalar:
        now = run.progress
        within = (now.nit - start.nit < steps) & (now.nfev - start.nfev < evaluations)
        return now.unfinished & within

    run = run if run.halt is None else iteration.halt(run, reason)
    run = device.stretch(problem.solver(inputs), run, going)
    shown = run.records.latest and readings(run)
    return run, problem.result(inputs, run), shown, ~run.progress.unfinished, run.progress.nit


@contextlib.contextmanager
def _interrupts(wanted: bool) -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event. A second one raises `KeyboardInterrupt` as usual."""
    event = threading.Event()
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (wanted and usual and threading.current_thread() is threading.main_thread()):
        yield event
        return

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        event.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

"""Drive a watched run from Python, a stretch at a time.

The callback is then ordinary code: it may use JAX and raise, and a new one compiles nothing.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

from jaxcg.backend.scalars import Scalar
from jaxcg.loops import single
from jaxcg.problem.call import Call
from jaxcg.problem.traced import trace
from jaxcg.solver import runs
from jaxcg.solver.result import Result, Status, restored
from jaxcg.solver.runs import Run
from jaxcg.watching.watcher import Watcher, readings

_SECONDS_FOR_A_STRETCH = 0.1
_LONGEST_STRETCH = 2**20


def tracing() -> bool:
    """Whether a transformation such as `jit` is under way, so that nothing can be read."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != jax.extend.core.get_opaque_trace_state()


def solve(call: Call, x0: Any, watcher: Watcher) -> Result:
    run, reported = call.compiled(_begin), 0 if call.earlier is None else int(call.earlier.nit)
    steps = np.int32(_LONGEST_STRETCH if watcher.callback is None else 1)
    evaluations, reason, going = 1, Status.RUNNING, True
    with contextlib.closing(watcher.bar), _interrupts(watcher.progress) as interrupted:
        while going:
            reason = Status.INTERRUPTED if interrupted.is_set() else reason
            began = time.perf_counter()
            run, result, *news = call.compiled(
                _stretch, run, np.int32(reason), steps, np.int32(evaluations)
            )
            going, (nit, value, largest) = jax.device_get(news)
            growth = min(4, _SECONDS_FOR_A_STRETCH / (time.perf_counter() - began))
            evaluations = int(np.clip(evaluations * growth, 1, _LONGEST_STRETCH))
            if watcher.progress:
                watcher.bar.show(nit, value, largest)
            if nit > reported and reason == Status.RUNNING:
                reported, reason = nit, watcher.ask(restored(run.latest, x0))
    return result


def _begin(call: Call) -> Run:
    problem, inputs = trace(call, Watcher())
    return problem.begin(inputs)


def _stretch(call: Call, run: Run, reason: Scalar, steps: Scalar, evaluations: Scalar) -> Any:
    problem, inputs = trace(call, Watcher())
    start = run.state.ledger

    def going(run: Run) -> Scalar:
        now = run.state.ledger
        within = (now.nit - start.nit < steps) & (now.nfev - start.nfev < evaluations)
        return run.ledger.unfinished & within

    run = single.iterate(problem.solver(inputs), runs.halted(run, reason), going)
    assert run.latest is not None
    return run, runs.result(run), run.ledger.unfinished, readings(run.latest)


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

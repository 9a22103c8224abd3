"""The caller's callback and progress bar, and how a compiled loop reaches them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import io_callback

from jaxcg import pytrees
from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.solver import iteration
from jaxcg.solver.result import Result, restored
from jaxcg.solver.state import State
from jaxcg.solver.termination.status import Status
from jaxcg.watching.bars import StepBar


@dataclasses.dataclass(frozen=True)
class Watcher:
    callback: Callable[[Result], Any] | None = None
    progress: bool = False
    bar: StepBar = dataclasses.field(default_factory=StepBar, compare=False)

    def ask(self, iterate: Result) -> Status:
        """Show the callback an iterate, and learn whether to go on."""
        try:
            answer = self.callback(iterate) if self.callback else None
        except StopIteration:
            return Status.STOPPED
        # Only a boolean counts, since a logger may well return something else.
        boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == "bool"
        return Status.STOPPED if boolean and answer else Status.RUNNING

    def in_loop(self, x0: Any, before: State, after: State) -> State:
        """Call the host from inside the compiled loop."""
        assert after.records.latest is not None
        iterate = self.callback and restored(after.records.latest, x0)
        arrays, layout = pytrees.split(iterate, pytrees.is_array)

        def hear(stepped: Any, going: Any, readings: Any, arrays: list[Any]) -> Any:
            if self.progress:
                self.bar.show(*readings)
                if not going:
                    self.bar.close()
            # NumPy arrays avoid a deadlock in which the callback and the device wait for each
            # other.
            seen = layout.fill([np.asarray(array) for array in arrays])
            return np.int32(self.ask(seen) if stepped else Status.RUNNING)

        stepped = after.progress.nit > before.progress.nit
        news = stepped, after.progress.unfinished, readings(after), arrays
        if self.callback is None:  # With no answer to wait for, it also works under `checkpoint`.
            jax.debug.callback(hear, *news)
            return after
        return iteration.halt(after, io_callback(hear, jax.ShapeDtypeStruct((), "int32"), *news))


def readings(state: State) -> tuple[Scalar, Scalar, Scalar]:
    """What the bar shows."""
    iterate = state.records.latest
    assert iterate is not None
    return iterate.nit, iterate.fun, vectors.largest(vectors.widen(iterate.jac), "float32")


def checked_watcher(callback: Any, progress: bool) -> Watcher | None:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one Result, but got {callback!r}.")
    return Watcher(callback, bool(progress)) if callback is not None or progress else None

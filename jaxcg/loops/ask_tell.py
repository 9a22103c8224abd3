"""The iteration as compiled programs, of which the host calls one for each evaluation.

The programs do not contain the objective, so all objectives whose unknowns have the same shapes and
dtypes share them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import control, joining, shapes, target, vectors
from jaxcg.backend.joining import Join
from jaxcg.backend.packing import Packed, packed
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.loops import joined
from jaxcg.problem import apart, functions
from jaxcg.problem.call import Call
from jaxcg.programs.program import Context, Program, Source, Types, program
from jaxcg.solver import iteration, line, stored
from jaxcg.solver.lagrangian import Parts
from jaxcg.solver.records import Wanted
from jaxcg.solver.result import Result
from jaxcg.solver.state import NO_OBJECTIVE, Evaluation, Solver, State
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import Status
from jaxcg.watching import watcher

_CHECK, _FINISH = int(Phase.CHECK), int(Phase.FINISH)
# Up to these numbers of unknowns, the overhead of a call exceeds its arithmetic, so XLA need not
# optimize the program. The second limit is for programs that are called rarely.
_FEW, _FEW_IF_RARE = 128, 2048


class News(NamedTuple):
    """All that the host reads after a call."""

    phase: int
    wants_more: int
    between_phases: int  # Whether the phase has yet to make its first evaluation.
    nit: int
    nfev: int
    probing: int  # Whether the next evaluation is at a point that the run will not go to.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Start:
    solver: Solver  # With `NO_OBJECTIVE`, and any preconditioner as a pytree.
    x0: Vector
    value: Any  # Only its dtype is used.
    join: Join = dataclasses.field(metadata={"static": True})
    wanted: Wanted = dataclasses.field(metadata={"static": True})
    earlier: Result | None = None
    here: Evaluation | None = None  # The evaluation at x₀, if a stored state is continued.
    parts: Parts | None = None  # With constraints. Only their types are used.

    def like(self, x: Vector) -> Evaluation:
        return Evaluation(self.value, x, None, self.parts).with_gradients(lambda _: x)


def started(call: Call, watched: bool) -> "AskTell | None":
    """Start a run, or return `None` unless all arrays of the call are on the default device."""
    arrays = [leaf for leaf in jax.tree.leaves(call) if isinstance(leaf, jax.Array)]
    if not jax.sharding.get_abstract_mesh().empty or not all(
        target.is_on_device(getattr(leaf, "sharding", None)) for leaf in arrays
    ):
        return None
    x, given = Types.of(call.start).shapes(), call.objective
    with target.assuming(target.current()._replace(alone=True)):
        join = joining.plan(x, in_order=True)
    if (objective := apart.objective(call, join)) is None:
        return None
    value = np.zeros((), objective.shapes.value.dtype)
    precondition = functions.lifted_preconditioner(given.preconditioner, given.x0, x)
    dtype = vectors.real_dtype(value.dtype, *(leaf.dtype for leaf in x))
    parts = objective.shapes.with_gradients(lambda _: []).parts
    known = objective.work, call.earlier, parts is not None
    rules = call.rules.fit(x, precondition is not None, dtype, *known)
    solver = Solver(NO_OBJECTIVE, precondition, *rules, call.limits, call.box)
    earlier = jax.tree.map(lambda a: a if pytrees.is_array(a) else np.asarray(a), call.earlier)
    wanted = Wanted(call.history, call.keep_state, watched)
    parts = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), parts)
    start = Start(solver, call.start, value, join, wanted, earlier, parts=parts)
    return AskTell(start, objective.evaluate, shapes.evaluations_before_fusing(x, objective.work))


class AskTell:
    """A run that Python advances, with `evaluate` taking and giving vectors of joined leaves.

    The aux stays in this object, so that the programs do not depend on its shapes.
    """

    def __init__(
        self, start: Start, evaluate: Callable[..., Evaluation], fuses_after: float = math.inf
    ) -> None:
        self._evaluate, self._fuses_after = evaluate, fuses_after
        self._resumed = stored.resumes(start.earlier, start.solver.box)
        on_host = start.join.is_cut_on_host and not (self._resumed or start.wanted.state)
        self._cut = start.join if on_host else None
        start = _joined_on_host(start) if on_host else start
        self._context, self._join = Context.now(), start.join
        self._size = math.inf if start.solver.precondition else vectors.size(start.x0)
        self._found: dict[Callable[..., Any], Program] = {}
        self._probing: Packed | None = None
        self._aux: Any = None
        if self._resumed:
            box, x0 = start.solver.box, list(map(jnp.asarray, start.x0))
            here = evaluate(self._join.together(box.moved_in(x0) if box else x0))
            start, self._aux = dataclasses.replace(start, here=here._replace(aux=None)), here.aux
        self._prepare(start)
        self._solver, self._state, *asked = self._found[_init](start)
        self._hear(*asked)
        if start.here and not (self.finished or self._news.wants_more):
            self._tell(start.here)

    @property
    def finished(self) -> bool:
        return self._news.phase == _FINISH

    @property
    def nit(self) -> int:
        return self._news.nit

    @property
    def due_to_fuse(self) -> bool:
        return self._news.nfev >= self._fuses_after and self._probing is None

    def advance(self) -> None:
        """Run to the end of a line search or of a curvature check."""
        while not self.finished:
            evaluation = self._evaluate(*self._asked)
            if evaluation.aux is not None:
                self._aux = self._aux if self._news.probing else evaluation.aux
                evaluation = evaluation._replace(aux=None)
            self._tell(evaluation)
            if self._news.between_phases:
                break

    def halt(self, reason: Status) -> None:
        """Between two phases, make the run end at its best point, within two evaluations."""
        self._state, *asked = self._call(_halt, np.int32(reason))
        self._probing = None
        self._hear(*asked)

    def latest(self) -> Result:
        return dataclasses.replace(self.read(_latest), aux=self._aux)

    def readings(self) -> Any:
        return self.read(_readings)

    def result(self) -> Result:
        result, aux = self.read(_result), self._aux
        if self._resumed and aux is not None:  # It may have ended on its stored point.
            aux = self._evaluate(self._join.together(result.x)).aux
        return result if aux is None else dataclasses.replace(result, aux=aux)

    def state(self) -> State:
        """The state in the form that the device's loop has."""
        state = self.read(_state)
        evaluation, latest = state.trial.evaluation, state.records.latest
        latest = latest and dataclasses.replace(latest, aux=self._aux)
        return state._replace(
            trial=state.trial._replace(evaluation=evaluation._replace(aux=self._aux)),
            records=state.records._replace(latest=latest),
        )

    def read(self, function: Callable[[Join, Solver, State], Any]) -> Any:
        """Apply `function` to the current state. It is to separate the leaves that it returns."""
        found, cut = self._call(_read, _Reader(function, self._join), name=function), self._cut
        return joined.state(lambda v: jax.device_put(cut.apart_on_host(v)), found) if cut else found

    def _tell(self, evaluation: Evaluation) -> None:
        if self._probing is None:
            self._state, *asked = self._call(_step, self._asked[0], evaluation)
        else:
            self._probing, *asked = self._call(_probe, self._probing, self._asked[0], evaluation)
        self._hear(*asked)

    def _hear(self, asked: tuple, news: jax.Array) -> None:
        self._asked, self._news = asked, News(*np.asarray(news).tolist())
        while self._news.phase == _CHECK and (self._probing is None or not self._news.wants_more):
            if self._probing is None:
                self._probing, self._asked, news = self._call(_enter_check)
            else:
                self._state, self._asked, news = self._call(_conclude, self._probing)
                self._probing = None
            self._news = News(*np.asarray(news).tolist())

    def _call(self, function: Callable[..., Any], *more: Any, name: Any = None) -> Any:
        args = self._solver, self._state, *more
        return self._program(function, *args, name=name)(*args)

    def _program(self, function: Callable[..., Any], *args: Any, name: Any = None) -> Program:
        """The compiled program for `function`, which is looked up only once in a run."""
        name = name or function
        if name not in self._found:
            optimized = self._size > (_FEW if function in (_step, _probe) else _FEW_IF_RARE)
            source = Source(function, Types.of(args), _DONATED.get(function, ()), optimized)
            self._found[name] = program(source, self._context)
        return self._found[name]

    def _prepare(self, start: Start) -> None:
        """Start compiling every program that is sure to be needed.

        A run with a gtol may never need the curvature check.
        """
        solver, state, (x, *_), _ = self._program(_init, start).shapes
        evaluation = start.like(x)
        self._program(_step, solver, state, x, evaluation)
        if not start.solver.limits.has_gtol:
            probing, *_ = self._program(_enter_check, solver, state).shapes
            self._program(_probe, solver, state, probing, x, evaluation)
            self._program(_conclude, solver, state, probing)
        self._program(_read, solver, state, _Reader(_result, self._join), name=_result)


def _joined_on_host(start: Start) -> Start:
    def whole(side: Vector) -> Vector:
        return join.together_on_host(list(map(np.broadcast_to, side, join.shapes)))

    join, given = start.join, start.solver
    x0, box = whole(start.x0), given.box and given.box.map(whole)
    solver = joined.solver(join, given._replace(box=None), start.x0)
    solver = solver._replace(evaluate=NO_OBJECTIVE, box=box)
    return dataclasses.replace(start, solver=solver, x0=x0, join=joining.of_none(x0))


def _result(join: Join, solver: Solver, state: State) -> Result:
    return joined.result(join, solver, state)


def _latest(join: Join, _: Solver, state: State) -> Result | None:
    return joined.state(join.apart, state.records.latest)


def _readings(join: Join, _: Solver, state: State) -> Any:
    return watcher.readings(state)


def _state(join: Join, _: Solver, state: State) -> State:
    return joined.state(join.apart, state)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Reader:
    function: Callable[[Join, Solver, State], Any]
    join: Join


def _init(start: Start) -> tuple[Packed, Packed, tuple, jax.Array]:
    solver, earlier, here = start.solver, start.earlier, start.here
    if earlier is not None:
        solver = solver._replace(limits=solver.limits.after(earlier.nit, earlier.nfev))
    if here is not None:
        solver = solver._replace(evaluate=lambda *_: joined.state(start.join.apart, here))
    x0 = [lax.convert_element_type(leaf, leaf.dtype) for leaf in start.x0]
    solver, state = joined.init(start.join, solver, x0, start.like(x0), start.wanted, earlier)
    solver = solver._replace(evaluate=NO_OBJECTIVE)
    return packed(solver), packed(state), *_asked(solver, state)


def _step(given: Packed, run: Packed, x: Vector, evaluation: Evaluation) -> tuple:
    """Take one evaluation of a line search, and advance if that ends it.

    A continued run may begin with a line search that is already over, and then ignores the
    evaluation.
    """
    solver, before = given.unpacked(), run.unpacked()
    told = iteration.tell(solver, before, x, evaluation)
    state = select(iteration.wants_more(solver, before), told, before)

    def advance(run: Packed) -> Packed:
        return packed(iteration.advance(given.unpacked(), run.unpacked()))

    run = control.at_most_once(~iteration.wants_more(solver, state), advance, packed(state))
    return run, *_asked(solver, run.unpacked())


def _enter_check(given: Packed, run: Packed) -> tuple:
    solver = given.unpacked()
    state = iteration.enter_check(solver, run.unpacked())
    return packed(state.probing), *_asked(solver, state)


def _probe(given: Packed, run: Packed, probing: Packed, x: Vector, there: Evaluation) -> tuple:
    solver, state = given.unpacked(), run.unpacked()._replace(probing=probing.unpacked())
    state = iteration.tell(solver, state, x, there)
    return packed(state.probing), *_asked(solver, state, told=True)


def _conclude(given: Packed, run: Packed, probing: Packed) -> tuple:
    solver = given.unpacked()
    state = iteration.advance(solver, run.unpacked()._replace(probing=probing.unpacked()))
    return packed(state), *_asked(solver, state)


def _halt(given: Packed, run: Packed, reason: Scalar) -> tuple:
    state = iteration.halt(run.unpacked(), reason)
    return packed(state), *_asked(given.unpacked(), state)


def _read(given: Packed, run: Packed, reader: _Reader) -> Any:
    return reader.function(reader.join, given.unpacked(), run.unpacked())


def _asked(solver: Solver, state: State, told: bool = False) -> tuple[tuple, jax.Array]:
    """The arguments of the next evaluation, and the news."""
    now, untouched = state.progress, (state.trial.search.trials == 0) & (not told)
    probing = state.probing is not None or (
        state.dual is not None and ~line.wants_more(solver, state)
    )
    news = now.phase, iteration.wants_more(solver, state), untouched, now.nit, now.nfev, probing
    asked = iteration.ask(solver, state), *state.subproblem
    return asked, packed(list(map(jnp.asarray, news))).words[0]


# For each function, the argument whose buffer is donated to the result.
_DONATED: dict[Any, tuple[int, ...]] = {_step: (1,), _probe: (2,), _conclude: (1,), _halt: (1,)}

"""What the solvers in other libraries' forms share: a problem, to run whole or step by step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcg import checks, pytrees
from jaxcg.api import minimize
from jaxcg.backend import fingerprint, internals, joining, modes, target
from jaxcg.backend.scalars import Number, Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import implicit
from jaxcg.derivatives.options import Approximate
from jaxcg.linalg import cg
from jaxcg.loops import joined
from jaxcg.problem import functions
from jaxcg.problem.bounds import read as read_bounds
from jaxcg.problem.call import Call, checked
from jaxcg.problem.traced import Inputs, Problem, trace
from jaxcg.solver import changes, iteration, stored
from jaxcg.solver.result import Result, restored, with_gradient_like
from jaxcg.solver.state import State
from jaxcg.solver.termination.progress import Phase
from jaxcg.watching.watcher import checked_watcher

_OPTIONS = "method", "linesearch", "norm", "relative", "maxiter", "maxfev", "jac", "has_aux"
_DEFAULTS = {
    name: checks.defaults(minimize.minimize)[name]
    for name in (*_OPTIONS, "preconditioner", "history", "keep_state")
}


class Adapted(NamedTuple):
    """The parameters lie in a dict, so that a list of scalars stays a list."""

    call: Call
    x0: dict[str, Any]

    @modes.for_solver()
    def run(self, callback: Callable[[Any], Any] | None = None, progress: bool = False) -> Result:
        """`callback` gets the parameters after each step."""

        def watch(reached: Result) -> None:
            assert callback is not None
            callback(reached.x["x"])

        watcher = checked_watcher(callback and watch, progress)
        return _unwrapped(minimize.solve(self.call, self.x0, watcher))

    def begin(self) -> Result:
        """The state before the first step."""
        return self._compiled(self.call, _begin)

    def step(self, last: Result) -> Result:
        """The next iterate. Outside `jit`, any Python code may have changed the objective."""
        stored.require_readable(last.state)
        call = self.call._replace(earlier=bare(last))
        return self._compiled(call, _step, not internals.tracing())

    def stay(self, last: Result) -> Any:
        """The parameters as they are, with the derivative of a run that has ended on them."""
        return self._compiled(self.call._replace(earlier=bare(last)), _stay).x

    @modes.for_solver()
    def _compiled(self, call: Call, *function: Any) -> Result:
        result = functions.lifted(call).compiled(*function)
        return _unwrapped(restored(result, self.x0, call.objective.jac))


def adapted(
    fun: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...],
    *,
    tol: Number | None,
    bounds: Any = None,
    l1: Any = None,
    linear_solver: Callable[[Any, Any], Any] | None = None,
    **options: Any,
) -> Adapted:
    """The options are those of `minimize`, for `fun(x, *args)`.

    With a `tol` the steps go on until the gradient is within it, or until they gain no more. The
    default stop judges the latter case, so a `tol` that rounding does not allow is no failure.

    As in those libraries, every point has a derivative, and its linear solve runs to the end.
    A `linear_solver(matvec, b)` of the caller's works on pytrees like x.
    """
    options = _DEFAULTS | options
    if callable(options["jac"]):
        options["jac"] = functools.partial(_of_wrapped, options["jac"])
    if (precondition := options["preconditioner"]) is not None:
        options["preconditioner"] = lambda v: {"x": precondition(v["x"])}
    call, x0 = checked(functools.partial(_of_wrapped, fun), {"x": x}, args, gtol=tol, **options)
    checks.require_scalars("tol, maxiter, or a parameter of a method", (call.limits, call.rules))
    limits = dataclasses.replace(call.limits, has_gtol=False, persists=tol is not None)
    box = read_bounds(bounds, x0["x"], call.start, l1=l1)
    structure = jax.tree.structure(pytrees.with_unknowns(x0["x"], call.start, keep_others=False))
    own = None if linear_solver is None else _OnTrees(linear_solver, structure)
    derivative = Approximate(maxiter=cg.most_products(call.start), solver=own)
    return Adapted(call._replace(limits=limits, box=box, derivative=derivative), x0)


@dataclasses.dataclass(frozen=True)
class _OnTrees:
    solver: Callable[[Any, Any], Any]
    structure: Any

    def __call__(self, product: Callable[[Vector], Vector], b: Vector) -> Vector:
        tree, leaves = self.structure.unflatten, jax.tree.leaves
        return leaves(self.solver(lambda v: tree(product(leaves(v))), tree(b)))


def at_rest(result: Result) -> Scalar:
    """Whether the run had ended before the step that gave this result could move."""
    assert result.state is not None
    return result.state["progress_phase"] == Phase.FINISH


def bare(result: Result) -> Result:
    """All that the next step needs."""
    return dataclasses.replace(with_gradient_like(result, lambda _: None), x=None, aux=None)


def _of_wrapped(function: Callable[..., Any], wrapped: dict[str, Any], *args: Any) -> Any:
    return function(wrapped["x"], *args)


def _unwrapped(result: Result) -> Result:
    return dataclasses.replace(with_gradient_like(result, lambda v: v["x"]), x=result.x["x"])


def _begin(call: Call) -> Result:
    problem, inputs = trace(call, None)
    solver, fresh = problem.solver(inputs), problem.init(inputs)
    state = changes.evaluated_start(solver, fresh, solver.evaluate(fresh.x))
    result = dataclasses.replace(iteration.result(solver, state), nfev=state.trial.search.trials)
    return _with_state(problem, inputs, result, state)


def _step(call: Call, suspect: bool) -> Result:
    return _differentiable(call, functools.partial(_next_iterate, suspect))


def _stay(call: Call) -> Result:
    return _differentiable(call, _same_iterate)


def _differentiable(call: Call, move: Callable[[Problem, Inputs], Result]) -> Result:
    """An iterate has the implicit derivative at its own point, which does not pass to the last."""
    start, earlier = lax.stop_gradient((call.start, call.earlier))
    problem, inputs = trace(call._replace(start=start, earlier=earlier), None)
    tailored = functools.partial(target.tailored, functools.partial(move, problem))
    return implicit.differentiable(problem, inputs, call.derivative, tailored)


def _stored(problem: Problem, inputs: Inputs) -> tuple[Any, State, State]:
    """The last result, its state, and a new state at the caller's parameters."""
    last: Any = inputs.earlier
    fresh = problem.init(inputs._replace(earlier=None))
    return last, stored.unpack(last.state, fresh, "Make a new one for these parameters."), fresh


def _same_iterate(problem: Problem, inputs: Inputs) -> Result:
    last, state, _ = _stored(problem, inputs)
    value, gradient, aux, _ = problem.evaluate(inputs.start, inputs.data)
    here = {"x": inputs.start, "fun": value, "jac": gradient, "aux": aux, "report": None}
    return problem.with_estimate(dataclasses.replace(last, **here), state.estimate)


def _next_iterate(suspect: bool, problem: Problem, inputs: Inputs) -> Result:
    solver, (last, state, fresh) = problem.solver(inputs), _stored(problem, inputs)
    report = dataclasses.replace(
        last.report, undetermined=fresh.report.undetermined, jac_given=False
    )
    state = state._replace(trial=state.trial._replace(x=fresh.x), report=report)
    other_numbers = last.state["checksum"] != _checksum(problem, inputs, fresh.x)
    here, changed = changes.refreshed(
        solver, state, state.trial.evaluation, other_numbers | suspect
    )
    if solver.box is not None:
        changed |= state.box_checksum != fresh.box_checksum
        state = state._replace(box_checksum=fresh.box_checksum)

    join = joining.plan(state.x, solver.method.dense)
    state, result, _ = joined.step(join, solver, state, here, changed)
    nfev = last.nfev + result.nfev + changed.astype("int32")
    aux = solver.evaluate(result.x).aux  # The step may have stayed on a stored point.
    result = dataclasses.replace(result, nit=last.nit + result.nit, nfev=nfev, aux=aux)
    return problem.with_estimate(_with_state(problem, inputs, result, state), state.estimate)


def _with_state(problem: Problem, inputs: Inputs, result: Result, state: State) -> Result:
    arrays = stored.pack(state) | {"checksum": _checksum(problem, inputs, result.x)}
    return dataclasses.replace(result, state=arrays)


def _checksum(problem: Problem, inputs: Inputs, x: Vector) -> Scalar:
    data = fingerprint.of_data(problem.evaluate.jaxpr, lax.stop_gradient(inputs.data))
    return fingerprint.of([data, *x])

"""`cg`: one iteration of `minimize` for each update."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from jaxcg import checks
from jaxcg.backend import control, joining, modes, shapes, vectors
from jaxcg.backend.joining import Join
from jaxcg.backend.scalars import Number, Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.loops import joined
from jaxcg.problem.bounds import read as read_bounds
from jaxcg.problem.caching import call_tailored
from jaxcg.problem.call import MethodOption, check_preconditioner, named_rules
from jaxcg.solver import changes, iteration, penalty, stored
from jaxcg.solver.box import Box, Mask, anywhere
from jaxcg.solver.state import Evaluation, Solver, State, start
from jaxcg.solver.termination.status import Status
from jaxcg.transformations import landing, request, trees
from jaxcg.transformations.request import Request
from jaxcg.transformations.states import CGState, SearchInfo

if TYPE_CHECKING:
    import optax

# The caller holds the trial point and its evaluation, and no other point can be the best one.
_NOT_STORED = (
    *("saved", "progress_saved_value", "trial_x", "trial_evaluation", "trial_slope"),
    *("trial_largest", "trial_search_low", "trial_search_high", "trial_search_lowest"),
)


def cg(
    method: MethodOption = "auto",
    *,
    bounds: Any = None,
    constraints: None = None,
    l1: Any = None,
    linesearch: str | LineSearch | None = None,
    gtol: Number | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    has_aux: bool = False,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimizer that stands wherever `optax.lbfgs()` does.

    Each update takes one step of `minimize`. If the parameters or the objective have changed
    since the last step, as with minibatches, the method restarts along the negative gradient.

    Args:
        method: As for `minimize`.
        bounds: As for `minimize`. Parameters outside them are moved in by the first update.
        constraints: Refused. Use `minimize`.
        l1: As for `minimize`. `value_fn`, `value` and `grad` are without the penalty, and so are
            the value and the gradient in the state.
        linesearch: As for `minimize`.
        gtol: The updates are 0 once max|g| ≤ gtol. With `None` they go on as far as rounding
            allows, and the status is a success from where `minimize` would have stopped.
        preconditioner: As for `minimize`.
        has_aux: Whether `value_fn` returns `(value, aux)`. The aux is dropped.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> def loss(x):
        ...     return jnp.sum((x - 3) ** 2)
        >>> opt, x = jaxcg.cg("GHZ1"), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> updates, state = opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=loss)
        >>> print(optax.apply_updates(x, updates).round(2))
        [3. 3.]
    """
    import optax

    if constraints is not None:
        raise TypeError(
            "cg takes bounds, but no other constraints: its updates lower one objective, and "
            "multipliers would keep changing that. Use jaxcg.minimize(..., constraints=...)."
        )
    rules = named_rules(method, linesearch)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # It is read at each update.
    check_preconditioner(preconditioner)
    checks.require_scalars("gtol", request.limits(gtol, "float32"))

    def box_for(params: Any) -> Box | None:
        return read_bounds(bounds, params, trees.unknowns(params), l1=l1)

    @modes.for_solver()
    def init(params: Any) -> CGState:
        params = trees.with_arrays(params)
        x, count = trees.unknowns(params), jnp.int32(0)
        zero, arrays = jnp.zeros((), trees.scalar_dtype(x)), stored.pack({})
        if x:
            solver = request.solver_for(params, rules, gtol, preconditioner)
            solver = solver._replace(box=box_for(params))
            state = start(solver, x, Evaluation(zero, x, None))
            arrays = stored.pack(state, _not_stored(solver)) | {"checksum": jnp.uint32(0)}
        running, grad = jnp.int32(Status.RUNNING), trees.as_grad(vectors.zeros_like(x), params)
        info = SearchInfo(count, jnp.bool(False))
        return stored.apart(CGState(count, running, zero, zero + jnp.inf, grad, info, arrays))

    @modes.for_solver()
    def update(updates: Any, last: CGState, params: Any = None, **keywords: Any) -> Any:
        if params is not None and not trees.unknowns(params):
            return updates, last  # Everything is masked.
        box = None if params is None else box_for(params)
        given = request.checked("jaxcg.cg", has_aux, updates, last, params, keywords, box)
        solver = request.solver_for(params, rules, gtol, preconditioner)._replace(box=box)
        change, now = call_tailored(_step, solver, given, last.solver)
        count, grad = optax.safe_increment(last.count), trees.as_grad(now.grad, params)
        return trees.updates(change, params), now._replace(count=count, grad=grad)

    return optax.GradientTransformationExtraArgs(init, update)


def _not_stored(solver: Solver) -> tuple[str, ...]:
    """Without interpolation or bounds, nothing needs the point where the last line began."""
    return _NOT_STORED + (() if solver.linesearch.interpolate or solver.box else ("x",))


def _step(solver: Solver, given: Request, arrays: dict[str, Any]) -> tuple[Vector, CGState]:
    """The update and the new state, whose `grad` is a vector and whose `count` is yet to be set."""
    fresh, box = start(solver, given.x, given.given), given.box
    last = stored.unpack(arrays, fresh, request.NEW_STATE, _not_stored(solver))
    solver = solver._replace(evaluate=given.evaluate, box=box, frozen=_frozen(given))
    x, told, suspect = given.x, given.given, given.suspect
    if box is not None:  # Parameters outside it are moved in, and evaluated there.
        outside = box.valid() & anywhere(box.outside(x))
        x, told = select(
            outside, (box.moved_in(x), given.known), (landing.snapped(box, last, x), told)
        )
        suspect |= outside
    search = last.trial.search._replace(lowest_value=last.progress.saved_value)
    last = last._replace(
        saved=x, trial=last.trial._replace(x=x, evaluation=given.known, search=search)
    )
    pays = shapes.joining_pays_at_each_step()
    join = joining.plan(x, solver.method.dense) if pays else joining.of_none(x)
    solver, (last, told) = joined.solver(join, solver, x), joined.state(join.together, (last, told))

    here, changed = changes.refreshed(solver, last, told, suspect)
    here, steering = _as_transformed(given, join, here, changed)
    changed |= control.both(~last.progress.unfinished, lambda: _wakes(solver, last, here, steering))
    if box is not None:
        changed |= last.box_checksum != fresh.box_checksum
        last = last._replace(box_checksum=fresh.box_checksum)
    step = iteration.step(solver, last, here, changed, steering)
    state, result, failed = joined.state(join.apart, step)

    change, status = given.change(result.x), result.status
    there = trees.rounded_sum(given.x, change)
    if box is not None:  # A success is shown once the parameters have reached their bounds.
        change = select(box.valid(), change, [0] * len(x))
        status = select(
            result.success & landing.fell_short(box, result.x, there), Status.RUNNING, status
        )
    weights = penalty.weights_of(box)
    value, gradient, *_ = penalty.added(
        weights and [-w for w in weights], there, state.trial.evaluation
    )
    return change, CGState(
        count=jnp.int32(0),
        status=status,
        learning_rate=select(state.progress.unfinished, state.trial.search.step, 0),
        value=value.astype(state.scale.dtype),
        grad=gradient,
        info=SearchInfo(result.nfev, failed),
        solver=stored.pack(state, _not_stored(solver)) | {"checksum": given.checksum(change)},
    )


def _as_transformed(
    given: Request, join: Join, here: Evaluation, changed: Scalar
) -> tuple[Evaluation, Vector | None]:
    """The evaluation to go on from, and the updates if they differ from its gradient.

    A new evaluation replaces the caller's gradient, but an entry that is 0 may have been masked.
    """
    if given.zeroed is None:
        stale = join.together(given.given.gradient)
        masked = [part == 0 for part in stale]
        return here._replace(gradient=list(map(select, masked, stale, here.gradient))), None

    def renewed(updates: Vector) -> Vector:
        parts = join.apart(updates), given.given.gradient, join.apart(here.gradient)
        return join.together(list(map(leaf, *parts)))

    def leaf(update: Any, old: Any, new: Any) -> Any:
        return select(jnp.all(update == old) & (old != 0), new, update)

    updates = join.together(trees.narrowed(given.updates, given.x))
    return here, control.at_most_once(changed, renewed, updates)


def _wakes(solver: Solver, last: State, here: Evaluation, steering: Vector | None) -> Scalar:
    """Whether a run at rest is to be judged again: it may have another gtol, or other updates."""
    old, new = (
        here._replace(gradient=last.gradient),
        here._replace(gradient=steering or here.gradient),
    )
    by_gtol = solver.limits.has_gtol and last.progress.status == Status.CONVERGED
    return changes.differ(last, last.trial.x, old, new) | by_gtol


def _frozen(given: Request) -> Callable[[State], Mask]:
    """The unknowns whose update is 0 because the caller masked it, and not by symmetry."""

    def frozen(state: State) -> Mask:
        # Without a dependence on the state, XLA would do this work at each update.
        known = [given.updates, given.given.gradient, given.known.gradient]
        known, _ = control.after(state.line.value, state.progress.nfev, known)
        masked = [(a == 0) & ((g != 0) | (old != 0)) for a, g, old in zip(*known, strict=True)]
        return list(map(jnp.logical_or, masked, given.zeroed)) if given.zeroed else masked

    return frozen

"""`cg`: one iteration of `minimize` for each update.

An update first turns, since only then is the gradient known as earlier transformations left it,
and then searches. So the stored state is that of a search that has ended.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from jaxcg import checks, vectors
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Number, Scalar, select
from jaxcg.solver import iteration, retreat, stored
from jaxcg.solver.caching import call_compiled
from jaxcg.solver.call import MethodOption, check_preconditioner, named_rules
from jaxcg.solver.limits import DEFAULT_GTOL
from jaxcg.solver.progress import judge
from jaxcg.solver.result import Status
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.transformations import request, stepping, trees, turning
from jaxcg.transformations.states import CGState, SearchInfo
from jaxcg.transformations.stepping import Step

if TYPE_CHECKING:
    import optax


def cg(
    method: MethodOption = "auto",
    *,
    linesearch: str | LineSearch | None = None,
    gtol: Number | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
    has_aux: bool = False,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimizer that stands wherever `optax.lbfgs()` does.

    Each update takes one step of `minimize`. If the parameters or the objective's data are not
    those of the last step, as with minibatches, it starts afresh along the negative gradient.

    Args:
        method: As for `minimize`.
        linesearch: As for `minimize`.
        gtol: The updates are 0 once max|g| ≤ gtol. With `None` they go on as far as rounding
            allows, and the status is `CONVERGED` from 1e-6 on.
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

    rules = named_rules(method, linesearch)
    check_preconditioner(preconditioner)
    checks.require_scalars("gtol", turning.limits(gtol, "float32"))

    def options(params: Any) -> turning.Options:
        return turning.options(params, rules, gtol, preconditioner)

    def init(params: Any) -> CGState:
        x, count = trees.unknowns(params), jnp.int32(0)
        zero = jnp.zeros((), trees.scalar_dtype(x))
        kept = _kept(turning.blank(options(params).solver(), x, zero)) if x else {}
        return CGState(
            count=count,
            status=jnp.int32(Status.RUNNING),
            learning_rate=zero,
            value=zero + jnp.inf,
            grad=trees.stored_gradient(vectors.zeros_like(x), params),
            info=SearchInfo(count, jnp.bool(False)),
            solver=stored.pack({**kept, "mark": jnp.uint32(0)}),
        )

    def update(updates: Any, last: CGState, params: Any = None, **keywords: Any) -> Any:
        if params is not None and not trees.unknowns(params):
            return updates, last  # Everything is masked.
        given = request.checked("jaxcg.cg", has_aux, updates, params, keywords)
        moved = given.mark(given.x) != last.solver.get("mark")
        precise = given.value.astype(given.replay.shapes.value.dtype)
        arrival = Evaluation(precise, trees.narrowed(given.updates, params), None)
        state = call_compiled(_turn, (options(params), last._replace(grad=None), arrival, moved))

        solver = options(params).solver()._replace(evaluate=given.evaluate)
        wanted = state.progress.status == Status.RUNNING
        step = stepping.take(solver, state, given, wanted, moved & (given.value == last.value))
        status, state = _concluded(solver, state, step, wanted)
        change = step.change(given.x)
        value, gradient, _ = step.trial.evaluation
        return trees.updates(change, params), CGState(
            count=optax.safe_increment(last.count),
            status=status,
            learning_rate=step.search.step,
            value=value.astype(given.value.dtype),
            grad=trees.stored_gradient(gradient, params),
            info=step.info(wanted),
            solver=stored.pack({**_kept(state), "mark": given.mark(vectors.add(given.x, change))}),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _kept(state: State) -> dict[str, Any]:
    """What outlives an update. The caller holds x."""
    names = "gradient", "preconditioned", "direction", "memory", "scale", "yardstick", "line"
    kept = {name: getattr(state, name) for name in (*names, "progress")}
    return kept | {"search": state.trial.search}


def _turn(given: tuple[turning.Options, CGState, Evaluation, Scalar], _: Any) -> State:
    """The state with the next search begun."""
    options, last, arrival, moved = given
    solver, x = options.solver(), trees.unknowns(options.params)
    blank = turning.blank(solver, x, arrival.value)
    kept = stored.unpack(last.solver, {**_kept(blank), "mark": jnp.uint32(0)}, turning.NEW_STATE)
    search, _ = kept.pop("search"), kept.pop("mark")
    state = blank._replace(**kept, trial=blank.trial._replace(search=search))
    solver, state = turning.arrived(solver, state, x, arrival)

    # The fingerprint misses a change in the code of the objective, but its value shows that.
    value = arrival.value.astype(state.scale.dtype)
    error = retreat.rounding_error(x, vectors.widen(arrival.gradient), value, state.epsilon)
    changed = moved | ~(abs(value - last.value) <= 100 * error + search.noise)
    # So does a new gradient at a point where the run has been resting.
    news = vectors.subtract(vectors.widen(arrival.gradient), state.gradient)
    resting = last.info.num_linesearch_steps == 0
    changed |= resting & (vectors.dots(news, [news], value.dtype)[0] != 0)
    met = solver.limits.met(value, state.trial.largest)  # The caller may have tightened gtol.
    changed |= (state.progress.status == Status.CONVERGED) & ~met
    scalars = "scale", "yardstick", "line", "progress"
    afresh = {name: select(changed, getattr(blank, name), getattr(state, name)) for name in scalars}
    search = select(changed, blank.trial.search._replace(trials=jnp.int32(1)), search)
    state = state._replace(**afresh, trial=state.trial._replace(search=search))
    state = iteration.advance(solver, state, iteration.review(solver, state), forget=changed)
    # A NaN from the caller must not outlast the update that brought it.
    usable = jnp.isfinite(state.line.slope)
    return state._replace(direction=select(usable, state.direction, [0] * len(x)))


def _concluded(solver: Solver, state: State, step: Step, wanted: Scalar) -> tuple[Scalar, State]:
    """The status after a step, and the state for the next update to turn from."""
    value = step.trial.evaluation.value.astype(state.scale.dtype)
    norm = vectors.largest(vectors.widen(step.trial.evaluation.gradient), value.dtype)
    norm = select(jnp.isnan(step.trial.slope), jnp.nan, norm)
    # The point that optax moves to is the only one kept, so no other counts as the lowest.
    search = step.search._replace(lowest_value=jnp.full_like(value, jnp.inf))
    last, no = state.progress, jnp.bool(False)
    judged, _ = judge(solver.limits, last, search, value, norm, no, state.epsilon)

    gtol = select(solver.limits.lenient, DEFAULT_GTOL, jnp.asarray(solver.limits.gtol))
    status = select(wanted, judged.status, last.status)
    met = (norm <= gtol) & jnp.isfinite(value) & (status != Status.UNBOUNDED)
    # The next turn judges an accepted step. After a failure it finds the retreat already made.
    progress = select(wanted & ~step.accepted, judged, last)
    line = state.line._replace(value=step.line.value)
    state = state._replace(line=line, progress=progress, trial=state.trial._replace(search=search))
    return select(met, Status.CONVERGED, status), state

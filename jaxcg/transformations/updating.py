"""One update of `cg`.

An update first turns, since only then is the gradient known as earlier transformations left it,
and then searches. So the stored state is that of a search that has ended. Where `minimize`
interpolates a point, the parameters stay on the trial that was evaluated, and the next line
begins at the interpolated point.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch.search import Outcome
from jaxcg.problem.caching import call_compiled
from jaxcg.solver import arrival, iteration, stored
from jaxcg.solver.ledger import Reading, judge, within_gtol
from jaxcg.solver.result import Status, succeeded
from jaxcg.solver.state import Evaluation, Solver, State, Trial
from jaxcg.transformations import (
    changes,
    checkpoint,
    landing,
    pausing,
    stepping,
    trees,
    turning,
)
from jaxcg.transformations.request import Request
from jaxcg.transformations.states import CGState
from jaxcg.transformations.stepping import Step
from jaxcg.transformations.turning import Options


def update(chosen: Options, given: Request, last: CGState) -> tuple[Any, CGState]:
    import optax

    params = chosen.params
    precise = given.value.astype(given.replay.shapes.value.dtype)
    told = Evaluation(precise, trees.narrowed(given.updates, params), None)
    turn = chosen, last._replace(grad=None), told, given.gradient, given.moved
    turned, known = call_compiled(_turn, turn)

    solver = chosen.solver()._replace(evaluate=given.evaluate)
    state, known = pausing.surveyed(solver, turned, given, known)
    altered = vectors.subtract(given.gradient, vectors.widen(told.gradient))
    slope = state.line.slope + vectors.dots(altered, [state.direction], state.scale.dtype)[0]
    running, resting_place = state.ledger.status == Status.RUNNING, given.x
    if (box := solver.box) is not None:
        entering, inside = landing.entry(box, given.x, given.value, given.gradient)
        running &= ~entering
        resting_place = select(entering, inside, turned.trial.x)
    wanted, confirm = running & ~state.ledger.standing, running & state.ledger.standing
    aimed = state._replace(line=state.line._replace(slope=slope))
    untouched = slope == state.line.slope  # By the transformations before this one.
    # A run that has ended evaluates where it stands, since the objective may be another.
    aimed = aimed._replace(x=select(running, aimed.x, resting_place))
    step = stepping.take(solver, aimed, given, wanted, confirm | ~running, lazy=untouched)
    step = step._replace(evaluations=select(running, step.evaluations, 0))
    old, new = trees.stored_evaluation(last, params), given.widened(step.trial.evaluation)
    unnoticed = ~running & ~given.moved & changes.differ(given.x, old, new, given.epsilon)
    probes, info = state.ledger.nfev - turned.ledger.nfev, step.info(wanted)
    status, state = _concluded(solver, state, step, wanted, given.stale | unnoticed, known)

    change, (value, gradient, _) = step.change(given), step.trial.evaluation
    if box is not None:
        aim = select(running, step.trial.x, resting_place)
        change = select(box.valid() & ~running, given.change(aim), change)
        short = succeeded(status) & landing.fell_short(box, aim, trees.rounded_sum(given.x, change))
        status = first_of(
            (~box.valid(), Status.INVALID_BOUNDS),
            (entering | short, Status.RUNNING),
            otherwise=status,
        )
        state = state._replace(box_mark=select(entering, 0, state.box_mark))  # To start afresh.
    mark = given.mark(change)
    return trees.updates(change, params), CGState(
        count=optax.safe_increment(last.count),
        status=status,
        learning_rate=step.search.step,
        value=value.astype(given.value.dtype),
        grad=trees.stored_gradient(gradient, params),
        info=info._replace(num_linesearch_steps=step.evaluations + probes),
        solver=last.solver | stored.pack(checkpoint.of(chosen, state, mark)),
    )


def _turn(
    given: tuple[Options, CGState, Evaluation, Vector, Scalar], _: Any
) -> tuple[State, Scalar]:
    """The state with the next search begun, and the success that is still known, if any."""
    options, last, told, true_gradient, moved = given
    solver, x = options.solver(), trees.unknowns(options.params)
    blank = turning.blank(solver, x, told.value)
    state = checkpoint.restored(options, last.solver, blank)
    if solver.box is not None:
        x, moved = landing.meant(solver.box, state, x), moved | (state.box_mark != blank.box_mark)
    state = turning.arrived(solver, state._replace(box_mark=blank.box_mark), x, told)
    changed = moved | _objective_changed(solver, state, last)

    def along(gradient: Vector, direction: Vector) -> Scalar:
        return vectors.dots(gradient, [direction], blank.scale.dtype)[0]

    reset = "scale", "start_size", "line", "ledger", *(["units"] if state.units else [])
    known = select(
        solver.limits.lenient & succeeded(last.status) & ~changed, last.status, Status.RUNNING
    )
    solver = solver._replace(confirmed=succeeded(known))
    afresh = {name: select(changed, getattr(blank, name), getattr(state, name)) for name in reset}
    opened = blank.trial.search._replace(trials=jnp.int32(1))
    # A gradient that an earlier transformation has clipped is no longer linear along the line.
    altered = vectors.subtract(true_gradient, vectors.widen(told.gradient))
    search = state.trial.search
    bent = (search.outcome == Outcome.QUADRATIC) & (along(altered, state.direction) != 0)
    search = search._replace(outcome=select(bent, Outcome.ACCEPTED, search.outcome))
    trial = state.trial._replace(search=select(changed, opened, search))
    state = state._replace(**afresh, trial=trial)
    state = iteration.advance(solver, state, iteration.review(solver, state), forget=changed)

    # A NaN from the caller must not outlast the update that brought it.
    direction = select(jnp.isfinite(state.line.slope), state.direction, [0] * len(x))
    return state._replace(direction=direction), known


def _objective_changed(solver: Solver, state: State, last: CGState) -> Scalar:
    """Signs of a new task that the fingerprint misses, since they lie in code or in options."""
    trial, dtype = state.trial, state.scale.dtype
    value, gradient = trial.evaluation.value.astype(dtype), vectors.widen(trial.evaluation.gradient)
    error = changes.rounding_error(trial.x, gradient, value, state.epsilon)
    new_value = ~(abs(value - last.value) <= 100 * error + trial.search.noise)
    news = vectors.subtract(gradient, state.gradient)
    resting = last.info.num_linesearch_steps == 0
    new_gradient = resting & (vectors.dots(news, [news], dtype)[0] != 0)
    converged = (state.ledger.status == Status.CONVERGED) & ~solver.limits.lenient
    new_gtol = converged & ~solver.limits.met(value, _norm(solver, trial))
    return new_value | new_gradient | new_gtol


def _norm(solver: Solver, trial: Trial) -> Scalar:
    gradient = vectors.widen(trial.evaluation.gradient)
    return arrival.norm(solver, trial.x, gradient, vectors.largest(gradient, trial.slope.dtype))


def _concluded(
    solver: Solver, state: State, step: Step, wanted: Scalar, stale: Scalar, known: Scalar
) -> tuple[Scalar, State]:
    """The status after a step, and the state for the next update to turn from."""
    value = step.trial.evaluation.value.astype(state.scale.dtype)
    norm = select(jnp.isnan(step.trial.slope), jnp.nan, _norm(solver, step.trial))
    # The point that optax moves to is the only one kept, so no other counts as the lowest.
    search = step.search._replace(lowest_value=jnp.full_like(value, jnp.inf))
    last, reading = state.ledger, Reading(value, norm, jnp.bool(False))
    judged, _ = judge(solver.limits, last, search, reading, state.epsilon)

    # A verdict on the caller's gradient says nothing if that belonged to another objective.
    status = first_of((wanted, judged.status), (stale, Status.RUNNING), otherwise=last.status)
    status = select((status == Status.RUNNING) & ~stale, known, status)
    # The next turn judges an accepted step. After a failure it finds the retreat already made.
    ledger = select(wanted & ~step.search.accepted, judged, last)
    line = state.line._replace(value=step.line.value)
    state = state._replace(line=line, ledger=ledger, trial=state.trial._replace(search=search))
    return select(within_gtol(solver.limits, status, reading), Status.CONVERGED, status), state

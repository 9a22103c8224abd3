"""The iteration: `init`, `step` and `result`, and the phases that they are made of.

    START ──► SEARCH ◄──────────► CHECK ──► FINISH
                │ ▲                ▲ │         ▲
                ▼ │                │ ▼         │
              REEVALUATE ──────────┴───────────┘

A phase asks for a point and is told the evaluation there, once or several times. `advance` then
ends it, and begins the next:

    while wants_more(solver, state):
        x = ask(solver, state)
        state = tell(solver, state, x, evaluate(x))
    state = advance(solver, state)

A curvature check has vectors of its own, which the state holds only from `enter_check` to
`advance`. So each function here traces either the line search or the check, never both.
With constraints, `outer.py` follows each phase, and may add probes to its evaluations.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import control, packing, shapes, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch import search as searches
from jaxcg.linesearch.search import Outcome
from jaxcg.solver import arrival, changes, check, line, outer, records, sizing
from jaxcg.solver.records import Wanted
from jaxcg.solver.result import Result
from jaxcg.solver.state import Evaluation, Solver, State, start
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import Status

result = records.result


def init(
    solver: Solver, x0: Vector, like: Evaluation, wanted: Wanted, earlier: Result | None = None
) -> State:
    """The state before the first evaluation, whose result will have the shapes of `like`."""
    state = start(solver, x0, like)
    if like.parts is not None:
        state = outer.begin(solver, state, earlier)
    if earlier is not None:
        state = changes.continued(solver, state, earlier)
    return records.begin(state, wanted, None if earlier is None else earlier.history)


class Step(NamedTuple):
    state: State
    result: Result  # Its `nit` and `nfev` are those of this step alone.
    failed: Scalar  # Whether the line search found no acceptable point.


def step(
    solver: Solver, last: State, here: Evaluation, changed: Scalar, steering: Vector | None = None
) -> Step:
    """From one iterate to the next: a direction, any curvature check, and one line search.

    An iterate is the trial point where a search has ended, so it has been evaluated. `here` is the
    evaluation to go on from, and if the objective has `changed`, the run starts afresh with it.
    The direction comes from `steering`, if that is to take the place of the gradient.

    A finished run evaluates at its point, and starts afresh if the objective has changed after all.
    """
    state = changes.afresh(solver, last, changed)
    with shapes.branching_if_it_pays(state.x):
        solver, turned, shift = _turned(solver, state, here, steering)
    state = _checked(solver, turned, here.gradient if steering else None)
    slope = state.line.slope + select(state.line.from_check, 0, shift)
    # A NaN in the caller's gradient must not carry over into the point.
    usable = state.progress.unfinished & jnp.isfinite(slope)
    direction = select(usable, state.direction, [0] * len(state.x))
    state = state._replace(line=state.line._replace(slope=slope), direction=direction)

    state = search(solver, state)
    now, ended = state.progress, state.trial.search
    failed = ~now.in_place & ~ended.accepted
    trials = select(now.unfinished, ended.trials, 0)  # A run at rest counts no evaluation.
    x = select(now.unfinished, state.trial.x, state.x)
    state = state._replace(trial=state.trial._replace(x=x, search=ended._replace(trials=trials)))
    in_place = ~now.unfinished | (ended.step == 0)
    changed = control.both(in_place, lambda: changes.found_in_place(state, last.trial))
    if solver.linesearch.interpolate:
        state = _no_worse(state, last.trial.x, here, ~changed)
    state, trial = changes.afresh(solver, state, changed), state.trial

    value, norm = trial.evaluation.value.astype(slope.dtype), arrival.norm_at_trial(solver, state)
    judged = line.judge(solver, state, value, norm, jnp.bool(False)).progress
    reached = result(solver, state._replace(x=trial.x, progress=judged))
    nit, nfev = judged.nit - state.progress.nit, now.nfev - turned.progress.nfev + trials
    return Step(state, dataclasses.replace(reached, nit=nit, nfev=nfev), failed)


def _turned(
    solver: Solver, state: State, here: Evaluation, steering: Vector | None
) -> tuple[Solver, State, Scalar]:
    """The state with its next direction, and the true slope along that less the steering's."""

    def shift(state: State) -> Scalar:
        if steering is None:
            return jnp.zeros_like(state.scale)
        altered = vectors.subtract(vectors.widen(here.gradient), vectors.widen(steering))
        return vectors.dots(altered, [state.direction], state.scale.dtype)[0]

    state = arrival.at_trial(solver, state, here._replace(gradient=steering or here.gradient))
    # Only a true gradient is linear along the line, as interpolation needs.
    search = state.trial.search
    altered = (search.outcome == Outcome.QUADRATIC) & (shift(state) != 0)
    search = search._replace(outcome=select(altered, Outcome.ACCEPTED, search.outcome))
    state = advance(solver, state._replace(trial=state.trial._replace(search=search)))
    return solver._replace(interpolates=shift(state) == 0), state, shift(state)


def _checked(solver: Solver, state: State, true_gradient: Vector | None) -> State:
    def one(state: State) -> State:
        if true_gradient is None:
            return run_check(solver, state)
        true = state._replace(gradient=vectors.widen(true_gradient))
        return run_check(solver, true)._replace(gradient=state.gradient)

    if not solver.checks:
        return state
    with jax.named_scope("checks"):
        return packing.loop_for_target()(lambda now: now.progress.checking, one, state)


def _no_worse(state: State, x: Vector, here: Evaluation, wanted: Scalar) -> State:
    """Stay at the last iterate if an interpolated point, or a failed search from one, is worse."""
    trial, now = state.trial, state.progress
    highest = here.value + state.epsilon**0.7 * abs(here.value)
    worse = ~(trial.evaluation.value <= highest) & jnp.isfinite(highest)
    worse &= wanted & now.unfinished & (now.in_place | ~trial.search.accepted)
    failed = trial.search._replace(outcome=jnp.int32(Outcome.FAILED), step=0)  # type: ignore[arg-type]
    stays = trial._replace(x=x, evaluation=here, search=failed)
    return state._replace(trial=select(worse, stays, trial))


def enter_check(solver: Solver, state: State) -> State:
    return state._replace(probing=check.begin(solver, state))


def wants_more(solver: Solver, state: State) -> Scalar:
    """Whether the phase needs another evaluation."""
    return _phase(state).wants_more(solver, state)


def ask(solver: Solver, state: State) -> Vector:
    return _phase(state).point(solver, state)


def tell(solver: Solver, state: State, x: Vector, evaluation: Evaluation) -> State:
    if state.probing is not None:
        return state._replace(probing=check.tell(solver, state, x, evaluation))
    if state.dual is not None:
        return sizing.tell(solver, state, x, outer.below_ceiling(state, evaluation))
    return state._replace(trial=line.tell(solver, state, x, evaluation))


def _phase(state: State) -> Any:
    return check if state.probing is not None else line if state.dual is None else sizing


def advance(solver: Solver, state: State) -> State:
    """End the phase, and begin the next."""
    if state.probing is not None:
        after = records.after_check(state._replace(probing=None), check.conclude(solver, state))
    else:
        held = solver if state.dual is None else outer.without_early_gtol(solver, state)
        end = arrival.end_of_search(held, state)
        decision = line.judge(held, state, end.value, end.norm, end.interpolated)
        after = line.advance(held, state, end, decision)
        after = records.after_search(state, end, decision.progress, after)
    return after if state.dual is None else outer.after_phase(solver, state, after)


def halt(state: State, reason: Scalar) -> State:
    """Between two phases, make the run end at its best point, unless `reason` is `RUNNING`."""
    now = state.progress
    search = searches.begin(state.line, jnp.zeros_like(state.scale), state.trial.search.noise)
    halted = state._replace(
        direction=[jnp.zeros_like(leaf) for leaf in state.direction],
        progress=now._replace(phase=select(now.starting, now.phase, Phase.REEVALUATE)),
        trial=state.trial._replace(search=search),
        halt=reason,
        records=records.with_snapshot(state),
    )
    running = (now.status == Status.RUNNING) & (state.halt == Status.RUNNING)
    return select(running & (reason != Status.RUNNING), halted, state)


def evaluated(solver: Solver, state: State) -> State:
    x = ask(solver, state)
    return tell(solver, state, x, solver.evaluate(x, *state.subproblem))


def search(solver: Solver, state: State) -> State:
    """Run the trials of one line search. `advance` then concludes it."""
    return _evaluations(solver, state, ("trial", "dual"), packing.loop_for_target())


@jax.named_scope("check")
def run_check(solver: Solver, state: State) -> State:
    """Run a whole curvature check. If none is due, this evaluates nothing."""
    return advance(solver, _evaluations(solver, enter_check(solver, state), ("probing",)))


def _evaluations(
    solver: Solver, state: State, fields: tuple[str, ...], loop: Callable = lax.while_loop
) -> State:
    """A loop that carries only the fields that a phase changes."""

    def part_of(state: State) -> dict[str, Any]:
        return {field: getattr(state, field) for field in fields}

    end = loop(
        lambda part: wants_more(solver, state._replace(**part)),
        lambda part: part_of(evaluated(solver, state._replace(**part))),
        part_of(state),
    )
    return state._replace(**end)

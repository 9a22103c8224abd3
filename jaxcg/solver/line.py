"""One line search, and the next direction.

Re-evaluating x is treated as a line search whose one trial has step length 0. So a run always ends
with an evaluation at the point that it returns.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxcg.backend import control
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import REACH
from jaxcg.directions.method import Heading
from jaxcg.linesearch import hager_zhang
from jaxcg.linesearch import search as searches
from jaxcg.solver import active_set, arrival
from jaxcg.solver.arrival import End
from jaxcg.solver.box import along
from jaxcg.solver.state import Evaluation, Solver, State, Trial
from jaxcg.solver.termination import criteria, progress, tolerances
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.progress import Decision, Endpoint, Phase
from jaxcg.solver.termination.status import Status


def wants_more(solver: Solver, state: State) -> Scalar:
    search, now = state.trial.search, state.progress
    spent = solver.limits.spent(now.nfev + search.trials)
    return (search.trials == 0) | search.unfinished & ~(now.in_place | spent)


def point(solver: Solver, state: State) -> Vector:
    return control.pinned(along(solver.box, state.x, state.trial.search.step, state.direction))


def tell(solver: Solver, state: State, x: Vector, evaluation: Evaluation) -> Trial:
    slope, largest, first_bound = arrival.slopes(solver, state, x, evaluation.gradient)
    max_step, line = solver.longest_step(state.direction, state.scale), state.line
    conditions = dataclasses.replace(solver.linesearch, max_step=max_step)
    # If the caller stays at the trial point, f must be lower there. That is judged by the slopes,
    # since noise could hide it in the values.
    stands_in = solver.interpolates is None or solver.interpolates & (slope < -line.slope)
    value, last = evaluation.value.astype(slope.dtype), state.trial
    # A rise in f above the total decrease f(x₀) − f is not noise to step over, but an edge of the
    # domain.
    fall = state.level(line.value).fall
    # Only the default test measures the noise, and so can do without a bound on it from |f|.
    sizes = fall, math.inf if solver.limits.has_gtol else fall / tolerances.SHARE_OF_FALL
    search = hager_zhang.update(
        conditions, line, last.search, value, slope, state.epsilon, first_bound, stands_in, *sizes
    )
    near_minimum = last.near_minimum
    if solver.limits.has_gtol:
        along_gradient = (state.progress.stalls == 0) & ~line.from_check  # As after a restart.
        steep = criteria.near_minimum(line.slope, slope, state.coarsest_epsilon)
        near_minimum |= along_gradient & steep
    search = searches.ending_at_lowest(line, last.search, search, ~state.progress.in_place)
    return Trial(x, evaluation, slope, largest, search, near_minimum)


def judge(solver: Solver, state: State, value: Scalar, norm: Scalar, interpolated: Any) -> Decision:
    """What follows from a line search that has ended with this value and gradient norm."""
    trial, two_starts = state.trial, solver.box is not None or state.dual is not None
    end = Endpoint(state.level(value), norm, interpolated, trial.near_minimum)
    return progress.after_search(
        solver.limits, state.progress, trial.search, end, state.halt, two_starts
    )


def advance(solver: Solver, state: State, end: End, decision: Decision) -> State:
    """Take the line search's step or restore the best point, and begin the next line search."""
    last, now, method = state.progress, decision.progress, solver.method
    gx, x = control.summed_before_overwriting(end.gx, end.x)
    x, direction, saved = _with_best_point(solver, state, decision, x)

    # The step of a curvature check is not the method's own, so only a quasi-Newton memory stays
    # valid after it.
    broken = last.in_place | now.failed | decision.restore
    forget = last.starting if method.quasi_newton else last.starting | state.line.from_check
    restart, forget = broken | state.line.from_check, forget | decision.restart
    move = arrival.move(solver, state, end, direction, restart, forget)
    if solver.limits.has_gtol:
        move = move._replace(still_stuck=decision.restart & (now.restarts > 1))
    heading, memory = method.next_direction(state.memory, move)
    if solver.box is not None and end.active is not None:
        direction, slope = active_set.confined(
            solver.box, end.active.mask, end.x, end.gradient, heading.direction, state.scale.dtype
        )
        heading = heading._replace(direction=direction, slope=slope)
    in_place = (now.phase == Phase.REEVALUATE) | now.starting
    direction = select(in_place, [0] * len(end.x), heading.direction)
    direction, gradient = control.before_overwriting(direction, end.gradient)

    noise = select(decision.restore, 0, state.trial.search.noise)
    line, noise = searches.next_line(state.line, noise, end.value, heading.slope)
    step = _first_trial(solver, state, end._replace(gx=gx), heading, broken, decision.restart)
    near_minimum = state.trial.near_minimum
    if solver.limits.has_gtol:
        near_minimum &= ~decision.restart
    fall, hidden = _fall(state, end)
    level = Level(end.value, jnp.maximum(fall, 0), state.epsilon)
    if not solver.limits.has_gtol:
        now = now._replace(hidden_fall=now.hidden_fall + hidden)
    if solver.checks:
        wanted = _wants_check(solver, state, decision, level, -heading.slope * step / 2, gx)
        now = progress.with_check(now, end.interpolated, wanted)
    in_place = (now.phase == Phase.REEVALUATE) | now.starting
    search = searches.begin(line, select(in_place, 0, step), noise)
    # An interpolated value was never evaluated, so it cannot count as the best one.
    search = search._replace(lowest_value=select(end.interpolated, jnp.inf, line.value))
    return state._replace(
        x=x,
        gradient=gradient,
        preconditioned=end.preconditioned,
        direction=direction,
        saved=saved,
        memory=memory,
        scale=end.scale,
        fall=fall,
        line=line,
        progress=now,
        trial=state.trial._replace(x=x, search=search, near_minimum=near_minimum),
    )


def _fall(state: State, end: End) -> tuple[Scalar, Scalar]:
    """The total decrease, and the part of this step's that only the trapezoid rule shows."""
    line, noise = state.line, state.trial.search.noise + state.epsilon * abs(end.value)
    drop, by_slopes = line.value - end.value, -end.step * (line.slope + end.slope) / 2
    hidden = (abs(drop) <= noise) & (abs(by_slopes) <= noise)
    drop = select(jnp.isfinite(drop) & ~state.progress.starting, drop, 0)
    counted = select(hidden & state.trial.search.accepted, by_slopes, 0)
    return state.fall + select(hidden, by_slopes, drop), counted


def _with_best_point(
    solver: Solver, state: State, decision: Decision, x: Vector
) -> tuple[Vector, Vector, Vector]:
    """The iterate, the last direction and the saved point, after a search that ended at x."""
    step = state.trial.search.lowest_step

    # The direction is passed through, so that XLA neither hoists this work nor copies for it.
    def save(given: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        x, direction, saved = given
        lowest = select(step > 0, along(solver.box, state.x, step, direction), state.x)
        saved = select(decision.save, lowest, saved)
        zeros = [0] * len(x)
        return *select(decision.restore, (saved, zeros), (x, direction)), saved

    needed = decision.save | decision.restore
    return control.unless_idle(needed, save, (x, state.direction, state.saved))


def _wants_check(
    solver: Solver, state: State, decision: Decision, level: Level, decrease: Scalar, gx: Scalar
) -> Scalar:
    """Whether a curvature check is to come before a step that predicts this decrease."""
    last, now, method = state.progress, decision.progress, solver.method
    running, nit = now.status == Status.RUNNING, now.nit.astype(decrease.dtype)
    wanted = criteria.measurement_due(now.nit)
    if method.truncated_newton:
        wanted |= solver.box is None or ~state.line.from_check
    wanted &= running
    new_iterate = (now.nit > last.nit) | last.starting
    if solver.limits.has_gtol:  # Poor scaling may be why the run is stuck.
        return wanted & new_iterate | running & (last.check_due | decision.restart)
    # The last step that is allowed may be the one that converges.
    capped = (now.status == Status.MAX_ITERATIONS) & (last.status == Status.RUNNING)
    settled = criteria.settled(level, decrease, gx, nit) & (running | capped)
    return (wanted | settled) & new_iterate


def _first_trial(
    solver: Solver, state: State, end: End, heading: Heading, broken: Scalar, restart: Any
) -> Scalar:
    conditions, size = solver.linesearch, end.largest * end.scale
    if conditions.initial_step is not None:
        step = conditions.initial_step / end.scale
    elif solver.method.proposes_steps:
        step = control.either(
            heading.step > 0,
            lambda: heading.step,
            lambda: _guess(solver, state, end, heading.slope, broken),
        )
    else:
        step = _guess(solver, state, end, heading.slope, broken)
    if solver.limits.has_gtol:  # A trial well away from x shows whether the slope at x is slight.
        step = select(restart, REACH * end.gx / -heading.slope, step)
    step = select((step > 0) & jnp.isfinite(step), step, select(size > 0, 1 / size, 1))
    return jnp.minimum(step, solver.longest_step(heading.direction, end.scale))


def _guess(solver: Solver, state: State, end: End, slope: Scalar, broken: Scalar) -> Scalar:
    """A first trial for a method that proposes none. After a `broken` step there is no last one."""
    line, scale = state.line, end.scale
    first = searches.first_step(end.value, slope, state.start_size, end.largest * scale)
    usual = searches.next_step(end.step, line.slope, slope)
    if solver.linesearch.shrink is not None:
        usual /= solver.linesearch.shrink  # A search that only backtracks must start long.
    return first_of(
        (state.progress.starting, first if solver.precondition is None else 1 / scale),
        (broken, 2 * abs(end.value / slope)),
        ((scale != state.scale) | line.from_check, end.step * (line.slope / slope)),
        otherwise=usual,
    )

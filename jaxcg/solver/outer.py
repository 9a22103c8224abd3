"""The method of multipliers: when a subproblem ends, and with what λ and ρ the next one begins.

All subproblems are one run of `iteration.py`, which keeps the method's memory. `after_phase` looks
at the run after each line search and each curvature check, and may send it back to evaluate x for
another L. As in Birgin and Martínez's ALGENCAN, penalties grow only if the residual falls slowly.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, clip, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch import search as searches
from jaxcg.solver import lagrangian, sizing
from jaxcg.solver.lagrangian import Dual, Parts
from jaxcg.solver.result import Result
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.solver.termination import criteria, progress, tolerances
from jaxcg.solver.termination.progress import Phase, Progress
from jaxcg.solver.termination.status import Status, succeeded, undecided

_FIRST_PENALTY = 30  # For each constraint, and f in one unknown, scaled to size 1.
# L may need an earlier run's penalties to be convex. The limit keeps a chain of runs from drifting.
_MOST_INHERITED = 1e4
# A subproblem ends when its predicted decrease is this fraction of what the update of λ is sure to
# gain, which is Rockafellar's criterion (B). The fraction shrinks where predictions prove too low.
_LOOSE, _TIGHTEST = 0.03, 1e-6
_GROWTH = 10
# The penalties grow if the residual keeps more than the first fraction, and the subproblem was
# futile if it keeps more than the second.
_SLOW, _FUTILE = 0.25, 0.5
# After this many futile subproblems: each is solved in full; a slight residual is put down to
# noise; the run ends. By then the penalties have grown by 10¹³, and f is lost beside them.
_IN_FULL, _NOISE, _MOST_FUTILE = 2, 4, 8
_RETRIES = 4  # The failures that a run may put down to its penalties. See `_retried`.


def begin(solver: Solver, state: State, earlier: Result | None) -> State:
    """The run before its first evaluation, with λ and ρ from an earlier one if they fit."""
    dual = _blank(state.x, jnp.zeros(state.parts.residual.shape, state.scale.dtype))
    if earlier is not None and _shapes(earlier.multipliers) == _shapes(state.parts.multipliers):
        sound = succeeded(earlier.status) | undecided(earlier.status)
        penalties = dual.penalties if earlier.report is None else earlier.report.penalties
        given = (
            lagrangian.flat(each, state.scale.dtype) for each in (earlier.multipliers, penalties)
        )
        multipliers, inherited = (select(sound & jnp.isfinite(each), each, 0) for each in given)
        dual = dual._replace(multipliers=multipliers, first_penalties=inherited)
    state = state._replace(dual=dual)
    # A norm has no gradient at 0, so the second start lies next to the first.
    return state._replace(saved=sizing.near(solver, state, state.saved if solver.box else state.x))


def _blank(x0: Vector, zeros: jax.Array) -> Dual:
    zero = jnp.zeros((), zeros.dtype)
    blank: dict[str, Any] = {
        **dict.fromkeys(("multipliers", "penalties", "first_penalties", "residual"), zeros),
        **dict.fromkeys(("sizes", "first_sizes", "probed"), zeros),
        **dict.fromkeys(("variation", "pull", "due"), zero),
        **dict.fromkeys(("nit", "futile"), jnp.int32(0)),
    }
    return Dual(
        start=x0,
        anchor=x0,
        probes=jnp.int32(len(zeros).bit_length()),
        feasible_start=jnp.bool(False),
        retries=jnp.int32(_RETRIES),
        looseness=zero + _LOOSE,
        ceiling=zero + jnp.inf,
        **blank,
    )


def _shapes(tree: object) -> list[tuple[int, ...]]:
    return list(map(jnp.shape, jax.tree.leaves(tree)))


def without_early_gtol(solver: Solver, state: State) -> Solver:
    """A gtol applies to a subproblem only if it may be the last, or is to be solved in full."""
    assert state.dual is not None
    applies = ~_unmet(state).any() | (state.dual.futile >= _IN_FULL)
    gtol = select(applies, jnp.asarray(solver.limits.gtol), 0)
    return solver._replace(limits=dataclasses.replace(solver.limits, gtol=gtol))


def below_ceiling(state: State, evaluation: Evaluation) -> Evaluation:
    """Once L has been unbounded, a trial counts as infinite if it is far less feasible than x was.

    No penalty keeps a line search from a function such as −exp(x).
    """
    assert state.dual is not None
    assert evaluation.parts is not None
    above = (_gain(state, evaluation.parts) > state.dual.ceiling) & ~state.progress.in_place
    return evaluation._replace(value=select(above, jnp.inf, evaluation.value))


def _gain(state: State, parts: Parts) -> Scalar:
    """Σρv². An update of λ raises the dual function by at least half of this."""
    assert state.dual is not None
    return jnp.sum(state.dual.penalties * parts.residual * parts.residual)


@jax.named_scope("outer")
def after_phase(solver: Solver, before: State, state: State) -> State:
    """The run after a phase, which may have ended a subproblem."""
    assert state.dual is not None
    probed, unprobed = state.dual.probes == 0, state.dual.probes < 0
    dual = _accounted(before, state, sizing.concluded(state.dual, probed))
    # L jumps when it changes, and that is no part of the total decrease.
    state = state._replace(dual=dual, fall=select(_in_place(before), before.fall, state.fall))
    state, loose = _while_unmet(solver, before.progress, state, dual)

    now, begun = state.progress, (dual.penalties > 0).any()
    first, ended = probed & ~begun, ~now.unfinished & ~undecided(now.status) & begun
    # A verdict needs sizes from its own point, since those of a far start would excuse too much.
    to_probe = ended & unprobed & (state.parts.residual != 0).any()
    # Huge penalties make L look bottomless too, but then x has gone nowhere.
    far, near = (vectors.largest(x, state.scale.dtype) for x in (state.x, dual.anchor))
    unbounded = (now.status == Status.UNBOUNDED) & (far > _GROWTH * select(near > 0, near, 1))
    pressed = _gain(state, state.parts) > dual.ceiling / 2  # Only the ceiling is holding x back.
    unbounded |= pressed
    following = _following(solver, state, dual, unbounded)
    loose |= pressed & (now.status == Status.RUNNING) & (following.futile < _MOST_FUTILE)
    status, goes_on = _judged(state, following, ended & ~to_probe, unbounded)

    crossed = (state.parts.slack == -jnp.inf).any() & jnp.isfinite(state.parts.constraints).all()
    again, retry = _retried(state, dual, status, ended & ~(to_probe | goes_on))
    goes_on |= first | to_probe | again | loose & begun
    spent = solver.limits.spent(now.nfev) & (goes_on | (dual.probes > 0) & succeeded(status))
    status = first_of(
        (crossed, Status.INFEASIBLE), (spent, Status.MAX_EVALUATIONS), otherwise=status
    )
    phase = select(crossed | spent, Phase.FINISH, now.phase)
    state = state._replace(progress=now._replace(status=status, phase=phase))
    dual = first_of(
        (first, _first(state, dual)),
        (to_probe, dual._replace(probes=sizing.later_probes(dual))),
        (again, retry),
        otherwise=following,
    )
    afresh = first | again | unbounded & ~to_probe
    return _sent_back(state, goes_on & ~(crossed | spent), dual, afresh, to_probe)


def worst(state: State) -> Scalar:
    """The place of the constraint that is most violated for its size, or that is not finite."""
    assert state.dual is not None
    parts = state.parts
    share = parts.violation / (state.dual.sizes + abs(parts.constraints))
    share = select(jnp.isfinite(parts.residual), select(parts.slack < 0, share, 0), jnp.inf)
    return lax.argmax(share, 0, "int32")


def _in_place(state: State) -> Scalar:
    return state.progress.in_place & ~state.progress.checking


def _accounted(before: State, state: State, dual: Dual) -> Dual:
    """The limits that a subproblem gets at its start, less what a step has used."""
    in_place, search, gain = _in_place(before), before.trial.search, _gain(state, state.parts)
    room = dual.variation + jnp.sum(dual.penalties * dual.first_sizes * dual.first_sizes)
    ceiling = select(in_place & (dual.ceiling < jnp.inf), _GROWTH * gain + room, dual.ceiling)
    # The slopes still show a decrease that is lost in the values.
    decrease = -search.step * (before.line.slope + before.trial.slope) / 2
    decrease = select(~before.progress.in_place & search.accepted, decrease, 0)
    return dual._replace(ceiling=ceiling, due=select(in_place, gain, dual.due - decrease))


def _unmet(state: State, power: float = tolerances.FEASIBLE) -> jax.Array:
    """The constraints whose residual is too large for their size.

    If all of its terms vanish at the solution, a constraint has no size there. It is then met when
    λ has converged, with a residual that is no more than the rounding at the start.
    """
    dual, parts, epsilon = state.dual, state.parts, sizing.epsilon(state)
    assert dual is not None
    size, residual = (dual.sizes + abs(parts.constraints)) / sizing.LUCK, abs(parts.residual)
    settled = dual.penalties * residual < epsilon**power * abs(dual.multipliers)
    settled &= residual <= tolerances.ROUNDING_ERRORS * epsilon * dual.first_sizes
    return ~((residual <= epsilon**power * size) | settled)


def _while_unmet(solver: Solver, last: Progress, state: State, dual: Dual) -> tuple[State, Scalar]:
    """The run without a verdict that would come too early, and whether it has done enough."""
    now = state.progress
    loosely = _unmet(state).any() & (dual.futile < _IN_FULL) & (now.status == Status.RUNNING)
    steps = (now.nit - dual.nit).astype(state.scale.dtype)
    to_come = abs(state.line.slope * state.trial.search.step)
    to_come *= 1 + tolerances.PATIENCE_SHARE * steps
    enough = (steps > 0) & (to_come <= dual.looseness * _gain(state, state.parts))
    enough |= progress.is_stuck(solver.limits, now)
    enough &= loosely & ((now.phase == Phase.SEARCH) | now.checking)
    if not (solver.limits.has_gtol or solver.method.truncated_newton):
        early = loosely & now.checking & ~(last.check_due | criteria.measurement_due(now.nit))
        now = now._replace(
            phase=select(early, Phase.SEARCH, now.phase), check_due=now.check_due & ~early
        )
    return state._replace(progress=now), enough


def _judged(
    state: State, following: Dual, ended: Scalar, unbounded: Scalar
) -> tuple[Scalar, Scalar]:
    """The status if a subproblem has `ended` with a status of its own, and whether to go on."""
    now, met = state.progress, ~_unmet(state).any()
    slight = ~_unmet(state, tolerances.NOISY_FEASIBLE).any()
    most = select(slight, jnp.int32(_NOISE), _MOST_FUTILE)
    final = met | (following.futile >= most) | unbounded & slight
    solved = succeeded(now.status)
    # Where f is constant, any feasible point is a minimum.
    constant = (following.variation == 0) & (following.pull == 0) & (now.status == Status.FLAT)
    status = first_of(
        (~(ended & final) | met & solved, now.status),
        (unbounded, Status.UNBOUNDED),
        (met & constant, Status.CONVERGED),
        (slight & solved, Status.CONVERGED_TO_ROUNDING),
        (~slight & ~now.inexact, Status.INFEASIBLE),
        (solved | (now.status == Status.UNBOUNDED), Status.STALLED),
        otherwise=now.status,
    )
    return status, ended & ~final


def _first(state: State, dual: Dual) -> Dual:
    """Penalties that make L a few times as steep across each constraint as f is in one unknown."""
    slack = state.parts.slack
    way = jnp.maximum(dual.sizes, select(jnp.isfinite(slack), abs(slack), 0))
    way, variation = (select(size > 0, size, 1) for size in (way, dual.variation))
    usual = _FIRST_PENALTY * variation / vectors.size(state.x) / way / way
    return dual._replace(
        penalties=_in_range(jnp.clip(dual.first_penalties, usual, _MOST_INHERITED * usual)),
        first_penalties=_in_range(usual),
        first_sizes=dual.sizes,
        residual=jnp.full_like(way, jnp.inf),
        anchor=state.x,
        nit=state.progress.nit,
        feasible_start=~(_unmet(state, tolerances.NOISY_FEASIBLE) & (slack < 0)).any(),
    )


def _retried(state: State, dual: Dual, status: Scalar, final: Scalar) -> tuple[Scalar, Dual]:
    """Whether a failure may be due to the penalties, and the state in which to try again.

    They were too small if a feasible start has led to `INFEASIBLE`. They may be too large if they
    have grown much, and the steps have then come to a halt.
    """
    too_small = (status == Status.INFEASIBLE) & dual.feasible_start
    too_large = (status == Status.STALLED) | (status == Status.LINE_SEARCH_FAILED)
    too_large &= (dual.penalties > _GROWTH**3 * dual.first_penalties).any()
    raised = _blank(dual.start, jnp.zeros_like(dual.sizes))
    raised = raised._replace(variation=_GROWTH**2 * dual.variation)
    lowered = dual._replace(
        penalties=jnp.sqrt(dual.penalties) * jnp.sqrt(dual.first_penalties),
        residual=jnp.full_like(dual.residual, jnp.inf),
        anchor=state.x,
        futile=jnp.int32(0),
    )
    retry = select(too_small, raised, lowered)._replace(retries=dual.retries - 1)
    return final & (too_small | too_large) & (dual.retries > 0), retry


def _in_range(penalties: jax.Array) -> jax.Array:
    largest = float(jnp.finfo(penalties.dtype).max) ** 0.9
    return clip(penalties, 1 / largest, largest)


def _following(solver: Solver, state: State, dual: Dual, unbounded: Scalar) -> Dual:
    """The next subproblem. After one that was unbounded, it is the same with larger penalties."""
    parts, weights = state.parts, jnp.sqrt(dual.penalties)
    residual, last = select(_unmet(state), abs(parts.residual), 0), jnp.max(weights * dual.residual)
    ratio = jnp.max(weights * residual) / last
    x, gradient = vectors.widen(state.x), vectors.widen(parts.gradient)
    (pull,) = vectors.sums(lambda x, g: [abs(x * g)], x, gradient, dtype=ratio.dtype)
    # Penalties that are far too small move x ever further, though the residual does not show it.
    waking = (pull > _GROWTH * dual.pull) & (dual.futile > 0)
    futile, slow = unbounded | ~((ratio <= _FUTILE) | waking), unbounded | ~(ratio <= _SLOW)
    # If L fell by more than was due, the last subproblem had ended early, and ρ is not to blame.
    # A dense matrix predicts well, though. There it shows that L needs more ρ to be convex.
    early = slow & ~unbounded & ~(dual.due >= 0) & (dual.looseness > _TIGHTEST)
    early &= state.progress.unfinished & (not solver.method.dense)
    futile &= ~early
    count = select(slow, dual.futile + futile.astype("int32"), 0)
    hurry = (count > _IN_FULL) & _unmet(state, tolerances.NOISY_FEASIBLE).any()
    growth = first_of(
        (early, 1), (hurry, _GROWTH**2), (slow, _GROWTH), otherwise=jnp.ones_like(pull)
    )
    spared = (weights * residual <= _SLOW / _GROWTH * last) & ~unbounded
    multipliers = lagrangian.flat(parts.multipliers, weights.dtype)
    moved = dual._replace(multipliers=multipliers, residual=residual, anchor=state.x, pull=pull)
    return select(unbounded, dual._replace(sizes=dual.first_sizes), moved)._replace(
        penalties=_in_range(select(spared, dual.penalties, growth * dual.penalties)),
        nit=state.progress.nit,
        futile=count,
        looseness=select(early, dual.looseness / _GROWTH, dual.looseness),
        ceiling=select(unbounded, 0, dual.ceiling),
        probes=select(futile & ~unbounded, sizing.later_probes(dual), -1),
    )


def _sent_back(state: State, due: Scalar, dual: Dual, afresh: Scalar, same: Scalar) -> State:
    """If `due`, the run goes on with an evaluation at the anchor, or with probes of the `same` L.

    A run that starts `afresh` forgets its memory.
    """
    now, zero = state.progress, jnp.zeros_like(state.scale)
    phase = select(afresh, jnp.int32(Phase.START), Phase.REEVALUATE)
    blank = progress.blank(zero.dtype)._replace(nit=now.nit, nfev=now.nfev)
    known = same.astype("int32")  # The evaluation at x is at hand, and was counted.
    counts = select(same, now._replace(nfev=now.nfev - 1), blank)._replace(phase=phase)
    search = searches.begin(state.line, zero, zero)._replace(trials=known)
    x = select(afresh, dual.anchor, state.x)
    line, scale, fall = select(
        afresh, (searches.no_line(zero), 1, 0), (state.line, state.scale, state.fall)
    )
    back = state._replace(
        x=x,
        saved=x,
        direction=vectors.zeros_like(state.direction),
        scale=scale,
        fall=fall,
        line=line,
        progress=counts,
        trial=state.trial._replace(search=search),
        dual=dual,
    )
    return select(due, back, state)

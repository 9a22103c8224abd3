"""Whether the objective has changed while a run was stored, and how the run then goes on.

Only `differ` says so, from two evaluations at one point. A checksum can call for that evaluation
early. But a run never rests, shows a success, or goes on after a failed line search without one.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend import control, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import CLEAR
from jaxcg.linesearch.search import Outcome
from jaxcg.solver import arrival, stored
from jaxcg.solver.box import anywhere
from jaxcg.solver.result import Result
from jaxcg.solver.state import Evaluation, Solver, State, Trial, start
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import Status, succeeded

# Two compiled programs for one function, or two orders of a sum, may differ by this many rounding
# errors in the value.
_ROUNDINGS = 100
_SHARE_OF_GRADIENT = 0.1  # A smaller change of the gradient spoils no direction.
_CUT_SHORT = (
    Status.CONVERGED,  # The earlier gtol may have been looser.
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.STOPPED,
    Status.INTERRUPTED,
)


def differ(state: State, x: Vector, old: Evaluation, new: Evaluation) -> Scalar:
    """Whether two evaluations at x are of different functions, beyond rounding and noise."""
    dtype, epsilon = state.scale.dtype, state.epsilon
    value, old_value = new.value.astype(dtype), old.value.astype(dtype)

    def terms(x: jax.Array, old: jax.Array, g: jax.Array) -> list[jax.Array]:
        size = abs(x.astype(g.dtype))
        return [float(jnp.finfo(x.dtype).eps) * size * abs(g), abs(g - old), abs(old), size]

    gradients = map(vectors.widen, (old.gradient, new.gradient))
    from_x, change, largest, size = vectors.sums(terms, x, *gradients, dtype=dtype, maxima=3)
    noise = _ROUNDINGS * (from_x + epsilon * abs(value)) + state.trial.search.noise
    # At a minimum the gradient is all noise. A change δ in it permits a decrease of about
    # (δ · size)² / fall, which is lost in rounding unless δ · size is above √ε · fall.
    size = jnp.maximum(size, state.start_size)
    visible = change * select(size > 0, size, 1) > noise + epsilon**0.5 * state.level(value).fall
    # Where terms cancel, two programs can disagree by far more, and would restart the run for ever.
    # A run that is stuck at its start has nothing to forget, and its gradient may be all noise. So
    # only a far larger gradient is a change to it.
    now, failed = state.progress, state.trial.search.outcome == Outcome.FAILED
    stuck = failed & (now.nit == 0) & now.unfinished
    return (
        (abs(value - old_value) > noise) & ~stuck
        | visible & (change > select(stuck, CLEAR * largest, _SHARE_OF_GRADIENT * largest))
        | (jnp.isfinite(value + from_x) != jnp.isfinite(old_value + largest))
    )


def refreshed(
    solver: Solver, state: State, given: Evaluation, suspect: Scalar
) -> tuple[Evaluation, Scalar]:
    """The evaluation at the last iterate to go on from, and whether the objective has changed.

    The `given` one is the caller's. If it only repeats the stored value, though there is reason to
    `suspect` a change, the objective is evaluated. A failed line search is such a reason, and so is
    a success from which the steps go on.
    """
    x, old, now = state.trial.x, state.trial.evaluation, state.progress
    suspect |= now.unfinished & (
        succeeded(now.status) | (state.trial.search.outcome == Outcome.FAILED)
    )
    new_value = (given.value < old.value) | (given.value > old.value)

    def compared(seen: tuple[Evaluation, Scalar]) -> tuple[Evaluation, Scalar]:
        new = control.at_most_once(~new_value, lambda _: solver.evaluate(x), seen[0])
        # A caller may mask the gradient that it passes, which alone is no change.
        gradient = select(new_value, new.gradient, old.gradient)
        changed = differ(state, x, old._replace(gradient=gradient), new)
        return select(changed, new, seen[0]), changed

    unevaluated = now.starting & (state.trial.search.trials == 0)
    seen = control.at_most_once(suspect | new_value, compared, (given, jnp.bool(False)))
    return seen[0], seen[1] | unevaluated


def found_in_place(state: State, last: Trial) -> Scalar:
    """Whether a step has ended where it began, with an evaluation of another function."""
    x, evaluation = state.trial.x, state.trial.evaluation
    moved = anywhere(list(map(jnp.not_equal, x, last.x)))
    return ~moved & differ(state, x, last.evaluation, evaluation)


def afresh(solver: Solver, state: State, changed: Scalar) -> State:
    """If `changed`, a run whose start is the trial point. Its first direction clears the memory."""
    names = "scale", "start_size", "fall", "line", "progress"

    def scalars(state: State) -> tuple[dict[str, Any], Any]:
        return {name: getattr(state, name) for name in names}, state.trial.search

    def blank() -> tuple[dict[str, Any], Any]:
        fields, search = scalars(start(solver, state.trial.x, state.trial.evaluation))
        return fields, search._replace(trials=jnp.int32(1))

    fields, search = control.either(changed, blank, lambda: scalars(state))
    scaling = state.scaling and select(changed, [1] * len(state.x), state.scaling)
    saved = state.saved
    if solver.box is not None:
        saved = select(changed, solver.box.inwards(state.trial.x), saved)
    x0 = state.start and select(changed, state.trial.x, state.start)
    trial = state.trial._replace(search=search)
    return state._replace(**fields, start=x0, scaling=scaling, saved=saved, trial=trial)


def continued(solver: Solver, fresh: State, earlier: Result) -> State:
    """The earlier run's state if it is still valid, or else `fresh`. The counts carry over.

    With a state to go on from, this evaluates at the start, and so the first line search is over.
    """
    nit, nfev, limits = earlier.nit, earlier.nfev, solver.limits
    if not stored.resumes(earlier, solver.box):
        return _counting_from(fresh, nit, nfev)
    # Only a run without a gtol keeps x0, and a continuation may add or drop the gtol.
    starts, given = stored.named({"start": fresh.start}), earlier.state or {}
    arrays = {n: a for n, a in given.items() if n in starts or not stored.is_of_start(n)}
    kept = stored.unpack(starts | arrays, fresh, "To start afresh from there, pass result.x as x0.")
    here = solver.evaluate(fresh.x, *map(jnp.zeros_like, fresh.subproblem))
    old = Evaluation(earlier.fun, [leaf.conj() for leaf in earlier.jac], None)
    same = ~differ(kept, fresh.x, old, here) & jnp.isin(
        earlier.status, jnp.array(_CUT_SHORT, "int32")
    )
    same &= (limits.maxiter > nit) & (limits.maxfev - nfev >= 3)
    if solver.box is not None:
        same &= kept.box_checksum == fresh.box_checksum
    if here.parts is not None and kept.dual is not None:
        now, then = here.parts.slack, given["slack"]
        noise = _ROUNDINGS * kept.coarsest_epsilon * (kept.dual.sizes + abs(here.parts.constraints))
        same &= ((now == then) | (abs(now - then) <= noise)).all()

    # The stored gradient is never trusted to show success: if it meets gtol, the run starts afresh.
    kept = arrival.at_trial(solver, kept, kept.trial.evaluation._replace(aux=here.aux))
    end, search, last = arrival.end_of_search(solver, kept), kept.trial.search, kept.progress
    same &= ~limits.met(end.value, end.norm)
    # A curvature check that ended the earlier run is not repeated before a step. Otherwise a small
    # maxfev would never allow a step.
    no, phase = jnp.bool(False), jnp.int32(Phase.REEVALUATE)
    anew = last._replace(phase=phase, check_due=no, stalls=jnp.int32(0), failed=no)
    progress, length = select(last.checking, (anew, 0), (last, search.step))
    trial = kept.trial._replace(search=search._replace(step=length))
    kept = kept._replace(progress=progress, trial=trial)
    return select(
        same,
        _counting_from(kept, last.nit, nfev + 1 - search.trials),
        _counting_from(evaluated_start(solver, fresh, here), nit, nfev),
    )


def evaluated_start(solver: Solver, fresh: State, evaluation: Evaluation) -> State:
    """A new state, after the evaluation at its start."""
    search = fresh.trial.search._replace(trials=jnp.int32(1))
    state = fresh._replace(trial=fresh.trial._replace(x=fresh.x, search=search))
    return arrival.at_trial(solver, state, evaluation)


def _counting_from(state: State, nit: Scalar, nfev: Scalar) -> State:
    return state._replace(progress=state.progress._replace(nit=nit, nfev=nfev))

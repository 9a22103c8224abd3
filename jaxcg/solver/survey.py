"""Where a run pauses, measure the curvature: then end it, or send it on with what was found.

A run pauses when its steps have settled, when it is stuck, and now and then to learn the units
of many unknowns. No ordinary step pays for any of this. Like a search, a survey comes in pieces
that any loop can drive: `begin`, then `point` and `tell` while `probing`, and then `conclude`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import control, vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature import diagonal, full
from jaxcg.curvature.probes import Finding, Probe
from jaxcg.solver import stop
from jaxcg.solver.box import along, turned_inwards, without
from jaxcg.solver.ledger import Ledger, stuck, surveyed
from jaxcg.solver.limits import USUAL_GTOL
from jaxcg.solver.onward import sent_on
from jaxcg.solver.result import Status, succeeded
from jaxcg.solver.sites import gauge_of, site_of
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.solver.stop import Gauge

_NOT_WORTH_A_RETURN = 1e-10
_SURPRISE = 1e6  # A probe that gains this many times what is thought to be left refutes that.


class Survey(NamedTuple):
    chart: Any
    nfev: Scalar
    saved: Vector
    saved_value: Scalar


@jax.named_scope("survey")
def carry_out(solver: Solver, state: State) -> State:
    """The state after the survey that is due. With none due, this evaluates nothing."""
    gauge = gauge_of(solver, state)

    def probe(survey: Survey) -> Survey:
        x, gradient = (control.unhoisted(v, survey.nfev) for v in (state.x, state.gradient))
        here = state._replace(x=x, gradient=gradient)
        x = point(solver, here, survey)
        return tell(solver, here, survey, x, solver.evaluate(x))

    survey = lax.while_loop(
        lambda survey: probing(solver, state, survey, gauge), probe, begin(solver, state)
    )
    return conclude(solver, state, survey, gauge)


def begin(solver: Solver, state: State) -> Survey:
    chart, now = _way(state).begin(site_of(solver, state)), state.ledger
    if not stop.few(state.x) and solver.box is None:
        # The trial was at x, so `conclude` can make its vectors anew.
        spare = [state.trial.x, state.trial.evaluation.gradient]
        site = site_of(solver, state)
        made = control.in_room_of(spare, now.pausing, lambda: list(diagonal.begin(site)[:2]))
        chart = chart._replace(lengths=made[0], stiffness=made[1])
    return Survey(control.spread_like(now.pausing, chart), now.nfev, state.saved, now.saved_value)


def probing(solver: Solver, state: State, survey: Survey, gauge: Gauge | None = None) -> Scalar:
    enough = _enough(solver, state, survey, gauge or gauge_of(solver, state))
    cut_short = solver.limits.spent(survey.nfev) | _uphill(solver, state)
    return state.ledger.paused & ~enough & ~cut_short


def point(solver: Solver, state: State, survey: Survey) -> Vector:
    offset = _way(state).offset(site_of(solver, state), survey.chart)
    if solver.box is not None:
        offset = turned_inwards(solver.box, state.x, offset)
    return control.pinned(along(solver.box, state.x, jnp.ones_like(state.scale), offset))


def tell(solver: Solver, state: State, survey: Survey, x: Vector, there: Evaluation) -> Survey:
    site, value = site_of(solver, state), there.value.astype(state.scale.dtype)
    s = vectors.subtract(vectors.widen(x), vectors.widen(state.x))
    y = vectors.subtract(vectors.widen(there.gradient), state.gradient)
    if solver.box is not None:
        y = without(solver.box.holds(state.x, state.gradient), y)
    y = control.pinned(y)
    chart = _way(state).tell(site, survey.chart, Probe(s, y, value - site.value))
    finite = jnp.isfinite(value + vectors.sums(lambda y: [0 * abs(y)], y, dtype=value.dtype)[0])
    lowest = finite & (value < jnp.minimum(survey.saved_value, site.value))
    saved = select(lowest, (x, value), (survey.saved, survey.saved_value))
    return Survey(chart, survey.nfev + 1, *saved)


def conclude(solver: Solver, state: State, survey: Survey, gauge: Gauge | None = None) -> State:
    gauge, last = gauge or gauge_of(solver, state), state.ledger
    found = _finding(solver, state, survey, gauge)
    status = _status(solver, state, survey, found, gauge)
    status, restore, saved_value = _with_lowest(solver, last, survey, found, gauge, status)
    state, turned = sent_on(solver, state, found, gauge.few)
    now = surveyed(last, gauge.few, turned, ~stop.hidden(gauge, found))._replace(
        status=status, nfev=survey.nfev, standing=restore, saved_value=saved_value
    )
    search, x = state.trial.search, select(restore, survey.saved, state.x)
    search = search._replace(step=select(restore, 0, search.step))
    evaluation = state.trial.evaluation
    if solver.box is None:
        gradient = [g.astype(leaf.dtype) for g, leaf in zip(state.gradient, x, strict=True)]
        evaluation = evaluation._replace(gradient=gradient)
    return state._replace(
        x=x,
        direction=select(restore, [0] * len(state.x), state.direction),
        saved=survey.saved,
        ledger=now,
        trial=state.trial._replace(x=x, evaluation=evaluation, search=search),
    )


def _status(solver: Solver, state: State, survey: Survey, found: Finding, gauge: Gauge) -> Scalar:
    last, limits, enough = state.ledger, solver.limits, _enough(solver, state, survey, gauge)
    converged, rounded = _verdicts(solver, state, found, gauge)
    dtype = state.scale.dtype
    steep = vectors.largest(site_of(solver, state).gradient, dtype) > USUAL_GTOL
    in_vain = enough & last.retrying & stuck(limits, last)
    # A run in instalments that are too short for a survey goes much further on its own instead.
    out_of_budget = ~enough & limits.spent(survey.nfev) & gauge.vanishes(abs(state.promise))
    out_of_budget &= ~stuck(limits, last)
    # Near overflow a slope underflows to 0, though f has been falling all the way.
    runaway = vectors.largest(state.x, dtype) > float(jnp.finfo(dtype).max) ** 0.9
    return first_of(
        (runaway, Status.UNBOUNDED),
        (enough & limits.lenient & (converged | rounded & ~steep), Status.CONVERGED),
        (enough & limits.lenient & rounded, Status.CONVERGED_TO_ROUNDING),
        (limits.lenient & out_of_budget & ~steep, Status.CONVERGED),
        (last.status != Status.RUNNING, last.status),
        (_uphill(solver, state), Status.LINE_SEARCH_FAILED),
        (in_vain & (converged | rounded), Status.GTOL_UNREACHABLE),
        (in_vain & last.failed, Status.LINE_SEARCH_FAILED),
        (in_vain, Status.STALLED),
        (limits.spent(survey.nfev), Status.MAX_EVALUATIONS),
        otherwise=last.status,
    )


def _with_lowest(
    solver: Solver, last: Ledger, survey: Survey, found: Finding, gauge: Gauge, status: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """A run that ends returns to the lowest point seen. After a success, that must be worth it."""
    slack = 10 * gauge.rounding(found.energy) + _NOT_WORTH_A_RETURN * abs(gauge.value)
    lower = survey.saved_value < gauge.value - select(succeeded(status), slack, 0)
    restore = (status != Status.RUNNING) & lower
    saved_value = survey.saved_value
    if solver.returns:  # A probe may have seen over the edge of a plateau. The run goes on there.
        drop = gauge.value - saved_value
        surprise = select(
            succeeded(status), 100 * (found.gain + found.noise), _SURPRISE * found.gain
        )
        refuted = lower & (status <= Status.CONVERGED_TO_ROUNDING)
        refuted &= (drop > surprise) & ~gauge.vanishes(drop)
        status, saved_value = select(refuted, (last.status, jnp.inf), (status, saved_value))
        restore |= refuted
    return status, restore, saved_value


def _verdicts(solver: Solver, state: State, found: Finding, gauge: Gauge) -> tuple[Scalar, Scalar]:
    """Whether the run has converged, and whether it has gone as far as rounding allows."""
    now = state.ledger
    # At the limit of rounding a survey can be lucky, so it takes two, with a vain step between.
    hidden, again = stop.hidden(gauge, found), now.retrying & ~now.doubted
    if gauge.few:
        return stop.converged(gauge, found), hidden & (again | stop.still(gauge, found))
    # A diagonal misses the valleys that lie aslant, so the method's own steps must agree.
    at_a_loss = stuck(solver.limits, now)
    settled = at_a_loss | stop.settled(gauge, state.promise, now.nit)
    return settled & stop.converged(gauge, found), hidden & at_a_loss & now.retrying


def _enough(solver: Solver, state: State, survey: Survey, gauge: Gauge) -> Scalar:
    complete = _way(state).complete(survey.chart)
    if gauge.few:
        return complete
    converged, rounded = _verdicts(solver, state, _finding(solver, state, survey, gauge), gauge)
    return complete | converged | rounded


def _finding(solver: Solver, state: State, survey: Survey, gauge: Gauge) -> Finding:
    # Negative curvature gets one try. Next to a curved line of minima it is there, and is no use.
    push = select(state.ledger.retrying, 0, 30 * gauge.rounding(_way(state).energy(survey.chart)))
    return _way(state).finding(site_of(solver, state), survey.chart, push)


def _uphill(solver: Solver, state: State) -> Any:
    """Whether the caller's preconditioner has shown that it is not positive definite."""
    if solver.precondition is None:
        return jnp.bool(False)
    sloping = vectors.largest(site_of(solver, state).gradient, state.scale.dtype) > 0
    return sloping & ~(state.line.slope < 0)


def _way(state: State) -> Any:
    return full if stop.few(state.x) else diagonal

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
from jaxcg.curvature.probes import Finding, Probe, Site
from jaxcg.linesearch import search as searches
from jaxcg.solver import faces, stop, units
from jaxcg.solver.box import Box, along, anywhere, without
from jaxcg.solver.ledger import stuck, surveyed
from jaxcg.solver.limits import USUAL_GTOL
from jaxcg.solver.result import Status, succeeded
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.solver.stop import Gauge

_NOT_WORTH_A_RETURN = 1e-10
_GENTLE = 1e-4
_SURPRISE = 1e6  # A probe that gains this many times what is thought to be left refutes that.


class Survey(NamedTuple):
    chart: Any
    nfev: Scalar
    saved: Vector
    saved_value: Scalar


@jax.named_scope("survey")
def carry_out(solver: Solver, state: State) -> State:
    """The state after the survey that is due. With none due, this evaluates nothing."""
    gauge = _gauge(solver, state)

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
    chart, now = _way(state).begin(_site(solver, state)), state.ledger
    if (
        not stop.few(state.x) and solver.box is None
    ):  # The trial was at x, so its vectors tell nothing new.
        spare = [state.trial.x, state.trial.evaluation.gradient]
        site = _site(solver, state)
        made = control.in_room_of(spare, now.pausing, lambda: list(diagonal.begin(site)[:2]))
        chart = chart._replace(lengths=made[0], stiffness=made[1])
    return Survey(control.spread_like(now.pausing, chart), now.nfev, state.saved, now.saved_value)


def probing(solver: Solver, state: State, survey: Survey, gauge: Gauge | None = None) -> Scalar:
    enough = _enough(solver, state, survey, gauge or _gauge(solver, state))
    cut_short = solver.limits.spent(survey.nfev) | _uphill(solver, state)
    return state.ledger.paused & ~enough & ~cut_short


def point(solver: Solver, state: State, survey: Survey) -> Vector:
    offset = _way(state).offset(_site(solver, state), survey.chart)
    if solver.box is not None:
        offset = _turned_inwards(solver.box, state.x, offset)
    return control.settled(along(solver.box, state.x, jnp.ones_like(state.scale), offset))


def _turned_inwards(box: Box, x: Vector, offset: Vector) -> Vector:
    """A probe may as well go the other way: as a whole if that will do, or else in part."""
    x = vectors.widen(x)

    def excess(offset: Vector) -> Vector:
        there = vectors.add(x, offset)
        return list(map(abs, vectors.subtract(there, Box(*map(vectors.widen, box)).nearest(there))))

    back = [-leaf for leaf in offset]
    ahead, behind = excess(offset), excess(back)
    whole = anywhere([leaf > 0 for leaf in ahead]) & ~anywhere([leaf > 0 for leaf in behind])
    return [
        jnp.where(whole | (b < a), -s, s) for s, a, b in zip(offset, ahead, behind, strict=True)
    ]


def tell(solver: Solver, state: State, survey: Survey, x: Vector, there: Evaluation) -> Survey:
    site, value = _site(solver, state), there.value.astype(state.scale.dtype)
    s = vectors.subtract(vectors.widen(x), vectors.widen(state.x))
    y = vectors.subtract(vectors.widen(there.gradient), state.gradient)
    if solver.box is not None:
        y = without(solver.box.holds(state.x, state.gradient), y)
    y = control.settled(y)
    chart = _way(state).tell(site, survey.chart, Probe(s, y, value - site.value))
    finite = jnp.isfinite(value + vectors.sums(lambda y: [0 * abs(y)], y, dtype=value.dtype)[0])
    lowest = finite & (value < jnp.minimum(survey.saved_value, site.value))
    saved = select(lowest, (x, value), (survey.saved, survey.saved_value))
    return Survey(chart, survey.nfev + 1, *saved)


def conclude(solver: Solver, state: State, survey: Survey, gauge: Gauge | None = None) -> State:
    gauge, last, limits = gauge or _gauge(solver, state), state.ledger, solver.limits
    found, enough = _finding(solver, state, survey, gauge), _enough(solver, state, survey, gauge)
    converged, rounded = _verdicts(solver, state, found, gauge)
    dtype = state.scale.dtype
    steep = vectors.largest(_site(solver, state).gradient, dtype) > USUAL_GTOL
    in_vain = enough & last.retrying & stuck(limits, last)
    # A run in instalments that are too short for a survey goes much further on its own instead.
    out_of_budget = ~enough & limits.spent(survey.nfev) & gauge.vanishes(abs(state.promise))
    out_of_budget &= ~stuck(limits, last)
    # Near overflow a slope underflows to 0, though f has been falling all the way.
    runaway = vectors.largest(state.x, dtype) > float(jnp.finfo(dtype).max) ** 0.9
    status = first_of(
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

    # A run that ends returns to the lowest point seen. After a success, that must be worth it.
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
    state, turned = _sent_on(solver, state, found, gauge.few)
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


def _sent_on(solver: Solver, state: State, found: Finding, few: bool) -> tuple[State, Any]:
    """The state with what was found, and whether the survey's step takes the place of its own."""
    dtype, step, site = state.scale.dtype, found.step, _site(solver, state)
    turned: Any = True
    if found.diagonal is not None and (state.units is not None or not few):
        # Units are there from the start. What shows only late, in a run that is getting on, is
        # more likely the local shape of f, and will soon be out of date.
        age = jnp.maximum(state.ledger.nit.astype(dtype) / units.FIRST_SURVEY, 1)
        doubt = select(stuck(solver.limits, state.ledger), 1, age**2)
        learnt, changed = units.revised(state.units, found.diagonal, doubt)
        state = state._replace(units=state.units and learnt)
    if not few:
        # The chance in the measured diagonal would spoil any symmetry of the problem, so the
        # step goes by the revised one, which leaves out all that chance could explain.
        if state.units is not None:
            turned = changed | stuck(solver.limits, state.ledger)
        precondition = site.precondition or (lambda v: v)
        step = units.around(learnt, precondition, site.gradient)
        wanted, have = vectors.dots(site.gradient, [found.step, step], dtype, hot=False)
        step = [vectors.times(wanted / have, leaf) for leaf in step]
    gain = found.gain
    if few:
        # A gtol is met on the floor of a long gentle valley, which a step along it would leave.
        gentle = jnp.isinf(found.shift) & (gain < _GENTLE * abs(site.value))
        gentle &= (solver.limits.gtol > 0) & state.ledger.failed
        (gg,) = vectors.dots(site.gradient, [site.gradient], dtype, hot=False)
        step = select(gentle, [vectors.times(-gain / gg, g) for g in site.gradient], step)
    if solver.box is None:
        (slope,) = vectors.dots(site.gradient, [step], dtype, hot=False)
    else:
        held = solver.box.holds(state.x, state.gradient)
        step, slope = faces.confined(solver.box, held, state.x, site.gradient, step, dtype)
    if few:
        slope = jnp.minimum(slope, -found.gain / 100)  # On a saddle the true slope may be 0.
    line = state.line._replace(slope=slope, retry=jnp.bool(True), approximate=jnp.bool(True))
    length = jnp.minimum(jnp.ones_like(slope), solver.linesearch.max_step / state.scale)
    direction = select(jnp.isfinite(slope), step, [0] * len(step))
    search = searches.begin(line, length, state.trial.search.noise)
    if turned is not True:
        own = state.direction, state.line, state.trial.search
        direction, line, search = select(turned, (direction, line, search), own)
    memory = solver.method.learn(state.memory, found.inverse)
    trial = state.trial._replace(search=search)
    return state._replace(direction=direction, line=line, memory=memory, trial=trial), turned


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
    return _way(state).finding(_site(solver, state), survey.chart, push)


def _uphill(solver: Solver, state: State) -> Any:
    """Whether the caller's preconditioner has shown that it is not positive definite."""
    if solver.precondition is None:
        return jnp.bool(False)
    sloping = vectors.largest(_site(solver, state).gradient, state.scale.dtype) > 0
    return sloping & ~(state.line.slope < 0)


def _way(state: State) -> Any:
    return full if stop.few(state.x) else diagonal


def _site(solver: Solver, state: State) -> Site:
    precondition = None if state.units is None else solver.precondition
    of_x = (float(jnp.finfo(leaf.dtype).eps) for leaf in state.x)
    epsilon = max(state.epsilon, solver.gradient_error, *of_x)
    gradient, free = state.gradient, solver.free
    if solver.box is not None:
        held = solver.box.holds(state.x, gradient)
        gradient, free = without(held, gradient), without(held, free or units.ones(gradient))
    return Site(state.x, state.line.value, gradient, free, precondition, epsilon)


def _gauge(solver: Solver, state: State) -> Gauge:
    site = _site(solver, state)
    (leverage,) = vectors.sums(
        lambda x, g: [stop.leverage(x, g)], site.x, site.gradient, dtype=site.value.dtype
    )
    return Gauge(site.value, state.first_value, leverage, site.epsilon, stop.few(site.x))

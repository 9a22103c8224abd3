"""The CHECK phase: run the curvature check at x, then end the run or continue along its step.

Under the default test, a run is checked when the predicted decrease of its steps is negligible,
when it has stalled, or when a line search has failed. A long run also has occasional partial
checks, which measure only the noise and the scales. With a gtol there is never a verdict.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend import control, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature import check as stages
from jaxcg.curvature import newton, probes, scales
from jaxcg.curvature.check import Job, Plan, Stage
from jaxcg.curvature.newton import Task
from jaxcg.curvature.probes import BasePoint
from jaxcg.linesearch import search as searches
from jaxcg.linesearch.search import Outcome
from jaxcg.solver import active_set, scaling
from jaxcg.solver.box import Orthant, along, turned_inwards, without
from jaxcg.solver.state import Evaluation, Probing, Solver, State
from jaxcg.solver.termination import criteria, progress, tolerances, verdicts
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import Status
from jaxcg.solver.termination.verdicts import Findings


def _job(solver: Solver) -> Job:
    if not solver.limits.has_gtol:
        return Job.VERDICT
    return Job.NEWTON if solver.method.truncated_newton else Job.SCALES


def begin(solver: Solver, state: State) -> Probing:
    now, plan = state.progress, _plan(solver, state)
    check = stages.begin(_job(solver), _base_point(solver, state, plan), plan, state.direction)
    if solver.precondition is not None:
        check = check._replace(stage=select(_no_descent(solver, state), Stage.DONE, check.stage))
    check = control.spread_like(now.checking, check)
    return Probing(plan, check, now.nfev, state.saved, now.saved_value)


def _no_descent(solver: Solver, state: State) -> Scalar:
    """Whether the caller's preconditioner gives no descent direction at x₀.

    That is reported as a failure, which the step of a check must not hide.
    """
    steepest = vectors.largest(_free_gradient(solver, state), state.scale.dtype)
    return (state.progress.nit == 0) & ~(state.line.slope < 0) & (steepest > 0)


def _remakes_trial(solver: Solver) -> bool:
    """Whether a check can drop the vectors of the trial, and rebuild them from x and g."""
    return solver.box is None and solver.frozen is None


def wants_more(solver: Solver, state: State) -> Scalar:
    assert state.probing is not None
    going = (state.probing.check.stage != Stage.DONE) & ~solver.limits.spent(state.probing.nfev)
    return state.progress.checking & going


def point(solver: Solver, state: State) -> Vector:
    assert state.probing is not None
    offset, within = state.probing.check.offset, _orthant(solver, state)
    box = within and within.box
    if box is not None:
        offset = turned_inwards(box, state.x, offset)
    return control.pinned(along(box, state.x, jnp.ones_like(state.scale), offset))


def tell(solver: Solver, state: State, x: Vector, there: Evaluation) -> Probing:
    assert state.probing is not None
    last = state.probing
    made = last.nfev + 1 - state.progress.nfev
    here, made = control.after(there.value, made, [state.x, state.gradient])
    base = _base_point(solver, state._replace(x=here[0], gradient=here[1]), last.plan)
    value, gradient = there.value.astype(base.value.dtype), vectors.widen(there.gradient)
    if solver.box is not None:
        within = solver.box.downhill_orthant(state.x, state.gradient)
        gradient = within.gradient(x, solver.box.finite_gradient(x, gradient))
    probe, nfev = probes.probe(base, last.check.offset, x, value, gradient), last.nfev + 1
    check = stages.tell(_job(solver), base, last.plan, last.check, probe, made)
    lowest = probe.finite & ~probe.inert & (value < jnp.minimum(last.saved_value, base.value))
    return Probing(
        last.plan, check, nfev, *select(lowest, (x, value), (last.saved, last.saved_value))
    )


def conclude(solver: Solver, state: State) -> State:
    assert state.probing is not None
    plan, check, nfev, saved, saved_value = state.probing
    base, report = _base_point(solver, state, plan), state.report
    last, found = state.progress._replace(nfev=nfev, saved_value=saved_value), None
    if solver.limits.has_gtol:
        now = verdicts.after_measurement(solver.limits, last, base.value)
    else:
        found, level = _findings(solver, state, base, plan), state.level(base.value)
        now, rule, verdict = verdicts.after_check(
            solver.limits, last, level, found, plan.verdict, _newton_pays(solver, state)
        )
        state, threshold = state._replace(fall=verdict.fall), verdict.threshold
        decrease, threshold = select(
            plan.verdict & ~found.cut_short, (found.decrease, threshold), (jnp.nan,) * 2
        )
        figures = {"predicted_decrease": decrease, "threshold": threshold, "noise": found.noise}
        rule = verdicts.remembered(rule, report.code, last, now)
        assert check.plateau is not None
        undetermined = check.plateau.undetermined
        report = dataclasses.replace(report, code=rule, undetermined=undetermined, **figures)

    state = _sent_on(solver, state, base, plan, found)
    restore, search = now.phase == Phase.REEVALUATE, state.trial.search
    search = search._replace(step=select(restore, 0, search.step))
    # The dummy dependence on the slope orders this last, so that XLA overwrites x without a copy.
    x = select(restore & ~(state.line.slope > jnp.inf), saved, state.x)
    trial = state.trial._replace(x=x, search=search)
    if _remakes_trial(solver):
        gradient = [g.astype(leaf.dtype) for g, leaf in zip(state.gradient, x, strict=True)]
        (at, gradient), _ = control.after(state.line.slope, nfev, [x, gradient])
        trial = trial._replace(x=at, evaluation=trial.evaluation._replace(gradient=gradient))
    return state._replace(
        x=x,
        direction=select(restore, [0] * len(x), state.direction),
        saved=saved,
        progress=now,
        trial=trial,
        report=report,
        probing=None,
    )


def _findings(solver: Solver, state: State, base: BasePoint, plan: Plan) -> Findings:
    assert state.probing is not None
    check, dtype, now = state.probing.check, state.scale.dtype, state.progress
    assert check.newton is not None
    done, level = check.stage == Stage.DONE, stages.levels(base, plan, check.noise, check.scales)
    noise, sizes = level.noise, check.scales
    gx, overflowing, undetermined = _of_unknowns(solver, state, base, noise)

    left_behind = state.probing.saved_value == now.saved_value
    drop = jnp.maximum(check.drop, select(left_behind, base.value - now.saved_value, 0))
    of_values = select(check.noise.grown, check.noise.of_values, noise)
    lower_seen = drop > select(state.fall < -noise, 0, tolerances.NOISE_MARGIN * of_values)
    drop = select(drop > tolerances.NOISE_MARGIN * noise, drop, 0)
    # The geometric mean of the last digits of x and of x − x₀.
    digit = base.epsilon * (base.epsilon * jnp.fmax(sizes.xhx, check.noise.xhx))
    digit *= jnp.sqrt(jnp.fmin(sizes.rise / sizes.xhx, 1))

    complete = done & plan.verdict & check.newton.resolved & ~check.refuted
    ascent: Any = False
    if solver.precondition is not None:
        unusable = _no_descent(solver, state)
        ascent, complete = unusable | (state.line.slope > 0), complete & ~unusable
    return Findings(
        complete=complete & jnp.isfinite(noise + sizes.rise),
        cut_short=~done,
        lower_seen=lower_seen,
        flat=check.newton.flat,
        open_ended=check.newton.open_ended,
        decrease=jnp.maximum(newton.final_step(base, sizes, check.newton)[1], drop),
        confirmed=check.confirmed,
        noise=noise,
        noise_of_values=check.noise.of_values,
        slight_noise=level.slight,
        noise_of_slopes=check.noise.of_slopes,
        wrong_gradient=check.noise.unexplained,
        last_digit=select(plan.noise, level.last_digit, 0),
        digit_of_way=digit,
        xhx=jnp.maximum(sizes.xhx, sizes.rise),
        rise=sizes.rise,
        undetermined=undetermined & (drop <= probes.CLEAR * level.resolution),
        kinked=check.noise.kinked,
        evaluations=(state.probing.nfev - now.nfev).astype(dtype),
        next_decrease=_next_decrease(state),
        gx=gx,
        overflowing=overflowing,
        ascent=ascent,
    )


def _of_unknowns(
    solver: Solver, state: State, base: BasePoint, noise: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The findings that take a pass over x: `gx`, `overflowing` and `undetermined`."""
    assert state.probing is not None
    check, dtype = state.probing.check, state.scale.dtype
    assert check.plateau is not None
    assert base.start is not None
    (gradient,), _ = control.after(noise, state.probing.nfev, [_free_gradient(solver, state)])

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        x, x0, g, movable, undetermined = leaves
        way = abs(x - x0)
        ways = way, select(undetermined, way, 0)
        kinds = select(undetermined, 0, movable), select(undetermined, movable, 0)
        return [abs(g) * jnp.maximum(abs(x), way), *ways, *kinds]

    operands = base.x, base.start, gradient, base.scales, check.plateau.undetermined
    gx, way, unseen_way, seen, unseen = vectors.sums(terms, *operands, dtype=dtype, maxima=4)
    finfo, level = jnp.finfo(dtype), state.level(base.value)
    underflows = criteria.underflowing(level, check.scales.effect, float(finfo.tiny))
    constant = (state.progress.nit == 0) & ~check.plateau.varies
    overflowing = criteria.overflowing(way, unseen_way, float(finfo.max))
    return gx, overflowing, ((seen == 0) & (unseen > 0) | underflows) & ~constant


def _plan(solver: Solver, state: State) -> Plan:
    now, value = state.progress, state.line.value
    tolerance, finfo = criteria.negligible(state.level(value)), jnp.finfo(value.dtype)
    stuck, no = progress.is_stuck(solver.limits, now), jnp.bool(False)
    full = stuck | ~criteria.measurement_due(now.nit) | (now.status != Status.RUNNING)
    # Measuring the noise is skipped only in a short run whose steps have met the tolerance.
    within = (_next_decrease(state) <= tolerance) & (now.nit < tolerances.FIRST_MEASUREMENT)
    noise = stuck | (now.checks > 0) | ~(full & within)
    products = (tolerances.CHECK_SHARE * now.nit.astype("float32")).astype("int32")
    # Near underflow, terms of f are flushed to 0.
    rounding = jnp.maximum(state.epsilon * abs(value) / 2, float(finfo.tiny / finfo.eps))
    seed = 1009 * (now.nit + 101 * now.checks)  # Two primes keep the checks' counters apart.
    task, step = Task(products, now.checks == 0, None), full | _newton_pays(solver, state)
    if solver.method.truncated_newton:
        task = task._replace(forcing=_forcing(solver, state, stuck))
        task = task._replace(most=select(task.truncated, _most_products(state), task.most))
        noise, step = noise & ~task.truncated, jnp.bool(True)
        # A truncated step measures no noise, so it takes that which the line search expects.
        known = select(task.truncated, state.trial.search.noise / tolerances.NOISE_MARGIN, 0)
        rounding = jnp.maximum(rounding, known)
    if solver.limits.has_gtol:  # The search that follows a restart keeps its direction.
        noise, step = no, ~_restarting(solver, now) if solver.method.truncated_newton else no
    return Plan(noise, step, task, tolerance, rounding, seed)


def _restarting(solver: Solver, now: progress.Progress) -> Scalar:
    """Whether the run is checked because it is stuck."""
    return now.restarts > 0 if solver.limits.has_gtol else progress.is_stuck(solver.limits, now)


def _forcing(solver: Solver, state: State, stuck: Scalar) -> Scalar:
    """Newton-CG's forcing term while its steps make progress, and 0 once a verdict is due."""
    now, level, decrease = state.progress, state.level(state.line.value), _next_decrease(state)
    going = ~stuck & (now.stalls <= 0) & (now.checks == 0) & (now.status == Status.RUNNING)
    going &= decrease > criteria.tolerance(level)
    return select(going | solver.limits.has_gtol, criteria.forcing(level, decrease), 0)


def _most_products(state: State) -> Scalar:
    """Exact arithmetic would need n."""
    return jnp.minimum(2 * vectors.size(state.x), 2**30).astype("int32")


def _newton_pays(solver: Solver, state: State) -> Any:
    """Whether the run can afford an exact Newton step, in case its own steps converge slowly."""
    size = vectors.size(state.x)
    if not (solver.method.takes_newton_steps and newton.room(state.x) == size):
        return False
    return state.progress.nit >= round(size / tolerances.CHECK_SHARE)


def _next_decrease(state: State) -> Scalar:
    """The predicted decrease of the method's own next step: |α g·d| / 2."""
    return abs(state.line.slope * state.trial.search.step / 2)


def _orthant(solver: Solver, state: State) -> Orthant | None:
    """The region in which the probe points may lie."""
    return solver.box and solver.box.downhill_orthant(state.x, state.gradient)


def _base_point(solver: Solver, state: State, plan: Plan) -> BasePoint:
    method, x, value = solver.method, vectors.widen(state.x), state.line.value
    within = _orthant(solver, state)
    box = within and within.box
    diagonal = method.diagonal(state.memory, x) or state.scaling or scaling.ones(x)
    sizes = [jnp.sqrt(select((d > 0) & (d < jnp.inf), d, 1)) for d in diagonal]
    if solver.frozen is not None:
        sizes = without(solver.frozen(state), sizes)
    if box is not None:
        sizes = without(box.each(lambda low, high: low == high), sizes)
    informed = method.quasi_newton or solver.precondition is not None
    return BasePoint(
        x=x,
        value=value,
        gradient=within.gradient(state.x, state.gradient) if within else state.gradient,
        start=state.start and vectors.widen(state.start),
        scales=sizes,
        scaled_steps=method.quasi_newton,
        room=box and box.room(state.x),
        inverse_hessian=functools.partial(state.estimate.times, solver) if informed else None,
        preconditioner=None if state.scaling is None else solver.precondition,
        fall=state.level(value).fall,
        tolerance=plan.tolerance,
        least_rise=plan.tolerance / tolerances.SHARE_OF_RISE,
        rounding=plan.rounding,
        epsilon=state.coarsest_epsilon,
    )


def _free_gradient(solver: Solver, state: State) -> Vector:
    return state.gradient if solver.box is None else solver.box.free_part(state.x, state.gradient)


def _sent_on(
    solver: Solver, state: State, base: BasePoint, plan: Plan, found: Findings | None
) -> State:
    """The state with the check's measurements, and with a line search along the check's step."""
    assert state.probing is not None
    cg, dtype, noise = state.probing.check.newton, state.scale.dtype, state.trial.search.noise
    step, decrease, changed = state.direction, jnp.zeros_like(noise), jnp.bool(False)
    if cg is not None:
        step, decrease = newton.final_step(base, state.probing.check.scales, cg)
        step = select(plan.newton, step, cg.step)
    if found is not None:
        # If f fell further at a probe point than the model predicts, there is negative curvature
        # or the edge of a plateau, and the step goes to that point.
        to_probe = vectors.subtract(vectors.widen(state.probing.saved), base.x)
        # It also goes back to a lower point that the run has left, as by a wrong interpolation.
        left = state.progress.saved_value < base.value - tolerances.NOISE_MARGIN * found.noise
        jumps = plan.newton & found.lower_seen & (left | (found.decrease > decrease))
        step = select(jumps, to_probe, step)
        decrease = found.decrease
        noise = select(plan.noise, tolerances.NOISE_MARGIN * found.noise, noise)
    if state.scaling is not None:
        state, changed, rescaled = _rescaled(solver, state, base)
        step = select(changed & ~plan.newton, rescaled, step)
    if solver.box is None:
        (slope,) = vectors.dots(state.gradient, [step], dtype, hot=False)
    else:
        none = [jnp.zeros_like(leaf, bool) for leaf in step]
        step, slope = active_set.confined(solver.box, none, state.x, state.gradient, step, dtype)
    # The slope is 0 at a saddle point, but the line search needs a negative one.
    slope = jnp.minimum(slope, select(plan.newton, -(probes.SMALL**2) * decrease, 0))
    line = state.line._replace(slope=slope, from_check=jnp.bool(True), approximate=jnp.bool(True))
    length = jnp.minimum(jnp.ones_like(slope), solver.longest_step(step, state.scale))
    line, length = select(
        plan.newton | changed, (line, length), (state.line, state.trial.search.step)
    )
    search = searches.begin(line, length, noise)
    if found is not None:
        # The slope at x says nothing of a probe point, so the step to one needs no search.
        outcome = select(jumps & (length == 1), Outcome.ACCEPTED, search.outcome)
        search = search._replace(outcome=outcome, returning=outcome != Outcome.SEARCHING)
    pairs = cg and (cg.directions, cg.products)
    return state._replace(
        direction=select(jnp.isfinite(slope), step, [0] * len(step)),
        memory=solver.method.after_check(state.memory, pairs, changed | state.progress.failed),
        line=line,
        trial=state.trial._replace(search=search),
    )


def _rescaled(solver: Solver, state: State, base: BasePoint) -> tuple[State, Scalar, Vector]:
    """The state with a revised diagonal scaling, whether that changed, and a first step in it."""
    assert state.probing is not None
    assert state.scaling is not None
    measured, dtype, now = state.probing.check.scales, state.scale.dtype, state.progress
    # Badly scaled unknowns show from the start. Poor scaling that appears only late, in a run that
    # is making progress, is more likely the local shape of f and will soon be out of date.
    age = jnp.maximum(now.nit.astype(dtype) / tolerances.FIRST_MEASUREMENT, 1)
    doubt = select(_restarting(solver, now), 1, age**2)
    learnt, changed = scaling.revised(state.scaling, scales.learnt(measured), doubt)
    # Random error in the measured diagonal would break any symmetry of the problem. So it gives
    # only the length of the step. The direction comes from the revised diagonal, which omits that
    # error.
    gradient = _free_gradient(solver, state)
    step = scaling.metric(learnt, solver.precondition, gradient)
    effects = probes.scaled(measured.lengths, gradient)
    (wanted,), (have,) = (
        vectors.dots(a, [b], dtype, hot=False) for a, b in ((effects, effects), (gradient, step))
    )
    step = [vectors.times(-wanted / measured.effect / have, leaf) for leaf in step]
    return state._replace(scaling=learnt), changed, step

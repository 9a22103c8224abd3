"""Send a run on from a survey, with a step and with what was learnt."""

from typing import Any

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import select
from jaxcg.curvature.probes import Finding
from jaxcg.linesearch import search as searches
from jaxcg.solver import faces, units
from jaxcg.solver.ledger import stuck
from jaxcg.solver.sites import site_of
from jaxcg.solver.state import Solver, State

_GENTLE = 1e-4  # Of f. With less to gain along a valley, a gtol comes first.


def sent_on(solver: Solver, state: State, found: Finding, few: bool) -> tuple[State, Any]:
    """The state with what was found, and whether the survey's step takes the place of its own."""
    dtype, step, site = state.scale.dtype, found.step, site_of(solver, state)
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

"""The point where a run has paused, as a survey sees it."""

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.curvature.probes import Site
from jaxcg.solver import stop, units
from jaxcg.solver.box import without
from jaxcg.solver.state import Solver, State
from jaxcg.solver.stop import Gauge


def site_of(solver: Solver, state: State) -> Site:
    precondition = None if state.units is None else solver.precondition
    of_x = (float(jnp.finfo(leaf.dtype).eps) for leaf in state.x)
    epsilon = max(state.epsilon, solver.gradient_error, *of_x)
    gradient, free = state.gradient, solver.free
    if solver.box is not None:
        held = solver.box.holds(state.x, gradient)
        gradient, free = without(held, gradient), without(held, free or units.ones(gradient))
    return Site(state.x, state.line.value, gradient, free, precondition, epsilon)


def gauge_of(solver: Solver, state: State) -> Gauge:
    site = site_of(solver, state)
    (leverage,) = vectors.sums(
        lambda x, g: [stop.leverage(x, g)], site.x, site.gradient, dtype=site.value.dtype
    )
    return Gauge(site.value, state.first_value, leverage, site.epsilon, stop.few(site.x))

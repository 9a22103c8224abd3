"""A line search that is followed by probes, which measure each constraint without a Jacobian.

A probe is an evaluation at x + s, for a random s that is about √ε of x in each unknown. Then
|cᵢ(x + s) − cᵢ(x)| / √ε is about the norm of row i of J·diag(x), which does not depend on the units
of x. That is the constraint's size.
"""

import jax
import jax.numpy as jnp

from jaxcg.backend import control, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.linalg.equilibration import random_like
from jaxcg.solver import line, penalty
from jaxcg.solver.box import along, turned_inwards
from jaxcg.solver.lagrangian import Dual
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.solver.termination import tolerances

LUCK = 2  # The terms of a probe can cancel, so an earlier size may stay this much larger.
_TRACE = 1e-15  # An error of this fraction of an unknown's first size is always tolerated.
_NOTHING = 1e-6  # In a narrow dtype, no more than this fraction passes for a rounding error.


def epsilon(state: State) -> float:
    """The relative precision of the constraints or of x, whichever is worse."""
    return max(float(jnp.finfo(array.dtype).eps) for array in (state.parts.constraints, *state.x))


def wants_more(solver: Solver, state: State) -> Scalar:
    assert state.dual is not None
    trial, nfev = state.trial, state.progress.nfev + state.trial.search.trials
    finite = jnp.isfinite(trial.evaluation.value + trial.slope)
    probe = (state.dual.probes > 0) & finite & ~solver.limits.spent(nfev)
    return line.wants_more(solver, state) | probe


def point(solver: Solver, state: State) -> Vector:
    def probe(_: Vector) -> Vector:
        return select(searching, usual, near(solver, state, state.trial.x))

    searching, usual = line.wants_more(solver, state), line.point(solver, state)
    return control.unless_idle(~searching, probe, usual)


def near(solver: Solver, state: State, x: Vector) -> Vector:
    """The next probe around x.

    An unknown that goes to 0 keeps a trace of its first size, or else no residual would ever be
    small enough.
    """
    box, starting, precision = solver.box, state.progress.starting, epsilon(state)

    def offset(x: jax.Array, first: jax.Array, random: jax.Array) -> jax.Array:
        later = jnp.maximum(abs(x), _TRACE / precision**tolerances.FEASIBLE * first)
        return (precision**0.5 * select(starting, first, later)).astype(x.dtype) * random

    wide, seed = (
        vectors.widen(x),
        state.trial.search.trials + select(starting, 0, state.progress.nit),
    )
    step = list(map(offset, wide, _first_sizes(solver, state), random_like(wide, seed)))
    box = box and box._replace(l1=None)
    return along(box, x, jnp.ones_like(state.scale), turned_inwards(box, x, step) if box else step)


def _first_sizes(solver: Solver, state: State) -> Vector:
    """|x₀|. An unknown that is 0 borrows a size from its bounds or from the others.

    So does one like sin π, which is next to nothing both beside them and in its effect on f.
    """
    assert state.dual is not None
    x0, gradient = vectors.widen(state.dual.start), vectors.widen(state.parts.gradient)
    (effect,) = vectors.sums(
        lambda x, g: [abs(x * g)], x0, gradient, dtype=state.scale.dtype, maxima=1
    )
    borrowed, nothing = (
        select(state.start_size > 0, state.start_size, 1),
        min(_NOTHING, epsilon(state) ** 0.6),
    )
    widths = solver.box.each(lambda low, high: high - low) if solver.box else [borrowed] * len(x0)

    def size(x: jax.Array, g: jax.Array, width: jax.Array) -> jax.Array:
        own, share = abs(x).astype(effect.dtype), abs(x * g).astype(effect.dtype)
        seen = (own > nothing * state.start_size) | (share > nothing * effect)
        spare = jnp.where(width < jnp.inf, width.astype(own.dtype), borrowed)
        return jnp.where(seen, own, spare).astype(abs(x).dtype)

    return list(map(size, x0, gradient, widths))


def tell(solver: Solver, state: State, x: Vector, there: Evaluation) -> State:
    assert state.dual is not None
    searching, trial = line.wants_more(solver, state), state.trial

    def probed(dual: Dual) -> Dual:
        return select(searching, dual, _probed(solver, state, dual, x, there))

    counted = trial._replace(search=trial.search._replace(trials=trial.search.trials + 1))
    return state._replace(
        dual=control.unless_idle(~searching, probed, state.dual),
        trial=select(searching, line.tell(solver, state, x, there), counted),
    )


def _probed(solver: Solver, state: State, dual: Dual, x: Vector, there: Evaluation) -> Dual:
    assert there.parts is not None
    share, dtype, here = epsilon(state) ** 0.5, state.scale.dtype, state.parts

    def terms(x: jax.Array, base: jax.Array, y: jax.Array, g: jax.Array) -> list[jax.Array]:
        s = (x - base) / share
        return [abs(s * g), vectors.product(s, y) / share]

    y = vectors.subtract(there.parts.gradient, here.gradient)
    if weights := penalty.weights_of(solver.box):  # The jump of its slope is no curvature.
        jump = (penalty.slopes(weights, each) for each in (x, state.trial.x))
        y = vectors.subtract(y, vectors.subtract(*jump))
    operands = x, state.trial.x, y, here.gradient
    first, second = vectors.sums(terms, *map(vectors.widen, operands), dtype=dtype)
    sizes = abs(there.parts.constraints - here.constraints).astype(dtype) / share
    probed, variation = (
        select(jnp.isfinite(new), jnp.maximum(new, old), old)
        for new, old in ((sizes, dual.probed), (first + abs(second), dual.variation))
    )
    variation = select(state.progress.starting, variation, dual.variation)
    return dual._replace(probes=dual.probes - 1, probed=probed, variation=variation)


def concluded(dual: Dual, probed: Scalar) -> Dual:
    """The sizes, if all the probes have been made."""
    sizes = jnp.clip(dual.sizes, dual.probed, LUCK * dual.probed)
    done = dual._replace(sizes=sizes, probes=jnp.int32(-1), probed=jnp.zeros_like(sizes))
    return select(probed, done, dual)


def later_probes(dual: Dual) -> Scalar:
    """Among more constraints, some will have worse luck."""
    return jnp.int32(1 + len(dual.sizes).bit_length() // 4)

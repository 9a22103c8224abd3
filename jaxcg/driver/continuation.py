"""Go on from the result of an earlier call."""

import jax.numpy as jnp
from jax import lax

from jaxcg.scalars import Scalar, select
from jaxcg.solver import iteration, stored
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import Solver, State

_CUT_SHORT = (
    Status.CONVERGED,  # To a looser gtol.
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.STOPPED,
    Status.INTERRUPTED,
)


def resume(solver: Solver, start: State, earlier: Result) -> State:
    """The state that the earlier run kept if it still holds, or else `start`, counting on."""
    nit, nfev = earlier.nit, earlier.nfev
    if earlier.state is None:
        return _counting_from(start, nit, nfev)
    kept = stored.unpack(earlier.state, start, "To start afresh from there, pass result.x as x0.")

    # The objective may have changed, which one evaluation shows.
    limits, value = solver.limits, earlier.fun.astype(start.scale.dtype)
    worthwhile = jnp.isin(earlier.status, jnp.array(_CUT_SHORT, "int32"))
    worthwhile &= (limits.maxiter > nit) & (limits.maxfev - nfev >= 3)
    now = lax.cond(
        worthwhile, lambda: solver.evaluate(start.x).value.astype(value.dtype), lambda: value
    )
    same = worthwhile & (abs(now - value) <= 16 * start.epsilon * abs(value))
    nfev += worthwhile.astype(nfev.dtype)

    # Success is never taken on trust from the kept gradient.
    end = iteration.review(solver, kept).end
    return select(
        same & ~limits.met(end.value, end.norm),
        _counting_from(kept, kept.progress.nit, nfev - kept.trial.search.trials),
        _counting_from(start, nit, nfev),
    )


def _counting_from(state: State, nit: Scalar, nfev: Scalar) -> State:
    return state._replace(progress=state.progress._replace(nit=nit, nfev=nfev))

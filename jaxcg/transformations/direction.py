"""`scale_by_cg`: a method's direction alone."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from jaxcg.backend import modes, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Method
from jaxcg.problem.caching import call_tailored
from jaxcg.problem.call import MethodOption, check_preconditioner, named_rules
from jaxcg.solver import arrival, stored
from jaxcg.solver.state import Evaluation, Solver, State, start
from jaxcg.transformations import request, trees
from jaxcg.transformations.states import ScaleByCGState

if TYPE_CHECKING:
    import optax

_LEAST_COSINE = 0.95  # Between the last direction and the step that was then taken.
_NO_OBJECTIVE = (
    "scale_by_cg never sees the objective, so it cannot take Newton steps, and follows the "
    "negative gradient. Use jaxcg.cg('Newton-CG')."
)


def scale_by_cg(
    method: MethodOption = "auto", *, preconditioner: Callable[[Any], Any] | None = None
) -> "optax.GradientTransformation":
    """Replace the gradient by −d, for the direction d of a method.

    Like `optax.scale_by_lbfgs`, it is meant to be followed by `optax.scale(-1)` and a line
    search. The step length is read from the parameters. If they did not move along d, the
    method restarts. d always points downhill for the gradient that was passed.

    Args:
        method: As for `minimize`.
        preconditioner: As for `minimize`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> opt, x, grad = jaxcg.scale_by_cg("GHZ1"), jnp.zeros(2), jnp.array([1.0, -2.0])
        >>> print(opt.update(grad, opt.init(x), x)[0])  # The first direction is −g.
        [ 1. -2.]
    """
    import optax

    rules = named_rules(method, None)
    check_preconditioner(preconditioner)
    if isinstance(rules.method, Method) and rules.method.truncated_newton:
        warnings.warn(_NO_OBJECTIVE, stacklevel=2)

    @modes.for_solver()
    def init(params: Any) -> ScaleByCGState:
        params = trees.with_arrays(params)
        x = trees.unknowns(params)
        zero = jnp.zeros((), trees.scalar_dtype(x))
        solver = x and request.solver_for(params, rules, None, preconditioner)
        kept = _kept(start(solver, x, Evaluation(zero, x, None))) if solver else {}
        return stored.apart(ScaleByCGState(jnp.int32(0), stored.pack(kept)))

    @modes.for_solver()
    def update(updates: Any, last: ScaleByCGState, params: Any = None) -> Any:
        if params is None:
            raise TypeError("jaxcg.scale_by_cg needs the parameters: update(grad, state, params).")
        if not trees.unknowns(params):
            return updates, last  # Everything is masked.
        stored.require_readable(last.solver)
        solver, x = request.solver_for(params, rules, None, preconditioner), trees.unknowns(params)
        gradient = trees.vector(updates, params)
        direction, kept = call_tailored(_next_direction, solver, x, gradient, last.solver)
        ascent = trees.updates([-leaf for leaf in direction], params)
        return ascent, ScaleByCGState(optax.safe_increment(last.count), kept)

    return optax.GradientTransformation(init, update)


def _kept(state: State) -> dict[str, Any]:
    names = "x", "gradient", "preconditioned", "direction", "memory", "scale"
    return {name: getattr(state, name) for name in names} | {"slope": state.line.slope}


def _next_direction(
    solver: Solver, x: Vector, gradient: Vector, last: dict[str, Any]
) -> tuple[Vector, dict[str, Any]]:
    zero = jnp.zeros((), trees.scalar_dtype(x))
    blank = start(solver, x, Evaluation(zero, x, None))
    kept = stored.unpack(last, _kept(blank), request.NEW_STATE)
    state = blank._replace(line=blank.line._replace(slope=kept.pop("slope")), **kept)

    s, d = vectors.subtract(vectors.widen(x), vectors.widen(state.x)), state.direction
    (sd, ss), (dd,) = vectors.dots(s, [d, s], zero.dtype), vectors.dots(d, [d], zero.dtype)
    along = sd > _LEAST_COSINE * jnp.sqrt(ss) * jnp.sqrt(dd)
    trial = state.trial._replace(x=x, search=state.trial.search._replace(step=sd / dd))
    state = arrival.at_trial(solver, state._replace(trial=trial), Evaluation(zero, gradient, None))
    end = arrival.end_of_search(solver, state)
    heading, memory = solver.method.next_direction(
        state.memory, arrival.move(solver, state, end, d, ~along, ~along)
    )
    state = state._replace(
        x=x,
        gradient=end.gradient,
        preconditioned=end.preconditioned,
        direction=heading.direction,
        memory=memory,
        scale=end.scale,
        line=state.line._replace(slope=heading.slope),
    )
    return heading.direction, stored.pack(_kept(state))

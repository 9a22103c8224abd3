"""`scale_by_hager_zhang_linesearch`: the line search alone, along any direction."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp

from jaxcg import checks
from jaxcg.backend import modes, vectors
from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch import search as searches
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.linesearch.search import Line, Outcome
from jaxcg.problem.caching import call_tailored
from jaxcg.problem.call import named_rules
from jaxcg.solver import changes, iteration, stored
from jaxcg.solver.state import Solver, start
from jaxcg.solver.termination.progress import Phase
from jaxcg.transformations import request, trees
from jaxcg.transformations.request import Request
from jaxcg.transformations.states import ScaleByHagerZhangState, SearchInfo

if TYPE_CHECKING:
    import optax

# How far from 1, as a logarithm, the recent best steps may be for the next search to try 1.
_TRUST_IN_ONE = {"auto": math.log(4), "one": math.inf, "keep": -math.inf}
_MEMORY_OF_LENGTHS = 0.8
_FARTHEST = math.log(100)


class _Memory(NamedTuple):
    """The names of these fields are stored."""

    line: Line
    length: Scalar  # A running mean of the logarithm of the best step along each line.


def scale_by_hager_zhang_linesearch(
    linesearch: str | LineSearch = "wolfe",
    *,
    initial_guess_strategy: str = "auto",
    has_aux: bool = False,
) -> "optax.GradientTransformationExtraArgs":
    """Scale a descent direction by the step that Hager and Zhang's line search finds.

    It stands wherever `optax.scale_by_zoom_linesearch` does, as in
    `optax.lbfgs(linesearch=...)`. Along a direction that does not descend, the update is 0.

    Args:
        linesearch: The conditions to meet: a name, or the result of `line_search(...)`.
        initial_guess_strategy: `"one"` tries the step 1 and accepts it if it can, which suits
            quasi-Newton directions. `"keep"` goes by the last step and searches accurately,
            which suits conjugate gradients. `"auto"` is `"one"` while the best steps are near 1.
        has_aux: Whether `value_fn` returns `(value, aux)`. The aux is dropped.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum((x - 3) ** 2)
        >>> opt, x = jaxcg.scale_by_hager_zhang_linesearch(), jnp.zeros(2)
        >>> f, g = jax.value_and_grad(loss)(x)
        >>> step, state = opt.update(-g, opt.init(x), x, value=f, grad=g, value_fn=loss)
        >>> print(step.round(2))
        [3. 3.]
    """
    import optax

    rules = named_rules("FR", linesearch or "wolfe")  # A state needs a method, though unused.
    trust = checks.look_up("initial_guess_strategy", initial_guess_strategy, _TRUST_IN_ONE)

    @modes.for_solver()
    def init(params: Any) -> ScaleByHagerZhangState:
        params = trees.with_arrays(params)
        x = trees.unknowns(params)
        zero = jnp.zeros((), trees.scalar_dtype(x))
        state = ScaleByHagerZhangState(
            learning_rate=zero + 1,
            value=zero + jnp.inf,
            grad=trees.as_grad(vectors.zeros_like(x), params),
            info=SearchInfo(jnp.int32(0), jnp.bool(False)),
            solver=stored.pack(_blank(zero)) | {"checksum": jnp.uint32(0)},
        )
        return stored.apart(state)

    @modes.for_solver()
    def update(
        updates: Any, last: ScaleByHagerZhangState, params: Any = None, **keywords: Any
    ) -> Any:
        if params is not None and not trees.unknowns(params):
            return updates, last  # Everything is masked.
        name = "jaxcg.scale_by_hager_zhang_linesearch"
        given = request.checked(name, has_aux, updates, last, params, keywords)
        solver, last = request.solver_for(params, rules), last._replace(grad=None)
        change, now = call_tailored(_search, trust, solver, given, last)
        return trees.updates(change, params), now._replace(grad=trees.as_grad(now.grad, params))

    return optax.GradientTransformationExtraArgs(init, update)


def _blank(zero: Scalar) -> _Memory:
    return _Memory(searches.no_line(zero), zero)


def _search(
    trust: float, solver: Solver, given: Request, last: ScaleByHagerZhangState
) -> tuple[Vector, ScaleByHagerZhangState]:
    """The update and the new state, whose `grad` is a vector."""
    solver, state = solver._replace(evaluate=given.evaluate), start(solver, given.x, given.given)
    zero, conditions = jnp.zeros_like(state.scale), solver.linesearch
    memory = stored.unpack(last.solver, _blank(zero), request.NEW_STATE)
    trial = state.trial._replace(x=given.x, evaluation=given.known)
    searching = state.progress._replace(phase=jnp.int32(Phase.SEARCH))
    state = state._replace(direction=given.updates, progress=searching, trial=trial)

    def slope_of(gradient: Vector) -> Scalar:
        return vectors.dots(vectors.widen(gradient), [given.updates], zero.dtype)[0]

    # With no way down, no trial would show that the objective has changed.
    suspect = given.suspect | (slope_of(given.given.gradient) >= 0)
    here, changed = changes.refreshed(solver, state, given.given, suspect)
    value, slope = here.value.astype(zero.dtype), slope_of(here.gradient)
    # What was learnt of the values holds only for the same objective.
    before = select(
        changed | ~jnp.isfinite(memory.line.average), searches.no_line(zero), memory.line
    )
    line, _ = searches.next_line(before, zero, value, slope)

    unit = abs(memory.length) < trust
    first = searches.next_step(last.learning_rate, memory.line.slope, slope)
    first = first / (1 if conditions.shrink is None else conditions.shrink)
    first = select(unit | ~((first > 0) & (memory.line.slope < 0)), 1, first)
    first = first if conditions.initial_step is None else jnp.asarray(conditions.initial_step)
    first = jnp.minimum(first, solver.longest_step(given.updates, state.scale))
    strictness = jnp.asarray(conditions.first), jnp.asarray(conditions.second)
    strictness = select(unit, (jnp.inf, jnp.inf), strictness)
    conditions = dataclasses.replace(conditions, first=strictness[0], second=strictness[1])

    downhill = (slope < 0) & jnp.isfinite(slope + value)
    search = searches.begin(line, first, zero)
    over = search._replace(outcome=jnp.int32(Outcome.FAILED), step=zero, trials=jnp.int32(1))
    trial = trial._replace(evaluation=here, slope=slope, search=select(downhill, search, over))
    state = state._replace(line=line, trial=trial)
    end = iteration.search(solver._replace(linesearch=conditions), state).trial

    step, accepted, change = end.search.step, end.search.accepted, given.change(end.x)
    best = step * slope / (slope - end.slope)
    length = clip(jnp.log(select(best > 0, best, step)), -_FARTHEST, _FARTHEST)
    length = memory.length + (1 - _MEMORY_OF_LENGTHS) * (length - memory.length)
    memory = _Memory(line, select(accepted, length, memory.length))
    change = select(downhill, change, [0] * len(change))
    return change, ScaleByHagerZhangState(
        learning_rate=step,
        value=end.evaluation.value.astype(zero.dtype),
        grad=end.evaluation.gradient,
        info=SearchInfo(select(downhill, end.search.trials, 0), ~accepted & (slope != 0)),
        solver=stored.pack(memory) | {"checksum": given.checksum(change)},
    )

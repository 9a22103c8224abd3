"""The objective as a program of its own, to be called from Python at each evaluation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import pytrees
from jaxcg.backend import joining, target
from jaxcg.backend.joining import Join
from jaxcg.backend.vectors import Vector
from jaxcg.problem import augmented, caching, work
from jaxcg.problem.call import Call
from jaxcg.problem.objective import traced_objective
from jaxcg.programs.program import Types
from jaxcg.pytrees import Layout
from jaxcg.solver import penalty
from jaxcg.solver.state import Evaluation


class Apart(NamedTuple):
    """The objective as a separate program, which compiles when it is first evaluated.

    Its unknowns and its gradient have their small leaves concatenated.
    """

    evaluate: Callable[..., Evaluation]  # As in `Solver`.
    shapes: Evaluation
    work: float


def objective(call: Call, join: Join) -> Apart | None:
    """The separately compiled objective, or `None` if its results lie on other devices."""
    parts = call.objective._replace(args=()), penalty.weights_of(call.box), call.sides
    arrays, layout = pytrees.split(parts, pytrees.is_array)
    leaves = Types.of(call.start).shapes()
    inner = joining.of_none(leaves) if join.is_cut_on_host else join
    x, blank = inner.joined_shapes(leaves), augmented.blank(call.sides)

    def bind(jitted: Any, arrays: list[Any], args: list[Any]) -> Apart | None:
        shapes, cost = jitted.eval_shape(arrays, args, x, *blank)
        if jax.device_count() > 1:
            places = jitted.lower(arrays, args, x, *blank).compile().output_shardings
            if not all(map(target.is_on_device, jax.tree.leaves(places))):
                return None
        arrays, args = jax.tree.map(_on_device, (arrays, args))

        def evaluate(x: Vector, *subproblem: jax.Array) -> Evaluation:
            if inner is join:
                return jitted(arrays, args, x, *(subproblem or blank))[0]
            found = jitted(arrays, args, join.apart_on_host(x), *(subproblem or blank))[0]
            return found.with_gradients(join.together_on_host)

        return Apart(evaluate, shapes, cost.operations)

    return caching.call_compiled(_Evaluate(layout, inner), arrays, call.objective.args, bind)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Cost:
    operations: float


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    layout: Layout
    join: Join

    def __call__(self, arrays: Any, args: Any, x: Vector, *more: Any) -> tuple[Evaluation, _Cost]:
        given, *terms = self.layout.fill(arrays)
        evaluate = functools.partial(augmented.evaluate, given._replace(args=args), *terms)
        z = [*self.join.for_caller(x), *more]
        replay, data = traced_objective(evaluate, z, autodiff=not given.jac)
        cost = _Cost(work.operations(replay.jaxpr))
        return replay(z, data).with_gradients(self.join.together), cost


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

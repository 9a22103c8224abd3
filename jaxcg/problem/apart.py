"""The objective as a program of its own, to be called from Python at each evaluation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import pytrees
from jaxcg.backend import joining, target
from jaxcg.backend.joining import Join
from jaxcg.backend.vectors import Vector
from jaxcg.problem import caching, work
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

    evaluate: Callable[[Vector], Evaluation]
    shapes: Evaluation
    work: float


def objective(call: Call, join: Join) -> Apart | None:
    """The separately compiled objective, or `None` if its results lie on other devices."""
    parts = call.objective._replace(args=()), penalty.weights_of(call.box)
    arrays, layout = pytrees.split(parts, pytrees.is_array)
    leaves = Types.of(call.start).shapes()
    inner = joining.of_none(leaves) if join.is_cut_on_host else join
    x = inner.joined_shapes(leaves)

    def bind(jitted: Any, arrays: list[Any], args: list[Any]) -> Apart | None:
        shapes, cost = jitted.eval_shape(arrays, args, x)
        if jax.device_count() > 1:
            places = jitted.lower(arrays, args, x).compile().output_shardings
            if not all(map(target.is_on_device, jax.tree.leaves(places))):
                return None
        arrays, args = jax.tree.map(_on_device, (arrays, args))

        def evaluate(x: Vector) -> Evaluation:
            if inner is join:
                return jitted(arrays, args, x)[0]
            found = jitted(arrays, args, join.apart_on_host(x))[0]
            return found._replace(gradient=join.together_on_host(found.gradient))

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

    def __call__(self, arrays: Any, args: Any, x: Vector) -> tuple[Evaluation, _Cost]:
        given, weights = self.layout.fill(arrays)
        evaluate = penalty.on_evaluation(weights, given._replace(args=args).evaluate)
        x = self.join.for_caller(x)
        replay, data = traced_objective(evaluate, x, autodiff=not given.jac)
        value, gradient, aux = replay(x, data)
        cost = _Cost(work.operations(replay.jaxpr))
        return Evaluation(value, self.join.together(gradient), aux), cost


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

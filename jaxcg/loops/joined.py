"""A solver and a run whose vectors have their small leaves joined."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcg.backend.joining import Join
from jaxcg.backend.vectors import Vector
from jaxcg.solver.box import Box
from jaxcg.solver.runs import Run
from jaxcg.solver.state import Evaluation, Solver


def solver(join: Join, given: Solver, x: Vector) -> Solver:
    def evaluate(x: Vector) -> Evaluation:
        evaluation = given.evaluate(join.apart(x))
        return evaluation._replace(gradient=join.together(evaluation.gradient))

    def precondition(gradient: Vector) -> Vector:
        assert given.precondition is not None
        return join.together(given.precondition(join.apart(gradient)))

    if join.idle:
        return given
    box = given.box and Box(*map(join.together, given.box.spread(x)))
    return given._replace(
        evaluate=evaluate, precondition=given.precondition and precondition, box=box
    )


def run(change: Callable[[Vector], Vector], given: Run) -> Run:
    """With each vector and each stack changed. Outside the aux, those are the only lists."""

    def node(part: Any) -> Any:
        if isinstance(part, Evaluation):
            return part._replace(gradient=change(part.gradient))
        return change(part) if isinstance(part, list) else part

    return jax.tree.map(node, given, is_leaf=lambda part: isinstance(part, list | Evaluation))

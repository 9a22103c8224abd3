"""A solver and a state whose vectors have their small leaves concatenated ("joined")."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg.backend.joining import Join
from jaxcg.backend.vectors import Vector
from jaxcg.solver import iteration, stored
from jaxcg.solver.records import Wanted
from jaxcg.solver.result import Result, with_gradient_like
from jaxcg.solver.state import Evaluation, Solver, State

T = TypeVar("T")


def init(
    join: Join, given: Solver, x0: Vector, like: Evaluation, wanted: Wanted, earlier: Result | None
) -> tuple[Solver, State]:
    """`iteration.init`. Its leaves are separate only while a state is restored."""
    joined = solver(join, given, x0)
    if join.idle or stored.resumes(earlier, given.box):
        return joined, state(join.together, iteration.init(given, x0, like, wanted, earlier))
    x0 = join.together(x0)
    new = iteration.init(joined, x0, like.with_gradients(lambda _: x0), wanted, earlier)
    # The checksum is stored, so it must not depend on what is joined.
    return joined, new._replace(box_checksum=given.box and given.box.checksum())


def step(join: Join, given: Solver, last: State, *more: Any) -> iteration.Step:
    """`iteration.step`, for a caller whose vectors have an array for each leaf."""
    joined = solver(join, given, last.x)
    inputs: Any = state(join.together, (last, *more))
    return state(join.apart, iteration.step(joined, *inputs))


def result(join: Join, joined: Solver, end: State) -> Result:
    """`iteration.result`, with an array for each leaf."""
    end = end._replace(records=state(join.apart, end.records))
    return state(join.apart, iteration.result(joined, end))


def solver(join: Join, given: Solver, x: Vector) -> Solver:
    def evaluate(x: Vector, *subproblem: jax.Array) -> Evaluation:
        return given.evaluate(join.for_caller(x), *subproblem).with_gradients(join.together)

    if join.idle:
        return given
    box = given.box and given.box.spread(x).map(join.together)
    precondition = given.precondition and _Joined(given.precondition, join)
    mask: Any = given.frozen
    frozen = mask and (lambda now: join.together(mask(now)))
    return given._replace(evaluate=evaluate, precondition=precondition, box=box, frozen=frozen)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Joined:
    function: Callable[[Vector], Vector]
    join: Join = dataclasses.field(metadata={"static": True})

    def __call__(self, vector: Vector) -> Vector:
        return self.join.together(self.function(self.join.for_caller(vector)))


def state(change: Callable[[Vector], Vector], given: T) -> T:
    """Apply `change` to each vector and stack. Outside the aux, those are the only lists."""

    def node(part: Any) -> Any:
        if isinstance(part, Evaluation):
            return part.with_gradients(change)
        if isinstance(part, Result):
            return dataclasses.replace(with_gradient_like(part, change), x=change(part.x))
        return change(part) if isinstance(part, list) else part

    whole = list | Evaluation | Result
    return jax.tree.map(node, given, is_leaf=lambda part: isinstance(part, whole))

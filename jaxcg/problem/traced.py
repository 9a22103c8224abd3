"""A call after tracing: its functions in `Problem`, and all of its numbers in `Inputs`."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import sharding, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Method
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.problem import augmented, work
from jaxcg.problem.call import Call
from jaxcg.problem.objective import Replay, traced_objective, traced_once
from jaxcg.pytrees import Layout
from jaxcg.solver import iteration, penalty, stored
from jaxcg.solver.box import Box
from jaxcg.solver.limits import Limits
from jaxcg.solver.records import Wanted
from jaxcg.solver.result import Result
from jaxcg.solver.state import Estimate, Evaluation, Solver, State
from jaxcg.watching.watcher import Watcher


class Inputs(NamedTuple):
    data: list[Any]  # The arrays that the objective closed over.
    metric: list[Any]  # Those of the preconditioner.
    forward: list[Any]  # Those of `Problem.forward`.
    start: Vector
    method: Method
    linesearch: LineSearch
    limits: Limits
    earlier: Result | None
    constants: list[Any]  # The arrays in x0 that are not unknowns, for a callback to see.
    box: Box | None


class Problem(NamedTuple):
    evaluate: Replay
    precondition: Replay | None
    forward: Replay | None  # The value and the aux alone, if `evaluate` has no reverse mode.
    history: int
    keep_state: bool
    watcher: Watcher | None
    layout: Layout  # Of x0 without its constants.
    approximate: bool  # Whether the derivative is, and so needs the run's `Estimate`.

    def solver(self, inputs: Inputs) -> Solver:
        precondition = self.precondition
        return Solver(
            lambda x, *subproblem: self.evaluate([*x, *subproblem], inputs.data),
            None if precondition is None else lambda v: precondition(v, inputs.metric),
            inputs.method,
            inputs.linesearch,
            inputs.limits,
            inputs.box,
        )

    @property
    def constrained(self) -> bool:
        return self.evaluate.shapes.parts is not None

    def plain(self, inputs: Inputs, x: Vector) -> Evaluation:
        """The evaluation of the objective alone."""
        parts = self.evaluate.shapes.parts
        zeros = [jnp.zeros(parts.residual.shape, parts.residual.dtype)] * 2 if parts else []
        return self.evaluate([*x, *zeros], inputs.data)

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.history, self.keep_state, self.watcher is not None)

    def init(self, inputs: Inputs) -> State:
        solver, like = self.solver(inputs), self.evaluate.shapes
        return iteration.init(solver, inputs.start, like, self.wanted, inputs.earlier)

    def result(self, inputs: Inputs, end: State) -> Result:
        return self.completed(inputs, iteration.result(self.solver(inputs), end), end.estimate)

    def completed(self, inputs: Inputs, result: Result, estimate: Estimate) -> Result:
        # No aux is stored, and a continued run may end on its stored point.
        if result.aux is not None and stored.resumes(inputs.earlier, inputs.box):
            result = dataclasses.replace(result, aux=self.plain(inputs, result.x).aux)
        return self.with_estimate(result, estimate)

    def with_estimate(self, result: Result, estimate: Estimate) -> Result:
        """It travels beside the state, as far as `implicit.differentiable`."""
        both: Any = result.state, estimate
        return dataclasses.replace(result, state=both) if self.approximate else result

    def watch(self, inputs: Inputs, before: State, after: State) -> State:
        """The state `after`, halted if the callback asks for that."""
        if self.watcher is None:
            return after
        return self.watcher.in_loop(self.layout.fill(inputs.constants), before, after)


def trace(call: Call, watcher: Watcher | None) -> tuple[Problem, Inputs]:
    objective, earlier = call.objective, call.earlier
    start = [lax.convert_element_type(leaf, leaf.dtype) for leaf in call.start]  # No weak types.
    start = [sharding.on_mesh(leaf) for leaf in start]
    terms, z = (
        (objective, penalty.weights_of(call.box), call.sides),
        start + augmented.blank(call.sides),
    )
    evaluate, data = traced_objective(partial(augmented.evaluate, *terms), z, not objective.jac)
    precondition = None
    metric: list[Any] = []
    if objective.preconditioner is not None:
        precondition, metric = traced_once(objective.precondition, vectors.widen(start))

    dtype = vectors.real_dtype(evaluate.shapes.value.dtype, *(leaf.dtype for leaf in start))
    cost = work.operations(evaluate.jaxpr)
    rules = call.rules.fit(
        start, precondition is not None, dtype, cost, earlier, call.sides is not None
    )
    limits = call.limits if earlier is None else call.limits.after(earlier.nit, earlier.nfev)
    constants, layout = pytrees.split(objective.x0, pytrees.is_array)
    forward = None
    read: list[Any] = []
    if not objective.jac and not work.has_reverse_mode(evaluate.jaxpr):
        forward, read = traced_once(partial(augmented.value, *terms), z)
        if not work.has_rules(forward.jaxpr):
            forward, read = None, []
    options = call.history, call.keep_state, watcher, layout, call.derivative is not None
    problem = Problem(evaluate, precondition, forward, *options)
    return problem, Inputs(data, metric, read, start, *rules, limits, earlier, constants, call.box)

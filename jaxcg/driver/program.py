"""What is compiled for a call: a loop for one problem, another for a batch, and derivatives."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxcg import collectives, sharding
from jaxcg.batching import lanes
from jaxcg.batching.lanes import Plan
from jaxcg.driver import implicit, lifting, modes
from jaxcg.driver.bars import BatchBar
from jaxcg.driver.call import Call
from jaxcg.driver.problem import Inputs, trace
from jaxcg.driver.watcher import Watcher
from jaxcg.solver.result import Result


def solve(call: Call, watcher: Watcher | None, plan: Plan | None = None) -> Result:
    """The result, whose `x` and `jac` are lists of leaves. The plan is for use under `vmap`."""
    problem, inputs = trace(call, watcher)

    def together(size: int, mapped: Sequence[Any], inputs: Inputs) -> tuple[Result, Any]:
        quiet = watcher and watcher.callback and dataclasses.replace(watcher, progress=False)
        # With several devices the batch may be sharded unseen, and a refill would gather it.
        bar = BatchBar(size) if watcher and watcher.progress else None
        default = Plan(None if sharding.one_device() else size, bar)
        with sharding.mesh_of(inputs), modes.broadcasting():
            result = lanes.solve(
                problem._replace(watcher=quiet), inputs, mapped[0], plan or default
            )
        return result, jax.tree.map(lambda _: True, result)

    # A function that names a mapped axis needs JAX's own batching, which alone keeps the name.
    functions = [each.jaxpr for each in (problem.evaluate, problem.precondition) if each]
    functions += lifting.jaxprs_in(call.rules)
    if any(map(collectives.names_mapped_axis, functions)):
        in_step = functools.partial(lanes.in_step, problem, bar=plan.bar if plan else None)
        alone = watcher is None and (plan is None or plan.bar is None)
        return implicit.differentiable(problem.solve if alone else in_step, problem, inputs)
    either: Any = custom_vmap(problem.solve)
    either.def_vmap(together)
    native = bool(problem.evaluate.jaxpr.effects) and plan is None and watcher is None
    return implicit.differentiable(problem.solve if native else either, problem, inputs)

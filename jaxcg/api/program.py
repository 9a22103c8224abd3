"""What is compiled for a call: a loop for one problem, another for a batch, and derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxcg.backend import collectives, modes, sharding
from jaxcg.derivatives import implicit
from jaxcg.loops import device, lanes
from jaxcg.loops.lanes import Plan
from jaxcg.problem import lifting
from jaxcg.problem.call import Call, require_room_for_history
from jaxcg.problem.traced import Inputs, trace
from jaxcg.solver.result import Result
from jaxcg.watching.bars import BatchBar
from jaxcg.watching.watcher import Watcher


def solve(call: Call, watcher: Watcher | None, plan: Plan | None = None) -> Result:
    """The result, whose `x` and `jac` are lists of leaves. The plan is for use under `vmap`."""
    result = _solve(call, watcher, plan)
    if not call.history:
        return result
    return dataclasses.replace(
        result, nit=_with_room(call.history, call.limits.gtol.dtype, 1)(result.nit)
    )


def _with_room(length: int, dtype: Any, members: int) -> Callable[[jax.Array], jax.Array]:
    """An identity that refuses the histories of too many members, however `vmap` is nested."""
    require_room_for_history(length, dtype, members)
    same: Any = custom_vmap(lambda count: count)
    same.def_vmap(
        lambda size, mapped, count: (_with_room(length, dtype, members * size)(count), mapped[0])
    )
    return same


def _solve(call: Call, watcher: Watcher | None, plan: Plan | None) -> Result:
    problem, inputs = trace(call, watcher)
    differentiable = functools.partial(implicit.differentiable, problem, inputs, call.derivative)

    def together(size: int, mapped: Sequence[Any], inputs: Inputs) -> tuple[Result, Any]:
        quiet = watcher and watcher.callback and dataclasses.replace(watcher, progress=False)
        bar = BatchBar(size) if watcher and watcher.progress else None
        default = Plan(None, bar, whole=False)
        with sharding.mesh_of(inputs), modes.broadcasting():
            result = lanes.solve(
                problem._replace(watcher=quiet), inputs, mapped[0], plan or default
            )
        return result, jax.tree.map(lambda _: True, result)

    alone = functools.partial(device.solve, problem)
    # A function that names a mapped axis needs JAX's own batching, which alone keeps the name.
    functions = [each.jaxpr for each in (problem.evaluate, problem.precondition) if each]
    functions += lifting.jaxprs_in(call.rules)
    if any(map(collectives.names_mapped_axis, functions)):
        in_step = functools.partial(lanes.in_step, problem, bar=plan.bar if plan else None)
        unwatched = watcher is None and (plan is None or plan.bar is None)
        return differentiable(alone if unwatched else in_step)
    either: Any = custom_vmap(alone)
    either.def_vmap(together)

    def visibly(inputs: Inputs) -> Result:
        # checkify cannot see into `either`. Without it, this evaluation is dead code.
        result = either(inputs)
        problem.plain(inputs, result.x)
        return result

    if not problem.evaluate.jaxpr.effects:
        return differentiable(visibly)
    native = plan is None and watcher is None
    return differentiable(alone if native else either)

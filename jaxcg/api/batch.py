"""`minimize_batch`, for many problems at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxcg import checks, pytrees
from jaxcg.api import program
from jaxcg.api.minimize import IN_SCIPY, minimize
from jaxcg.backend import meshes, modes
from jaxcg.derivatives.options import checked_derivative
from jaxcg.loops import cores, host
from jaxcg.loops.lanes import Plan
from jaxcg.problem import axes, members
from jaxcg.problem.call import Call, checked, require_room_for_history
from jaxcg.solver.result import Result, restored
from jaxcg.watching.bars import BatchBar
from jaxcg.watching.watcher import Watcher, checked_watcher

_DEFAULTS = checks.defaults(minimize)


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """Minimize `fun(x, *args)` for each member of a batch, and return the results in order.

    A fixed number of lanes work on the batch, and each takes the next problem when it has
    finished one. Every member ends as it would alone, up to rounding. Outside `jit`, a large
    batch on a CPU is shared between its cores.

    Args:
        fun: The objective of one member.
        x0: The starts, or the result of an earlier batch to continue.
        args: Further arguments of `fun`.
        in_axes: As for `jax.vmap`, on `(x0, *args)`: the axis that runs over the members, or
            `None` for what they share. Leaves that are not arrays are always shared.
        lanes: How many problems each device or core works on at a time. The default suits the
            device and the size of a problem.
        mesh: Split the batch over these devices. A batch that is already sharded stays so.
        **options: Those of `minimize`. A tolerance, a cap or a parameter of a method or of a
            derivative may be an array with an entry for each member. A bound or an `l1` with one
            more axis than a member's unknowns has a row for each. `progress` counts finished
            members.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def distance(x, points):
        ...     return jnp.sum((x - points) ** 2)
        >>> points = jnp.arange(6.0).reshape(3, 2)
        >>> print(jaxcg.minimize_batch(distance, 0.0, (points,), in_axes=(None, 0)).x.round(2))
        [0.5 2.5 4.5]
    """
    checks.require_known(
        minimize_batch, options, [*_DEFAULTS, "in_axes", "lanes", "mesh"], IN_SCIPY
    )
    options = _DEFAULTS | options | {"args": args}
    progress, watcher = options.pop("progress"), checked_watcher(options.pop("callback"), False)
    given = options.pop("bounds"), options.pop("l1")
    derivative = checked_derivative(options.pop("derivative"))
    host.require_driver(options.pop("driver"), traced=True)
    with modes.for_solver():
        call, x0 = checked(fun, x0, **options)
        call = call._replace(derivative=derivative)
        split_of = functools.partial(members.split_of, mesh=mesh)
        call, leaf_axes, size = members.read(call, x0, in_axes, *given, splits=split_of)
        require_room_for_history(call.history, call.limits.gtol.dtype, size)
        if lanes is not None:
            lanes = checks.count("lanes", lanes, 1, "problems to solve at a time")
        split = split_of(call, leaf_axes) if size else None
        batched = _Batched(leaf_axes, lanes, split, watcher, bool(progress))
        threads = 1 if split or watcher or progress else cores.threads_for(size)
        together = functools.partial(cores.side_by_side, threads, size)
        shared = threads > 1 and call.compiled(_Share(batched, threads), use=together)
        result, constants = shared or call.compiled(batched)
        rows = pytrees.split(x0, _is_constant)[1].fill(constants)
        return restored(result, pytrees.in_order_of(x0, rows), call.objective.jac)


def _is_constant(leaf: Any) -> bool:
    return pytrees.is_array(leaf) and not pytrees.is_unknown(leaf)


@dataclasses.dataclass(frozen=True)
class _Batched:
    """The part that is compiled. It also returns the other arrays in x0, with a row for each."""

    axes: tuple[int, ...]
    lanes: int | None
    split: meshes.Split | None
    watcher: Watcher | None
    progress: bool

    def __call__(self, call: Call) -> tuple[Result, list[jax.Array]]:
        pairs = zip(jax.tree.leaves(call), self.axes, strict=True)
        size = next(leaf.shape[axis] for leaf, axis in pairs if axis != axes.SHARED)
        size = size if self.split is None else self.split.local(size)
        plan = Plan(self.lanes, BatchBar(size) if self.progress else None)

        def solve(member: Call) -> Any:
            constants, _ = pytrees.split(member.objective.x0, pytrees.is_array)
            return program.solve(member, self.watcher, plan), constants

        return members.mapped(solve, call, self.axes, self.split)


@dataclasses.dataclass(frozen=True)
class _Share:
    """The same, for one thread's share of the members."""

    batched: _Batched
    threads: int

    def __call__(self, call: Call, thread: jax.Array) -> tuple[Result, list[jax.Array]]:
        leaves, structure = jax.tree.flatten(call)
        own = [
            leaf if axis == axes.SHARED else cores.share(leaf, axis, self.threads, thread)
            for leaf, axis in zip(leaves, self.batched.axes, strict=True)
        ]
        return self.batched(jax.tree.unflatten(structure, own))

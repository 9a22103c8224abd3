"""`minimize_batch`, the front door for many problems at once."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxcg import checks, pytrees
from jaxcg.api import program
from jaxcg.api.minimize import minimize
from jaxcg.backend import meshes
from jaxcg.loops.lanes import Plan
from jaxcg.problem import axes, bounds, foreign, functions
from jaxcg.problem.call import Call, checked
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
    finished one. Every member ends as it would alone, up to rounding.

    Args:
        fun: The objective of one member.
        x0: The starts, or the result of an earlier batch to continue.
        args: Further arguments of `fun`.
        in_axes: As for `jax.vmap`, on `(x0, *args)`: the axis that runs over the members, or
            `None` for what they share. Leaves that are not arrays are always shared.
        lanes: How many problems each device works on at a time. The default suits the device
            and the size of a problem.
        mesh: Split the batch over these devices. A batch that is already sharded stays so.
        **options: Those of `minimize`. A tolerance, a cap or a parameter of a method may be
            an array with an entry for each member. A bound with one more axis than a member's
            unknowns has a row for each. `progress` counts finished members.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def distance(x, points):
        ...     return jnp.sum((x - points) ** 2)
        >>> points = jnp.arange(6.0).reshape(3, 2)
        >>> print(jaxcg.minimize_batch(distance, 0.0, (points,), in_axes=(None, 0)).x.round(2))
        [0.5 2.5 4.5]
    """
    checks.require_known(minimize_batch, options, [*_DEFAULTS, "in_axes", "lanes", "mesh"])
    options = _DEFAULTS | options | {"args": args}
    progress, watcher = options.pop("progress"), checked_watcher(options.pop("callback"), False)
    given = options.pop("bounds")
    call, x0 = checked(fun, x0, **options)
    if given is not None:
        call = call._replace(
            box=bounds.read(given, x0, axes.unknowns(call, x0, in_axes), batched=True)
        )
    call, leaf_axes, size = _lifted(call, x0, in_axes)
    if lanes is not None:
        lanes = checks.count("lanes", lanes, 1, "problems to solve at a time")
    pairs = zip(jax.tree.leaves(call), leaf_axes, strict=True)
    mapped = [(leaf, axis) for leaf, axis in pairs if axis != axes.SHARED]
    split = meshes.choose(mesh, mapped) if size else None
    solve = _Batched(leaf_axes, lanes, split, watcher, bool(progress))
    result, constants = call.compiled(solve)
    return restored(result, pytrees.split(x0, _is_constant)[1].fill(constants))


def _lifted(call: Call, x0: Any, in_axes: Any) -> tuple[Call, tuple[int, ...], int]:
    """The call traced for one member, an axis for each of its leaves, and the size of the batch."""

    def attempt(call: Call, convert: bool) -> tuple[Call, tuple[int, ...], int]:
        leaf_axes, size = axes.of_call(call, x0, in_axes)
        traced = functions.lifted(call, axes.member(call, leaf_axes), convert)
        return traced, axes.carried_over(call, leaf_axes, traced), size

    args = axes.with_tables_as_arrays(call.objective.args, in_axes)
    if any(map(operator.is_not, args, call.objective.args)):
        with contextlib.suppress(*foreign.REFUSALS):  # If `fun` takes them as they are, as shared.
            return attempt(call, convert=False)
    return attempt(call._replace(objective=call.objective._replace(args=args)), convert=True)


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
        leaves, structure = jax.tree.flatten(call)
        pairs = list(zip(leaves, self.axes, strict=True))
        rows = [jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs if axis != axes.SHARED]
        others = [leaf for leaf, axis in pairs if axis == axes.SHARED]
        shared, layout = pytrees.split(others, pytrees.is_array)
        size = len(rows[0]) if self.split is None else self.split.local(len(rows[0]))
        plan = Plan(self.lanes, BatchBar(size) if self.progress else None)

        def solve_member(own: list[jax.Array], shared: list[jax.Array]) -> Any:
            mine, common = iter(own), iter(layout.fill(shared))
            whole = [next(common if axis == axes.SHARED else mine) for axis in self.axes]
            member = jax.tree.unflatten(structure, whole)
            constants, _ = pytrees.split(member.objective.x0, pytrees.is_array)
            return program.solve(member, self.watcher, plan), constants

        solve = jax.vmap(solve_member, in_axes=(0, None))
        return meshes.apply(self.split, solve, rows, shared) if self.split else solve(rows, shared)

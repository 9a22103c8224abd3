"""Solve a batch in lanes, which each hold one problem and advance in lockstep.

In each iteration, or "trip", every lane makes one evaluation, so no lane waits for another's line
search. When enough lanes have finished, they store their results and take the next problems. So
working memory grows with the number of lanes, not with the batch.
"""

import dataclasses
import functools
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxcg.backend import shapes, sharding, sharing, target, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.tables import Table
from jaxcg.loops import device
from jaxcg.problem import work as cost
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import iteration
from jaxcg.solver.result import Result
from jaxcg.solver.state import State
from jaxcg.solver.termination.status import Status
from jaxcg.watching import bars
from jaxcg.watching.bars import BatchBar

Rows = list[jax.Array]  # The inputs that differ between members, with a row for each.

# A refill costs about one iteration, so it waits until this fraction of the lanes is idle.
_IDLE_SHARE = 1 / 8
# A curvature check costs several iterations, so it waits for this larger fraction.
_CHECKING_SHARE = 3 / 4


class _Work(NamedTuple):
    """The vmapped parts of a solve. Each takes the rows, and works on all the lanes."""

    init: Callable
    trip: Callable
    check: Callable | None  # If the runs have any.
    result: Callable


@dataclasses.dataclass(frozen=True)
class Plan:
    lanes: int | None  # `None` to suit the device and the problem.
    bar: BatchBar | None = None
    # Whether the batch is known not to be sharded. Refilling lanes would gather a sharded batch.
    whole: bool = True


def solve(problem: Problem, inputs: Inputs, mapped: Inputs, plan: Plan) -> Result:
    """Solve a batch. The leaves of `mapped` tell which inputs have a row for each member."""
    return target.tailored(lambda inputs: _solve(problem, inputs, mapped, plan), inputs)


def _solve(problem: Problem, inputs: Inputs, mapped: Inputs, plan: Plan) -> Result:
    leaves, structure = jax.tree.flatten(inputs)
    flags = jax.tree.leaves(mapped)
    rows = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
    size = rows[0].shape[0]
    lanes = size  # This stays if the size is symbolic, as in an export for any batch size.
    if isinstance(size, int) and (plan.whole or target.current().alone):
        lanes = min(size, plan.lanes or _usual_lanes(problem, inputs, mapped))

    check: Any = functools.partial(_check, problem) if problem.solver(inputs).checks else None

    def drive(rows: Rows, shared: list[Any]) -> Result:
        def for_member(function: Callable[..., Any]) -> Callable[..., Any]:
            def with_inputs(own: Rows, *more: Any) -> Any:
                remaining = iter(own)
                whole = [next(remaining) if leaf is None else leaf for leaf in shared]
                return function(jax.tree.unflatten(structure, whole), *more)

            return with_inputs

        if lanes == 1:
            return _one_by_one(for_member(functools.partial(device.solve, problem)), rows, plan.bar)
        parts = problem.init, functools.partial(_trip, problem), check, problem.result
        work = _Work(*(part and jax.vmap(for_member(part)) for part in parts))
        if lanes == size:
            return _all_at_once(work, rows, plan.bar)
        return _with_refills(work, rows, lanes, plan.bar)

    # Under a further vmap a refill would copy all the results, so such large batches run in
    # sequence. So do batches that call the host, which JAX cannot do from a loop with a batched
    # condition.
    plain = lanes == size and problem.watcher is None
    return (drive if plain else sequential_vmap(drive))(rows, shared)


def _usual_lanes(problem: Problem, inputs: Inputs, mapped: Inputs) -> int:
    def in_one(leaf: jax.Array, has_rows: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[has_rows:], leaf.dtype)

    method = jax.tree.map(in_one, inputs.method, mapped.method)
    gradient = problem.evaluate.shapes.gradient
    memory = jax.eval_shape(lambda method, g: method.init(g, "float32"), method, gradient)
    data = zip(inputs.data, mapped.data, strict=True)
    return shapes.lanes(
        vectors.size(gradient),
        held=[leaf.size for leaf in jax.tree.leaves(memory)],
        widest=cost.widest(problem.evaluate.jaxpr, mapped.data),
        shared=sum(array.size for array, has_rows in data if not has_rows),
    )


def in_step(problem: Problem, inputs: Inputs, bar: BatchBar | None = None) -> Result:
    """Solve one problem with a loop that `jax.vmap` can batch even though it calls the host."""
    trip, check = (functools.partial(step, problem, inputs) for step in (_trip, _check))
    checks = check if problem.solver(inputs).checks else None
    run = _in_turns(
        lambda run, due: _anywhere(due(run.progress)), trip, checks, problem.init(inputs)
    )
    result = problem.result(inputs, run)
    if bar is not None:
        jax.debug.callback(bar.add, bars.counted(result.status[None]))
    return result


def _in_turns(anyone: Callable, trip: Callable, check: Callable | None, carry: Any) -> Any:
    """Alternate between trips and curvature checks, each for as long as any lane needs them."""

    def repeated(work: Callable, phase: str, carry: Any) -> Any:
        return lax.while_loop(functools.partial(anyone, due=attrgetter(phase)), work, carry)

    trips = jax.named_scope("steps")(functools.partial(repeated, trip, "stepping"))
    if check is None:
        return trips(carry)
    return repeated(lambda carry: repeated(check, "checking", trips(carry)), "unfinished", carry)


@custom_vmap
def _anywhere(flags: jax.Array) -> Scalar:
    """Whether any flag is set, also across vmapped axes, so that a loop ends for all at once."""
    return flags.any()


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: Any, flags: jax.Array) -> tuple[Scalar, bool]:
    return _anywhere(flags), False


def _trip(problem: Problem, inputs: Inputs, run: State) -> State:
    solver, continued = problem.solver(inputs), inputs.earlier is not None
    trip = sharing.shared(lambda run: device.trip(solver, run, continued, run.progress.stepping))
    return problem.watch(inputs, run, trip(run))


def _check(problem: Problem, inputs: Inputs, run: State) -> State:
    """Run a whole curvature check, if one is due."""

    def if_due(run: State) -> State:
        with target.without_branching():
            after = iteration.run_check(problem.solver(inputs), run)
        return select(run.progress.checking, after, run)

    return problem.watch(inputs, run, sharing.shared(if_due)(run))


def _one_by_one(solve: Callable[[Rows], Result], rows: Rows, bar: BatchBar | None) -> Result:
    """Solve the members in sequence. A single lane can branch, like an unbatched solve."""
    size = len(rows[0])

    def next_member(unreported: Any, member: tuple[Scalar, Rows]) -> tuple[Any, Result]:
        result = solve(member[1])
        return bars.report(bar, unreported, result.status[None], member[0] == size - 1), result

    return lax.scan(next_member, bars.no_counts(bar), (jnp.arange(size, dtype="int32"), rows))[1]


def _all_at_once(work: _Work, rows: Rows, bar: BatchBar | None) -> Result:
    rows = sharding.split_alike(rows, rows)

    def reporting(step: Callable, carry: tuple[State, Any]) -> tuple[State, Any]:
        run = sharding.split_alike(step(rows, carry[0]), rows)
        busy = run.progress.unfinished
        news = _status_where(carry[0].progress.unfinished & ~busy, run)
        return run, bars.report(bar, carry[1], news, ~busy.any())

    start = sharding.split_alike(work.init(rows), rows), bars.no_counts(bar)
    trip, checks = (
        functools.partial(reporting, work.trip),
        work.check and functools.partial(reporting, work.check),
    )
    run, _ = _in_turns(lambda carry, due: due(carry[0].progress).any(), trip, checks, start)
    return work.result(rows, run)


class _Pool(NamedTuple):
    run: State  # The state of each lane.
    member: jax.Array  # Each lane's index in the batch. It is out of range for an idle lane.
    taken: Scalar
    results: list[Table]
    unreported: Any


def _with_refills(work: _Work, rows: Rows, lanes: int, bar: BatchBar | None) -> Result:
    size, init, tables = len(rows[0]), work.init, list(map(Table.of, rows))

    def take(member: jax.Array) -> Rows:
        return [table.take(member) for table in tables]

    def work_and_refill(pool: _Pool) -> _Pool:
        def busy(run: State) -> Scalar:
            stepping, checking = (
                flags.sum(dtype="float32")
                for flags in (run.progress.stepping, run.progress.checking)
            )
            waste = (lanes - stepping - checking) / _IDLE_SHARE + checking / _CHECKING_SHARE
            return (waste < lanes) | (pool.taken >= size) & (stepping > 0)

        own = take(pool.member)
        with jax.named_scope("steps"):
            run = lax.while_loop(busy, functools.partial(work.trip, own), pool.run)
        if work.check is not None:
            checks = functools.partial(work.check, own)
            run = lax.while_loop(lambda run: run.progress.checking.any(), checks, run)
        done = ~run.progress.unfinished
        place = jnp.where(done, pool.member, size)
        outcomes = jax.tree.leaves(work.result(own, run))
        results = [table.put(place, new) for table, new in zip(pool.results, outcomes, strict=True)]
        taken = pool.taken + jnp.cumsum(done, dtype="int32")
        member = jnp.where(done, taken - 1, pool.member)
        news = _status_where(place < size, run)
        unreported = bars.report(bar, pool.unreported, news, (member >= size).all())
        run = jax.vmap(select)(done & (member < size), init(take(member)), run)
        return _Pool(run, member, taken[-1], results, unreported)

    member = jnp.arange(lanes, dtype="int32")
    run = init(take(member))
    like, structure = jax.tree.flatten(work.result(take(member), run))
    blank = [Table.of(jnp.zeros_like(leaf, shape=(size, *leaf.shape[1:]))) for leaf in like]
    start = _Pool(run, member, jnp.int32(lanes), blank, bars.no_counts(bar))
    end = lax.while_loop(lambda pool: (pool.member < size).any(), work_and_refill, start)
    return jax.tree.unflatten(structure, [table.rows() for table in end.results])


def _status_where(wanted: jax.Array, run: State) -> jax.Array:
    return select(wanted, run.progress.status, Status.RUNNING)

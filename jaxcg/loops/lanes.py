"""Solve a batch in lanes that go in step, one evaluation for each trip.

No lane waits for another's line search. When enough lanes have finished, they hand in their
results and take the next problems, so working memory follows the number of lanes.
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
from jaxcg.loops import flat, single
from jaxcg.problem import work as cost
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import runs, survey
from jaxcg.solver.result import Result, Status
from jaxcg.solver.runs import Run
from jaxcg.watching import bars
from jaxcg.watching.bars import BatchBar

Rows = list[jax.Array]  # The inputs that differ between members, with a row for each.

_IDLE_SHARE = 1 / 8  # A refill costs about a trip, so it waits until so many lanes are idle.
_PAUSED_SHARE = 3 / 4  # A survey costs several, and waits for more.


@dataclasses.dataclass(frozen=True)
class Plan:
    lanes: int | None  # `None` to suit the device and the problem.
    bar: BatchBar | None = None
    whole: bool = True  # Otherwise the batch may be sharded unseen, and a refill would gather it.


class _Work(NamedTuple):
    """Each takes the rows, and works on all the lanes."""

    begin: Callable
    trip: Callable
    survey: Callable


def solve(problem: Problem, inputs: Inputs, mapped: Inputs, plan: Plan) -> Result:
    """Solve a batch. The leaves of `mapped` tell which inputs have a row for each member."""
    return target.tailored(lambda inputs: _solve(problem, inputs, mapped, plan), inputs)


def _solve(problem: Problem, inputs: Inputs, mapped: Inputs, plan: Plan) -> Result:
    leaves, structure = jax.tree.flatten(inputs)
    flags = jax.tree.leaves(mapped)
    rows = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
    size = rows[0].shape[0]
    lanes = size  # If that is a symbol, as in an export for any size of batch.
    if isinstance(size, int) and (plan.whole or target.current().alone):
        lanes = min(size, plan.lanes or _usual_lanes(problem, inputs, mapped))

    def drive(rows: Rows, shared: list[Any]) -> Result:
        def for_member(function: Callable[..., Any]) -> Callable[..., Any]:
            def with_inputs(own: Rows, *more: Any) -> Any:
                remaining = iter(own)
                whole = [next(remaining) if leaf is None else leaf for leaf in shared]
                return function(jax.tree.unflatten(structure, whole), *more)

            return with_inputs

        if lanes == 1:
            return _one_by_one(for_member(functools.partial(single.solve, problem)), rows, plan.bar)
        begin = jax.vmap(for_member(problem.begin))
        trip = jax.vmap(for_member(functools.partial(_trip, problem)))
        work = _Work(begin, trip, jax.vmap(for_member(functools.partial(_survey, problem))))
        if lanes == size:
            return _all_at_once(work, rows, plan.bar)
        return _refilling(work, rows, lanes, plan.bar)

    # Batched once more, a refill would copy all the results. A batch this large can take turns.
    # So does one that calls the host, which JAX cannot do from a loop whose end is batched.
    plain = lanes == size and problem.watcher is None
    return (drive if plain else sequential_vmap(drive))(rows, shared)


def _usual_lanes(problem: Problem, inputs: Inputs, mapped: Inputs) -> int:
    def in_one(leaf: jax.Array, has_rows: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[has_rows:], leaf.dtype)

    method, gradient = (
        jax.tree.map(in_one, inputs.method, mapped.method),
        problem.evaluate.shapes.gradient,
    )
    memory = jax.eval_shape(lambda method, g: method.init(g, "float32"), method, gradient)
    data = zip(inputs.data, mapped.data, strict=True)
    return shapes.lanes(
        vectors.size(gradient),
        held=[leaf.size for leaf in jax.tree.leaves(memory)],
        widest=cost.widest(problem.evaluate.jaxpr, mapped.data),
        shared=sum(array.size for array, has_rows in data if not has_rows),
    )


def in_step(problem: Problem, inputs: Inputs, bar: BatchBar | None = None) -> Result:
    """Solve one problem by a loop that JAX can batch by itself, though it calls the host."""
    trip, surveys = (functools.partial(step, problem, inputs) for step in (_trip, _survey))
    run = _in_turns(
        lambda run, due: _anywhere(due(run.ledger)), trip, surveys, problem.begin(inputs)
    )
    result = runs.result(run)
    if bar is not None:
        jax.debug.callback(bar.add, bars.counted(result.status[None]))
    return result


def _in_turns(anyone: Callable, trip: Callable, surveys: Callable, carry: Any) -> Any:
    """Trips until every lane has paused or finished, then the surveys, and so on."""

    def one_leg(carry: Any) -> Any:
        with jax.named_scope("steps"):
            carry = lax.while_loop(
                functools.partial(anyone, due=attrgetter("stepping")), trip, carry
            )
        return lax.while_loop(functools.partial(anyone, due=attrgetter("paused")), surveys, carry)

    return lax.while_loop(functools.partial(anyone, due=attrgetter("unfinished")), one_leg, carry)


@custom_vmap
def _anywhere(flags: jax.Array) -> Scalar:
    """Whether any is set, also along mapped axes. A loop on this has one end for all members."""
    return flags.any()


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: Any, flags: jax.Array) -> tuple[Scalar, bool]:
    return _anywhere(flags), False


def _trip(problem: Problem, inputs: Inputs, run: Run) -> Run:
    solver, continued = problem.solver(inputs), inputs.earlier is not None
    trip = sharing.shared(lambda run: flat.trip(solver, run, continued, run.ledger.stepping))
    return problem.watch(inputs, run, trip(run))


def _survey(problem: Problem, inputs: Inputs, run: Run) -> Run:
    """The whole of a survey, if one is due."""

    def if_due(run: Run) -> Run:
        with target.without_branching():
            after = runs.surveyed(run, survey.carry_out(problem.solver(inputs), run.state))
        return select(run.ledger.paused, after, run)

    return problem.watch(inputs, run, sharing.shared(if_due)(run))


def _one_by_one(solve: Callable[[Rows], Result], rows: Rows, bar: BatchBar | None) -> Result:
    """A single lane has nobody to keep step with, so it can branch like a lone solve."""
    size = len(rows[0])

    def next_member(unreported: Any, member: tuple[Scalar, Rows]) -> tuple[Any, Result]:
        result = solve(member[1])
        return bars.report(bar, unreported, result.status[None], member[0] == size - 1), result

    return lax.scan(next_member, bars.no_counts(bar), (jnp.arange(size, dtype="int32"), rows))[1]


def _all_at_once(work: _Work, rows: Rows, bar: BatchBar | None) -> Result:
    rows = sharding.split_alike(rows, rows)

    def reporting(step: Callable, carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run = sharding.split_alike(step(rows, carry[0]), rows)
        busy = run.ledger.unfinished
        news = _status_where(carry[0].ledger.unfinished & ~busy, run)
        return run, bars.report(bar, carry[1], news, ~busy.any())

    start = sharding.split_alike(work.begin(rows), rows), bars.no_counts(bar)
    trip, surveys = (functools.partial(reporting, step) for step in (work.trip, work.survey))
    run, _ = _in_turns(lambda carry, due: due(carry[0].ledger).any(), trip, surveys, start)
    return jax.vmap(runs.result)(run)


class _Pool(NamedTuple):
    run: Run  # In each lane,
    member: jax.Array  # and whose it is. That of an idle lane lies beyond the batch.
    taken: Scalar
    results: list[Table]
    unreported: Any


def _refilling(work: _Work, rows: Rows, lanes: int, bar: BatchBar | None) -> Result:
    size, begin, tables = len(rows[0]), work.begin, list(map(Table.of, rows))

    def take(member: jax.Array) -> Rows:
        return [table.take(member) for table in tables]

    def work_and_refill(pool: _Pool) -> _Pool:
        def busy(run: Run) -> Scalar:
            stepping, paused = (
                flags.sum(dtype="float32") for flags in (run.ledger.stepping, run.ledger.paused)
            )
            waste = (lanes - stepping - paused) / _IDLE_SHARE + paused / _PAUSED_SHARE
            return (waste < lanes) | (pool.taken >= size) & (stepping > 0)

        own = take(pool.member)
        with jax.named_scope("steps"):
            run = lax.while_loop(busy, functools.partial(work.trip, own), pool.run)
        surveys = functools.partial(work.survey, own)
        run = lax.while_loop(lambda run: run.ledger.paused.any(), surveys, run)
        done = ~run.ledger.unfinished
        place = jnp.where(done, pool.member, size)
        outcomes = jax.tree.leaves(jax.vmap(runs.result)(run))
        results = [table.put(place, new) for table, new in zip(pool.results, outcomes, strict=True)]
        taken = pool.taken + jnp.cumsum(done, dtype="int32")
        member = jnp.where(done, taken - 1, pool.member)
        news = _status_where(place < size, run)
        unreported = bars.report(bar, pool.unreported, news, (member >= size).all())
        run = jax.vmap(select)(done & (member < size), begin(take(member)), run)
        return _Pool(run, member, taken[-1], results, unreported)

    member = jnp.arange(lanes, dtype="int32")
    run = begin(take(member))
    like, structure = jax.tree.flatten(jax.vmap(runs.result)(run))
    blank = [Table.of(jnp.zeros_like(leaf, shape=(size, *leaf.shape[1:]))) for leaf in like]
    start = _Pool(run, member, jnp.int32(lanes), blank, bars.no_counts(bar))
    end = lax.while_loop(lambda pool: (pool.member < size).any(), work_and_refill, start)
    return jax.tree.unflatten(structure, [table.rows() for table in end.results])


def _status_where(wanted: jax.Array, run: Run) -> jax.Array:
    return select(wanted, jax.vmap(runs.result)(run).status, Status.RUNNING)

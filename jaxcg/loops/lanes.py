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

from jaxcg.backend import sharding
from jaxcg.backend.scalars import Scalar, once, select
from jaxcg.loops import lane_count, nested
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import iteration, runs, survey
from jaxcg.solver.result import Result, Status
from jaxcg.solver.runs import Run
from jaxcg.watching import bars
from jaxcg.watching.bars import BatchBar

Rows = list[jax.Array]  # The inputs that differ between members, with a row for each.

_IDLE_SHARE = 8  # A refill costs about a trip, so it waits until one lane in so many is idle.
_PAUSED_SHARE = 2  # A survey costs several, and waits for more.


@dataclasses.dataclass(frozen=True)
class Plan:
    lanes: int | None  # `None` to suit the device and the problem.
    bar: BatchBar | None = None


class _Work(NamedTuple):
    """Each takes the rows, and works on all the lanes."""

    begin: Callable
    trip: Callable
    survey: Callable


def solve(problem: Problem, inputs: Inputs, mapped: Inputs, plan: Plan) -> Result:
    """Solve a batch. The leaves of `mapped` tell which inputs have a row for each member."""
    leaves, structure = jax.tree.flatten(inputs)
    flags = jax.tree.leaves(mapped)
    rows = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    shared = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
    size = rows[0].shape[0]
    lanes = size  # If that is a symbol, as in an export for any size of batch.
    if isinstance(size, int):
        lanes = min(size, plan.lanes or lane_count.default(problem, inputs, mapped))

    def drive(rows: Rows, shared: list[Any]) -> Result:
        def for_member(function: Callable[..., Any]) -> Callable[..., Any]:
            def with_inputs(own: Rows, *more: Any) -> Any:
                remaining = iter(own)
                whole = [next(remaining) if leaf is None else leaf for leaf in shared]
                return function(jax.tree.unflatten(structure, whole), *more)

            return with_inputs

        if lanes == 1:
            return _one_by_one(for_member(functools.partial(nested.solve, problem)), rows, plan.bar)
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
        carry = lax.while_loop(functools.partial(anyone, due=attrgetter("stepping")), trip, carry)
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
    """One evaluation, and the turn if that ends a search. A run at rest stays as it is."""
    solver, state = problem.solver(inputs, in_lanes=True), run.state
    search, busy = state.trial.search, once(run.ledger.stepping)
    # Only a run that is continued can begin with a search that is over.
    due = busy & iteration.searching(solver, state, search) if inputs.earlier else busy
    trial = select(due, iteration.try_step(solver, state, search), state.trial)
    tried = run._replace(state=state._replace(trial=trial))
    ended = once(busy & ~iteration.searching(solver, state, trial.search))
    return problem.watch(inputs, run, select(ended, runs.advance(solver, tried), tried))


def _survey(problem: Problem, inputs: Inputs, run: Run) -> Run:
    """The whole of a survey, if one is due."""
    after = runs.surveyed(run, survey.carry_out(problem.solver(inputs, in_lanes=True), run.state))
    return problem.watch(inputs, run, select(run.ledger.paused, after, run))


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
    results: Result
    unreported: Any


def _refilling(work: _Work, rows: Rows, lanes: int, bar: BatchBar | None) -> Result:
    size, begin = len(rows[0]), work.begin

    def take(member: jax.Array) -> Rows:
        return [row.at[member].get(mode="clip") for row in rows]

    def work_and_refill(pool: _Pool) -> _Pool:
        def busy(run: Run) -> Scalar:
            paused = select(run.ledger.paused, jnp.full(lanes, _PAUSED_SHARE, "int32"), _IDLE_SHARE)
            resting = jnp.sum(select(run.ledger.stepping, 0, paused), dtype="int32")
            return (resting < lanes) | (pool.taken >= size) & run.ledger.stepping.any()

        own = take(pool.member)
        run = lax.while_loop(busy, functools.partial(work.trip, own), pool.run)
        surveys = functools.partial(work.survey, own)
        run = lax.while_loop(lambda run: run.ledger.paused.any(), surveys, run)
        done = ~run.ledger.unfinished
        place = jnp.where(done, pool.member, size)
        results = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"),
            pool.results,
            jax.vmap(runs.result)(run),
        )
        taken = pool.taken + jnp.cumsum(done, dtype="int32")
        member = jnp.where(done, taken - 1, pool.member)
        news = _status_where(place < size, run)
        unreported = bars.report(bar, pool.unreported, news, (member >= size).all())
        run = jax.vmap(select)(done & (member < size), begin(take(member)), run)
        return _Pool(run, member, taken[-1], results, unreported)

    member = jnp.arange(lanes, dtype="int32")
    run = begin(take(member))
    blank = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, shape=(size, *leaf.shape[1:])), jax.vmap(runs.result)(run)
    )
    start = _Pool(run, member, jnp.int32(lanes), blank, bars.no_counts(bar))
    return lax.while_loop(lambda pool: (pool.member < size).any(), work_and_refill, start).results


def _status_where(wanted: jax.Array, run: Run) -> jax.Array:
    return select(wanted, jax.vmap(runs.result)(run).status, Status.RUNNING)

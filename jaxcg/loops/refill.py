"""Lanes that hand in their results and take the next problems."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.tables import Table
from jaxcg.solver import runs
from jaxcg.solver.result import Result, Status
from jaxcg.solver.runs import Run
from jaxcg.watching import bars
from jaxcg.watching.bars import BatchBar

Rows = list[jax.Array]  # The inputs that differ between members, with a row for each.

_IDLE_SHARE = 1 / 8  # A refill costs about a trip, so it waits until so many lanes are idle.
_PAUSED_SHARE = 3 / 4  # A survey costs several, and waits for more.


class Work(NamedTuple):
    """Each takes the rows, and works on all the lanes."""

    begin: Callable
    trip: Callable
    survey: Callable


class _Pool(NamedTuple):
    run: Run  # In each lane,
    member: jax.Array  # and whose it is. That of an idle lane lies beyond the batch.
    taken: Scalar
    results: list[Table]
    unreported: Any


def solve(work: Work, rows: Rows, lanes: int, bar: BatchBar | None) -> Result:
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
        news = status_where(place < size, run)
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


def status_where(wanted: jax.Array, run: Run) -> jax.Array:
    return select(wanted, jax.vmap(runs.result)(run).status, Status.RUNNING)

"""Branches and ordering constraints, each in the form that suits the target's compiler."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxcg.backend import target, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector

T = TypeVar("T")
U = TypeVar("U")


def either(condition: Scalar, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Choose between two computations with small results. Only a CPU gains by branching."""
    now = target.current()
    if now.kind == "cpu" and now.branching:
        return lax.cond(condition, if_true, if_false)
    return select(condition, if_true(), if_false())


def both(rare: Scalar, costly: Callable[[], Scalar]) -> Scalar:
    """`rare & costly()`, which a CPU evaluates in that order."""
    return either(rare, costly, lambda: rare)


@jax.named_scope("rarely")
def at_most_once(condition: Scalar, work: Callable[[T], T], given: T) -> T:
    """Apply `work` if the condition holds, by a loop of zero or one iterations.

    `lax.cond` would copy vectors, and would always do the work under `vmap`.
    """
    start = condition, given
    return lax.while_loop(lambda c: c[0], lambda c: (c[0] & False, work(c[1])), start)[1]


def unless_idle(needed: Scalar, work: Callable[[T], T], given: T) -> T:
    """Apply `work`, which is a no-op unless `needed`, and skip it if branching is cheap."""
    return at_most_once(needed, work, given) if target.current().branching else work(given)


def pinned(tree: T) -> T:
    """An optimization barrier: all arrays are computed before any use, and only once."""
    return lax.optimization_barrier(tree)


def before_overwriting(used: T, new: U) -> tuple[T, U]:
    """Compute `used` before `new` is written, so that `new` can overwrite the inputs of `used`."""
    return pinned((used, new)) if target.current().branching else (used, new)


def summed_before_overwriting(total: Scalar, new: U) -> tuple[Scalar, U]:
    """`before_overwriting` for a sum, except across devices, where it would add an all-reduce."""
    return before_overwriting(total, new) if target.current().alone else (total, new)


def after(value: Scalar, count: Scalar, given: list[Vector]) -> tuple[list[Vector], Scalar]:
    """The vectors and a loop's count, with a false dependence on `value`.

    Without it, XLA computes and stores all that it can before a loop, or before the objective.
    """
    if not vectors.is_long(given[0]):
        return given, count
    always = count + (value != value).astype(count.dtype) >= 0
    return select(always, (given, count), ([[0] * len(vector) for vector in given], 0))


def spread_like(flag: Scalar, tree: T) -> T:
    """Make each leaf depend on `flag`, so that a sharded `vmap` shards it like the lanes."""
    if target.current().branching:
        return tree
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), tree)

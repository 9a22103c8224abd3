"""Keep what is not finite out of an approximate derivative, in both modes."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxcg.backend import internals
from jaxcg.backend.scalars import Scalar
from jaxcg.derivatives import tangents
from jaxcg.derivatives.local import Local

T = TypeVar("T")

_or_zero = internals.self_adjoint("finite", lambda a: jnp.where(jnp.isfinite(a), a, 0))


def has_hessian(near: Local) -> Scalar:
    g, product = near.linearized(near.x)
    seen = g + product([jnp.zeros_like(leaf) for leaf in g])  # 0 · ∞ is NaN.
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in seen]).all()


def parts(dots: T, usable: Scalar | None = None) -> T:
    """The tangents, with 0 for each entry that is not finite. So too for their cotangents."""

    def leaf(dot: Any) -> Any:
        if not tangents.moves(dot):
            return dot
        return _or_zero(dot if usable is None else jnp.where(usable, dot, 0))

    return jax.tree.map(leaf, dots)


@jax.custom_jvp
def borrowed(usable: Scalar, tree: T) -> T:
    """The tree. In a batch, each member that is not `usable` takes the arrays of one that is.

    Its cotangent is 0, but 0 · NaN would spoil the sum for what the members share. To mask its
    term of that sum instead would take a copy of all that they share for each member.
    """
    return _borrowed(usable, tree)


borrowed.defjvp(lambda given, dots: (borrowed(*given), dots[1]))


@custom_vmap
def _borrowed(_: Scalar, tree: T) -> T:
    return tree


@_borrowed.def_vmap
def _borrowed_in_batch(size: int, mapped: Any, usable: jax.Array, tree: T) -> tuple[T, Any]:
    each = jax.vmap(jnp.where, (0, 0, None))

    def filled(rows: jax.Array, has_rows: bool) -> jax.Array:
        if not (has_rows and mapped[0] and size != 0 and jnp.issubdtype(rows.dtype, jnp.inexact)):
            return rows
        # A sharded batch cannot be indexed.
        places = lax.full_like(usable, 0, "int32") + lax.iota("int32", size)
        first = places == lax.argmax(usable, 0, "int32")
        return each(usable, rows, each(first, rows, 0).sum(axis=0))

    return _borrowed(usable.any(), jax.tree.map(filled, tree, mapped[1])), mapped[1]

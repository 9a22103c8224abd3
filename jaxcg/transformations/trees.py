"""Conversions between optax's pytrees and the solver's vectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import vectors
from jaxcg.backend.vectors import Vector


def with_arrays(params: Any) -> Any:
    """Zeros in the place of each leaf that is only a shape."""
    return jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf,
        params,
    )


def unknowns(params: Any) -> Vector:
    return [jnp.asarray(leaf).astype(leaf.dtype) for leaf in pytrees.unknowns(params)]


def scalar_dtype(x: Vector) -> Any:
    return vectors.real_dtype("float32", *(leaf.dtype for leaf in x))


def vector(tree: Any, params: Any) -> Vector:
    """The entries of a gradient-like tree at the unknowns, widened. A missing one is 0."""
    structure: Any = jax.tree.structure(params, is_leaf=_is_hole)
    leaves = structure.flatten_up_to(params)
    pairs = zip(leaves, structure.flatten_up_to(tree), strict=True)
    entries = [entry for leaf, entry in pairs if pytrees.is_unknown(leaf)]
    return [
        jnp.zeros_like(x) if _is_hole(entry) else jnp.asarray(entry).astype(x.dtype)
        for entry, x in zip(entries, vectors.widen(unknowns(params)), strict=True)
    ]


def updates(step: Vector, params: Any) -> Any:
    """A step in the parameters' structure and dtypes. It leaves integer arrays as they are."""
    remaining = iter(narrowed(step, params))

    def entry(leaf: Any) -> Any:
        if pytrees.is_unknown(leaf):
            return next(remaining)
        addable = pytrees.is_array(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jnp.zeros_like(leaf) if addable else None

    return jax.tree.map(entry, params)


def as_grad(gradient: Vector, params: Any) -> Any:
    """A gradient as `jax.grad` gives it."""
    leaves = [leaf.conj() for leaf in narrowed(gradient, params)]
    return pytrees.with_unknowns(params, leaves, keep_others=False)


def stored_gradient(grad: Any, params: Any) -> Vector:
    """The gradient in an optimizer's state, as the solver holds it."""
    x = vectors.widen(unknowns(params))
    pairs = zip(jax.tree.leaves(grad), x, strict=False)
    gradient = [jnp.conj(leaf).astype(like.dtype) for leaf, like in pairs]
    if [leaf.shape for leaf in gradient] != [leaf.shape for leaf in x]:
        raise ValueError("This state was made for other unknowns. Call init again for these.")
    return gradient


def change(x: Vector, target: Vector) -> Vector:
    """The update target − x, rounded to the dtype of the parameters."""
    return rounded_sum(target, [-leaf for leaf in x])


def rounded_sum(x: Vector, step: Vector) -> Vector:
    """x + step, rounded as it will be stored. XLA would keep extra digits of half precision."""

    def rounded(wide: jax.Array, dtype: Any) -> jax.Array:
        if wide.dtype == dtype:
            return wide
        return lax.reduce_precision(wide, 8, jnp.finfo(dtype).nmant).astype(dtype)

    def exact(vector: Vector) -> Vector:
        pairs = zip(vectors.widen(vector), x, strict=True)
        return [rounded(leaf, like.dtype) for leaf, like in pairs]

    return exact(vectors.add(vectors.widen(exact(x)), vectors.widen(exact(step))))


def narrowed(wide: Vector, params: Any) -> Vector:
    return [leaf.astype(x.dtype) for leaf, x in zip(wide, unknowns(params), strict=True)]


def has_masked_leaves(params: Any) -> bool:
    leaves = jax.tree.leaves(params, is_leaf=_is_hole)
    return any(leaf is not None and _is_hole(leaf) for leaf in leaves)


def _is_hole(node: Any) -> bool:
    import optax

    return node is None or isinstance(node, optax.MaskedNode)

"""Read the caller's `bounds`, in any of its forms, and what is shaped like their sides."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import internals, modes
from jaxcg.problem.conversions import is_table
from jaxcg.solver.box import Box

_FORMS = (
    "bounds must be (lower, upper), {{'lower': ..., 'upper': ...}}, a scipy.optimize.Bounds, or "
    "for a single array of {size} unknowns, a list of {size} (low, high) pairs. Got {given!r}."
)
_EITHER = """With two unknowns, bounds={given!r} could be a (low, high) pair for each of them,
or else (lower, upper). Say which:

    bounds={{'lower': [{0}, {2}], 'upper': [{1}, {3}]}}  # A pair for each unknown.
    bounds={{'lower': [{0}, {1}], 'upper': [{2}, {3}]}}  # Lower, then upper.

A tuple of two arrays is always (lower, upper), and so is scipy.optimize.Bounds(lower, upper)."""


_LOWER, _UPPER, _L1 = "lower bounds", "upper bounds", "weights in l1"
_MISSING = {"lower": -np.inf, "upper": np.inf, "weights": 0.0}  # By the first word of a name.


def read(
    given: Any, x0: Any, like: Sequence[Any], batched: bool = False, l1: Any = None
) -> Box | None:
    """The box for the unknowns of `x0`, which have the shapes and dtypes of `like`.

    In a batch, `like` describes one member, and a bound with one more axis has a row for each.
    """
    if given is None and l1 is None:
        return None
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in like):
        raise ValueError("Complex unknowns cannot have bounds or l1. Solve for their two parts.")

    def leaves(name: str, side: Any) -> list[Any]:
        pairs = zip(_by_leaf(name, side, x0), like, strict=True)
        return [_shaped(name, *pair, batched) for pair in pairs]

    sides = (None, None) if given is None else _sides(given, like)
    lower, upper = map(leaves, (_LOWER, _UPPER), sides)
    pairs = [_in_dtype(*each) for each in zip(lower, upper, like, strict=True)]
    weights = None if l1 is None else list(map(_weight, leaves(_L1, l1), like))
    return Box([low for low, _ in pairs], [high for _, high in pairs], weights)


def of_constraint(name: str, given: Any, values: Any, dtype: Any, batched: bool) -> list[Any]:
    """The two sides and the shape of each leaf of a constraint's values."""
    like = [jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf in jax.tree.leaves(values)]
    places = jax.tree.map(lambda _: 0.0, values)

    def leaves(label: str, side: Any) -> Iterator[Any]:
        for each, shape in zip(_by_leaf(label, side, places, "its values"), like, strict=True):
            yield _rounded(_shaped(label, each, shape, batched, "values"), dtype, 0)

    sides = (
        leaves(f"lower sides of {name}", given.lower),
        leaves(f"upper sides of {name}", given.upper),
    )
    found = list(zip(*sides, (leaf.shape for leaf in like), strict=True))
    for low, high, _ in found:
        _check(low, high, f"sides of {name}")
    return found


def _weight(given: Any, like: Any) -> Any:
    weight = _rounded(given, jax.dtypes.canonicalize_dtype(like.dtype), 0)
    if not internals.is_traced(weight) and getattr(weight, "is_fully_addressable", True):
        known = np.asarray(weight, float)
        if not (usable := (known >= 0) & (known < np.inf)).all():
            raise ValueError(
                f"The {_L1} must be finite and not negative, but one is {known[~usable][0]}."
            )
    return weight


def _sides(given: Any, like: Sequence[Any]) -> tuple[Any, Any]:
    size, single = sum(np.prod(leaf.shape, dtype=object) for leaf in like), len(like) == 1

    def unflattened(side: Any) -> Any:
        flat = np.shape(side) == (size,) and single
        return (
            np.reshape(side, like[0].shape)
            if flat
            else np.squeeze(side)
            if np.size(side) == 1
            else side
        )

    if hasattr(given, "lb") and hasattr(given, "ub"):
        return unflattened(given.lb), unflattened(given.ub)
    if isinstance(given, dict) and given and given.keys() <= {"lower", "upper"}:
        return given.get("lower"), given.get("upper")
    if isinstance(given, Iterator):
        given = list(given)
    if not (isinstance(given, list | tuple) or (pytrees.is_array(given) and given.ndim)):
        raise TypeError(_FORMS.format(size=size, given=given))
    as_pairs = len(given) == size and _are_pairs(given)
    if len(given) == 2 and not (as_pairs and _means_pairs(given, single)):
        return given[0], given[1]
    if not (as_pairs and single):
        raise ValueError(_FORMS.format(size=size, given=given))
    if pytrees.is_array(given) and given.dtype != object:
        return given[:, 0].reshape(like[0].shape), given[:, 1].reshape(like[0].shape)
    lower, upper = (
        _array([_end(pair[end], sign) for pair in given], like[0].dtype)
        for end, sign in enumerate((-1, 1))
    )
    return lower.reshape(like[0].shape), upper.reshape(like[0].shape)


def _end(end: Any, sign: int) -> Any:
    return sign * np.inf if end is None else end.reshape(()) if pytrees.is_array(end) else end


def _are_pairs(given: Any) -> bool:
    if pytrees.is_array(given):
        return given.shape[1:] == (2,)

    def is_pair(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return len(item) == 2 and all(end is None or _is_number(end) for end in item)
        return getattr(item, "shape", None) == (2,)

    return all(map(is_pair, given))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float) or (pytrees.is_array(leaf) and leaf.size == 1)


def _means_pairs(given: Any, single: bool) -> bool:
    """Whether 2 × 2 bounds for two unknowns are (low, high) pairs. Raises if that is ambiguous."""
    if isinstance(given, tuple) and any(map(pytrees.is_array, given)):
        return False
    (a, b), (c, d) = given
    if any(end is None for end in (a, b, c, d)):
        if single and all(isinstance(pair, tuple) for pair in given):
            return True  # An array of bounds has no None in it.
    elif not any(internals.is_traced(end) for end in (b, c)) and b == c:
        return False  # Both readings agree.
    shown = ("None" if end is None else str(end) for end in (a, b, c, d))
    raise ValueError(_EITHER.format(*shown, given=given))


def _array(numbers: Any, dtype: Any) -> Any:
    """The numbers as an array. Python's own numbers take the dtype of the unknowns."""
    leaves = jax.tree.leaves(numbers)
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        return jnp.asarray(numbers)
    array = np.asarray(numbers)
    plain = array.dtype.kind in "iuf" and not any(map(pytrees.is_array, leaves))
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype)) if plain else array


def _by_leaf(name: str, side: Any, x0: Any, what: str = "x0") -> list[Any]:
    """An entry for each of the unknown leaves, from a prefix of the pytree."""

    def spread(side: Any, node: Any) -> list[Any]:
        whole = side is None or jax.tree_util.all_leaves([side])
        if whole or (jax.tree_util.all_leaves([node]) and isinstance(side, list | tuple)):
            return [side] * len(pytrees.unknowns(node))
        if not pytrees.unknowns(node):
            return []
        (sides, kind), (nodes, wanted) = _children(side), _children(node)
        if kind != wanted and not (
            {type(side), type(node)} <= {list, tuple} and len(side) == len(node)
        ):
            raise ValueError(
                f"The {name} must be shaped like {what} or a prefix of that, with None for a part "
                f"that has none. There is {wanted} where they have {kind}."
            )
        return [leaf for pair in zip(sides, nodes, strict=True) for leaf in spread(*pair)]

    return spread(side, x0)


def _children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _shaped(name: str, side: Any, like: Any, batched: bool, what: str = "unknowns") -> Any:
    """One side of the bounds, with rank 0, the rank of the unknowns or, in a batch, one more."""
    missing = _MISSING[name.split()[0]]
    if isinstance(side, list | tuple | None):
        side = jax.tree.map(
            lambda end: missing if end is None else end, side, is_leaf=lambda e: e is None
        )
    if not pytrees.is_array(side):
        side = np.asarray(side) if is_table(side) else _array(side, like.dtype)
    if not (jnp.issubdtype(side.dtype, jnp.floating) or jnp.issubdtype(side.dtype, jnp.integer)):
        raise TypeError(f"The {name} must be real numbers, but got {side!r}.")
    rank = len(like.shape)
    own = side.shape[1:] if batched and side.ndim == rank + 1 else side.shape
    if len(own) > rank or any(
        a not in (1, b) for a, b in zip(own[::-1], like.shape[::-1], strict=False)
    ):
        rows = f" For a row for each member, give them the shape (members, *{like.shape})."
        raise ValueError(
            f"The {name} have shape {side.shape}, which does not fit {what} of shape "
            f"{like.shape}.{rows if batched else ''}"
        )
    return side.reshape((1,) * (rank - side.ndim) + side.shape) if side.ndim else side


def _in_dtype(lower: Any, upper: Any, like: Any) -> tuple[Any, Any]:
    """The bounds in the dtype of the unknowns, rounded inwards unless that makes them cross.

    Bounds that are not traced are also checked.
    """
    dtype = jax.dtypes.canonicalize_dtype(like.dtype)
    _check(lower, upper)
    low, high = _rounded(lower, dtype, np.inf), _rounded(upper, dtype, -np.inf)
    if low is lower and high is upper:
        return low, high
    xp: Any = jnp if isinstance(low, jax.Array) or isinstance(high, jax.Array) else np
    with modes.broadcasting():
        pinched = (low > high) & (_rounded(lower, dtype, 0) <= _rounded(upper, dtype, 0))
        if not internals.is_traced(pinched) and not pinched.any():
            return low, high
        return tuple(xp.where(pinched, _rounded(lower, dtype, 0), side) for side in (low, high))


def _check(lower: Any, upper: Any, name: str = "bounds") -> None:
    if any(map(internals.is_traced, (lower, upper))):
        return
    if not all(getattr(side, "is_fully_addressable", True) for side in (lower, upper)):
        return
    lower, upper = np.broadcast_arrays(*(np.asarray(side, float) for side in (lower, upper)))
    wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if wrong.any():
        place = np.unravel_index(wrong.argmax(), wrong.shape)
        where = f" at index {tuple(map(int, place))}" if place else ""
        raise ValueError(
            f"No point lies within the {name}: lower is {lower[place]} and upper is {upper[place]}"
            f"{where}. For no bound, use None or an infinity."
        )


def _rounded(side: Any, dtype: Any, towards: float) -> Any:
    """Round to `dtype`: to the nearest number if `towards` is 0, and otherwise towards ±∞."""
    weak = getattr(side, "weak_type", False)
    if side.dtype == dtype and not weak:
        return side
    xp: Any = jnp if isinstance(side, jax.Array) else np
    with np.errstate(over="ignore"):
        near = side.astype(dtype)
    if weak or not towards or not jnp.issubdtype(side.dtype, jnp.floating):
        return near
    if side.dtype.itemsize < np.dtype(dtype).itemsize:
        return near
    back = near.astype(side.dtype)
    beyond = back < side if towards > 0 else back > side
    fixed = lax.stop_gradient(near) if xp is jnp else near
    step = xp.nextafter(fixed, xp.asarray(towards, dtype))
    return xp.where(beyond, step + (near - fixed) if xp is jnp else step, near)

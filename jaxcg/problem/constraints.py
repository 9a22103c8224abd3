"""Read the caller's `constraints`, in any of their forms, as one function and two sides."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import checks
from jaxcg.problem import bounds, foreign, sparse
from jaxcg.solver.lagrangian import Sides

_FORMS = (
    "constraints must be a jaxcg.Constraint(fun, lower, upper), one of SciPy's dicts, "
    "LinearConstraint or NonlinearConstraint, or a list or a dict of those. Got {given!r}."
)
_UPPER_SIDES = {"eq": 0.0, "ineq": None}


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint lower ≤ `fun(x, *args)` ≤ upper. Equal sides make an equality.

    Args:
        fun: Gets the objective's `args`, and returns a real number, an array or any pytree of them.
        lower: A number, an array or a prefix of that pytree. `None` or −∞ leaves that side open.
            In `minimize_batch`, an array with one more axis has a row for each member.
        upper: The same.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> circle = jaxcg.Constraint(lambda x: x @ x, 2.0, 2.0)
        >>> result = jaxcg.minimize(jnp.sum, [1.0, 0.0], constraints=circle)
        >>> print(result.x.round(2), result.multipliers.round(2))
        [-1. -1.] -0.5
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"A constraint's fun must be a function, but got {self.fun!r}.")
        if self.lower is None and self.upper is None:
            raise ValueError("A constraint needs a side. For fun(x) = 0, write lower=0, upper=0.")


@dataclasses.dataclass(frozen=True, eq=False)
class FromScipy(Constraint):
    """Its functions ignore the objective's `args`."""

    jac: Callable[[Any], Any] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    tree: Any  # With a `Constraint` for each leaf.

    def __call__(self, x: Any, *args: Any) -> Any:
        return jax.tree.map(lambda each: _values(each, x, args), self.tree)

    def sides(self, values: Any, dtype: Any, batched: bool = False) -> Sides | None:
        """The sides for values of these shapes, with a row for each member if any has those."""
        lower, upper = [], []
        structure: Any = jax.tree.structure(self.tree)
        own = structure.flatten_up_to(values)
        for (path, each), tree in zip(jax.tree.leaves_with_path(self.tree), own, strict=True):
            name = f"constraints{jax.tree_util.keystr(path)}"
            for low, high, shape in bounds.of_constraint(name, each, tree, dtype, batched):
                lower.append(_flat(low, shape))
                upper.append(_flat(high, shape))
        return Sides(_joined(lower), _joined(upper)) if sum(a.shape[-1] for a in lower) else None


def read(given: Any) -> Constraints | None:
    given = list(given) if isinstance(given, Iterator) else given
    tree = jax.tree.map(_one, given, is_leaf=_is_scipy_dict)
    return Constraints(tree) if jax.tree.leaves(tree) else None


def _is_scipy_dict(node: Any) -> bool:
    return isinstance(node, dict) and (
        callable(node.get("fun")) or isinstance(node.get("type"), str)
    )


def _one(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if _is_scipy_dict(given):
        checks.require_known("A constraint's dict", given, ("type", "fun", "jac", "args"))
        upper = checks.look_up("type of constraint", given.get("type"), _UPPER_SIDES)
        fun, jac = (_with_args(given.get(key), given.get("args", ())) for key in ("fun", "jac"))
        return FromScipy(fun, 0.0, upper, jac)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(_FORMS.format(given=given))
    if np.any(given.keep_feasible):
        raise ValueError("keep_feasible is not possible: only bounds are never crossed.")
    if hasattr(given, "A"):
        return FromScipy(_product(given.A), given.lb, given.ub, lambda _: given.A)
    return FromScipy(given.fun, given.lb, given.ub, given.jac if callable(given.jac) else None)


def _with_args(function: Any, args: Any) -> Any:
    args = args if isinstance(args, tuple | list) else (args,)
    return (lambda x: function(x, *args)) if callable(function) else None


def _product(matrix: Any) -> Callable[[Any], Any]:
    def times(x: Any) -> Any:
        if getattr(x, "shape", None) != matrix.shape[1:]:
            raise ValueError(
                f"A LinearConstraint of shape {matrix.shape} needs one array of "
                f"{matrix.shape[1]} unknowns, but x0 has {jax.tree.map(np.shape, x)}."
            )
        if not isinstance(x, jax.Array):
            return matrix @ x
        return (sparse.SparseMatrix(matrix) @ x if sparse.is_sparse(matrix) else matrix @ x).astype(
            x.dtype
        )

    return times


def _values(constraint: Constraint, x: Any, args: tuple[Any, ...]) -> Any:
    def array(leaf: Any) -> jax.Array:
        found = jnp.asarray(leaf)
        if found.dtype == bool or jnp.iscomplexobj(found):
            raise TypeError(
                f"A constraint must return real numbers, but it returned {found.dtype}. For "
                "g(x) <= b, write Constraint(g, upper=b)."
            )
        return found.astype(found.dtype if jnp.issubdtype(found.dtype, jnp.floating) else float)

    if isinstance(constraint, FromScipy):
        return array(constraint.fun(x)).ravel()
    if (values := constraint.fun(x, *args)) is None:
        raise TypeError("A constraint must return real numbers, but it returned None.")
    return jax.tree.map(array, values, is_leaf=foreign.is_numbers)


def _flat(side: Any, shape: tuple[int, ...]) -> Any:
    rows = side.shape[: max(0, side.ndim - len(shape))]
    xp: Any = jnp if isinstance(side, jax.Array) else np
    return xp.broadcast_to(side, (*rows, *shape)).reshape(*rows, int(np.prod(shape)))


def _joined(leaves: list[Any]) -> Any:
    rows = {leaf.shape[:-1] for leaf in leaves} - {()}
    if len(rows) > 1:
        raise ValueError(f"The batch has no one size: the sides have {sorted(rows)} rows.")
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    each = (xp.broadcast_to(leaf, (*max(rows, default=()), leaf.shape[-1])) for leaf in leaves)
    return xp.concatenate(list(each), -1)

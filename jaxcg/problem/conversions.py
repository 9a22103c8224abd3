"""Convert pandas tables to JAX arrays, and refuse operations whose meaning would change."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import internals
from jaxcg.checks import ChangedProblem
from jaxcg.problem import integers

_MISALIGNED = (
    "Two pandas objects in the objective have their rows in different places. pandas would align "
    "them by label, and JAX by position. Use a.align(b), or a.to_numpy() to go by position."
)
_OTHER_MEANING = (
    "The objective takes the {0} of an array that comes from a pandas object, where pandas means "
    "{1}. For JAX's meaning, pass table.to_numpy() in args. For pandas', write {2}."
)
_SPREAD = _OTHER_MEANING.format("std or var", "ddof=1", "ddof=1")
_TOTAL = _OTHER_MEANING.format("sum or mean", "one for each column", "axis=0")
_BY_LABEL = (
    "The objective indexes an array that may come from a pandas object, where pandas would go by "
    "label and find another row. To go by position, pass table.reset_index(drop=True) in args."
)
_REDUCTIONS = "reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "std", "var"


def is_table(leaf: Any) -> bool:
    """Whether this is a Series, an Index or a DataFrame, of pandas or of a library like it."""
    return hasattr(type(leaf), "to_numpy") and hasattr(type(leaf), "__array__")


def index_of(table: Any) -> Any:
    index = getattr(table, "index", None)
    return index if hasattr(index, "isin") else None


class Conversions:
    """The conversions of tables to arrays that are made while one function is traced."""

    def __init__(self) -> None:
        self._indexes: list[Any] = []
        self._shapes: set[tuple[int, ...]] = set()

    def array(self, given: Any) -> jax.Array:
        values = np.asarray(given)
        integers.require_fit(values)
        if is_table(given):
            self._shapes |= {values.shape, values.shape[:1]}
        if (index := index_of(given)) is not None and not any(map(index.equals, self._indexes)):
            if any(len(old) == len(index) and index.isin(old).any() for old in self._indexes):
                raise ChangedProblem(_MISALIGNED)
            self._indexes.append(index)
        return jnp.asarray(values)

    def require_same_meaning(self, jaxpr: Any, tables: Sequence[Any] = ()) -> None:
        """Raise if an operation on a table-shaped array would mean something else in pandas.

        On the `tables` themselves a method is pandas' own, so an operation there is JAX's by name.
        """
        totals: set[int] = set()  # Scalars for which pandas would give one entry per column.
        for equation in jaxpr.eqns if self._shapes else ():
            name = str(equation.params.get("name", equation.primitive.name)).lstrip("_")
            operand = equation.invars[0] if equation.invars else None
            shape = _shape(operand)
            derived = shape in self._shapes and not any(operand is table for table in tables)
            literals = [var.val for var in equation.invars if internals.is_literal(var)]
            if derived and name in ("std", "var") and not any(map(np.any, literals)):
                raise ChangedProblem(_SPREAD)
            indexes = derived and name in ("gather", "slice", "dynamic_slice")
            if indexes and self._labels_differ(shape, _positions(equation, literals)):
                raise ChangedProblem(_BY_LABEL)
            scalar = all(_shape(var) == () for var in equation.outvars)
            of_total = any(id(var) in totals for var in equation.invars)
            if of_total and not scalar:
                raise ChangedProblem(_TOTAL)
            if of_total or (derived and name in _REDUCTIONS and scalar and len(shape) == 2):
                totals.update(map(id, equation.outvars))
            if not hasattr(jnp, name):  # The insides of JAX's own functions mean what they say.
                for inner in internals.inner_jaxprs(equation):
                    self.require_same_meaning(inner)

    def _labels_differ(self, shape: tuple[int, ...], positions: Any) -> bool:
        """Whether one of these positions is also the label of another row."""
        return any(
            np.isin(labels[labels != np.arange(len(labels))], positions).any()
            for labels in map(np.asarray, self._indexes)
            if labels.shape == shape and labels.dtype.kind in "iu"
        )


def _positions(equation: Any, literals: list[Any]) -> Any:
    """The positions that an integer or array index may select.

    A slice does not count, since it goes by position in pandas too.
    """
    if equation.primitive.name != "gather" and _shape(equation.outvars[0]) != (1,):
        return ()
    everywhere = np.arange(_shape(equation.invars[0])[0])
    return equation.params.get("start_indices") or literals or everywhere


def _shape(var: Any) -> tuple[int, ...]:
    return getattr(getattr(var, "aval", None), "shape", ())

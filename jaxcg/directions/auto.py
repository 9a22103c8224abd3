"""The default method: the best quasi-Newton memory that the problem can afford.

Its line search accepts the unit step when it can. With many unknowns it also goes to the exact
minimum of a line that looks quadratic, without evaluating there. On a quadratic it therefore takes
the steps of linear CG, at about one evaluation each.
"""

import dataclasses
import math
from collections.abc import Iterator

import jax

from jaxcg.backend import matrices, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions import broyden
from jaxcg.directions.bfgs import BFGS
from jaxcg.directions.lbfgs import LBFGS
from jaxcg.directions.method import Method, Recipe
from jaxcg.linesearch.conditions import LineSearch

_FEW_UNKNOWNS = 64
_SEARCH = LineSearch(delta=1e-4, plateau=0.1, sigma1=0.7, first=math.inf, second=math.inf)
_INTERPOLATING = dataclasses.replace(_SEARCH, interpolate=True)

# A larger memory saves evaluations, so it pays if an evaluation costs more than using the memory.
_COSTLY = 50_000  # The operations by which an evaluation must exceed the cost of the memory.
_COST_OF_ENTRY, _BYTES_FOR_MATRIX = 2, 2**28
_COST_OF_LONG, _BYTES_FOR_LONG = 400, 2**24  # The cost is in operations per unknown.
_LONGEST, _LONG, _USUAL, _SHORT, _FEWEST = 96, 48, 8, 3, 2
# A cheap evaluation has fewer operations per unknown than this. It gets the short memory if the
# usual one would exceed this cache size.
_CHEAP, _BYTES_IN_CACHE = 32, 2**25
_BYTES_FOR_PAIRS = 2**28
_BOLD_FROM_PAIRS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Recipe):
    pairs: int | None = dataclasses.field(metadata={"static": True})

    def fit(self, x: Vector, preconditioned: bool, work: float | None = 0) -> Method:
        if self.pairs is not None:
            return _limited(self.pairs)
        n, pair_bytes = vectors.size(x), _pair_bytes(x)
        if n <= _FEW_UNKNOWNS and not preconditioned:
            return BFGS(_SEARCH)
        if work is None:  # An optimizer's state is made before its objective is seen.
            return _limited(
                _LONG if _LONG * pair_bytes <= _BYTES_FOR_LONG else _affordable(x, _USUAL)
            )
        if _matrix_fits(x, preconditioned) and work >= _COSTLY + _COST_OF_ENTRY * n**2:
            return _DENSE
        for pairs in _LONGEST, _LONG:
            pays = work >= _COSTLY + pairs * _COST_OF_LONG * n // _LONG
            if pays and pairs * pair_bytes <= _BYTES_FOR_LONG:
                return _limited(pairs)
        short = 0 < work < _CHEAP * n and _USUAL * pair_bytes > _BYTES_IN_CACHE
        return _limited(_affordable(x, _SHORT if short else _USUAL))

    def alternatives(self, x: Vector, preconditioned: bool) -> Iterator[Method]:
        if self.pairs is None:
            yield from map(_limited, (_affordable(x, _USUAL), _SHORT, _LONG, _LONGEST))
            if _matrix_fits(x, preconditioned):
                yield _DENSE


_DENSE = broyden.Broyden(_INTERPOLATING, broyden.self_scaled_broyden, 10.0, learns_scaling=True)


def work_with_constraints(x: Vector, work: float) -> float:
    """Each active constraint adds a large eigenvalue, so a long memory pays even if f is cheap."""
    return max(work, _COSTLY + _COST_OF_LONG * vectors.size(x))


def _limited(pairs: int) -> Method:
    usual = LBFGS(_INTERPOLATING, pairs, learns_scaling=True)
    if pairs >= _LONGEST:
        return dataclasses.replace(usual, flattest=4.0, boldness=1.0)
    return dataclasses.replace(usual, flattest=2.0) if pairs >= _BOLD_FROM_PAIRS else usual


def _matrix_fits(x: Vector, preconditioned: bool) -> bool:
    return not preconditioned and matrices.bytes_for(x) <= _BYTES_FOR_MATRIX


def _affordable(x: Vector, pairs: int) -> int:
    return max(_FEWEST, min(pairs, _BYTES_FOR_PAIRS // max(1, _pair_bytes(x))))


def _pair_bytes(x: Vector) -> int:
    return 2 * sum(leaf.size * vectors.wide_dtype(leaf.dtype).itemsize for leaf in x)

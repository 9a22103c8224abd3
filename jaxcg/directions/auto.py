"""The default method: the best quasi-Newton memory that the problem can afford.

Its search accepts the unit step when it can. With limited memory it also goes to the exact
minimum of a line that looks quadratic, without evaluating there. On a quadratic it therefore
takes the steps of linear CG, at about one evaluation each.
"""

import dataclasses
import math

import jax

from jaxcg.backend import vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions.bfgs import BFGS
from jaxcg.directions.lbfgs import LBFGS
from jaxcg.directions.method import Method, Recipe
from jaxcg.linesearch.conditions import LineSearch

_DENSE_UP_TO = 64
_USUAL_PAIRS = 8
_FEWEST_PAIRS = 2
_BYTES_FOR_PAIRS = 2**28
# A long memory halves the evaluations, and pays if one of those costs more than using it does.
_LONG_PAIRS = 48
_BYTES_FOR_LONG_PAIRS = 2**24
_COST_OF_LONG_PAIRS = 50_000, 400  # Operations, in all and for each unknown.
_BY_FLATTEST_FROM_PAIRS = 16
_SEARCH = LineSearch(delta=1e-4, plateau=0.1, sigma1=0.7, first=math.inf, second=math.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Recipe):
    pairs: int | None = dataclasses.field(metadata={"static": True})

    def fit(self, x: Vector, preconditioned: bool, work: float = 0) -> Method:
        if self.pairs is None and vectors.size(x) <= _DENSE_UP_TO and not preconditioned:
            return BFGS(_SEARCH)
        pairs, search = (
            self.pairs or _pairs(x, work),
            dataclasses.replace(_SEARCH, interpolate=True),
        )
        return LBFGS(search, pairs, by_flattest=pairs >= _BY_FLATTEST_FROM_PAIRS, learns_units=True)


def _pairs(x: Vector, work: float) -> int:
    pair_bytes = 2 * sum(leaf.size * vectors.wide_dtype(leaf.dtype).itemsize for leaf in x)
    fixed, each = _COST_OF_LONG_PAIRS
    if work >= fixed + each * vectors.size(x) and _LONG_PAIRS * pair_bytes <= _BYTES_FOR_LONG_PAIRS:
        return _LONG_PAIRS
    return max(_FEWEST_PAIRS, min(_USUAL_PAIRS, _BYTES_FOR_PAIRS // max(1, pair_bytes)))

"""The default method: the best quasi-Newton memory that the problem's size can afford.

Its search accepts the unit step when it can. With limited memory it also goes to the exact
minimum of a line that looks quadratic, without evaluating there. On a quadratic it therefore
takes the steps of linear CG, at about one evaluation each.
"""

import dataclasses
import math

import jax

from jaxcg import vectors
from jaxcg.directions.bfgs import BFGS
from jaxcg.directions.lbfgs import LBFGS
from jaxcg.directions.method import Method, Recipe
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.vectors import Vector

_DENSE_UP_TO = 64
_MOST_PAIRS = 8
_FEWEST_PAIRS = 2
_BYTES_FOR_PAIRS = 2**28
_SEARCH = LineSearch(delta=1e-4, sigma1=0.7, first=math.inf, second=math.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Recipe):
    pairs: int | None = dataclasses.field(metadata={"static": True})

    def fit(self, x: Vector, preconditioned: bool) -> Method:
        if self.pairs is None and vectors.size(x) <= _DENSE_UP_TO and not preconditioned:
            return BFGS(_SEARCH)
        pair_bytes = 2 * sum(leaf.size * vectors.wide_dtype(leaf.dtype).itemsize for leaf in x)
        affordable = max(_FEWEST_PAIRS, min(_MOST_PAIRS, _BYTES_FOR_PAIRS // pair_bytes))
        return LBFGS(dataclasses.replace(_SEARCH, interpolate=True), self.pairs or affordable)

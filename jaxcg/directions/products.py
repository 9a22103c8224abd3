"""What a memoryless rule sees, and what it returns."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxcg.backend.scalars import Number, Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Products:
    """The scalars from which a rule builds the next direction.

    g is the new gradient, g₋ the previous one, d the previous direction and y = g − g₋.
    The step just taken was s = step · d.
    """

    gg: Scalar  # g·g
    gy: Scalar  # g·y
    yy: Scalar  # y·y
    gd: Scalar  # g·d
    dy: Scalar  # d·y
    dd: Scalar  # d·d
    gg_old: Scalar  # g₋·g₋
    gd_old: Scalar  # g₋·d
    step: Scalar  # α


class Coefficients(NamedTuple):
    """The new direction, as multiples of g, d and y."""

    g: Number
    d: Number
    y: Number


STEEPEST = Coefficients(-1, 0, 0)

Beta = Callable[[Products], Scalar]
Gamma = Callable[[Products, Scalar], Number]
Rule = Callable[[Products], Coefficients]

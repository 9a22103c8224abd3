"""Line search Newton-CG: Algorithm 7.1 of Nocedal and Wright, with differences of the gradient.

The Newton equations are solved by the linear CG of the curvature check, which runs before each
line search and replaces the direction that is chosen here. With bounds, a projected gradient step
in the learnt diagonal scaling comes between two Newton steps, and finds the active set.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.linesearch.conditions import LineSearch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonCG(Method):
    linesearch: LineSearch
    truncated_newton = True
    learns_scaling = True
    proposes_steps = False

    def init(self, gradient: Vector, dtype: Any) -> None:
        return None

    def next_direction(self, memory: None, move: Move) -> tuple[Heading, None]:
        steepest = move.multiple(-jnp.ones_like(move.gg))
        return Heading(steepest, -move.gg, jnp.zeros_like(move.gg)), None

"""What the iteration asks of a method."""

import abc
from typing import Any, NamedTuple

from jaxcg import vectors
from jaxcg.linesearch.conditions import LineSearch
from jaxcg.scalars import Scalar
from jaxcg.vectors import Vector


class Move(NamedTuple):
    """The step just taken.

    A method works in the metric P = scale · preconditioner. The scale is 1 unless squares
    of the gradient would overflow or underflow.
    """

    restart: Scalar  # If set, only the new gradient means anything; the rest may be NaN.
    forget: Scalar  # A restart that must also drop what was learnt, and go along −Pg.
    gradient: Vector
    old_gradient: Vector
    preconditioned: Vector  # The gradient itself if there is no preconditioner.
    old_preconditioned: Vector
    scale: Scalar
    direction: Vector
    step: Scalar
    slope: Scalar
    old_slope: Scalar
    estimated: Scalar  # The step went to the minimum of a parabola, without evaluating there.

    def change(self) -> Vector:
        """Py"""
        pairs = zip(self.preconditioned, self.old_preconditioned, strict=True)
        return [vectors.times(self.scale, new - old) for new, old in pairs]

    def products(self) -> list[Scalar]:
        """g·Pg, g·Py and y·Py. y is formed first, as g·g − g·g₋ would cancel."""

        def terms(g: Any, old_g: Any, z: Any, old_z: Any) -> list[Any]:
            pg, py = vectors.times(self.scale, z), vectors.times(self.scale, z - old_z)
            return [vectors.product(*pair) for pair in ((g, pg), (g, py), (g - old_g, py))]

        pairs = self.gradient, self.old_gradient, self.preconditioned, self.old_preconditioned
        return vectors.reduce(terms, *pairs, dtype=self.step.dtype)


class Heading(NamedTuple):
    direction: Vector
    slope: Scalar
    step: Scalar  # The first trial to make, or 0 to leave that to the line search.


class Method(abc.ABC):
    """A way to choose directions. A pytree, whose leaves are its numeric parameters."""

    linesearch: LineSearch

    @abc.abstractmethod
    def init(self, gradient: Vector, dtype: Any) -> Any:
        """The method's memory, for gradients like this one and scalars of that dtype."""

    @abc.abstractmethod
    def turn(self, memory: Any, move: Move) -> tuple[Heading, Any]:
        """A descent direction from the new point, and the new memory."""

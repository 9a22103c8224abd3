"""What the iteration asks of a method."""

import abc
from typing import Any, NamedTuple

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch.conditions import LineSearch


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
    start_size: Scalar  # max|x0| on arriving at the start, and 0 ever after.
    direction: Vector
    step: Scalar
    slope: Scalar
    old_slope: Scalar
    gg: Scalar  # g·Pg
    gy: Scalar  # g·Py
    yy: Scalar  # y·Py
    # With bounds: whether `old_gradient` may differ from the last move's `gradient`.
    new_face: Scalar | None = None

    def change(self) -> Vector:
        """Py"""
        pairs = zip(self.preconditioned, self.old_preconditioned, strict=True)
        return [vectors.times(self.scale, new - old) for new, old in pairs]


class Heading(NamedTuple):
    direction: Vector
    slope: Scalar
    step: Scalar  # The first trial to make, or 0 to leave that to the line search.


class Recipe(abc.ABC):
    """A method as the caller names it. A pytree, whose leaves are its numeric parameters."""

    @abc.abstractmethod
    def fit(self, x: Vector, preconditioned: bool, work: float = 0) -> "Method":
        """The method for such unknowns, if an evaluation takes so many operations."""


class Method(Recipe):
    """A way to choose directions."""

    linesearch: LineSearch

    @property
    def quasi_newton(self) -> bool:
        """Whether the memory holds good for other unknowns than those it was learnt on."""
        return False

    @property
    def learns_units(self) -> bool:
        """Whether a diagonal that is measured along the way may join the preconditioner."""
        return False

    @property
    def learns_hessian(self) -> bool:
        """Whether the memory goes on from a survey. Otherwise it is emptied."""
        return False

    def fit(self, x: Vector, preconditioned: bool, work: float = 0) -> "Method":
        return self

    @abc.abstractmethod
    def init(self, gradient: Vector, dtype: Any) -> Any:
        """The method's memory, for gradients like this one and scalars of that dtype."""

    @abc.abstractmethod
    def turn(self, memory: Any, move: Move) -> tuple[Heading, Any]:
        """A descent direction from the new point, and the new memory."""

    def start(self, x0: Vector, dtype: Any) -> Any:
        """The memory for a run from this point."""
        return self.init(vectors.zeros_like(vectors.widen(x0)), dtype)

    def unturned(self, before: Any, after: Any) -> Any:
        """A memory that is as good as the one before a turn, and cheap to have after it."""
        return before

    def learn(self, memory: Any, inverse: Any) -> Any:
        """The memory after a survey, which may have measured the whole inverse Hessian."""
        return memory

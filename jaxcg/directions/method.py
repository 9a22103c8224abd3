"""The interface between the solver and a method that chooses directions."""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.linesearch.conditions import LineSearch


class Move(NamedTuple):
    """The step just taken.

    A method works in the metric P = scale · preconditioner. The scale is 1 unless squares
    of the gradient would overflow or underflow.
    """

    restart: Scalar  # If set, only the new gradient means anything; the rest may be NaN.
    forget: Scalar  # A restart that must also clear the memory, and go along −Pg.
    gradient: Vector
    old_gradient: Vector
    preconditioned: Vector  # The gradient itself if there is no preconditioner.
    preconditioned_change: Vector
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
    new_active_set: Scalar | None = None
    diagonal: Vector | None = None  # The preconditioner, if it is only a diagonal scaling.
    still_stuck: Scalar | None = None  # With a gtol: a restart after one that did not help.

    @property
    def sy(self) -> Scalar:
        return self.step * (self.slope - self.old_slope)

    def first_trial(self, slope: Scalar, boldness: float) -> Scalar:
        """The first step length along a new direction.

        It is 1, or less if the predicted decrease would exceed `boldness` times that of the last
        step.
        """
        if boldness == math.inf:
            return jnp.ones_like(slope)
        promised = select(self.restart, -jnp.inf, boldness * self.step * self.old_slope)
        return jnp.minimum(1, promised / slope)

    def multiple(self, factor: Scalar) -> Vector:
        """factor · Pg. To multiply by a diagonal again costs less than to store the product."""
        if self.diagonal is None:
            return [vectors.times(factor * self.scale, z) for z in self.preconditioned]
        pairs = zip(self.diagonal, self.gradient, strict=True)
        return [d.astype(g.dtype) * vectors.times(factor * self.scale, g) for d, g in pairs]

    def change(self) -> Vector:
        """Py"""
        return [vectors.times(self.scale, leaf) for leaf in self.preconditioned_change]


class Heading(NamedTuple):
    direction: Vector
    slope: Scalar
    step: Scalar  # The first trial to make, or 0 to leave that to the line search.


class LowRank(NamedTuple):
    """diag(diagonal) + rowsᵀ · middle · rows"""

    diagonal: jax.Array
    rows: jax.Array
    middle: jax.Array


class Recipe(abc.ABC):
    """A method as the caller names it. A pytree, whose leaves are its numeric parameters."""

    @abc.abstractmethod
    def fit(self, x: Vector, preconditioned: bool, work: float | None = 0) -> "Method":
        """The method for unknowns like x, if an evaluation takes `work` operations, if known."""

    def alternatives(self, x: Vector, preconditioned: bool) -> Iterator["Method"]:
        """What `fit` might give for another objective."""
        return iter(())


class Method(Recipe):
    """A way to choose directions."""

    linesearch: LineSearch

    @property
    def quasi_newton(self) -> bool:
        """Whether the memory stays valid when the set of free variables changes."""
        return False

    @property
    def proposes_steps(self) -> bool:
        """Whether a `Heading` may have a first trial."""
        return True

    @property
    def learns_scaling(self) -> bool:
        """Whether a diagonal scaling that the run measures may be added to the preconditioner."""
        return False

    @property
    def takes_newton_steps(self) -> bool:
        """Whether a long run may take occasional Newton steps while it still makes progress."""
        return self.learns_scaling

    @property
    def truncated_newton(self) -> bool:
        """Whether each direction is an inexact Newton step, which a curvature check computes."""
        return False

    @property
    def dense(self) -> bool:
        """Whether the memory is a matrix, whose rows follow the real unknowns."""
        return False

    def fit(self, x: Vector, preconditioned: bool, work: float | None = 0) -> "Method":
        return self

    @abc.abstractmethod
    def init(self, gradient: Vector, dtype: Any) -> Any:
        """The method's memory, for gradients like this one and scalars of that dtype."""

    @abc.abstractmethod
    def next_direction(self, memory: Any, move: Move) -> tuple[Heading, Any]:
        """A descent direction from the new point, and the new memory."""

    def start(self, x0: Vector, dtype: Any) -> Any:
        """The memory for a run from this point."""
        return self.init(vectors.zeros_like(vectors.widen(x0)), dtype)

    def before_update(self, before: Any, after: Any) -> Any:
        """A memory equivalent to `before`, which reuses the arrays of `after` to avoid a copy."""
        return before

    def after_check(self, memory: Any, pairs: Any, stale: Scalar) -> Any:
        """The memory after a curvature check, which found `pairs`: the stacks of p and of Hp.

        The p are conjugate, with p·Hp = 1. A check of the scales alone gives `None`.
        The memory is `stale` if it has led to a failed line search, or if the metric has changed.
        """
        return memory

    def times(self, memory: Any, vector: Vector, preconditioned: Vector) -> Vector:
        """Hv for the method's inverse Hessian estimate H, given v and Pv."""
        return preconditioned

    def diagonal(self, memory: Any, like: Vector) -> Vector | None:
        """The diagonal of the inverse Hessian estimate, if the memory holds it."""
        return None

    def inverse(self, memory: Any, metric: jax.Array) -> jax.Array | LowRank | None:
        """The memory's inverse Hessian, if any, for one real leaf and a diagonal P."""
        return None

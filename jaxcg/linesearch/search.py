"""The state of a line search, its first trial, and what one search hands to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, clip, first_of, select
from jaxcg.linesearch.interpolation import Sample

# Hager and Zhang's constants.
_OMEGA = 1e-3  # ω: a change in value below ω·C switches to the approximate conditions.
_DECAY = 0.7  # Δ: the weight of the past in C, the running average of |f|.
_PSI0 = 0.01  # ψ₀: the first trial of a run moves x by this fraction of its size.


class Outcome(enum.IntEnum):
    SEARCHING = 0
    ACCEPTED = 1
    FAILED = 2
    UNBOUNDED = 3
    QUADRATIC = 4  # The first trial fits a parabola, whose minimum need not be evaluated.


class Line(NamedTuple):
    """What stays the same during a line search."""

    value: Scalar  # φ(0)
    slope: Scalar  # φ′(0)
    from_check: Scalar  # Whether a curvature check chose this line, and not the method.
    approximate: Scalar  # Whether the approximate Wolfe conditions are on. They stay on.
    average: Scalar  # C, the running average of |f|.
    weight: Scalar  # Q, the total weight in that average.


class Breakpoint(NamedTuple):
    """Where bounds make the path leave the line. s is the step from the start to the trial."""

    passed: Scalar  # Whether the trial lies beyond the first breakpoint.
    promised: Scalar  # g·s with the gradient at the start,
    achieved: Scalar  # and with that at the trial.
    step: Scalar  # The step that just reaches the first bound.


class Search(NamedTuple):
    """What changes with each trial."""

    outcome: Scalar
    step: Scalar  # The step to try next; after a success, the last one tried.
    trials: Scalar
    # The lower end of the bracket. It normally has a negative slope and a low enough value.
    low: Sample
    # The upper end: ascending, too high or not finite. Its step is ∞ until one is found.
    high: Sample
    lowest_step: Scalar
    lowest_value: Scalar
    noise: Scalar  # The rise in value that has been attributed to noise.
    returning: Scalar  # Whether the search has given up, and its last trial is yet to come.

    @property
    def unfinished(self) -> Scalar:
        return (self.outcome == Outcome.SEARCHING) | self.returning

    @property
    def accepted(self) -> Scalar:
        return (self.outcome == Outcome.ACCEPTED) | (self.outcome == Outcome.QUADRATIC)


def no_line(zero: Scalar) -> Line:
    """A placeholder for the line before the first step."""
    return Line(zero, zero, jnp.bool(False), jnp.bool(False), zero, zero)


def begin(line: Line, step: Scalar, noise: Scalar) -> Search:
    zero, infinity = jnp.zeros_like(step), jnp.full_like(step, jnp.inf)
    return Search(
        outcome=jnp.int32(Outcome.SEARCHING),
        step=step,
        trials=jnp.int32(0),
        low=Sample(zero, line.value, line.slope),
        high=Sample(infinity, infinity, infinity),
        lowest_step=zero,
        lowest_value=line.value,
        noise=noise,
        returning=jnp.bool(False),
    )


def ending_at_lowest(line: Line, before: Search, after: Search, wanted: Scalar) -> Search:
    """Give a search that accepts no step one more trial, at its lowest point, if that is `wanted`.

    What it had put down to noise is forgotten.
    """
    returning = wanted & ~before.returning & (after.outcome != Outcome.SEARCHING) & ~after.accepted
    lowest = select(after.lowest_value < line.value, after.lowest_step, 0)
    outcome, step, noise = first_of(
        (before.returning, (before.outcome, before.step, 0)),
        (returning, (after.outcome, lowest, 0)),
        otherwise=(after.outcome, after.step, after.noise),
    )
    return after._replace(outcome=outcome, step=step, noise=noise, returning=returning)


def next_line(line: Line, noise: Scalar, value: Scalar, slope: Scalar) -> tuple[Line, Scalar]:
    """The line that follows a step, and the noise to expect on it, which shrinks with |f|."""
    weight = 1 + _DECAY * line.weight
    average = line.average + (abs(line.value) - line.average) / weight
    approximate = line.approximate | (abs(value - line.value) < _OMEGA * average)
    noise = select(average < line.average, noise * (average / line.average), noise)
    return Line(value, slope, jnp.bool(False), approximate, average, weight), noise


def first_step(value: Scalar, slope: Scalar, x_size: Scalar, direction_size: Scalar) -> Scalar:
    """The first trial of a run. The sizes are maximum norms."""
    return select(x_size > 0, _PSI0 * x_size / direction_size, 2 * abs(value / slope))


def next_step(step: Scalar, old_slope: Scalar, slope: Scalar) -> Scalar:
    """The geometric mean of the last step length and the one with the same predicted decrease."""
    return step * clip(jnp.sqrt(old_slope / slope), 0.25, 4)

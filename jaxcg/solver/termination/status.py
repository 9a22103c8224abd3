"""The status codes, and the one function that decides among them."""

import enum
from typing import Any, NamedTuple

import jax

from jaxcg.backend.scalars import Scalar, first_of


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED` and `CONVERGED_TO_ROUNDING` are the successes.

    `Result.status` holds the code as an array, which compares equal to a member.

    Example:
        >>> import jaxcg
        >>> result = jaxcg.minimize(lambda x: -x, 0.0)
        >>> jaxcg.Status(int(result.status)).name
        'UNBOUNDED'
    """

    CONVERGED = 0
    CONVERGED_TO_ROUNDING = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    GTOL_UNREACHABLE = 4
    LINE_SEARCH_FAILED = 5
    STALLED = 6
    UNBOUNDED = 7
    NAN_VALUE = 8
    INFINITE_VALUE = 9
    NONFINITE_GRADIENT = 10
    STOPPED = 11
    INTERRUPTED = 12
    NONFINITE_START = 13
    INVALID_BOUNDS = 14
    FLAT = 15
    INFEASIBLE = 16
    RUNNING = -1


class Events(NamedTuple):
    """A flag for each reason to end a run. The first one that is set gives the status."""

    running: Any = False  # A later step has lowered f far more than a success allowed for.
    invalid_bounds: Any = False
    nan_value: Any = False  # This and the next two apply to the evaluation at x0.
    infinite_value: Any = False
    nonfinite_gradient: Any = False
    nonfinite_start: Any = False
    converged: Any = False  # By gtol, or by a predicted decrease within the tolerance.
    converged_to_rounding: Any = False
    ended: Any = False  # An earlier status stands.
    stopped: Any = False
    interrupted: Any = False
    unbounded: Any = False
    flat: Any = False
    gtol_unreachable: Any = False
    line_search_failed: Any = False
    stalled: Any = False
    max_iterations: Any = False
    max_evaluations: Any = False


def decide(last: Scalar, events: Events) -> Scalar:
    cases = [
        (holds, last if name == "ended" else Status[name.upper()])
        for name, holds in events._asdict().items()
        if holds is not False
    ]
    return first_of(*cases, otherwise=last)


def succeeded(status: jax.Array) -> jax.Array:
    return (status == Status.CONVERGED) | (status == Status.CONVERGED_TO_ROUNDING)


def undecided(status: jax.Array) -> jax.Array:
    """Whether the run goes on, or a cap or its caller ended it."""
    capped = (status == Status.MAX_ITERATIONS) | (status == Status.MAX_EVALUATIONS)
    halted = (status == Status.STOPPED) | (status == Status.INTERRUPTED)
    return (status == Status.RUNNING) | capped | halted

"""The survey that an update of `cg` makes when the run has paused."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.solver import survey
from jaxcg.solver.ledger import stuck
from jaxcg.solver.result import Status, succeeded
from jaxcg.solver.state import Evaluation, Solver, State
from jaxcg.transformations.request import Request


@jax.named_scope("surveys")
def surveyed(solver: Solver, state: State, given: Request, known: Scalar) -> tuple[State, Scalar]:
    """The state after the survey that is due, if any, and the success that is known by then.

    `known` is such a success or `RUNNING`. The caller's loop may have a tighter tolerance, so a
    run goes on after its success, until it is stuck.
    """
    now = state.ledger
    over = succeeded(known) & now.paused
    now = now._replace(status=select(over, known, now.status), pausing=now.pausing & ~over)
    after = lax.while_loop(
        lambda state: state.ledger.paused,
        lambda state: survey.carry_out(_as_transformed(solver, given), state),
        state._replace(ledger=now),
    )
    status = after.ledger.status
    found = succeeded(status) & now.paused
    going = found & ~stuck(solver.limits, now)
    # The point that optax holds is the only one kept, so no probe counts as the lowest.
    now = after.ledger._replace(
        status=select(going, Status.RUNNING, status),
        standing=now.standing,
        saved_value=now.saved_value,
    )
    return after._replace(x=state.x, ledger=now), select(found, status, known)


def _as_transformed(solver: Solver, given: Request) -> Solver:
    """With gradients as earlier transformations would leave them. A 0 may mean frozen."""
    shift = vectors.subtract(given.updates, given.gradient)

    def evaluate(x: Vector) -> Evaluation:
        value, gradient, _ = given.evaluate(x)
        parts = zip(given.updates, vectors.add(vectors.widen(gradient), shift), strict=True)
        return Evaluation(value, [select(update != 0, g, 0) for update, g in parts], None)

    ones = [jnp.full_like(u, 1 + 1j if jnp.iscomplexobj(u) else 1) for u in given.updates]
    free = [select(u != 0, one, 0) for u, one in zip(given.updates, ones, strict=True)]
    return solver._replace(evaluate=evaluate, free=free, returns=False)

"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, for lower ≤ c(x) ≤ upper.

    L(x) = f(x) − Σ λᵢvᵢ + Σ ρᵢvᵢ²/2,    v = clip(λ/ρ, c − upper, c − lower)
    ∇L = ∇f − Jᵀλ⁺,                       λ⁺ = λ − ρv

The residual v is 0 exactly where c is feasible and complementary to λ. Signs are those of Nocedal
and Wright (17.36 and 17.39): λ ≥ 0 on a lower side. `outer.py` chooses λ and ρ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector


class Sides(NamedTuple):
    """Like each array here, a side has an entry for each constraint."""

    lower: jax.Array
    upper: jax.Array


class Parts(NamedTuple):
    """What an evaluation of L has found besides its value and its gradient."""

    value: Scalar  # f
    gradient: Vector  # ∇f
    constraints: jax.Array  # c
    slack: jax.Array  # The distance to the nearer side: negative outside, and −∞ if they cross.
    residual: jax.Array  # v
    multipliers: Any  # λ⁺, shaped like the caller's constraints.

    @property
    def violation(self) -> jax.Array:
        return jnp.maximum(-self.slack, 0)


class Dual(NamedTuple):
    """The state of the outer iteration. Users store these fields under their names."""

    multipliers: jax.Array
    penalties: jax.Array  # They are 0 until the start has been probed.
    first_penalties: jax.Array  # Those that suit the start. Until then, an earlier run's.
    residual: jax.Array  # |v| at the end of the last subproblem,
    anchor: Vector  # x there,
    pull: Scalar  # Σ|xⱼ ∂f/∂xⱼ| there,
    nit: Scalar  # and the steps up to there.
    futile: Scalar  # The subproblems in a row that have not lowered the residual.
    looseness: Scalar  # See `_LOOSE` in `outer.py`.
    due: Scalar  # A convex L cannot fall by more than this, if the last subproblem was solved.
    ceiling: Scalar  # The most that Σρv² may be at a trial point.
    start: Vector
    feasible_start: Scalar
    retries: Scalar  # How many more failures may be put down to the penalties.
    sizes: jax.Array  # See `sizing.py`.
    first_sizes: jax.Array  # Those at the start,
    variation: Scalar  # and the same for f, with its second derivatives.
    probes: Scalar  # Those still to be made at the end of this phase, or −1 if it makes none.
    probed: jax.Array  # The largest size that they have shown.


def terms(c: jax.Array, sides: Sides, multipliers: jax.Array, penalties: jax.Array) -> tuple:
    """L − f, the slack, v and λ⁺."""
    c = c.astype(penalties.dtype)
    above, below = c - sides.upper, c - sides.lower
    shift = select(penalties > 0, multipliers / select(penalties > 0, penalties, 1), 0)
    on_upper, on_lower = ~(above < shift), ~(below > shift) & (above == above)  # NaN is active.
    residual = first_of((on_lower, below), (on_upper, above), otherwise=shift)
    estimates = select(on_lower | on_upper, multipliers - penalties * residual, 0)
    slack = select(sides.lower > sides.upper, -jnp.inf, jnp.minimum(below, -above))
    return jnp.sum(residual * (penalties * residual / 2 - multipliers)), slack, residual, estimates


def flat(tree: Any, dtype: Any) -> jax.Array:
    return vectors.flatten(list(map(jnp.asarray, jax.tree.leaves(tree))), dtype)


def shaped_like(tree: Any, entries: jax.Array) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, vectors.unflatten(entries, leaves))

"""A learnt diagonal D that puts the unknowns into like units, around any preconditioner P.

The method works in the metric √D P √D. A change of D empties its memory, and a D that is only
noise spoils a well-scaled problem. So D stays as it is until a survey finds it far out.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.backend.vectors import Vector

FIRST_SURVEY = 64  # After so many steps, and again at each fourfold of that.
_SURVEY_STEPS = sum(FIRST_SURVEY * 4**power for power in range(13))
_FAR_OUT = math.log(1000)  # From the typical entry. One such entry calls for a change,
_BEYOND_CHANCE = math.log(5)  # which is then made to all of these.
_OUT_OF_DATE = math.log(100)


def due(nit: Scalar) -> Scalar:
    return (nit & (nit - 1) == 0) & (nit & _SURVEY_STEPS != 0)


def ones(like: Vector) -> Vector:
    return [jnp.ones_like(leaf.real) for leaf in like]


def times(units: Vector | None, vector: Vector) -> Vector:
    if units is None:
        return vector
    return [unit.astype(leaf.dtype) * leaf for unit, leaf in zip(units, vector, strict=True)]


def around(units: Vector | None, precondition: Callable[[Vector], Vector], v: Vector) -> Vector:
    roots = units and [jnp.sqrt(unit) for unit in units]
    return times(roots, precondition(times(roots, v)))


def revised(units: Vector | None, measured: Vector, doubt: Scalar) -> tuple[Vector, Scalar]:
    """The diagonal after a survey, and whether it changed. An entry of 0 was not measured.

    The measured one must be further out than usual by the factor `doubt`.
    """
    dtype, far_out = doubt.dtype, _FAR_OUT + jnp.log(doubt)
    logs = [jnp.log(leaf) for leaf in measured]

    def known(log: jax.Array) -> list[jax.Array]:
        return [select(jnp.isfinite(log), log, 0), jnp.isfinite(log).astype(log.dtype)]

    total, count = vectors.sums(known, logs, dtype=dtype)
    typical = total / jnp.maximum(count, 1)
    # A diagonal that was once called for is kept up to date more closely.
    tolerance = far_out
    if units is not None:
        (uneven,) = vectors.sums(lambda unit: [abs(unit - 1)], units, dtype=dtype, maxima=1)
        tolerance = select(uneven > 0, _OUT_OF_DATE, far_out)
    units = units or ones(measured)
    logs = [
        select(jnp.isfinite(log), log - typical.astype(log.dtype), jnp.log(unit))
        for log, unit in zip(logs, units, strict=True)
    ]
    spread, error = vectors.sums(
        lambda log, unit: [abs(log), abs(log - jnp.log(unit))], logs, units, dtype=dtype, maxima=2
    )
    changed = error > tolerance

    def entry(unit: jax.Array, log: jax.Array) -> jax.Array:
        widest = 0.4 * math.log(jnp.finfo(unit.dtype).max)
        wanted = (spread > far_out) & (abs(log) > _BEYOND_CHANCE)
        return select(changed, select(wanted, jnp.exp(clip(log, -widest, widest)), 1), unit)

    return list(map(entry, units, logs)), changed

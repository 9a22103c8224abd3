"""A learnt diagonal D that puts the unknowns into like units, around any preconditioner P.

The method works in the metric √D P √D. A change of D empties its memory, and a D that is only
noise spoils a well-scaled problem. So D stays as it is until a survey finds it far out.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, clip, select
from jaxcg.backend.vectors import Vector

_FAR_OUT = math.log(1000)  # From the typical entry. One such entry calls for a change,
_BEYOND_CHANCE = math.log(5)  # which is then made to all of these.
_OUT_OF_DATE = math.log(100)


def ones(like: Vector) -> Vector:
    return [jnp.ones_like(leaf.real) for leaf in like]


def times(units: Vector | None, vector: Vector) -> Vector:
    if units is None:
        return vector
    return [unit.astype(leaf.dtype) * leaf for unit, leaf in zip(units, vector, strict=True)]


def around(units: Vector | None, precondition: Callable[[Vector], Vector], v: Vector) -> Vector:
    roots = units and [jnp.sqrt(unit) for unit in units]
    return times(roots, precondition(times(roots, v)))


def revised(units: Vector | None, measured: Vector, dtype: Any) -> tuple[Vector, Scalar]:
    """The diagonal after a survey, and whether it changed. An entry of 0 was not measured."""
    logs = [jnp.log(leaf) for leaf in measured]

    def known(log: jax.Array) -> list[jax.Array]:
        return [select(jnp.isfinite(log), log, 0), jnp.isfinite(log).astype(log.dtype)]

    total, count = vectors.sums(known, logs, dtype=dtype)
    typical = total / jnp.maximum(count, 1)
    logs = [select(jnp.isfinite(log), log - typical.astype(log.dtype), 0) for log in logs]
    units = units or ones(measured)
    spread, error = vectors.sums(
        lambda log, unit: [abs(log), abs(log - jnp.log(unit))], logs, units, dtype=dtype, maxima=2
    )
    # A diagonal that was once called for is kept up to date more closely.
    uneven = vectors.sums(lambda unit: [abs(unit - 1)], units, dtype=dtype, maxima=1)[0] > 0
    changed = error > select(uneven, _OUT_OF_DATE, jnp.full_like(error, _FAR_OUT))

    def entry(unit: jax.Array, log: jax.Array) -> jax.Array:
        widest = 0.4 * math.log(jnp.finfo(unit.dtype).max)
        wanted = (spread > _FAR_OUT) & (abs(log) > _BEYOND_CHANCE)
        return select(changed, select(wanted, jnp.exp(clip(log, -widest, widest)), 1), unit)

    return list(map(entry, units, logs)), changed

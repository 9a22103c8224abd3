"""The optimizer states. Users store these: see `solver/stored.py`.

The field names are optax's, for `optax.tree.get`. None of them may occur twice in a state,
which is one more reason why `solver` is a flat dict.
"""

from typing import Any, NamedTuple

import jax


class SearchInfo(NamedTuple):
    num_linesearch_steps: jax.Array  # The evaluations that the last update made.
    failed: jax.Array  # Whether it found no acceptable step, and took its lowest trial point.


class CGState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    learning_rate: jax.Array  # The α of the last step, x + αd.
    value: jax.Array  # f at the new parameters, or ∞ before the first update.
    grad: Any
    info: SearchInfo
    solver: dict[str, jax.Array]


class ScaleByCGState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    solver: dict[str, jax.Array]


class ScaleByHagerZhangState(NamedTuple):
    learning_rate: jax.Array
    value: jax.Array
    grad: Any
    info: SearchInfo
    solver: dict[str, jax.Array]

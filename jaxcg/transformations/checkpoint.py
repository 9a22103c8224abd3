"""Which parts of the iteration's state outlive an update of `cg`."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar
from jaxcg.solver import layout, stored
from jaxcg.solver.state import State
from jaxcg.transformations import trees, turning
from jaxcg.transformations.turning import Options

_SAME = "gradient", "preconditioned", "direction", "scale", "line"
_FIELDS = {name: name for name in _SAME} | {"yardstick": "first_value", "progress": "ledger"}


def of(options: Options, state: State, mark: Scalar) -> dict[str, Any]:
    state = layout.stowed(state)
    parts = {name: getattr(state, field) for name, field in _FIELDS.items()}
    if options.box is not None:
        parts["bounds"] = state.box_mark
    if options.solver().linesearch.interpolate or options.box is not None:
        parts["x"] = state.x  # Otherwise a line begins at the parameters, which the caller holds.
    return parts | {_memory(options): state.memory, "search": state.trial.search, "mark": mark}


def blank(options: Options) -> dict[str, Any]:
    """`init` does not see the objective, so there is a memory for a cheap and for a costly one."""
    x = trees.unknowns(options.params)
    parts: dict[str, Any] = {}
    for each in (options._replace(work=0), options._replace(work=math.inf)):
        state = turning.blank(each.solver(), x, jnp.zeros((), trees.scalar_dtype(x)))
        parts |= of(each, state, jnp.uint32(0))
    return parts


def restored(options: Options, arrays: Mapping[str, Any], like: State) -> State:
    parts = stored.unpack(arrays, jax.eval_shape(lambda: blank(options)), turning.NEW_STATE)
    state = like._replace(
        **{field: parts[name] for name, field in _FIELDS.items()},
        x=parts.get("x", like.x),
        box_mark=parts.get("bounds"),
        memory=parts[_memory(options)],
        trial=like.trial._replace(search=parts["search"]),
    )
    return layout.unstowed(state, arrays["format"], like.units is not None)


def _memory(options: Options) -> str:
    def kind(options: Options) -> Any:
        return jax.tree.structure(options.solver().method)

    return "memory" if kind(options) == kind(options._replace(work=0)) else "long_memory"

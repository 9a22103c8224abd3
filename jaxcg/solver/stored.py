"""The solver's state as users store it: one flat dict of arrays, each named after its field.

So renaming, adding or reshaping a field of `State` makes a new format, which `upgrading.py` must
reach from every older one.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.backend import internals, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions.method import Method
from jaxcg.solver.box import Box
from jaxcg.solver.result import Result

T = TypeVar("T")

FORMAT = 4
_NEVER_STORED = "trial_evaluation_aux", "report", "halt", "records"
_UPGRADE = (
    "If an earlier release of jaxcg stored it, write state = jaxcg.upgrade(state, like), where "
    "`like` is a new state or result."
)


def named(tree: Any, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """The leaves by name, as "line_slope" or "x_0", but for those under the fields `without`."""
    leaves = {
        jax.tree_util.keystr(path, simple=True, separator="_"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    omitted = tuple(f"{field}_" for field in (*without, *_NEVER_STORED))
    return {name: leaf for name, leaf in leaves.items() if not f"{name}_".startswith(omitted)}


def is_of_start(name: str) -> bool:
    """Whether this is the name of a leaf of x0."""
    return name.removeprefix("start_").isdigit()


def pack(tree: Any, without: tuple[str, ...] = ()) -> dict[str, jax.Array]:
    return {"format": jnp.int32(FORMAT), **named(tree, without)}


def unpack(stored: Any, like: T, advice: str, without: tuple[str, ...] = ()) -> T:
    """`like`, with the stored arrays in place of its own, and in its dtypes."""
    wanted = named(like, without)
    shapes = {
        name: jnp.shape(stored[name]) for name in stored.keys() - {"format", "checksum", "slack"}
    }
    if shapes != {name: leaf.shape for name, leaf in wanted.items()}:
        raise ValueError(
            f"This state was made for another method or other unknowns. {advice} {_UPGRADE}"
        )

    def leaf(path: Any, own: jax.Array) -> jax.Array:
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        return jnp.asarray(stored[name]).astype(own.dtype) if name in wanted else own

    return jax.tree.map_with_path(leaf, like)


def apart(state: T) -> T:
    """A new state in which no two leaves share a buffer, so that the caller may donate it."""
    return jax.tree.map(jnp.copy, state)


def require_readable(stored: Mapping[str, Any] | None) -> None:
    """Refuse a state of another format. A traced number cannot be read, and passes."""
    number = (stored or {}).get("format", FORMAT)
    if internals.is_traced(number) or isinstance(number, jax.ShapeDtypeStruct):
        return
    number = number.addressable_data(0) if isinstance(number, jax.Array) else number
    if other := set(np.ravel(number).tolist()) - {FORMAT}:
        found, later = max(other), "Upgrade jaxcg, or start afresh from the parameters."
        raise ValueError(
            f"This state has format {found}, but this jaxcg works with format {FORMAT}. "
            + (later if found > FORMAT else _UPGRADE)
        )


def resumes(earlier: Result | None, box: Box | None) -> bool:
    """Whether a result has a state that a run with these bounds can go on from."""
    state = None if earlier is None else earlier.state
    return state is not None and ("box_checksum" in state) == (box is not None)


def method_of(earlier: Result, choices: Iterable[Method], x: Vector) -> Method | None:
    """The first of `choices` whose memory has the shapes that the earlier run stored."""
    kept = {name: jnp.shape(array) for name, array in (earlier.state or {}).items()}

    def suits(method: Method) -> bool:
        memory = jax.eval_shape(lambda x: method.init(vectors.widen(x), "float32"), x)
        return all(kept.get(name) == leaf.shape for name, leaf in named({"memory": memory}).items())

    return next(filter(suits, choices), None) if kept else None

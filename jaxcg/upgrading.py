"""`upgrade`, and all that is known of stored formats 1 to 3. Nothing else depends on them.

Those formats had a fixed set of arrays, and kept later fields in the space that was left:

| Field | Where it was |
|---|---|
| `check_due` | The search's `bowl`, from format 2 |
| `start_size`, `fall` | `yardstick`: the size of x0 before the first evaluation, and then f(x0) |
| `phase`, `failed`, `checks`, `stalls` | The bits of `idle`, from format 3 |
| `scaling` | `units`, or from format 2 the L-BFGS row that the next pair would overwrite |
"""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import pytrees
from jaxcg.derivatives import inverse_hessian
from jaxcg.linesearch.search import Outcome
from jaxcg.solver import stored as formats
from jaxcg.solver.history import History
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import Status

Arrays = dict[str, np.ndarray]
Path = tuple[str, ...]

_RENAMED = {
    "^units_": "scaling_",
    "^search_": "trial_search_",
    "^line_retry$": "line_from_check",
    "^bounds$": "box_checksum",
    "^mark$": "checksum",
}
_BITS = {"phase": 3, "failed": 1, "checks": 7, "stalls": 20}  # From the lowest bit up.
_OLD_FAILURE = 2**29  # Formats 1 and 2 stored a failed line search as this value of `idle`.


def upgrade(stored: Any, like: Any) -> Any:
    """What an earlier release stored, in the layout of this one.

    It keeps the point, the direction, the memory, the counts and the history.

    Args:
        stored: What Orbax restores without a template, or an unpickled object. It may be a result,
            an optimizer's state or an inverse Hessian, or any pytree that holds some.
        like: The same, made by this release with the same options, as by `opt.init(params)`. Only
            its layout is used, so it may come from `jax.eval_shape`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> like = jaxcg.cg().init(jnp.zeros(3))
        >>> stored = like._asdict()  # Orbax restores a state as a dict.
        >>> print(type(jaxcg.upgrade(stored, like)).__name__)
        CGState
    """
    left = {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}
    whole = dict(left)

    def node(path: Any, new: Any) -> Any:
        names = _names(path)
        if _is_whole(new):
            parts = {key[-1]: left.pop(key) for key in list(left) if key[:-1] == names}
            return _whole(names, parts, new)
        if "_on_bound" in names and names not in left:  # Their errors were 0.
            errors = whole[tuple("errors" if name == "_on_bound" else name for name in names)]
            return _placed(names, np.equal(errors, 0), new)
        if "_cause" in names and names not in left:
            return _placed(names, np.full(new.shape, inverse_hessian.EITHER), new)
        if jax.tree_util.GetAttrKey("report") in path and names not in left:  # Not measured.
            return _placed(names, np.full(new.shape, np.nan if new.dtype.kind == "f" else 0), new)
        if not _is_array(new):
            return left.pop(names, new)
        return _placed(names, left.pop(names, None), new)

    upgraded = jax.tree.map_with_path(node, like, is_leaf=_is_whole)
    if lost := list(map("/".join, left)):
        raise ValueError(
            f"`like` has no place for the stored {lost[0]}. Make it with the options that the "
            "stored one had, such as history and keep_state."
        )
    return pytrees.in_order_of(like, upgraded) if pytrees.has_unsorted(like) else upgraded


def _names(path: Any) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _is_array(leaf: Any) -> bool:
    return pytrees.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_whole(node: Any) -> bool:
    return isinstance(node, History) or (type(node) is dict and "format" in node)


def _placed(names: Path, old: Any, like: Any) -> jax.Array:
    if old is None or np.shape(old) != like.shape:
        found = "nothing" if old is None else f"shape {np.shape(old)}"
        raise ValueError(
            f"`like` has shape {like.shape} at {'/'.join(names)}, where {found} is stored. Make it "
            "for the same parameters, method and options."
        )
    array = jnp.asarray(old, like.dtype)
    return jax.device_put(array, like.sharding) if getattr(like, "committed", False) else array


def _whole(names: Path, old: dict[str, Any], like: Any) -> Any:
    """A history or a solver's state. A stored result may have neither."""
    if not old:
        return None
    if isinstance(like, History):
        return History(**{name: jnp.asarray(array) for name, array in old.items()})

    arrays = {name: np.asarray(array) for name, array in old.items()}
    number = int(arrays["format"].max(initial=1))
    if number >= formats.FORMAT:
        formats.require_readable(arrays)
    else:
        arrays = _state(arrays, number, like)
    # A continued run keeps its memory, whichever "auto" would choose now.
    own = {n for n in (*like, *arrays) if n.startswith("memory") and "trial_x_0" in like}
    kept = {name: jnp.asarray(arrays[name]) for name in own if name in arrays}
    others = {n: _placed((*names, n), arrays.get(n), a) for n, a in like.items() if n not in own}
    return others | kept


def _state(old: Arrays, number: int, like: dict[str, Any]) -> Arrays:
    new = {}
    for name, array in old.items():
        for pattern, replacement in _RENAMED.items():
            name = re.sub(pattern, replacement, name)
        new[name] = array
    new["format"] = np.full_like(old["format"], formats.FORMAT)
    if "long_memory_age" in new and new["long_memory_age"].any():  # `cg` had room for two.
        new |= {name.removeprefix("long_"): a for name, a in new.items() if "long_memory" in name}
    if "memory_pairs_0" in new:
        new |= _pairs(new, number, like)
    if "memory_inverse" in new:
        new["memory_curvatures"] = np.zeros_like(new["memory_inverse"][..., 0])
    if "progress_idle" not in new:  # The direction or the line search alone.
        return new

    new |= _progress(new, number)
    yardstick, value = new["yardstick"], new["line_value"]
    phase, batch = new["progress_phase"], yardstick.ndim
    x = [abs(array) for name, array in new.items() if re.fullmatch(r"x_\d+", name)]
    sizes = [leaf.max(tuple(range(batch, leaf.ndim)), initial=0) for leaf in x]
    new["start_size"] = np.where(
        phase == Phase.START, yardstick, np.max([0 * phase, *sizes], axis=0)
    )
    # Format 2 lost the sign of f(x0), which is known if f is still positive. Otherwise the total
    # decrease f(x0) − f is counted from the current point, which can only make the run longer.
    known = (phase != Phase.START) & ((number == 3) | (number == 2) & (value > 0))
    new["fall"] = np.where(known, yardstick - value, 0)
    # x0 was not stored. Measuring the way from x makes the test stricter too.
    for name in filter(formats.is_of_start, like):
        new[name] = new.get(name.replace("start", "x"), np.zeros(like[name].shape))
    new["line_from_check"] = new["line_from_check"] & (number >= 2)
    new["trial_near_minimum"] = new["trial_search_returning"] = np.zeros_like(phase, bool)

    if "trial_x_0" in new and "checksum" in new:
        # A solver for another library was stored with its next direction. It is now stored before.
        new["progress_phase"] = np.where(phase == Phase.SEARCH, Phase.REEVALUATE, phase)
        new["trial_search_step"] = np.zeros_like(value)
    elif "trial_x_0" in new:  # A failed line search has yet to return to its lowest trial.
        failed = (phase == Phase.SEARCH) & (new["trial_search_outcome"] == Outcome.FAILED)
        lowest = np.where(
            new["trial_search_lowest_value"] < value, new["trial_search_lowest_step"], 0
        )
        new["trial_search_returning"] = failed
        new["trial_search_step"] = np.where(failed, lowest, new["trial_search_step"])
    return new


def _progress(old: Arrays, number: int) -> Arrays:
    idle, check_due = old["progress_idle"], old["trial_search_bowl"] & (number >= 2)
    fields = dict.fromkeys(
        (*_BITS, "restarts", "descent_predicted", "inexact", "hidden_fall"), np.zeros_like(idle)
    )
    if number == 3:
        fields["descent_predicted"] = old["progress_retrying"]
        for name, width in _BITS.items():
            fields[name], idle = idle & (2**width - 1), idle >> width
    else:  # It keeps its phase, and counts its stalls anew.
        phases = {
            Phase.START: old["progress_record_norm"] == np.inf,
            Phase.REEVALUATE: old["progress_fresh"],
            Phase.CHECK: check_due & (old["trial_search_trials"] == 0),
            Phase.SEARCH: old["progress_status"] == Status.RUNNING,
        }
        fields["phase"] = np.select(list(phases.values()), list(phases), Phase.FINISH)
        fields["failed"] = idle >= _OLD_FAILURE
    return {f"progress_{name}": a for name, a in (fields | {"check_due": check_due}).items()}


def _pairs(old: Arrays, number: int, like: dict[str, Any]) -> Arrays:
    """The scaling from among the L-BFGS pairs, and those pairs in the room that `like` has."""
    slot = old["memory_secants_slot"]
    axis, size = slot.ndim, old["memory_secants_sy"].shape[-1]

    def taken(array: np.ndarray, places: np.ndarray, axis: int, length: int) -> np.ndarray:
        """Those entries along the axis, and then zeros."""
        others = [each for each in range(slot.ndim, array.ndim) if each != axis]
        found = np.take_along_axis(array, np.expand_dims(places, tuple(others)), axis)
        room = [(0, (length - places.shape[-1]) * (each == axis)) for each in range(array.ndim)]
        return np.pad(found, room)

    new, pairs = {}, [name for name in old if re.fullmatch(r"memory_pairs_\d+", name)]
    for name in pairs:
        row = taken(old[name], 2 * slot[..., None], axis, 1).squeeze(axis).real
        new[name.replace("memory_pairs", "scaling")] = row if number >= 2 else np.ones_like(row)
    room = like["memory_secants_sy"].shape[-1] if "memory_secants_sy" in like else size
    if room <= size or "trial_x_0" in like:
        return new

    order = (slot[..., None] + np.arange(1, size)) % size  # Oldest first. The next slot is spare.
    rows = np.stack([2 * order, 2 * order + 1], -1).reshape(*slot.shape, -1)
    new |= {name: taken(old[name], rows, axis, 2 * room) for name in (*pairs, "memory_products")}
    new["memory_secants_sy"] = taken(old["memory_secants_sy"], order, axis, room)
    for name in "memory_secants_inverse", "memory_secants_yy":
        new[name] = taken(taken(old[name], order, axis, room), order, axis + 1, room)
    return new | {"memory_secants_slot": np.full_like(slot, size - 1)}

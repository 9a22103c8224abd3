"""Checks of a caller's options. Traced values pass, since they cannot be read."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.backend import internals

T = TypeVar("T")

_MOST_BYTES = 2**33


class ChangedProblem(ValueError):
    """JAX would solve another problem than the caller wrote."""


def require_room(what: str, needed: int, size: str, advice: str, limit: int = _MOST_BYTES) -> None:
    """Refuse a size that is surely a mistake, before anything is allocated."""
    if needed > limit:
        raise ValueError(
            f"{what} would take {needed:,} bytes, or {needed / 2**30:,.2f} GiB for {size}, and the "
            f"limit is {limit / 2**30:g} GiB. {advice}"
        )


def require(rule: str, holds: Callable[..., Any], **values: Any) -> None:
    """Raise unless the values are real numbers for which `holds` is true."""
    for name, value in values.items():
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype.kind not in "iufV" and not isinstance(value, int):
            raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if any(internals.is_traced(value) for value in values.values()):
        return
    if not np.all(holds(*map(np.asarray, values.values()))):
        got = ", ".join(f"{name}={value}" for name, value in values.items())
        raise ValueError(f"Need {rule}, but got {got}.")


def require_scalars(what: str, tree: Any) -> None:
    for leaf in jax.tree.leaves(tree):
        if getattr(leaf, "shape", ()) != ():
            raise ValueError(
                f"{what} must be scalar, but got shape {leaf.shape}. "
                "To try several values, use jax.vmap or jaxcg.minimize_batch."
            )


def count(name: str, value: Any, least: int, meaning: str) -> int:
    """A whole number that sets a shape, and so cannot be traced."""
    if value is True or not (isinstance(value, int | np.integer) and value >= least):
        raise ValueError(
            f"{name} is the number of {meaning}, and sets a shape: "
            f"need an int >= {least}, but got {value!r}."
        )
    return int(value)


def look_up(what: str, name: Any, table: Mapping[str, T]) -> T:
    """The entry of that name, in any case."""
    if not isinstance(name, str):
        raise TypeError(f"Expected the name of a {what}, but got {name!r}.")
    spelling = {key.lower(): key for key in table}
    if name.lower() in spelling:
        return table[spelling[name.lower()]]
    close = [repr(spelling[key]) for key in difflib.get_close_matches(name.lower(), spelling)]
    guess = f" Did you mean {' or '.join(close)}?" if close else ""
    raise ValueError(f"Unknown {what} {name!r}.{guess} The choices are {', '.join(table)}.")


def require_known(
    owner: Any, given: Iterable[str], known: Iterable[str], instead: Mapping[str, str] | None = None
) -> None:
    known = list(dict.fromkeys(known))
    for name in given:
        if name not in known:
            label = getattr(owner, "__name__", owner)
            if instead and name in instead:
                raise TypeError(f"{label!r} has no parameter {name!r}: {instead[name]}.")
            raise TypeError(
                f"{label!r} has no parameter {name!r} with these settings. "
                f"It takes: {', '.join(known)}."
            )


def defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters of a function that have defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def keywords(rule: Callable[..., Any]) -> list[str]:
    """The parameters of a function after its first."""
    return list(inspect.signature(rule).parameters)[1:]

"""What a family of problems is, and the parts that several families share."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

SIZES = {"small": 12, "large": 200}


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimize `fun(x, *args)` from `x0`. Within a family, `fun` and `exact` never change."""

    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    bounds: tuple[Any, ...] | None = None  # The lower and the upper.
    exact: Callable[..., jax.Array] | None = None  # `fun` without its errors, if it has any.
    inexact_gradient: bool = False  # Whether to forgive what the gradient's error hides.
    has_minimum: bool = True
    # A value that f is known to reach. It counts on a plateau, where local steps cannot find it.
    least: float | None = None
    # An equivalent point of ordinary size. The judge needs it where f is constant along a line.
    centred: Callable[[np.ndarray], np.ndarray] | None = None


Family = Callable[[int | str, int, Any], Problem]
Recipe = Callable[[int, np.random.Generator, bool], Problem]


def families(*recipes: Recipe) -> dict[str, Family]:
    """A recipe takes n, a generator, and whether the run is in float64. It works in float64."""
    return {recipe.__name__: _family(recipe) for recipe in recipes}


def _family(recipe: Recipe) -> Family:
    def family(size: int | str, seed: int, dtype: Any) -> Problem:
        n = SIZES[size] if isinstance(size, str) else size
        if n not in SIZES.values():
            raise ValueError(f"size must be a name or a number in {SIZES}, not {size!r}")
        random = np.random.default_rng([zlib.crc32(recipe.__name__.encode()), n, seed])
        made = recipe(n, random, np.dtype(dtype) == np.float64)
        bounds = made.bounds and tuple(np.full(n, side, dtype) for side in made.bounds)
        args = tuple(np.asarray(arg, dtype) for arg in made.args)
        return dataclasses.replace(made, x0=made.x0.astype(dtype), args=args, bounds=bounds)

    return family


def by_size(n: int, small: Any, large: Any) -> Any:
    return small if n == SIZES["small"] else large


def correlated(random: np.random.Generator, rows: int, columns: int, share: float) -> np.ndarray:
    """Columns of variance 1, of which `share` comes from three common factors."""
    common = random.normal(size=(rows, 3)) @ random.normal(size=(3, columns)) / np.sqrt(3)
    return np.sqrt(share) * common + np.sqrt(1 - share) * random.normal(size=(rows, columns))


def rotation(random: np.random.Generator, n: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(n, n)))[0]

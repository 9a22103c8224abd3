"""CUTEst's problems, as the sif2jax package defines them."""

import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# Those of the 132 problems in Table 1 of Al-Baali, Narushima and Yabe that sif2jax has.
# jaxcg is tuned on these alone.
_TUNING = """
    AKIVA ALLINITU ARGLINA ARGLINB ARWHEAD BARD BDQRTIC BEALE BIGGS6 BOX3 BROWNBS BROWNDEN
    BROYDN7D CHNROSNB CLIFF COSINE CRAGGLVY CUBE CURLY10 CURLY20 DENSCHNA DENSCHNB DENSCHND
    DENSCHNE DENSCHNF DIXMAANA1 DIXMAANB DIXMAANC DIXMAAND DIXMAANE1 DIXMAANF DIXMAANG DIXMAANH
    DIXMAANI1 DIXMAANJ DIXMAANK DIXMAANL DIXON3DQ DJTL DQDRTIC DQRTIC EDENSCH EG2 ENGVAL1 ENGVAL2
    ERRINROS EXPFIT FLETCBV2 FLETCHCR FMINSRF2 FMINSURF FREUROTH GENHUMPS GENROSE GROWTHLS HAIRY
    HATFLDD HATFLDE HATFLDFL HEART6LS HEART8LS HELIX HILBERTA HILBERTB HIMMELBG HIMMELBH HUMPS
    JENSMP KOWOSB LIARWHD LOGHAIRY MARATOSB MEXHAT MSQRTALS MSQRTBLS NONCVXU2 NONDQUAR OSBORNEA
    OSBORNEB PALMER1C PALMER1D PALMER2C PALMER3C PALMER4C PALMER5C PALMER6C PALMER7C PALMER8C
    POWER QUARTC ROSENBR S308 SISSER SNAIL SPARSINE SROSENBR TOINTGSS VARDIM WOODS ZANGWIL2
"""
_FREE = "_unconstrained_minimisation", "unconstrained_minimisation_problems"
_BOUNDED = "_bounded_minimisation", "bounded_minimisation_problems"
_BOUNDED_QUADRATIC = "_quadratic_problems", "bounded_quadratic_problems"
_CONSTRAINED = "_constrained_minimisation", "constrained_minimisation_problems"
_CONSTRAINED_QUADRATIC = "_quadratic_problems", "constrained_quadratic_problems"
_LARGEST_BOUNDED = 11_000


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array


def names(suite: str) -> list[str]:
    """The problems of the `tuning` suite, or of the `holdout` suite of all the others."""
    tuning = _TUNING.split()
    return tuning if suite == "tuning" else sorted(_definitions(*_FREE).keys() - set(tuning))


def load(name: str) -> Problem:
    """The problem of that name, in JAX's default float type."""
    return _problem(_definitions(*_FREE)[name])


def bounded_names() -> list[str]:
    """The problems with bounds alone, in alphabetical order."""
    return sorted(name for name, each in _bounded().items() if each.y0.size <= _LARGEST_BOUNDED)


def load_bounded(name: str) -> tuple[Problem, tuple[jax.Array, jax.Array]]:
    definition = _bounded()[name]
    lower, upper = (jnp.asarray(side, dtype=float) for side in definition.bounds)
    return _problem(definition), (lower, upper)


def constrained() -> dict[str, Any]:
    """The definitions of the problems with constraints."""
    return _definitions(*_CONSTRAINED) | _definitions(*_CONSTRAINED_QUADRATIC)


def _problem(definition: Any) -> Problem:
    x0 = jnp.asarray(definition.y0, dtype=float)
    return Problem(definition.name, lambda x: definition.objective(x, definition.args), x0)


def _bounded() -> dict[str, Any]:
    return _definitions(*_BOUNDED) | _definitions(*_BOUNDED_QUADRATIC)


@functools.cache
def _definitions(subpackage: str, listing: str) -> dict[str, Any]:
    _stand_in_for_parents()
    module = importlib.import_module(f"sif2jax.cutest.{subpackage}")
    return {problem.name: problem for problem in getattr(module, listing)}


@functools.cache
def _stand_in_for_parents() -> None:
    # `import sif2jax` builds every constrained problem too, which takes minutes.
    # Empty stand-ins for its two parent packages let one subpackage load alone.
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError('The benchmarks need sif2jax: pip install ".[benchmark]"')
    root = Path(spec.origin).parent
    for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        package = types.ModuleType(name)
        package.__path__ = [str(path)]
        sys.modules.setdefault(name, package)
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})

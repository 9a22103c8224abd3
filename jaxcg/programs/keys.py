"""The name of a stored program: a hash of all that its machine code depends on."""

import dataclasses
import functools
import hashlib
import itertools
import os
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcg.backend import internals

_PACKAGE = Path(__file__).parent.parent
# Every other setting is part of the key, so that a new one in a later JAX cannot make a program
# stale.
_WITHOUT_EFFECT = re.compile("cache|_log_|logging|traceback|explain|dump|transfer_guard")
_PROCESSOR = re.compile("vendor_id|model|cpu family|flags|Features|CPU |isa")
_PLAIN = type(None), bool, int, float, str
_CONTAINERS = type(None), tuple, list, dict, jax.tree_util.Partial


class _Foreign(Exception):
    """Something that the sources of this package do not determine, such as a caller's rule."""


def settings() -> tuple[Any, ...]:
    """JAX's settings that may alter a program, as they are in this thread."""
    values = jax.config.values
    return tuple(str(values[name]) for name in _settings_that_count(len(values)))


def of(*parts: Any) -> str | None:
    """The key for these parts, or `None` for a program that must not be stored."""
    names = _settings_that_count(len(jax.config.values))
    try:
        text = repr((_environment(), names, _described(parts)))
    except _Foreign:
        return None
    return _SOURCES and hashlib.sha256(text.encode()).hexdigest()


@functools.cache
def _settings_that_count(_: int) -> list[str]:
    return sorted(name for name in jax.config.values if not _WITHOUT_EFFECT.search(name))


def _described(value: Any) -> Any:
    if type(value) in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if value in _CONTAINERS or (name.startswith("jaxcg.") and "<" not in name):
            return name
    elif isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), *value.children()))
    elif isinstance(value, tuple | list):
        return _described(type(value)), *map(_described, value)
    elif dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _described((type(value), *fields))
    raise _Foreign


def _environment() -> tuple[Any, ...]:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = os.environ.get("XLA_FLAGS"), internals.compile_options()
    return _SOURCES, versions, flags, _processor()


def _sources() -> str | None:
    """A hash of the package's sources, or `None` if they cannot be read, as when frozen."""
    try:
        texts = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


_SOURCES = _sources()  # At import, since an upgrade may replace them under a running process.


@functools.cache
def _processor() -> tuple[Any, ...]:
    """The CPU's features and its number of cores, on which XLA's code depends.

    The host's name stands in for features that cannot be read.
    """
    try:
        with open("/proc/cpuinfo") as file:
            features = list(filter(_PROCESSOR.match, itertools.takewhile(str.strip, file)))
    except OSError:
        features = []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform.machine(), features or platform.node(), cores

"""A checksum of arrays. It can show that they have changed, but never that a function has not."""

import contextlib
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar

_ODD = 0x01000193  # FNV's prime.


def of(arrays: list[Any]) -> Scalar:
    total = jnp.uint32(0)
    # Constants are summed while tracing, if the mesh allows it. XLA would fold them far more
    # slowly.
    now = not jax.sharding.get_abstract_mesh().explicit_axes
    with jax.ensure_compile_time_eval() if now else contextlib.nullcontext():
        for array in arrays:
            total = total * jnp.uint32(_ODD) + _checksum(array)
    return total


def of_data(jaxpr: Any, data: list[Any]) -> Scalar:
    """A checksum of those first inputs of a jaxpr that its results depend on."""
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(var) in needed for var in equation.outvars):
            needed.update(map(id, equation.invars))
    inputs = zip([*jaxpr.constvars, *jaxpr.invars], data, strict=False)
    read, on_host = [array for var, array in inputs if id(var) in needed], 0
    for array in read:
        on_host = zlib.crc32(array.tobytes(), on_host) if type(array) is np.ndarray else on_host
    return of([np.uint32(on_host), *(array for array in read if type(array) is not np.ndarray)])


def _checksum(array: Any) -> Scalar:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    (array,) = vectors.to_real([jnp.asarray(array[...])])
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = lax.bitcast_convert_type(vectors.widen([array])[0], "uint32")
    bits = array.astype("uint32")
    for axis, length in enumerate(bits.shape):  # Each entry is mixed with its index.
        others = [each for each in range(bits.ndim) if each != axis]
        bits = _mixed(bits) + lax.expand_dims(lax.iota("uint32", length), others)
    return jnp.sum(_mixed(_mixed(bits)), dtype="uint32")


def _mixed(bits: jax.Array) -> jax.Array:
    return (bits ^ (bits >> 15)) * jnp.uint32(0x9E3779B1)

"""A checksum of arrays, to notice that the parameters or the data are not those last seen."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import vectors
from jaxcg.scalars import Scalar

_ODD = 0x01000193  # FNV's prime.


def of(arrays: list[Any]) -> Scalar:
    total = jnp.uint32(0)
    # Constants are summed now. XLA would take far longer over it.
    with jax.ensure_compile_time_eval():
        for array in arrays:
            total = total * jnp.uint32(_ODD) + _checksum(array)
    return total


def _checksum(array: Any) -> Scalar:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    (array,) = vectors.to_real([jnp.atleast_1d(array)])
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = lax.bitcast_convert_type(vectors.widen([array])[0], "uint32")
    bits = array.astype("uint32")
    bits ^= bits >> 16  # Or an even number of changed signs would cancel.
    rows = 2 * jnp.arange(len(bits), dtype="uint32") + 1
    return jnp.sum(rows * jnp.sum(bits, tuple(range(1, bits.ndim)), "uint32"), dtype="uint32")

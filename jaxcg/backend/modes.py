"""The modes of JAX in which the solver runs, and in which the caller's code is traced."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """The solver's formulas broadcast a vector over the rows of a matrix, as NumPy does."""
    if jax.numpy_rank_promotion.value == "allow":
        yield  # Setting it anew would make JAX miss its caches.
        return
    with jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def for_solver() -> Iterator[None]:
    """A solver expects trials that are not finite, and passes its options from the host."""
    with contextlib.ExitStack() as stack:
        for check in jax.debug_nans, jax.debug_infs:
            if check.value:
                stack.enter_context(check(False))
        yield stack.enter_context(jax.transfer_guard("allow"))


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Products of float32 keep all their bits, unless the caller has chosen a precision.

    By default a GPU rounds their operands to 10 bits, and a TPU to 8, which is too coarse for a
    line search or a finite difference.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def jit_disabled() -> bool:
    return jax.config.values["jax_disable_jit"]

"""JAX's strict modes are for the caller's code, which is traced before the solver's."""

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

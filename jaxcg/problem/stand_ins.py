"""A DataFrame and a SciPy sparse matrix, as far as a traced objective can use them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Columns:
    """A DataFrame whose columns are JAX arrays."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self.shape, self.columns = frame.shape, frame.columns

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, names: Any) -> Any:
        part = self._frame[names]
        return jnp.asarray(np.asarray(part)) if len(part.shape) == 1 else Columns(part)

    def __getattr__(self, name: str) -> Any:
        if name in ("values", "T"):
            return self.to_numpy() if name == "values" else self.to_numpy().T
        if name in self.columns:
            return self[name]
        raise AttributeError(f"A DataFrame in args has no {name!r} here. Pass frame.to_numpy().")

    def to_numpy(self) -> jax.Array:
        return jnp.asarray(np.asarray(self._frame))

    def dot(self, other: Any) -> jax.Array:
        return self.to_numpy() @ other

    __matmul__, __jax_array__ = dot, to_numpy


class SparseMatrix:
    """A SciPy sparse matrix that multiplies JAX arrays, and stays sparse."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape, self.dtype, self.ndim = matrix.shape, matrix.dtype, matrix.ndim

    def transpose(self) -> "SparseMatrix":
        return SparseMatrix(self._matrix.T)

    T = property(transpose)

    def toarray(self) -> jax.Array:
        return jnp.asarray(self._matrix.toarray())

    def dot(self, other: Any) -> Any:
        if isinstance(other, SparseMatrix):
            return SparseMatrix(self._matrix @ other._matrix)
        other, entries = jnp.asarray(other), self._matrix.tocoo()
        if self.ndim != 2 or other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply {other.shape}.")
        terms = entries.data.reshape(-1, *[1] * (other.ndim - 1)) * other[entries.col]
        return jax.ops.segment_sum(terms, entries.row, self.shape[0])

    __matmul__ = dot

    def __rmatmul__(self, other: Any) -> jax.Array:
        return self.transpose().dot(other.T).T

    def __mul__(self, other: Any) -> Any:
        return self.dot(other) if self._star_multiplies() else NotImplemented

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, int | float):
            return SparseMatrix(other * self._matrix)
        return self.__rmatmul__(other) if self._star_multiplies() else NotImplemented

    def _star_multiplies(self) -> bool:
        """For `csr_matrix` and its kin `*` is the matrix product, but not for `csr_array`."""
        import scipy.sparse

        return isinstance(self._matrix, scipy.sparse.spmatrix)

"""Cones of positive semidefinite matrices. The rows are a lower triangle, weighted to keep inner products."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.cones.cone import Frame, Scaling, traced_once
from rhpe_jax._core.cones.jordan import nesterov_todd

LARGEST_ORDER = 80  # Its 3,240 rows, and as many variables or more, then fill a dense Newton matrix.


def triangle_size(order: int) -> int:
    return order * (order + 1) // 2


def _weights(order: int, like: Array) -> np.ndarray:
    row, column = np.tril_indices(order)
    return np.where(row == column, 1.0, np.sqrt(2.0)).astype(like.dtype)


def to_rows(matrices: Array) -> Array:
    """The matrix's two axes come first."""
    order, others = len(matrices), matrices.shape[2:]
    entries = matrices.reshape(order**2, *others)[np.ravel_multi_index(np.tril_indices(order), (order, order))]
    return entries * _weights(order, matrices).reshape(-1, *(1,) * len(others))


def to_matrices(rows: Array, order: int) -> Array:
    places = np.zeros((order, order), np.int32)
    places[np.tril_indices(order)] = np.arange(len(rows))
    return (rows / _weights(order, rows).reshape(-1, *(1,) * (rows.ndim - 1)))[np.maximum(places, places.T)]


@dataclasses.dataclass(frozen=True)
class Semidefinite:
    count: int
    order: int

    @property
    def size(self) -> int:
        return self.count * triangle_size(self.order)

    @property
    def is_eigenvalue(self) -> np.ndarray:
        return np.repeat(np.equal(*np.tril_indices(self.order)), self.count)

    @property
    def identity(self) -> np.ndarray:
        return self.is_eigenvalue.astype(float)

    def _matrices(self, rows: Array) -> Array:
        return to_matrices(rows.reshape(triangle_size(self.order), self.count, -1), self.order)

    def frame(self, vector: Array) -> Frame:
        first, second, basis = self._decomposed(vector)
        return Frame(first, second, lambda rows: self._turned(basis, rows), lambda rows: self._turned(basis.mT, rows))

    @traced_once
    def _decomposed(self, vector: Array) -> tuple[Array, Array, Array]:
        values, vectors = jnp.linalg.eigh(self._matrices(vector)[..., 0].transpose(2, 0, 1), symmetrize_input=False)
        first, second = (values.T[index].ravel() for index in np.tril_indices(self.order))
        return first, second, vectors

    @traced_once
    def _turned(self, basis: Array, rows: Array) -> Array:
        half = jnp.einsum("cia,ijck->cajk", basis, self._matrices(rows))
        return to_rows(jnp.einsum("cjb,cajk->back", basis, half)).reshape(rows.shape)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        return nesterov_todd(self, self._product, y, slacks)

    def _product(self, a: Array, b: Array) -> Array:
        product = jnp.einsum("ijck,jlck->ilck", self._matrices(a), self._matrices(b))
        return to_rows(product + product.swapaxes(0, 1)).ravel() / 2

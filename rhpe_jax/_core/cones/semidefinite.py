"""Cones of positive semidefinite matrices. The rows are a lower triangle, weighted to keep inner products."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._core.arrays import epsilon, tiny
from rhpe_jax._core.cones.cone import Scaling, traced_once
from rhpe_jax._core.cones.jordan import Jordan, Spectrum
from rhpe_jax._core.control_flow import while_loop

LARGEST_ORDER = 1000
_ROUNDS = 7  # Of three squarings each, so the power is two million.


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


def real_form(matrices: Array) -> Array:
    """[Re, -Im; Im, Re] in the first two axes. It has each eigenvalue and singular value twice."""
    real, imaginary = matrices.real, matrices.imag
    return jnp.concatenate([jnp.concatenate([real, -imaginary], 1), jnp.concatenate([imaginary, real], 1)])


def triangle_places(order: int) -> np.ndarray:
    """The row of each entry of a matrix."""
    places = np.zeros((order, order), np.int32)
    places[np.tril_indices(order)] = np.arange(triangle_size(order))
    return np.maximum(places, places.T)


def to_matrices(rows: Array, order: int) -> Array:
    return (rows / _weights(order, rows).reshape(-1, *(1,) * (rows.ndim - 1)))[triangle_places(order)]


@dataclasses.dataclass(frozen=True)
class Semidefinite(Jordan):
    count: int
    order: int
    is_costly = True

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

    def _square(self, vector: Array) -> Array:
        """The cones come first."""
        return self._matrices(vector)[..., 0].transpose(2, 0, 1)

    def _rows(self, squares: Array) -> Array:
        return to_rows(squares.transpose(1, 2, 0)).ravel()

    @traced_once
    def spectrum(self, vector: Array) -> Spectrum:
        values, vectors = jnp.linalg.eigh(self._square(vector), symmetrize_input=False)
        first, second = (values.T[index].ravel() for index in np.tril_indices(self.order))
        return Spectrum(vectors, first, second)

    def into(self, frame: Array, rows: Array) -> Array:
        return self._turned(frame, rows)

    def out_of(self, frame: Array, rows: Array) -> Array:
        return self._turned(frame.mT, rows)

    @traced_once
    def _turned(self, vectors: Array, rows: Array) -> Array:
        half = jnp.einsum("cia,ijck->cajk", vectors, self._matrices(rows))
        return to_rows(jnp.einsum("cjb,cajk->back", vectors, half)).reshape(rows.shape)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """Nesterov and Todd's, as in CVXOPT: R'SR and R^-1 Y R^-T are one diagonal matrix, of the entries v."""
        of_slacks, root = self._square(slacks), _root(self._square(y))
        squares, vectors = jnp.linalg.eigh(root.mT @ of_slacks @ root)
        v = jnp.sqrt(_floored(squares))
        column = jnp.sqrt(v)[:, None]
        r = root @ vectors / column
        inverse = column.mT * (
            vectors.mT @ lax.linalg.triangular_solve(root, _identities(root), left_side=True, lower=True)
        )

        def scaled(dy: Array, ds: Array) -> tuple[Array, Array]:
            return inverse @ self._square(dy) @ inverse.mT, r.mT @ self._square(ds) @ r

        def correction(dy: Array, ds: Array) -> Array:
            product = jnp.matmul(*scaled(dy, ds))
            return self._rows(inverse.mT @ ((product + product.mT) / (v[:, None] + v[..., None])) @ inverse)

        def shrinkage(dy: Array, ds: Array) -> tuple[Array, Array]:
            least = _below_least_eigenvalue(jnp.concatenate([part / column / column.mT for part in scaled(dy, ds)]))
            of_y, of_slacks = jnp.tile(least.reshape(2, -1), triangle_size(self.order))
            return of_y, of_slacks

        frame, *of_g = self.spectrum(self._rows(inverse.mT @ inverse))
        first, second = (_floored(each.reshape(-1, self.count), 0).ravel() for each in of_g)
        return Scaling(frame, first * second, self._rows(inverse.mT / v[:, None] @ inverse), correction, shrinkage)


def _identities(like: Array) -> Array:
    return jnp.broadcast_to(np.eye(like.shape[-1], dtype=like.dtype), like.shape)


def _floored(values: Array, axis: int = -1) -> Array:
    """Round-off must not take an eigenvalue to 0."""
    return jnp.maximum(values, epsilon(values) * jnp.abs(values).max(axis, keepdims=True) + tiny(values) ** 0.5)


def _root(matrices: Array) -> Array:
    """Cholesky's factor. If round-off has taken a matrix out of the cone, it is first shifted back in."""

    def factor(shifts: Array) -> Array:
        return lax.linalg.cholesky(matrices + shifts[:, None, None] * _identities(matrices), symmetrize_input=False)

    def failed(roots: Array) -> Array:
        return jnp.isnan(roots[:, -1, -1])

    def retry(old: tuple[Array, Array]) -> tuple[Array, Array]:
        shifts = jnp.where(failed(old[1]), 4 * old[0], old[0])
        return shifts, factor(shifts)

    least = epsilon(matrices) * jnp.abs(matrices).max((1, 2)) + tiny(matrices) ** 0.5
    return while_loop(lambda old: (failed(old[1]) & jnp.isfinite(old[0])).any(), retry, (least, factor(least)))[1]


@jax.jit
def _below_least_eigenvalue(matrices: Array) -> Array:
    """Of each matrix A, by products alone. For B = |A| I - A, the k-th root of the trace of B^k falls to |A| less that.

    It is exact if that eigenvalue is simple, and else too low by at most 2 |A| log(order) / k.
    """

    def traces(powers: Array) -> Array:
        return jnp.sum(powers * _identities(powers), (1, 2))

    def to_the_eighth(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        powers, logarithm = state
        for _ in range(3):
            powers @= powers
        return (powers / traces(powers)[:, None, None], logarithm + share * jnp.log(traces(powers))), None

    norm = jnp.sqrt(jnp.sum(matrices**2, (1, 2))) + 1  # The 1 keeps B from vanishing.
    first = _identities(matrices) - matrices / norm[:, None, None]
    shares = jnp.asarray(8.0 ** -np.arange(1, _ROUNDS + 1), matrices.dtype)
    (_, logarithm), _ = lax.scan(to_the_eighth, (first / traces(first)[:, None, None], jnp.log(traces(first))), shares)
    return -norm * jnp.expm1(logarithm)

"""The Newton system as a band, with a dense border and a few dense rows. It is all JAX, on any device."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.sparsity.dependence import row_counts
from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.arrays import LinearMap, appended, epsilon
from rhpe_jax._linalg.model import QuasiDefinite
from rhpe_jax._linalg.solvers import cholesky_solver, conjugate_gradients
from rhpe_jax._linalg.sparse import band
from rhpe_jax._linalg.sparse.band_columns import CHUNK
from rhpe_jax._linalg.sparse.colouring import row_spans
from rhpe_jax._linalg.sparse.matrix import Matrix, numbered, put, take, without
from rhpe_jax._linalg.sparse.ordering import Arrangement, positions, reordered
from rhpe_jax._linalg.sparse.system import GROWTH, System

_ITERATIONS, _TOLERANCE = 20, 1e-3  # Of conjugate gradients, which mend what the dense rows' elimination cancels.
_PER_CHUNK = 2  # A chunk's fixed cost, in entries.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bordered:
    order: Array  # The variables in the band.
    positions: Array  # Of each variable, in the band and then the border.
    on: Array  # Each one's entry on the Hessian's diagonal, or one past the last entry.
    below: Array  # The Hessian's entries below the diagonal,
    in_band: Array  # and the flat places in the band of the diagonal and then of those.
    rows: Array  # Of the Jacobian, in the order of their windows.
    places: Array  # Of its entries, in those.
    chunks: Array  # The same places, a few to a row,
    columns: Array  # which are all in this column.
    width: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, patterns: Patterns, arrangement: Arrangement) -> "Bordered":
        order, width, border, dense_rows, _ = arrangement
        places = positions(np.r_[order, border], patterns.hessian.shape[0])
        hessian = numbered(without(patterns.hessian, border, border)).tocoo()
        row, column = places[hessian.row], places[hessian.col]
        on = np.full(len(places), hessian.nnz)
        on[hessian.row[row == column]] = hessian.data[row == column]
        in_band = np.r_[np.arange(len(order)) * width, (column * (width - 1) + row)[row > column]]

        jacobian = reordered(numbered(without(patterns.jacobian, dense_rows, border)), places)
        # The windows are in the order of the band, so that a pass along it streams through them.
        rows = np.argsort(firsts := row_spans(jacobian)[0], kind="stable")
        starts = positions(rows, len(rows)) * width - firsts
        offsets = np.repeat(starts.astype(np.int32), row_counts(jacobian))
        in_windows = sparse.csr_array((offsets + jacobian.indices, jacobian.indices, jacobian.indptr), jacobian.shape)
        parts = (
            order,
            places,
            on,
            hessian.data[row > column],
            in_band,
            rows,
            in_windows.data,
            *_in_chunks(in_windows.tocsc(), padding=jacobian.shape[0] * width),
        )
        return cls(*(np.asarray(part, np.int32) for part in parts), width=width)  # type: ignore[arg-type,misc]

    def prepare(self, jacobian: Matrix) -> Array:
        """The rows' windows."""
        height, width = len(jacobian.values.columns) + 1, self.width
        windows = jnp.zeros(height * width, jacobian.values.entries.dtype)
        if len(self.places):
            windows = put(windows, self.places, jacobian.values.entries)
        return windows.reshape(height, width)

    def solver(self, system: System) -> LinearMap:
        direct, jacobian = self._direct(system), system.jacobian
        if jacobian is None or not len(dense := jacobian.shape.dense_rows):
            return lambda force: direct(force, 0.0)[0]
        roots, is_soft = jnp.sqrt(take(system.weights, dense)), put(jnp.ones(len(system.weights), bool), dense, False)

        def alone(force: Array) -> Array:
            return conjugate_gradients(
                system.times, lambda rest: direct(rest, 0.0)[0], force, _ITERATIONS, _TOLERANCE, compact=True
            ).answer

        # With the dense rows' residuals apart, the caller's own refinement is enough.
        def with_rows(force: Array, residuals: Array) -> tuple[Array, Array]:
            force -= jacobian.transposed_times(jnp.where(is_soft, system.weights * residuals, 0.0))
            x, changes = direct(force, roots * take(residuals, dense))
            return x, put(jnp.zeros_like(residuals), dense, roots * changes)

        return QuasiDefinite(alone, with_rows, is_soft)

    def is_definite(self, system: System) -> Array:
        return jnp.isfinite(self._direct(system)(jnp.ones_like(system.diagonal), 0.0)[0]).all()

    def _direct(self, system: System) -> Callable[[Array, Array | float], tuple[Array, Array]]:
        """Eliminates the band, then the dense rows' changes, and last the border.

        From a force and the dense rows' residuals it gives x and those changes. Each row is times its weight's root.
        """
        forward, backward = self._band_solvers(system)
        border = system.hessian.shape.dense_columns
        corner, edge = self._border(system)
        rows = _dense_rows(system)
        if not len(border) and not len(rows):
            return lambda force, _: (
                take(backward(forward(take(force, self.order)[:, None])[:, 0]), self.positions),
                force[:0],
            )

        reduced = forward(jnp.concatenate([edge, take(rows.T, self.order)], axis=1))
        edge, spokes = jnp.split(reduced, [len(border)], axis=1)
        link = take(rows.T, border).T - spokes.T @ edge
        # The rows' system subtracts nearly equal terms. Generous rounding keeps the result positive.
        solve_rows = _dense_solver(spokes.T @ spokes, 1.0, rounding=100.0)
        rounding = 2 * GROWTH * epsilon(corner) * jnp.diagonal(corner)
        solve_border = _dense_solver(
            corner - edge.T @ edge + link.T @ solve_rows(link), take(system.diagonal, border) + rounding
        )

        def solve(force: Array, residuals: Array | float) -> tuple[Array, Array]:
            inner = forward(take(force, self.order)[:, None])[:, 0]
            pull = inner @ spokes + residuals
            outer = solve_border(take(force, border) - inner @ edge - solve_rows(pull) @ link)
            changes = solve_rows(pull + link @ outer)
            return take(appended(backward(inner - edge @ outer - spokes @ changes), outer), self.positions), changes

        return solve

    def _band_solvers(self, system: System) -> tuple[LinearMap, LinearMap]:
        """With the band's factor, for a matrix, and with its transpose, for a vector."""
        entries, jacobian = system.hessian.values.entries, system.jacobian
        diagonal = take(take(appended(entries, 0.0), self.on) + system.diagonal, self.order)
        if self.width == 1:
            if jacobian is not None:
                diagonal += take(jacobian.map(jnp.square).scattered_transposed_times(system.weights), self.order)
            scale = 1 / jnp.sqrt((1 + GROWTH * epsilon(diagonal)) * diagonal)
            return lambda forces: scale[:, None] * forces, lambda force: scale * force
        own = appended(diagonal, take(entries, self.below)) if len(self.below) else diagonal
        matrix = put(jnp.zeros(len(self.order) * self.width, own.dtype), self.in_band, own).reshape(-1, self.width)
        if jacobian is not None and len(self.places):
            weights = appended(take(system.weights, self.rows), 0.0)
            matrix = band.add_gram(matrix, system.prepared, weights, self.chunks, self.columns)
        factor = band.factor(matrix)
        return lambda forces: band.forward(factor, forces), lambda force: band.backward(factor, force)

    def _border(self, system: System) -> tuple[Array, Array]:
        """The border's own block, and its columns beside the band. Neither has the dense rows' part."""
        border, columns, jacobian = system.hessian.shape.dense_columns, system.hessian.values.columns, system.jacobian
        corner = take(columns, border)
        if jacobian is not None and len(border):
            weighted = (
                put(system.weights, jacobian.shape.dense_rows, jnp.zeros((), corner.dtype))[:, None]
                * jacobian.values.columns
            )
            corner += jacobian.values.columns.T @ weighted
            columns += jacobian.scattered_transposed_times(weighted)
        return corner, take(columns, self.order)


def _in_chunks(matrix: sparse.csc_array, padding: int) -> tuple[np.ndarray, np.ndarray]:
    """The values in rows of the length that makes the least work, each from one column; and those columns."""
    counts = np.diff(matrix.indptr)
    length = min(range(1, CHUNK + 1), key=lambda length: (length + _PER_CHUNK) * np.ceil(counts / length).sum())
    columns = np.repeat(np.arange(len(counts)), -(-counts // length))
    firsts = matrix.indptr[columns] + length * (np.arange(len(columns)) - np.searchsorted(columns, columns))
    slots = firsts[:, None].astype(np.int32) + np.arange(length, dtype=np.int32)
    slots[slots >= matrix.indptr[columns + 1, None]] = -1
    return np.concatenate([matrix.data, [padding]], dtype=np.int32)[slots], columns


def _dense_rows(system: System) -> Array:
    """Whole, and times the roots of their weights."""
    if system.jacobian is None or not len(system.jacobian.shape.dense_rows):
        return jnp.zeros((0, len(system.diagonal)), system.diagonal.dtype)
    shape, values = system.jacobian.shape, system.jacobian.values
    whole = put(values.rows.T, shape.dense_columns, take(values.columns, shape.dense_rows).T).T
    return jnp.sqrt(take(system.weights, shape.dense_rows))[:, None] * whole


def _dense_solver(matrix: Array, diagonal: Array | float, rounding: float = 8.0) -> LinearMap:
    return cholesky_solver(matrix, diagonal, rounding) if len(matrix) else lambda nothing: nothing

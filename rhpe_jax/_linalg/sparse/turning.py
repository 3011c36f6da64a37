"""Turns a sparse Jacobian into a basis of the cones, where the weights are diagonal. That mixes each cone's rows."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.sparsity.dependence import TooDense, ones_at, row_counts
from rhpe_jax._core.arrays import appended
from rhpe_jax._core.cones.product import Basis, Cones
from rhpe_jax._linalg.sparse.long_cones import are_long
from rhpe_jax._linalg.sparse.matrix import Matrix, put, take

_ENTRIES = 2e7


def turned_rows(cones: Cones, in_band: bool) -> np.ndarray:
    """The general factorisation has another way with long cones."""
    return cones.is_turned & (in_band | ~are_long(cones))


def shared_within_cones(pattern: sparse.csr_array, cones: Cones, is_turned: np.ndarray) -> sparse.csr_array:
    """Each row that is turned gets the entries of all the rows of its cone."""
    if not is_turned.any():
        return pattern
    owners = np.where(is_turned, cones.owners, cones.owners.max() + 1 + np.arange(len(is_turned)))
    by_cone = ones_at(owners, np.arange(len(owners)), (owners.max() + 1, len(owners))) @ pattern
    if row_counts(by_cone)[owners[is_turned]].max() * len(owners) > _ENTRIES:
        raise TooDense
    by_cone.sum_duplicates()
    return by_cone[owners]


class Turning(NamedTuple):
    slots: Array  # The entries of each cone's rows, side by side. Any other slot points past the last entry.
    entries: Array  # Those that are in a cone,
    places: Array  # and their flat places among the slots.

    @classmethod
    def of(cls, scattered: sparse.csr_array, is_turned: np.ndarray) -> "Turning":
        counts = np.where(is_turned, row_counts(scattered), 0)[:, None]
        place = np.arange(max(counts.max(), 1))
        slots = np.where(place < counts, scattered.indptr[:-1, None] + place, scattered.nnz).astype(np.int32)
        return cls(slots, slots[place < counts], np.flatnonzero(place < counts).astype(np.int32))  # type: ignore[arg-type]

    def into(self, basis: Basis, matrix: Matrix) -> Matrix:
        values = matrix.values
        turned = basis.into(take(appended(values.entries, 0.0), self.slots))
        entries = put(values.entries, self.entries, take(turned.ravel(), self.places))
        columns = basis.into(values.columns) if values.columns.size else values.columns
        return Matrix.of(matrix.shape, values._replace(entries=entries, columns=columns))

"""Which variables each entry of an array depends on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse


class TooDense(Exception):
    """A pattern would pass its budget, so the search gives up before it costs n squared."""


class Dependence(NamedTuple):
    """Entries that depend on the same variables share a set. So a dense product costs one set, and a move none."""

    sets: sparse.csr_array  # A row for each set and a column for each variable. The first set is empty.
    labels: np.ndarray  # The set of each entry.


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(np.size(rows), bool), (np.ravel(rows), np.ravel(columns))), shape=shape)


def row_counts(pattern: sparse.csr_array) -> np.ndarray:
    return np.diff(pattern.indptr).astype(np.int64)


class Algebra:
    """Operations on dependences, within a budget of entries for any one pattern."""

    def __init__(self, variables: int, budget: float, largest_block: float):
        self.variables, self.budget, self.largest_block = variables, budget, largest_block
        self._couplings: list[sparse.csr_array] = []

    def afford(self, entries: float) -> None:
        if entries > self.budget:
            raise TooDense

    def product(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        # Work is cheaper than memory, and overlapping sets make the result smaller than the work.
        by_row = left @ row_counts(right).astype(float)
        self.afford(max(by_row.sum() / 8, np.minimum(by_row, right.shape[1]).sum() / 4))
        result = left @ right
        self.afford(result.nnz)
        return result

    def nothing(self, shape: Sequence[int]) -> Dependence:
        return Dependence(sparse.csr_array((1, self.variables), dtype=bool), np.broadcast_to(np.int32(0), shape))

    def one_set_each(self, sets: sparse.csr_array, shape: Sequence[int]) -> Dependence:
        labels = np.arange(1, 1 + sets.shape[0], dtype=np.int32).reshape(shape)
        return Dependence(
            sparse.csr_array(
                (sets.data, sets.indices, np.r_[0, sets.indptr]), shape=(len(sets.indptr), self.variables)
            ),
            labels,
        )

    def pattern(self, value: Dependence) -> sparse.csr_array:
        """A row for each entry."""
        self.afford(row_counts(value.sets)[value.labels].sum())
        return value.sets[value.labels.ravel()]

    def pooled(self, values: Sequence[Dependence]) -> tuple[sparse.csr_array, list[np.ndarray]]:
        """One table of sets for all the values, and their labels in it."""
        tables = {id(value.sets): value.sets for value in values if value.sets.shape[0] > 1}
        if len(tables) <= 1:
            return next(iter(tables.values()), values[0].sets), [value.labels for value in values]
        self.afford(sum(table.nnz for table in tables.values()))
        starts = dict(zip(tables, np.cumsum([0] + [table.shape[0] for table in tables.values()]), strict=False))
        labels = [np.where(v.labels > 0, v.labels + starts.get(id(v.sets), 0), 0) for v in values]
        return sparse.vstack(list(tables.values()), format="csr"), labels

    def union(self, values: Sequence[Dependence], shape: Sequence[int]) -> Dependence:
        """Entry by entry, with broadcasting."""
        first, *others = [value for value in values if value.sets.shape[0] > 1] or [self.nothing(shape)]
        for other in others:
            if first.sets is not other.sets or not np.array_equal(first.labels, other.labels):
                left, right, pair = self._pairs(first, other)
                first = self.one_set_each(left + right, [-1])._replace(labels=pair + 1)
        return first._replace(labels=np.broadcast_to(first.labels, shape))

    def _pairs(self, a: Dependence, b: Dependence) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """The distinct pairs of sets that meet in an entry, and which pair each entry has."""
        codes = a.labels.astype(np.int64) * b.sets.shape[0] + b.labels
        distinct, pair = np.unique(codes, return_inverse=True)
        left, right = np.divmod(distinct, b.sets.shape[0])
        return (
            self.pattern(Dependence(a.sets, left)),
            self.pattern(Dependence(b.sets, right)),
            pair.reshape(codes.shape),
        )

    def gathered(self, value: Dependence, targets: np.ndarray, shape: Sequence[int]) -> Dependence:
        """Each entry of the result is the union of the entries whose flat target it is. A negative target is none."""
        targets, labels = (array.ravel() for array in np.broadcast_arrays(targets, value.labels))
        kept = (targets >= 0) & (labels > 0)
        members = ones_at(targets[kept], labels[kept], (math.prod(shape), value.sets.shape[0]))
        return self.one_set_each(self.product(members, value.sets), shape)

    def merged(self, value: Dependence, axes: Sequence[int]) -> Dependence:
        """The union over the axes, which keep a length of 1."""
        shape = [1 if axis in axes else length for axis, length in enumerate(value.labels.shape)]
        return self.gathered(value, np.arange(math.prod(shape)).reshape(shape), shape)

    def along(self, value: Dependence, axis: int, matrix: sparse.sparray) -> Dependence:
        """As multiplying by a matrix of this pattern along one axis would give."""
        lines, entries = np.moveaxis(value.labels, axis, 0), matrix.tocoo()
        count = math.prod(lines.shape[1:])
        self.afford(entries.nnz * count)
        targets = entries.row.astype(np.int64)[:, None] * count + np.arange(count)
        sources = Dependence(value.sets, lines.reshape(len(lines), count)[entries.col])
        result = self.gathered(sources, targets, (matrix.shape[0], *lines.shape[1:]))
        return result._replace(labels=np.moveaxis(result.labels, 0, axis))

    def couple(self, a: Dependence, b: Dependence) -> None:
        """Notes that a second derivative may join the two, entry by entry."""
        left, right, _ = self._pairs(a, b)
        if np.max(row_counts(left) * row_counts(right), initial=0) > self.largest_block:
            raise TooDense
        self.add_coupling(self.product(left.T.tocsr(), right))

    def add_coupling(self, pattern: sparse.csr_array) -> None:
        self._couplings.append(pattern)
        if len(self._couplings) > 8:
            self._couplings = [self.hessian()]

    def hessian(self) -> sparse.csr_array:
        total = sum(self._couplings, sparse.csr_array((self.variables, self.variables), dtype=bool))
        self.afford(total.nnz)
        return sparse.csr_array(total + total.T)

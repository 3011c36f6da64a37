"""The symbolic part of a sparse LDL': an order of elimination, and where the factor has entries.

A supernode is a run of columns that share their rows below the diagonal. Its panel holds each of those columns in turn,
with an entry for each of the node's rows, of which its own columns are the first.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from rhpe_jax._analysis.sparsity.dependence import row_counts

WIDEST = 32  # Then a panel stays in the cache while it updates another.
_ZEROS = 0.25  # The share of a panel that may be zeros, if that makes it wider.


class Supernodes(NamedTuple):
    nodes: np.ndarray  # Where each one's columns, rows, panel and updates begin; and last, where they all end.
    rows: np.ndarray
    updates: np.ndarray  # A node, and the first and the end of its rows that are the updated node's columns.


class Elimination(NamedTuple):
    order: np.ndarray
    supernodes: Supernodes
    operations: float  # Twice the products in a factorisation.

    @property
    def size(self) -> int:
        return int(self.supernodes.nodes[-1, 2])

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of these entries of the matrix, among the panels."""
        (nodes, rows, _), positions, size = self.supernodes, np.argsort(self.order), len(self.order)
        column, row = np.sort([positions[first], positions[second]], axis=0)
        node, heights = np.searchsorted(nodes[:, 0], column, "right") - 1, np.diff(nodes[:, 1])
        keys = np.repeat(np.arange(len(heights)), heights) * size + rows
        within = np.searchsorted(keys, node * size + row) - nodes[node, 1]
        return nodes[node, 2] + (column - nodes[node, 0]) * heights[node] + within


def eliminate(graph: sparse.csr_array, most: float, first: Sequence[int] | np.ndarray = ()) -> Elimination | None:
    """For a symmetric pattern. None if a factorisation takes more than `most` operations.

    The `first` unknowns, no two of which may be linked, go before their neighbours.
    """
    first = np.asarray(first, int)
    rest = np.delete(np.arange(graph.shape[0]), first)
    links = graph[first][:, rest]
    order = np.r_[first, rest[_minimum_degree(graph[rest][:, rest] + links.T @ links)]]
    parents, counts, operations = list[int](), list[int](), 0.0
    for below in _columns(graph, order):
        parents.append(min(below, default=len(order)))
        counts.append(len(below))
        if (operations := operations + len(below) ** 2) > most:
            return None
    positions = np.array(_postorder(parents))
    later = np.argsort(positions[:-1])
    order, firsts = order[later], _partition(positions[parents][later].tolist(), np.array(counts)[later].tolist())

    columns, rows, row_starts = _columns(graph, order), list[int](), [0]
    for start, end in itertools.pairwise(firsts):
        rows += range(start, end)
        rows += sorted(next(itertools.islice(columns, end - start - 1, None)))
        row_starts.append(len(rows))
    return Elimination(order, _tables(np.array(firsts), np.array(row_starts), np.array(rows)), operations)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's ordering, which SciPy gives only with a factor. So it is asked for one that drops every entry."""
    is_dense = row_counts(graph) > 10 * graph.shape[0] ** 0.5  # They would make the search quadratic, so they go last.
    if not len(kept := np.flatnonzero(~is_dense)):
        return np.arange(len(is_dense))
    matrix = sparse.csc_array(graph[kept][:, kept].astype(bool) + 2.0 * len(kept) * sparse.eye_array(len(kept)))
    matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix)
    found = spilu(
        matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    ).perm_c
    return np.r_[kept[np.argsort(found)], np.flatnonzero(is_dense)]


def _columns(graph: sparse.csr_array, order: np.ndarray) -> Iterator[set[int]]:
    """The rows of each column of the factor: its own, and those of its children. A set lasts only until the next."""
    upper = sparse.triu(graph[order][:, order], 1, format="csr")
    indices, starts, inherited = upper.indices.tolist(), upper.indptr.tolist(), dict[int, set[int]]()
    for column in range(len(order)):
        below = inherited.pop(column, set())
        below.update(indices[starts[column] : starts[column + 1]])
        below.discard(column)
        yield below
        if below:
            others = inherited.get(parent := min(below), set())
            smaller, inherited[parent] = (others, below) if len(others) < len(below) else (below, others)
            inherited[parent] |= smaller


def _postorder(parents: list[int]) -> list[int]:
    """The position of each column, and of a common root, if each subtree is a run that ends in its own root."""
    size = len(parents)
    weights, positions, free = [1] * (size + 1), [size] * (size + 1), [size - 1] * (size + 1)
    for column, parent in enumerate(parents):
        weights[parent] += weights[column]
    for column in reversed(range(size)):
        positions[column] = free[parents[column]]
        free[column] = positions[column] - 1
        free[parents[column]] -= weights[column]
    return positions


def _partition(parents: list[int], counts: list[int]) -> list[int]:
    """The first column of each supernode, and the end."""
    firsts, zeros = [0], 0
    for column in range(1, len(parents)):
        width = column - firsts[-1]
        zeros += width * (counts[column] + 1 - counts[column - 1])
        if parents[column - 1] != column or width == WIDEST or zeros > _ZEROS * (width + 1) * (width + counts[column]):
            firsts.append(column)
            zeros = 0
    return [*firsts, len(parents)]


def _tables(firsts: np.ndarray, row_starts: np.ndarray, rows: np.ndarray) -> Supernodes:
    """A node's last update is by its own columns."""
    count, heights = len(firsts) - 1, np.diff(row_starts)
    source, target = np.repeat(np.arange(count), heights), np.searchsorted(firsts, rows, "right") - 1
    begins = np.flatnonzero(np.diff(source * count + target, prepend=-1))
    source, target, offsets = source[begins], target[begins], row_starts[source[begins]]
    updates = np.c_[source, begins - offsets, np.append(begins[1:], len(rows)) - offsets]
    panels, update_starts = (np.cumsum(np.r_[0, sizes]) for sizes in (np.diff(firsts) * heights, np.bincount(target)))
    return Supernodes(
        np.c_[firsts, row_starts, panels, update_starts], rows, updates[np.argsort(target, kind="stable")]
    )

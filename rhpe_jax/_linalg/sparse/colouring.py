"""Groups the columns that share no row, so that one product gives the entries of a whole group."""

import numpy as np
from scipy import sparse

from rhpe_jax._analysis.sparsity.dependence import row_counts

_GREEDY_COLUMNS = 200_000  # The greedy search is a Python loop, so past this any regular colouring is preferred.


def colour_columns(pattern: sparse.csr_array) -> np.ndarray:
    """The colour of each column, from 0."""
    columns, least = pattern.shape[1], int(row_counts(pattern).max(initial=1))
    # Stencils and stages repeat, so the column's number modulo a short period usually serves.
    period = _period(pattern, max(least, 1), 2 * least + 4 if columns <= _GREEDY_COLUMNS else 20 * least)
    return _greedy(pattern) if period is None else np.arange(columns) % period


def _period(pattern: sparse.csr_array, shortest: int, longest: int) -> int | None:
    first, last = row_spans(pattern)
    widest = int(np.max(last - first, initial=0)) + 1
    if widest <= longest:
        return widest
    sample = pattern[:: max(1, pattern.shape[0] // 200)]
    periods = range(shortest, min(longest, shortest + 64) + 1)
    return next((period for period in periods if _separates(sample, period) and _separates(pattern, period)), None)


def _separates(pattern: sparse.csr_array, period: int) -> bool:
    folded = sparse.csr_array(
        (pattern.data.copy(), pattern.indices % period, pattern.indptr.copy()), shape=pattern.shape
    )
    folded.sum_duplicates()
    return folded.nnz == pattern.nnz


def _greedy(pattern: sparse.csr_array) -> np.ndarray:
    by_column, colours = pattern.tocsc(), np.zeros(pattern.shape[1], int)
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    taken = [0] * pattern.shape[0]  # The colours in each row, as bits.
    for column in range(len(colours)):
        own, near = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            near |= taken[row]
        free = ~near & (near + 1)
        colours[column] = free.bit_length() - 1
        for row in own:
            taken[row] |= free
    return colours


def row_spans(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last column of each row, and 0 for an empty row."""
    first, last = np.zeros((2, pattern.shape[0]), np.int64)
    filled = row_counts(pattern) > 0
    if filled.any():
        starts = pattern.indptr[:-1][filled]
        first[filled], last[filled] = (f.reduceat(pattern.indices, starts) for f in (np.minimum, np.maximum))
    return first, last

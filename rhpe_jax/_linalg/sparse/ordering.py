"""Looks for an order of the variables in which the Newton matrix is a band, with a border and a few dense rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rhpe_jax._analysis.sparsity.dependence import row_counts
from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._linalg.sparse.colouring import row_spans
from rhpe_jax._linalg.sparse.matrix import without

WIDEST = 64  # A step of the factorisation sums up to width squared terms, and its program grows with the width.
_DENSE_FROM = (64, 24, 8)  # The counts of entries from which a row or a column may be set apart.
_BLOCK_ENTRIES = 2**27  # The most that the border and the dense rows may hold.


class Arrangement(NamedTuple):
    order: np.ndarray  # Of the variables in the band.
    width: int  # The diagonal and those below it.
    border: np.ndarray
    dense_rows: np.ndarray
    cost: float  # Of one Newton step, roughly in nanoseconds.


def arrange(patterns: Patterns, may_be_dense: np.ndarray) -> Arrangement | None:
    """The cheapest that is found. Only plain rows are set apart."""
    best: Arrangement | None = None
    for rows, border in _candidates(patterns, may_be_dense):
        entries = sum(patterns.jacobian.shape) * len(border) + patterns.hessian.shape[0] * len(rows)
        if entries > _BLOCK_ENTRIES or (best and _cost(patterns, 0, 1, len(border), len(rows)) > best.cost):
            continue
        scattered = Patterns(without(patterns.jacobian, rows, border), without(patterns.hessian, border, border))
        order, width = _band(scattered, border)
        cost = _cost(patterns, scattered.jacobian.nnz, width, len(border), len(rows))
        if width <= WIDEST and (best is None or cost < best.cost):
            best = Arrangement(order, width, border, rows, cost)
    return best


def _candidates(patterns: Patterns, may_be_dense: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A tall dense block is a border and a wide one is dense rows, so each is tried first in turn."""
    (jacobian, hessian), nothing, seen = patterns, np.zeros(0, int), set()

    def dense_rows(border: np.ndarray, least: int) -> np.ndarray:
        return np.flatnonzero(may_be_dense & (_counts_without(jacobian, border) > least))

    def dense_columns(rows: np.ndarray, least: int) -> np.ndarray:
        border = np.flatnonzero(np.maximum(_counts_without(jacobian.T, rows), row_counts(hessian)) > least)
        return border[: hessian.shape[0] - 1]  # The band may not be empty.

    for least in _DENSE_FROM:
        border, rows = dense_columns(nothing, least), dense_rows(nothing, least)
        for pair in (dense_rows(border, least), border), (rows, dense_columns(rows, least)):
            if (key := (pair[0].tobytes(), pair[1].tobytes())) not in seen:
                seen.add(key)
                yield pair


def _counts_without(pattern: sparse.sparray, columns: np.ndarray) -> np.ndarray:
    """Of the entries in each row."""
    is_kept = np.ones(pattern.shape[1], np.int32)
    is_kept[columns] = 0
    return pattern @ is_kept


def _band(patterns: Patterns, border: np.ndarray) -> tuple[np.ndarray, int]:
    """The order as it is, or by reverse Cuthill-McKee if that is narrower."""
    (jacobian, hessian), size = patterns, patterns.hessian.shape[0]
    order = np.delete(np.arange(size), border)
    width, least = _width(patterns, order), max(row_counts(jacobian).max(initial=1), row_counts(hessian).max() // 2 + 1)
    if width <= min(1.6 * least, WIDEST) or least > WIDEST:
        return order, width
    # J'J + H, as one product, since a sum would sort its entries.
    left, right = (
        sparse.vstack([jacobian, part], "csr") for part in (sparse.eye_array(size, dtype=bool).tocsr(), hessian)
    )
    shuffled = reverse_cuthill_mckee(left.T.tocsr() @ right, symmetric_mode=True)
    shuffled = shuffled[~np.isin(shuffled, border)]
    return min((order, width), (shuffled, _width(patterns, shuffled)), key=lambda found: found[1])


def positions(order: np.ndarray, size: int) -> np.ndarray:
    """Of each variable in the order; 0 for one that is not in it."""
    places = np.zeros(size, np.int32)
    places[order] = np.arange(len(order))
    return places


def reordered(pattern: sparse.csr_array, places: np.ndarray) -> sparse.csr_array:
    """With its columns renumbered, and its entries still in their order."""
    return sparse.csr_array((pattern.data, places[pattern.indices], pattern.indptr), shape=pattern.shape)


def _width(patterns: Patterns, order: np.ndarray) -> int:
    places, entries = positions(order, patterns.hessian.shape[0]), patterns.hessian.tocoo()
    first, last = row_spans(reordered(patterns.jacobian, places))
    return 1 + int(max(np.max(last - first, initial=0), np.max(places[entries.row] - places[entries.col], initial=0)))


def _cost(patterns: Patterns, entries: int, width: int, border: int, dense_rows: int) -> float:
    """The weights were measured on one CPU. They need only rank the choices."""
    rows, size = patterns.jacobian.shape
    band = (size - border) * (30 + 0.2 * width**2) + entries * (14 + 0.3 * width)
    blocks = border * (size * (4 + width / 2) + 4 * rows + 2 * entries) + 3 * dense_rows * size * (2 + width / 4)
    return band + blocks + 0.06 * (size * (border + dense_rows) ** 2 + rows * border**2)

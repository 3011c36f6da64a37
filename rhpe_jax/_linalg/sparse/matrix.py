"""A matrix of known pattern: scattered entries, and a few dense columns and rows that are kept as blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import sparse

from rhpe_jax._analysis.sparsity.dependence import row_counts
from rhpe_jax._core.arrays import LinearMap, appended, summed
from rhpe_jax._core.problem import Problem
from rhpe_jax._linalg.linear_maps import images
from rhpe_jax._linalg.sparse.colouring import colour_columns
from rhpe_jax._native.common.rules.shortcuts import recognised

_GROUPS = 4  # Each is a kernel, so rows are padded to at most this many lengths.
_WORTH_A_GROUP = 4000  # The padding that a further group must save.
_UNROLLED = 6  # A sum of this few terms is fastest written out.


def take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, indices: Array, values: ArrayLike) -> Array:
    return array.at[indices].set(values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


class Rows(NamedTuple):
    """Rows in groups of like length, padded, so that a product is a gather and a sum. A scatter is far slower."""

    entries: list[Array]  # For each group, by place in the row and by row. Padding points past the last entry.
    columns: list[Array]
    order: Array | None  # Where each row is among the groups, if there are several.

    @classmethod
    def of(cls, numbered: sparse.csr_array) -> "Rows":
        """Takes a matrix whose values number its entries."""
        counts = row_counts(numbered)
        lengths = _group_lengths(counts + (counts > _UNROLLED) * (counts % 2))
        group = np.searchsorted(lengths, counts)
        entries, columns = [], []
        for index, length in enumerate(lengths):
            rows, place = np.flatnonzero(group == index), np.arange(length, dtype=np.int32)[:, None]
            slots = np.where(place < counts[rows], numbered.indptr[rows] + place, numbered.nnz)
            entries.append(np.concatenate([numbered.data, [numbered.nnz]], dtype=np.int32)[slots])
            columns.append(np.concatenate([numbered.indices, [0]], dtype=np.int32)[slots])
        order = np.argsort(np.argsort(group, kind="stable")).astype(np.int32) if len(lengths) > 1 else None
        return cls(entries, columns, order)  # type: ignore[arg-type]

    def lay_out(self, entries: Array) -> list[Array]:
        return [take(appended(entries, 0.0), slots) for slots in self.entries]

    def times(self, values: list[Array], x: Array) -> Array:
        """`x` is a vector or a matrix."""
        joined = jnp.concatenate([_padded_rows_times(*group, x) for group in zip(values, self.columns, strict=True)])
        return joined if self.order is None else take(joined, self.order)


@recognised("padded_rows_times")
def _padded_rows_times(values: Array, columns: Array, x: Array) -> Array:
    values, half, zero = values.reshape(values.shape + (1,) * (x.ndim - 1)), len(values) // 2, np.zeros((), x.dtype)
    if len(values) <= _UNROLLED:
        terms = [value * take(x, column) for value, column in zip(values, columns, strict=True)]
        return summed(terms) if terms else jnp.zeros((values.shape[1], *x.shape[1:]), x.dtype)
    # One reduction with two results. XLA would hand a plain sum to a library that is ten times slower on this shape.
    halves = tuple(values[part] * take(x, columns[part]) for part in (slice(half), slice(half, None)))
    return jnp.add(*lax.reduce(halves, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)))


def _group_lengths(counts: np.ndarray) -> list[int]:
    distinct, rows = np.unique(counts, return_counts=True)

    def slots(lengths: list[int]) -> int:
        return int(np.array(lengths)[np.searchsorted(lengths, distinct)] @ rows)

    lengths = [int(counts.max(initial=0))]
    while len(lengths) < min(_GROUPS, len(distinct)):
        best = min((sorted({*lengths, int(length)}) for length in distinct), key=slots)
        if slots(lengths) - slots(best) < max(_WORTH_A_GROUP, slots(lengths) / 5):
            break
        lengths = best
    return lengths


class Values(NamedTuple):
    entries: Array
    columns: Array  # The dense columns, whole.
    rows: Array  # The dense rows, with zeros where they meet the dense columns.


def without(pattern: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """With those rows and columns emptied."""
    if not len(rows) and not len(columns):
        return pattern
    has_row, has_column = (np.ones(length, bool) for length in pattern.shape)
    has_row[rows] = has_column[columns] = False
    kept = np.flatnonzero(np.repeat(has_row, row_counts(pattern)) & has_column[pattern.indices])
    starts = kept.searchsorted(pattern.indptr).astype(pattern.indptr.dtype)
    return sparse.csr_array((pattern.data[kept], pattern.indices[kept], starts), shape=pattern.shape).sorted_indices()


def numbered(pattern: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(
        (np.arange(pattern.nnz, dtype=np.int32), pattern.indices, pattern.indptr), shape=pattern.shape
    )


class Shape(NamedTuple):
    """Where a matrix's entries are, and how to get them."""

    dense_rows: Array
    dense_columns: Array
    colours: Array  # Of the columns. The dense ones come first, with one each.
    probes: Array  # The colours that are needed.
    sources: Array  # Where each scattered entry is among the products with the probes.
    by_row: Rows
    by_column: Rows

    @classmethod
    def of(cls, pattern: sparse.csr_array, dense_rows: np.ndarray, dense_columns: np.ndarray) -> "Shape":
        scattered = without(pattern, dense_rows, dense_columns)
        colours = colour_columns(scattered) + len(dense_columns)
        colours[dense_columns] = np.arange(len(dense_columns))
        count = np.max(colours[scattered.indices], initial=len(dense_columns) - 1) + 1
        sources = colours[scattered.indices] * pattern.shape[0] + np.repeat(
            np.arange(pattern.shape[0]), row_counts(scattered)
        )
        indices = (
            np.asarray(part, np.int32) for part in (dense_rows, dense_columns, colours, np.arange(count), sources)
        )
        return cls(*indices, Rows.of(numbered(scattered)), Rows.of(numbered(scattered).T.tocsr()))  # type: ignore[call-arg,arg-type]

    def values(self, problem: Problem, push: LinearMap, pull: LinearMap | None, height: int) -> Values:
        """Of the matrix that `push` multiplies by, and `pull` by its transpose. With no `pull` it is symmetric."""
        dtype, width, dense = problem.limits.dtype, len(self.colours), len(self.dense_columns)
        products = jnp.zeros((0, height), dtype)
        if len(self.probes):
            products = images(problem, push, width, self.probes, self.colours)
        rows = products[:dense] if pull is None else jnp.zeros((0, width), dtype)
        if pull is not None and len(self.dense_rows):
            rows = images(problem, pull, height, self.dense_rows)
        entries = take(products.ravel(), self.sources) if len(self.sources) else jnp.zeros(0, dtype)
        return Values(entries, products[:dense].T, jnp.where(self.colours < dense, 0.0, rows))


def sources(pattern: sparse.csr_array, shape: Shape) -> sparse.coo_array:
    """Where each entry is in `Matrix.flat`."""
    rows, columns, (height, width) = np.asarray(shape.dense_rows), np.asarray(shape.dense_columns), pattern.shape
    entries, scattered = numbered(pattern).tocoo(), without(pattern, rows, columns).nnz
    in_column, in_row = np.isin(entries.col, columns), np.isin(entries.row, rows)
    own = np.cumsum(~in_column & ~in_row) - 1
    by_row = scattered + height * len(columns) + np.searchsorted(rows, entries.row) * width + entries.col
    by_column = scattered + entries.row.astype(np.int64) * len(columns) + np.searchsorted(columns, entries.col)
    return sparse.coo_array((np.select([in_column, in_row], [by_column, by_row], own), entries.coords), pattern.shape)


class Matrix(NamedTuple):
    shape: Shape
    values: Values
    by_row: list[Array]  # The scattered entries, laid out for products.
    by_column: list[Array]

    @classmethod
    def of(cls, shape: Shape, values: Values) -> "Matrix":
        return cls(shape, values, shape.by_row.lay_out(values.entries), shape.by_column.lay_out(values.entries))

    @property
    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self.values])

    def map(self, function: Callable[[Array], Array]) -> "Matrix":
        """The function must keep zeros."""
        return Matrix(self.shape, *jax.tree.map(function, self[1:]))

    def plus(self, values: Values) -> "Matrix":
        return Matrix.of(self.shape, jax.tree.map(jnp.add, self.values, values))

    def times(self, x: Array) -> Array:
        shape, values = self.shape, self.values
        result = shape.by_row.times(self.by_row, x)
        if len(shape.dense_rows):
            result = put(result, shape.dense_rows, values.rows @ x)
        return result + values.columns @ take(x, shape.dense_columns) if len(shape.dense_columns) else result

    def scattered_transposed_times(self, y: Array) -> Array:
        return self.shape.by_column.times(self.by_column, y)

    def transposed_times(self, y: Array) -> Array:
        shape, values, result = self.shape, self.values, self.scattered_transposed_times(y)
        if len(shape.dense_columns):
            result = put(result, shape.dense_columns, y @ values.columns)
        return result + take(y, shape.dense_rows) @ values.rows if len(shape.dense_rows) else result

"""Cholesky's factor and its solves, as loops that need no library."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import pick, put, window
from rhpe_jax._kernel.products import accumulated

_HEIGHT = 10  # The most rows in a panel.
_ONE_PANEL = 24  # Up to this order, panels only add to the code.


class _Rows(NamedTuple):
    upper: Array
    failed: Array


def cholesky(matrix: Array) -> Array:
    """Reads the lower triangle. If a pivot is 0 or less, every entry is NaN, as with LAPACK.

    It works on the transpose, row by row. What lies before the diagonal is left as it comes: it reaches no later pivot.
    """
    order = len(matrix)
    upper, failed = _eliminated(matrix.T, 0, jnp.array(False)) if order <= _ONE_PANEL else _by_panels(matrix.T)
    return jnp.where(failed, jnp.nan, jnp.triu(upper[:order, :order]).T)


def _by_panels(matrix: Array) -> _Rows:
    count = -(-len(matrix) // _HEIGHT)
    height = -(-len(matrix) // count)
    order = count * height
    padded = jnp.pad(matrix, (0, order - len(matrix))) + jnp.diag(jnp.arange(order) >= len(matrix))
    panels = padded.reshape(count, height, order)

    def add_panel(index: Array, so_far: _Rows) -> _Rows:
        def subtract(earlier: Array, rest: Array) -> Array:
            rows = pick(so_far.upper, earlier)
            return accumulated(rest, -window(rows, index * height, height, 1), rows)

        rest = lax.fori_loop(0, index, subtract, pick(panels, index))
        panel, failed = _eliminated(rest, index * height, so_far.failed)
        return _Rows(put(so_far.upper, index, panel), failed)

    upper, failed = lax.fori_loop(0, count, add_panel, _Rows(jnp.zeros_like(panels), jnp.array(False)))
    return _Rows(upper.reshape(order, order), failed)


def _eliminated(panel: Array, first: Array | int, failed: Array) -> _Rows:
    """Rows of the factor from row `first` on, given a panel from which the earlier rows have been taken off."""

    def add_row(row: Array, so_far: _Rows) -> _Rows:
        rest = pick(panel, row) - pick(so_far.upper, first + row, 1) @ so_far.upper
        pivot = pick(rest, first + row)
        return _Rows(put(so_far.upper, row, rest * (1 / jnp.sqrt(pivot))), so_far.failed | (pivot <= 0))

    return lax.fori_loop(0, len(panel), add_row, _Rows(jnp.zeros_like(panel), failed))


def triangular_solve(factor: Array, right_side: Array, *, transpose_a: bool, **_: object) -> Array:
    """With a lower triangle or its transpose, for one column."""

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (answer, rest), at = state, len(factor) - 1 - step if transpose_a else step
        line = pick(factor, at, 0 if transpose_a else 1)
        known = pick(rest, at) / pick(line, at)
        # The other triangle spoils only entries that have been read already.
        return put(answer, at, known), rest - known * line

    return lax.fori_loop(0, len(factor), eliminate, (right_side[:, 0], right_side[:, 0]))[0][:, None]

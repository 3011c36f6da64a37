"""Cholesky's factor and its solves, as loops that need no library."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import LANES, pick, put, window
from rhpe_jax._kernel.products import accumulated

_HEIGHT = 10  # The most rows in a panel.
_STAGE = 3  # The usual count of panels in a stage. Each stage is compiled on its own.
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
    """In stages, each of which leaves out the columns before its first pivot."""
    count = -(-len(matrix) // _HEIGHT)
    height = -(-len(matrix) // count)
    order = count * height
    padded = jnp.pad(matrix, (0, order - len(matrix))) + jnp.diag(jnp.arange(order) >= len(matrix))
    stages = max(1, round(count / _STAGE))
    panels = padded.reshape(count, height, order)
    found = _Rows(jnp.zeros_like(panels), jnp.array(False))
    for first, end in itertools.pairwise(round(stage * count / stages) for stage in range(stages + 1)):
        found = lax.fori_loop(first, end, functools.partial(_add_panel, panels, first * height // LANES * LANES), found)
    return _Rows(found.upper.reshape(order, order), found.failed)


def _add_panel(panels: Array, skipped: int, index: Array, so_far: _Rows) -> _Rows:
    height = panels.shape[1]

    def subtract(earlier: Array, rest: Array) -> Array:
        rows = pick(so_far.upper, earlier)
        return accumulated(rest, -window(rows, index * height, height, 1), rows[:, skipped:])

    rest = lax.fori_loop(0, index, subtract, pick(panels, index)[:, skipped:])
    panel, failed = _eliminated(rest, index * height - skipped, so_far.failed)
    corner = index, jnp.zeros_like(index), jnp.full_like(index, skipped)
    return _Rows(lax.dynamic_update_slice(so_far.upper, panel[None], corner, allow_negative_indices=False), failed)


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

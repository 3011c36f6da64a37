"""Cholesky's method for a band. Each loop takes one column at a time, so the program's size is fixed.

A band is stored by columns: `band[j, k]` is the entry k places below the diagonal in column j.
"""

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import epsilon
from rhpe_jax._core.control_flow import alike
from rhpe_jax._kernel.call import as_tight_loop

GROWTH = 8  # Roundings added to the diagonal, which keep the pivots positive.


def _read(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def _write(array: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def _pick(array: Array, index: Array) -> Array:
    return _read(array, index, 1)[0]


def _count(length: int) -> tuple[Array, Array]:
    return jnp.int32(0), jnp.int32(length)


@as_tight_loop
def add_gram(band: Array, windows: Array, weights: Array, places: Array, starts: Array) -> Array:
    """Adds J' diag(weights) J.

    `windows` holds each row of J from its first entry on, padded to twice the band's width. `places` has the flat
    position there of each entry, column by column, and `starts` says where each column's begin.
    """
    width, weighted, windows = band.shape[1], (weights[:, None] * windows).ravel(), windows.ravel()

    def add_entry(entry: Array, column: Array) -> Array:
        place = _pick(places, entry)
        return column + _pick(weighted, place) * _read(windows, place, width)

    def add_column(index: Array, band: Array) -> Array:
        column = lax.fori_loop(_pick(starts, index), _pick(starts, index + 1), add_entry, _pick(band, index))
        return _write(band, index, column[None])

    return lax.fori_loop(*_count(len(band)), add_column, alike(band, (windows, weights)))


@as_tight_loop
def factor(band: Array) -> Array:
    """The lower factor, with the reciprocal in place of each diagonal entry. It is NaN from a bad pivot on."""
    size, width = band.shape
    below, stride, is_diagonal = width - 1, 2 * width, jnp.arange(width) == 0
    # With this padding, the parts of the earlier columns that reach a column are the rows of one skewed block.
    padded = jnp.pad(jnp.where(is_diagonal, (1 + GROWTH * epsilon(band)) * band, band), ((below, 0), (0, width)))

    def eliminate(index: Array, flat: Array) -> Array:
        own = (index + below) * stride
        earlier = _read(flat, index * stride + below, below * (stride - 1)).reshape(below, stride - 1)[:, :width]
        column = _read(flat, own, width) - jnp.sum(earlier[:, :1] * earlier, axis=0)
        return _write(flat, own, jnp.where(is_diagonal, 1.0, column) * (1 / jnp.sqrt(column[0])))

    return lax.fori_loop(*_count(size), eliminate, padded.ravel()).reshape(-1, stride)[below:, :width]


@as_tight_loop
def forward(lower: Array, right_sides: Array) -> Array:
    """Solves with the factor, for each column of a matrix."""
    size, width = lower.shape

    def eliminate(index: Array, rest: Array) -> Array:
        column, window = _pick(lower, index)[:, None], _read(rest, index, width)
        known = window[:1] * column[:1]
        return _write(rest, index, jnp.where(jnp.arange(width)[:, None] == 0, known, window - column * known))

    return lax.fori_loop(*_count(size), eliminate, alike(jnp.pad(right_sides, ((0, width), (0, 0))), lower))[:size]


@as_tight_loop
def backward(lower: Array, right_side: Array) -> Array:
    """Solves with the factor's transpose, for one vector."""
    size, width = lower.shape

    def substitute(step: Array, rest: Array) -> Array:
        index = size - 1 - step
        column, window = _pick(lower, index), _read(rest, index, width)
        return _write(rest, index, (window[:1] - jnp.sum(column[1:] * window[1:])) * column[:1])

    return lax.fori_loop(*_count(size), substitute, alike(jnp.pad(right_side, (0, width)), lower))[:size]

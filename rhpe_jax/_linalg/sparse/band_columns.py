"""Cholesky's method for a band, as `band.py` stores it. Each loop takes a column at a time, so the program is short."""

import math

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import SLOTS, pick, put, summed, summed_in_order, window
from rhpe_jax._core.control_flow import alike
from rhpe_jax._native.call import as_instruction

CHUNK = 8  # The most terms that one step adds to a column. Written out, they are summed in registers.


def _count(length: int) -> tuple[Array, Array]:
    return jnp.int32(0), jnp.int32(length)


@as_instruction
def add_gram(band: Array, windows: Array, weights: Array, places: Array, columns: Array) -> Array:
    width, windows = band.shape[1], windows.ravel()

    def term(place: Array) -> Array:
        row = lax.div(place, jnp.int32(width))
        rest = jnp.where(place + jnp.arange(width) < (row + 1) * width, window(windows, place, width), 0.0)
        return pick(weights, row) * pick(windows, place) * rest

    def add_chunk(chunk: Array, band: Array) -> Array:
        index = pick(columns, chunk)
        return put(band, index, pick(band, index) + summed(list(map(term, pick(places, chunk)))))

    return lax.fori_loop(*_count(len(columns)), add_chunk, alike(band, (windows, weights)))


@as_instruction
def scaled_factor(band: Array, scale: Array) -> Array:
    """With the diagonal multiplied by `scale`. The factor has the reciprocal in place of each diagonal entry."""
    size, width = band.shape
    chunks = math.ceil((width - 1) / CHUNK)
    together, length = math.ceil((width - 1) / chunks), SLOTS * math.ceil(width / SLOTS)
    # With this padding, the parts of the earlier columns that reach a column are evenly spaced and of one length.
    earlier = chunks * together
    stride, is_diagonal = earlier + length, jnp.arange(length) == 0
    grown = jnp.where(is_diagonal[:width], scale * band, band)

    def eliminate(index: Array, flat: Array) -> Array:
        def subtract(chunk: Array, column: Array) -> Array:
            first = index * stride + earlier + chunk * together * (stride - 1)
            places = [first + later * (stride - 1) for later in range(together)]
            return column - summed([pick(flat, place) * window(flat, place, length) for place in places])

        own = (index + earlier) * stride
        column = lax.fori_loop(*_count(chunks), subtract, window(flat, own, length))
        return put(flat, own, jnp.where(is_diagonal, 1.0, column) * (1 / jnp.sqrt(column[0])))

    padded = jnp.pad(grown, ((earlier, 0), (0, stride - width)))
    return lax.fori_loop(*_count(size), eliminate, padded.ravel()).reshape(-1, stride)[earlier:, :width]


@as_instruction
def forward(lower: Array, right_sides: Array) -> Array:
    size, width = lower.shape

    def eliminate(index: Array, rest: Array) -> Array:
        column, part = pick(lower, index)[:, None], window(rest, index, width)
        known = part[:1] * column[:1]
        return put(rest, index, jnp.where(jnp.arange(width)[:, None] == 0, known, part - column * known))

    return lax.fori_loop(*_count(size), eliminate, alike(jnp.pad(right_sides, ((0, width), (0, 0))), lower))[:size]


@as_instruction
def backward(lower: Array, right_side: Array) -> Array:
    size, width = lower.shape

    def substitute(step: Array, rest: Array) -> Array:
        index = size - 1 - step
        column, part = pick(lower, index), window(rest, index, width)
        # The latest unknowns come last, so most of the sum need not wait for them.
        return put(rest, index, (part[:1] - summed_in_order((column * part)[:0:-1])) * column[:1])

    return lax.fori_loop(*_count(size), substitute, alike(jnp.pad(right_side, (0, width)), lower))[:size]

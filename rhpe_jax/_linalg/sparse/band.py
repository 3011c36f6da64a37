"""Cholesky's method for a band: column by column, or by cyclic reduction under XLA on an accelerator.

A band is stored by columns: `band[j, k]` is the entry k places below the diagonal in column j. The two methods have
different factors, so the result of `forward` means something only through inner products and `backward`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon
from rhpe_jax._core.control_flow import alike
from rhpe_jax._linalg.sparse import band_blocks, band_columns
from rhpe_jax._linalg.sparse.band_blocks import Blocks
from rhpe_jax._linalg.sparse.by_platform import by_platform
from rhpe_jax._linalg.sparse.system import GROWTH


class Factor(NamedTuple):
    """One of these is zeros that nothing reads, so it is never stored."""

    columns: Array
    blocks: Blocks


def add_gram(band: Array, windows: Array, weights: Array, places: Array, columns: Array) -> Array:
    """Adds J' diag(weights) J.

    `windows` holds each row of J from its first entry on, padded to the band's width, and last a row of zeros.
    Each row of `places` has the flat positions there of a few entries in one of the `columns`, or else the start of
    that last row. The `columns` are sorted.
    """
    return by_platform(band_columns.add_gram, band_blocks.add_gram, band, windows, weights, places, columns)


def factor(band: Array) -> Factor:
    """After a bad pivot, its solves give NaN."""

    def by_columns(band: Array, scale: Array) -> Factor:
        unused = alike(jnp.zeros(band_blocks.shape_of_blocks(*band.shape), band.dtype), band)
        return Factor(band_columns.scaled_factor(band, scale), Blocks(unused, unused, unused))

    def by_blocks(band: Array, scale: Array) -> Factor:
        return Factor(jnp.zeros_like(band), band_blocks.factor(band, scale))

    return by_platform(by_columns, by_blocks, band, jnp.asarray(1 + GROWTH * epsilon(band), band.dtype))


def forward(factor: Factor, right_sides: Array) -> Array:
    """Solves with the factor, for each column of a matrix."""
    return by_platform(
        lambda factor, right_sides: band_columns.forward(factor.columns, right_sides),
        lambda factor, right_sides: band_blocks.forward(factor.blocks, right_sides),
        factor,
        right_sides,
    )


def backward(factor: Factor, right_side: Array) -> Array:
    """Solves with the factor's transpose, for one vector."""
    return by_platform(
        lambda factor, right_side: band_columns.backward(factor.columns, right_side),
        lambda factor, right_side: band_blocks.backward(factor.blocks, right_side),
        factor,
        right_side,
    )

"""Cholesky's method for a band by block cyclic reduction, in a number of steps that is logarithmic in its size.

The band is cut into square blocks, so that it is block tridiagonal. Each level eliminates every second block at once,
and leaves such a matrix of half the size. That is Cholesky's method in another order, and so it is as stable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Blocks(NamedTuple):
    """For each block, in the order of elimination."""

    lower: Array  # Its own factor,
    before: Array  # and that factor's inverse times the links to the two neighbours that it had by then.
    after: Array


def shape_of_blocks(size: int, width: int) -> tuple[int, int, int]:
    return -(-size // (width - 1)), width - 1, width - 1


def add_gram(band: Array, windows: Array, weights: Array, places: Array, columns: Array) -> Array:
    flat, width = windows.ravel(), band.shape[1]
    later = places[..., None] + np.arange(width)
    rest = jnp.where(later % width >= np.arange(width), flat[later], 0.0)
    terms = (weights[places // width] * flat[places])[..., None] * rest
    return band.at[columns].add(terms.sum(1), indices_are_sorted=True)


def factor(band: Array, scale: Array) -> Blocks:
    """With the diagonal multiplied by `scale`."""
    (size, width), (count, side, _) = band.shape, shape_of_blocks(*band.shape)
    is_diagonal, (row, column) = np.arange(width) == 0, np.indices((side, side))
    filling = jnp.broadcast_to(is_diagonal, (count * side - size, width))
    by_block = jnp.concatenate([jnp.where(is_diagonal, scale * band, band), filling]).reshape(count, side, width)
    own = by_block[:, np.minimum(row, column), abs(row - column)]
    links = jnp.where(row <= column, by_block[:, column, np.minimum(side + row - column, side)], 0.0)  # From the next.

    levels = []
    while len(own):
        lower, kept = lax.linalg.cholesky(own[::2], symmetrize_input=False), len(own) // 2
        both = jnp.concatenate([_shifted(links[1::2], 1, len(lower)), links[::2].mT], axis=2)
        before, after = jnp.split(_solved(lower, both), 2, axis=2)
        own = own[1::2] - (after.mT @ after)[:kept] - _shifted(before.mT @ before, -1, kept)
        links = -_shifted(after.mT @ before, -1, kept)
        levels.append((lower, before, after))
    return Blocks(*map(jnp.concatenate, zip(*levels, strict=True)))


def forward(blocks: Blocks, right_sides: Array) -> Array:
    def solve(blocks: Blocks, parts: Array) -> Array:
        if not len(parts):
            return parts
        (lower, before, after), later, kept = *_first_level(blocks), len(parts) // 2
        known = _solved(lower, parts[::2])
        rest = parts[1::2] - (after.mT @ known)[:kept] - _shifted(before.mT @ known, -1, kept)
        return _interleaved(known, solve(later, rest))

    return _whole(solve(blocks, _cut(right_sides, blocks)), right_sides)


def backward(blocks: Blocks, right_side: Array) -> Array:
    def solve(blocks: Blocks, parts: Array) -> Array:
        if not len(parts):
            return parts
        (lower, before, after), later = _first_level(blocks)
        known = solve(later, parts[1::2])
        rest = parts[::2] - after @ _shifted(known, 0, len(lower)) - before @ _shifted(known, 1, len(lower))
        return _interleaved(_solved(lower, rest, transposed=True), known)

    return _whole(solve(blocks, _cut(right_side, blocks)), right_side)


def _first_level(blocks: Blocks) -> tuple[Blocks, Blocks]:
    count = (len(blocks.lower) + 1) // 2
    return Blocks(*(part[:count] for part in blocks)), Blocks(*(part[count:] for part in blocks))


def _solved(lower: Array, right_sides: Array, transposed: bool = False) -> Array:
    return lax.linalg.triangular_solve(lower, right_sides, left_side=True, lower=True, transpose_a=transposed)


def _shifted(parts: Array, by: int, length: int) -> Array:
    """Along the first axis, and cut to that length or filled with zeros."""
    return lax.pad(parts, parts.dtype.type(0), [(by, length - len(parts) - by, 0), (0, 0, 0), (0, 0, 0)])


def _interleaved(even: Array, odd: Array) -> Array:
    return jnp.stack([even, _shifted(odd, 0, len(even))], 1).reshape(-1, *even.shape[1:])[: len(even) + len(odd)]


def _cut(right_sides: Array, blocks: Blocks) -> Array:
    count, side, _ = blocks.lower.shape
    table = right_sides.reshape(len(right_sides), -1)
    return jnp.pad(table, ((0, count * side - len(table)), (0, 0))).reshape(count, side, -1)


def _whole(parts: Array, like: Array) -> Array:
    return parts.reshape(-1, parts.shape[2])[: len(like)].reshape(like.shape)

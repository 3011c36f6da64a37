"""Products and reductions that need neither a library nor XLA's `reduce`.

Each `reduce` makes the runtime allocate three buffers on every call of the program, which takes half a microsecond
whether it runs or not. A small solve would spend most of its time on that. XLA has its own code for a matrix times a
vector, which costs nothing of the kind, so sums are written as such products. A batch pays that cost only once, and
keeps its short reductions, which fuse with their neighbours.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import LANES, summed, window

_TERMS = (10, 12, 11, 9, 8)  # Of a matrix product, that can be summed in registers for each pass over the result.
_WRITTEN_OUT = 4  # A reduction of this many terms needs no loop.
_LEAST_STRIPPED, _STRIP = 36, 19  # The least order at which a symmetric product is cut into strips, and their height.


def dot(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a, free_b = _other_axes(a, *summed_a, *batch_a), _other_axes(b, *summed_b, *batch_b)
    shape = [a.shape[axis] for axis in (*batch_a, *free_a)] + [b.shape[axis] for axis in free_b]
    if not a.size or not b.size:
        return jnp.zeros(shape, a.dtype)
    left, right = _grouped(a, batch_a, summed_a, free_a), _grouped(b, batch_b, summed_b, free_b)
    if left.shape[1] <= _WRITTEN_OUT:
        return summed([left[:, k, :, None] * right[:, k, None] for k in range(left.shape[1])]).reshape(shape)
    if len(left) > 1:
        each = functools.partial(dot, dimension_numbers=(((0,), (0,)), ((), ())))
        return lax.map(lambda pair: each(*pair), (left, right)).reshape(shape)
    if right.shape[2] == 1:
        return _weighted_sum(a, summed_a, right.ravel()).reshape(shape)
    if left.shape[2] == 1:
        return _weighted_sum(b, summed_b, left.ravel()).reshape(shape)
    return _by_strips(left[0], right[0], [0]).reshape(shape)


def _weighted_sum(array: Array, axes: Sequence[int], weights: Array) -> Array:
    """Flat, and without moving the array in memory if the axes come first or last."""
    kept = _other_axes(array, *axes)
    if array.size == weights.size:  # XLA would turn a product of two vectors into a `reduce`.
        return (jnp.stack([weights] * 2) @ _grouped(array, [*axes, *kept]))[:1]
    if max(kept) < min(axes):
        return _grouped(array, kept, axes) @ weights
    return weights @ _grouped(array, axes, kept)


@jax.jit
def upper_gram(matrix: Array, transposed: Array, weights: Array) -> Array:
    """The upper triangle of matrix' diag(weights) matrix. What lies below it must not be read."""
    return (transposed * weights) @ matrix  # A library is fastest when neither side needs transposing.


def upper_gram_by_strips(matrix: Array, _: Array, weights: Array, **__: Any) -> Array:
    order = matrix.shape[1]
    strips = max(3, round(order / _STRIP)) if order >= _LEAST_STRIPPED else 1
    starts = [LANES * round(strip * order / strips / LANES) for strip in range(strips)]
    return _by_strips(matrix, matrix, starts, weights)


def _by_strips(left: Array, right: Array, starts: Sequence[int], weights: Array | None = None) -> Array:
    """Each strip of rows of left' right starts at the diagonal, and has zeros before."""
    terms = min(len(right), min(_TERMS, key=lambda terms: len(right) % terms))  # A remainder is more to compile.
    (count, odd), spans = divmod(len(right), terms), list(itertools.pairwise([*starts, left.shape[1]]))

    def add(first: Array | int, length: int, strips: list[Array]) -> list[Array]:
        columns, rows = (window(side, first, length) for side in (left, right))
        if weights is not None:
            columns *= window(weights, first, length)[:, None]
        return [
            accumulated(strip, columns[:, start:end], rows[:, start:])
            for strip, (start, end) in zip(strips, spans, strict=True)
        ]

    zeros = [jnp.zeros((end - start, right.shape[1] - start), left.dtype) for start, end in spans]
    strips = lax.fori_loop(0, count, lambda k, strips: add(odd + k * terms, terms, strips), add(0, odd, zeros))
    return jnp.concatenate([jnp.pad(strip, ((0, 0), (start, 0))) for strip, start in zip(strips, starts, strict=True)])


def accumulated(so_far: Array, left: Array, right: Array) -> Array:
    """With left' right added, for one chunk. In two sums, since each addition must wait for the one before it."""
    terms = [so_far, *(left[k][:, None] * right[k] for k in range(len(left)))]
    return summed(terms[::2]) + summed(terms[1::2]) if len(left) else so_far


def reduce_sum(array: Array, *, axes: Sequence[int], **_: Any) -> Array:
    ones = jnp.ones([array.shape[axis] for axis in axes], array.dtype)
    return dot(array, ones, dimension_numbers=((axes, range(len(axes))), ((), ())))


def reduce_or(array: Array, **parameters: Any) -> Array:
    return reduce_sum(array.astype(jnp.float32), **parameters) > 0


def reduce_and(array: Array, **parameters: Any) -> Array:
    return ~reduce_or(~array, **parameters)


def _other_axes(array: Array, *axes: int) -> list[int]:
    return [axis for axis in range(array.ndim) if axis not in axes]


def _grouped(array: Array, *groups: Sequence[int]) -> Array:
    """With one axis for each group of axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

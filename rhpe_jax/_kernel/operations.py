"""The operations that XLA can compile on CPU without a library, and stand-ins for those that it hands to one."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._core.arrays import summed

_LIBRARY_ENTRIES = 4096  # From this size, XLA hands even sums to a library.
_MOST_TERMS = 8  # Of a matrix product, summed in registers for each pass over the result.
_LARGEST_FACTOR = 32  # Past this, one kernel is slow to compile and no faster than LAPACK.

_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))
_WRAPPERS = frozenset("jit closed_call custom_jvp_call custom_vjp_call custom_vmap_call while scan".split())
_SIMPLE = frozenset(
    """
    abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy cos div dynamic_slice
    dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne
    neg not or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt
    select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    optimization_barrier
    """.split()
)


def is_supported(equation: Any) -> bool:
    """Whether the equation itself can go in one kernel. The equations inside it must be checked too."""
    name, parameters = equation.primitive.name, equation.params
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if name in _WRAPPERS or parameters.get("branches_platforms"):  # That kind of `cond` never reaches XLA.
        return True
    if not all(getattr(array, "dtype", None) in _DTYPES and array.size < _LIBRARY_ENTRIES for array in arrays):
        return False
    if name == "dot_general":
        return len({array.dtype for array in arrays}) == 1 and jnp.issubdtype(arrays[0].dtype, jnp.floating)
    if name == "cholesky":
        return arrays[0].ndim == 2 and 0 < arrays[0].shape[0] <= _LARGEST_FACTOR
    if name == "triangular_solve":
        usual = parameters["left_side"] and parameters["lower"] and not parameters["unit_diagonal"]
        return usual and arrays[1].size > 0 and arrays[1].shape[1:] == (1,)
    return name in _SIMPLE


def stand_in(equation: Any) -> Callable[..., Array] | None:
    """A function of the equation's inputs and parameters, or None if the equation can stay."""
    known: dict[str, Callable[..., Array]] = {"dot_general": _dot, "cholesky": _cholesky, "triangular_solve": _solve}
    return known.get(equation.primitive.name)


def _dot(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a, free_b = _other_axes(a, *summed_a, *batch_a), _other_axes(b, *summed_b, *batch_b)
    shape = [a.shape[axis] for axis in (*batch_a, *free_a)] + [b.shape[axis] for axis in free_b]
    left, right = _grouped(a, batch_a, free_a, summed_a), _grouped(b, batch_b, summed_b, free_b)
    if left.size * right.shape[2] < _LIBRARY_ENTRIES:
        return jnp.sum(left[..., None] * right[:, None], axis=2).reshape(shape)
    return lax.map(lambda pair: _product(*pair), (left, right)).reshape(shape)


def _product(left: Array, right: Array) -> Array:
    if len(left) == 1 or right.shape[1] == 1:  # XLA has its own code for a matrix and a vector.
        return left @ right
    chunks = -(-len(right) // _MOST_TERMS)
    terms = -(-len(right) // chunks)
    sides = [
        jnp.pad(side, ((0, chunks * terms - len(side)), (0, 0))).reshape(chunks, terms, -1) for side in (left.T, right)
    ]

    def add_chunk(index: Array, so_far: Array) -> Array:
        columns, rows = (_pick(side, index) for side in sides)
        return so_far + summed([columns[k][:, None] * rows[k] for k in range(terms)])

    return lax.fori_loop(0, chunks, add_chunk, jnp.zeros((len(left), right.shape[1]), left.dtype))


def _other_axes(array: Array, *axes: int) -> list[int]:
    return [axis for axis in range(array.ndim) if axis not in axes]


def _grouped(array: Array, *groups: Sequence[int]) -> Array:
    """With one axis for each group of axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _cholesky(matrix: Array) -> Array:
    """Reads the lower triangle. If a pivot is 0 or less, every entry is NaN, as with LAPACK."""

    def add_row(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, failed = state
        rest = _pick(matrix, row, 1) - _pick(upper, row, 1) @ upper
        new = rest * (1 / jnp.sqrt(pivot := _pick(rest, row)))  # What lies before the diagonal reaches no later pivot.
        return lax.dynamic_update_index_in_dim(upper, new, row, 0, allow_negative_indices=False), failed | (pivot <= 0)

    upper, failed = lax.fori_loop(0, len(matrix), add_row, (jnp.zeros_like(matrix), jnp.array(False)))
    return jnp.where(failed, jnp.nan, jnp.triu(upper).T)


def _solve(factor: Array, right_side: Array, *, transpose_a: bool, **_: Any) -> Array:
    """With a lower triangle or its transpose, for one column."""

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (answer, rest), at = state, len(factor) - 1 - step if transpose_a else step
        line = _pick(factor, at, 0 if transpose_a else 1)
        known = _pick(rest, at) / _pick(line, at)
        # The other triangle spoils only entries that have been read already.
        return lax.dynamic_update_index_in_dim(answer, known, at, 0, allow_negative_indices=False), rest - known * line

    return lax.fori_loop(0, len(factor), eliminate, (right_side[:, 0], right_side[:, 0]))[0][:, None]


def _pick(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)

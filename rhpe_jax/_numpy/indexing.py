"""The primitives that read and write entries by an index that is itself an input."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    """Moved to lie inside the array."""
    firsts = (min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(equation: Any) -> Callable[..., Any]:
    sizes = equation.params["slice_sizes"]
    return lambda array, *starts: array[_window(array.shape, sizes, starts)]


def dynamic_update_slice(_: Any) -> Callable[..., Any]:
    def updated(array: Any, update: Any, *starts: Any) -> np.ndarray:
        array = np.array(array)
        array[_window(array.shape, update.shape, starts)] = update
        return array

    return updated


def _positions(
    shape: Sequence[int], numbers: GatherDimensionNumbers, sizes: Sequence[int], clips: bool, indices: Any
) -> Any:
    """For each entry that is gathered, its flat position in the source, or -1 if its window does not fit.

    The indices may be NumPy's or JAX's.
    """
    library, lanes = indices.__array_namespace__(), indices.shape[:-1]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corners, fits = library.zeros(lanes, int), library.ones(lanes, bool)
    for column, axis in enumerate(numbers.start_index_map):
        start, last = indices[..., column].astype(int), shape[axis] - sizes[axis]
        corners += library.clip(start, 0, last) * strides[axis]
        fits &= clips | ((start >= 0) & (start <= last))
    for axis, lane_axis in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        corners += np.indices(lanes, sparse=True)[lane_axis] * strides[axis]

    offsets = np.zeros((), int)
    for axis in range(len(shape)):
        if axis not in (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims):
            offsets = np.add.outer(offsets, np.arange(sizes[axis]) * strides[axis])
    widened = lanes + (1,) * offsets.ndim
    positions = library.where(fits.reshape(widened), corners.reshape(widened) + offsets, -1)
    return library.moveaxis(positions, tuple(range(len(lanes), positions.ndim)), numbers.offset_dims)


def gather_sources(indices: Any, equation: Any) -> Any:
    given, shape = equation.params, equation.invars[0].aval.shape
    clips = given["mode"] != GatherScatterMode.FILL_OR_DROP
    return _positions(shape, given["dimension_numbers"], given["slice_sizes"], clips, indices)


def scatter_targets(indices: Any, equation: Any) -> Any:
    """For each update of a scatter, its flat position in the result, or -1 if it is dropped."""
    operand, _, updates = (atom.aval for atom in equation.invars)
    given = equation.params["dimension_numbers"]
    windows, flat = iter(given.update_window_dims), {*given.inserted_window_dims, *given.operand_batching_dims}
    sizes = [1 if axis in flat else updates.shape[next(windows)] for axis in range(operand.ndim)]
    numbers = GatherDimensionNumbers(
        offset_dims=given.update_window_dims,
        collapsed_slice_dims=given.inserted_window_dims,
        start_index_map=given.scatter_dims_to_operand_dims,
        operand_batching_dims=given.operand_batching_dims,
        start_indices_batching_dims=given.scatter_indices_batching_dims,
    )
    return _positions(operand.shape, numbers, sizes, equation.params["mode"] == GatherScatterMode.CLIP, indices)


def gather(equation: Any) -> Callable[..., Any] | None:
    mode, fill, sources = (
        equation.params["mode"],
        equation.params["fill_value"],
        functools.partial(gather_sources, equation=equation),
    )
    if mode == GatherScatterMode.FILL_OR_DROP:
        return lambda array, indices: np.append(array, np.array(fill, array.dtype))[sources(indices)]
    if mode in (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS):
        return lambda array, indices: array.take(sources(indices))
    return None

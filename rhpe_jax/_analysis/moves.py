"""Follows the entries of arrays through the primitives that only move them about."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from rhpe_jax._analysis.known import on_the_spot


def _broadcast(labels: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, labels.shape, strict=True))
    return np.broadcast_to(labels.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(labels: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return labels[tuple(map(slice, start_indices, limit_indices, strides or [1] * labels.ndim))]


def _reshape(labels: np.ndarray, *, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> Any:
    return (labels if dimensions is None else labels.transpose(dimensions)).reshape(new_sizes)


# JAX would compile each of these for each shape, so the common ones are spelled in NumPy.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": _reshape,
    "rev": lambda labels, *, dimensions: np.flip(labels, dimensions),
    "slice": _slice,
    "split": lambda labels, *, sizes, axis: np.split(labels, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda labels, *, dimensions: labels.squeeze(dimensions),
    "transpose": lambda labels, *, permutation: labels.transpose(permutation),
}
_FIRST_INDEX = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}

MOVES = frozenset({*_IN_NUMPY, *_FIRST_INDEX, "pad", "stack", "unstack", "tile"})


def operand_count(equation: Any) -> int:
    """How many of a move's inputs hold entries. The rest are indices."""
    return _FIRST_INDEX.get(equation.primitive.name, len(equation.invars))


def moved(equation: Any, labels: Sequence[np.ndarray], indices: Sequence[Any] = ()) -> list[np.ndarray]:
    """Applies the move to integer labels in place of its operands. An entry that comes from none of them gets 0."""
    name, parameters = equation.primitive.name, equation.params
    if name in _IN_NUMPY:
        outputs = _IN_NUMPY[name](*labels, **parameters)
    else:
        with on_the_spot():
            parameters = parameters | ({"fill_value": 0} if name == "gather" else {})
            outputs = equation.primitive.bind(*(np.asarray(part, np.int32) for part in labels), *indices, **parameters)
    return list(map(np.asarray, outputs if equation.primitive.multiple_results else [outputs]))


def scatter_targets(equation: Any, indices: np.ndarray) -> np.ndarray:
    """For each update of a scatter, its flat position in the result, or -1 if it is dropped."""
    operand, _, updates = (atom.aval for atom in equation.invars)
    given = equation.params["dimension_numbers"]
    windows, flat = iter(given.update_window_dims), {*given.inserted_window_dims, *given.operand_batching_dims}
    sizes = [1 if axis in flat else updates.shape[next(windows)] for axis in range(operand.ndim)]
    numbers = lax.GatherDimensionNumbers(
        offset_dims=given.update_window_dims,
        collapsed_slice_dims=given.inserted_window_dims,
        start_index_map=given.scatter_dims_to_operand_dims,
        operand_batching_dims=given.operand_batching_dims,
        start_indices_batching_dims=given.scatter_indices_batching_dims,
    )
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    with on_the_spot():
        positions = np.arange(operand.size, dtype=np.int32).reshape(operand.shape)
        return np.asarray(lax.gather(positions, indices, numbers, sizes, mode=mode, fill_value=-1))

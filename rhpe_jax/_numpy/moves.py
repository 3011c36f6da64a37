"""The primitives that only move entries about."""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from rhpe_jax._numpy import indexing


def _broadcast(equation: Any) -> Callable[..., Any] | None:
    if len(equation.invars) > 1:
        return None
    source, result = equation.invars[0].aval, equation.outvars[0].aval
    shape, lengths = result.shape, dict(zip(equation.params["broadcast_dimensions"], source.shape, strict=True))
    aligned = [lengths.get(axis, 1) for axis in range(result.ndim)]
    if list(lengths) != sorted(lengths):  # It transposes too.
        return None
    return lambda array: np.broadcast_to(array.reshape(aligned), shape)


def _reshape(equation: Any) -> Callable[..., Any]:
    shape, order = equation.outvars[0].aval.shape, equation.params.get("dimensions")
    if order is None or equation.primitive.name == "squeeze":
        return lambda array: array.reshape(shape)
    return lambda array: array.transpose(order).reshape(shape)


def _slice(equation: Any) -> Callable[..., Any]:
    starts, limits, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return operator.itemgetter(tuple(map(slice, starts, limits, strides or [1] * len(starts))))


def _split(equation: Any) -> Callable[..., Any]:
    before, ends = (slice(None),) * equation.params["axis"], itertools.accumulate(equation.params["sizes"], initial=0)
    parts = [(*before, slice(start, end)) for start, end in itertools.pairwise(ends)]
    return lambda array: [array[part] for part in parts]


def _pad(equation: Any) -> Callable[..., Any] | None:
    margins, shape = equation.params["padding_config"], equation.outvars[0].aval.shape
    if any(low < 0 or high < 0 for low, high, _ in margins):
        return None
    inside = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in zip(margins, shape, strict=True))

    def padded(array: Any, filling: Any) -> np.ndarray:
        result = np.full(shape, filling, array.dtype)
        result[inside] = array
        return result

    return padded


def _given(name: str, function: Callable[..., Any]) -> Callable[[Any], Callable[..., Any]]:
    """The rule that calls the function with one parameter, and then the inputs."""

    def rule(equation: Any) -> Callable[..., Any]:
        parameter = equation.params[name]
        return lambda *inputs: function(parameter, *inputs)

    return rule


RULES: dict[str, Callable[[Any], Callable[..., Any] | None]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _given("dimension", lambda axis, *parts: np.concatenate(parts, axis)),
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _given("dimensions", lambda axes, array: np.flip(array, axes)),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _given("axis", lambda axis, *parts: np.stack(parts, axis)),
    "tile": _given("reps", lambda counts, array: np.tile(array, counts)),
    "transpose": _given("permutation", lambda order, array: array.transpose(order)),
    "unstack": _given("axis", lambda axis, array: list(np.moveaxis(array, axis, 0))),
}

"""Convolutions and reductions over sliding windows."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._native.common.rules.entrywise import rounded
from rhpe_jax._native.common.rules.reductions import reduced
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

_EMPTY = {"sum": 0.0, "max": -math.inf, "min": math.inf}


def _windows(writer: Writer, array: View, filling: float, counts: Sequence[int], *geometry: Sequence[Any]) -> View:
    """Along its last axes: first where each window is, and then the place in it. No entry is copied but to pad it."""
    sizes, strides, padding, gaps, window_gaps = geometry
    lead = len(array.shape) - len(sizes)
    margins = [(0, 0, 0)] * lead + [(*ends, gap - 1) for ends, gap in zip(padding, gaps, strict=True)]
    (padded,) = writer.call(lambda array: lax.pad(array, jnp.asarray(filling, array.dtype), margins), array)
    steps = [
        own * step for part in (strides, window_gaps) for own, step in zip(padded.strides[lead:], part, strict=True)
    ]
    return padded.strided([*array.shape[:lead], *counts, *sizes], [*padded.strides[:lead], *steps])


@RULES.of("reduce_window_sum reduce_window_max reduce_window_min")
def _reduce_window(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    given, kind, rank = equation.params, equation.primitive.name.rsplit("_", 1)[1], len(inputs[0].shape)
    if inputs[0].dtype.kind != "f" or not inputs[0].size:
        return None
    geometry = map(given.get, ("window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"))
    windows = _windows(writer, inputs[0], _EMPTY[kind], equation.outvars[0].aval.shape, *geometry)
    return [rounded(writer, reduced(writer, f"reduce_{kind}", windows, range(rank, 2 * rank)))]


@RULES.of("conv_general_dilated")
def _convolution(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    given, result = equation.params, equation.outvars[0].aval
    *orders, result_order = given["dimension_numbers"]
    image, kernel = (view.transposed(order) for view, order in zip(inputs, orders, strict=True))
    if not image.size or not kernel.size:
        return None
    batch, channels, *counts = (result.shape[axis] for axis in result_order)
    geometry = map(given.get, ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    windows, by_batch = _windows(writer, image, 0, counts, kernel.shape[2:], *geometry), given["batch_group_count"]
    groups = by_batch * given["feature_group_count"]  # One of the two is 1.

    def summed(windows: Array, kernel: Array) -> Array:
        windows = windows.reshape(by_batch, batch, groups // by_batch, kernel.shape[1], math.prod(counts), -1)
        windows = jnp.moveaxis(windows, 2, 1).reshape(groups, batch, *windows.shape[3:])
        kernel = kernel.reshape(groups, channels // groups, kernel.shape[1], -1)
        found = jnp.einsum("gbipw,goiw->bgop", windows, kernel, preferred_element_type=result.dtype)
        return jnp.moveaxis(found.reshape(batch, channels, *counts), range(len(result_order)), result_order)  # type: ignore[arg-type]

    return writer.call(summed, windows, kernel)

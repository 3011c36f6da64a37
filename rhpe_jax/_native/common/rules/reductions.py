"""Primitives that work along axes: reductions, running sums and sorting."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.walker import opened
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules.entrywise import binary, compare, operands_of, rounded, select, typed
from rhpe_jax._native.common.rules.indexing import taken
from rhpe_jax._native.common.rules.moves import flipped
from rhpe_jax._native.common.views import View, packed
from rhpe_jax._native.common.writer import RULES, Writer

_OF_TRUTHS = {"reduce_max": "reduce_or", "reduce_min": "reduce_and"}


@RULES.of("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or")
def _reduce(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (view,), name, axes = inputs, equation.primitive.name, equation.params["axes"]
    if not view.size or (name == "reduce_prod" and view.dtype.kind != "f"):
        return None
    result = reduced(writer, _OF_TRUTHS.get(name, name) if view.dtype == bool else name, view, axes)
    return [rounded(writer, result) if name in ("reduce_sum", "reduce_prod") else result]


@RULES.of("reduce")
def _sums(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    """Only where each operand is summed on its own."""
    body, count = opened(equation.params["jaxpr"]), len(equation.outvars)
    found = [(each.primitive.name, each.invars, each.outvars) for each in body.eqns]
    if found != [("add", body.invars[k::count], [body.outvars[k]]) for k in range(count)] or not inputs[0].size:
        return None
    sums = (
        rounded(writer, reduced(writer, "reduce_sum", view, equation.params["dimensions"])) for view in inputs[:count]
    )
    return [binary(writer, "add", *pair) for pair in zip(sums, inputs[count:], strict=True)]


def reduced(writer: Writer, name: str, view: View, axes: Sequence[int]) -> View:
    kept = [axis for axis in range(len(view.shape)) if axis not in axes]
    if (count := math.prod(view.shape[axis] for axis in axes)) == 1:
        return view.transposed(kept)
    order = [axis for axis in view.memory_order() if view.shape[axis] > 1]
    places = [place for place, axis in enumerate(order) if axis in axes]
    if places[-1] - places[0] >= len(places):  # The reduced axes must be next to each other in memory.
        order.sort(key=lambda axis: axis not in axes)
    source = writer.arranged(view, packed(view.shape, tuple(order)))
    shape = tuple(view.shape[axis] for axis in kept)
    factors = operands_of(source, "mul") if name == "reduce_sum" and count == view.size else []
    if factors and not any(factor.is_uniform for factor in factors):
        inner = instruction("inner", a=factors[0], b=factors[1], count=count)
        return writer.write(shape, view.dtype, inner, is_splat=True)
    inner_size = min(source.strides[axis] for axis in order if axis in axes)
    words = {"source": source, "outer": view.size // count // inner_size, "count": count, "inner": inner_size}
    reduction = instruction(typed(name, view.dtype), **words)
    result = writer.write(shape, view.dtype, reduction, spare=writer.slots, is_splat=count == view.size)
    return result.strided(shape, packed(shape, tuple(kept.index(axis) for axis in order if axis in kept)))


@RULES.of("argmax argmin")
def _place_of_extreme(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    (axis,), dtype = equation.params["axes"], equation.outvars[0].aval.dtype
    extreme = jnp.max if equation.primitive.name == "argmax" else jnp.min

    def first(array: Array) -> Array:
        found = (array == extreme(array, axis, keepdims=True)) | (array != array)
        return jnp.where(found, lax.broadcasted_iota(dtype, array.shape, axis), array.shape[axis]).min(axis)

    return writer.call(first, *inputs)


def _swapped_with_last(view: View, axis: int) -> View:
    order = list(range(len(view.shape)))
    order[axis], order[-1] = order[-1], order[axis]
    return view.transposed(order)


@RULES.of("cumsum")
def _running_sum(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    axis = equation.params["axis"]
    backwards = [axis] * equation.params["reverse"]
    rows = writer.arranged(_swapped_with_last(flipped(inputs[0], backwards), axis))
    words = {"source": rows, "rows": rows.size // rows.shape[-1], "count": rows.shape[-1]}
    sums = rounded(writer, writer.write(rows.shape, rows.dtype, instruction(typed("cumsum", rows.dtype), **words)))
    return [flipped(_swapped_with_last(sums, axis), backwards)]


@RULES.of("cumprod cummax cummin cumlogsumexp")
def _running(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    name, given = equation.primitive.name, equation.params
    combine: Any = {"cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min, "cumlogsumexp": jnp.logaddexp}[name]
    return writer.call(lambda array: lax.associative_scan(combine, array, given["reverse"], given["axis"]), *inputs)


def _as_integers(writer: Writer, keys: View) -> View:
    """In the order of the keys, with NaN last."""
    if keys.dtype.kind != "f":
        return writer.entrywise("integer_neg", writer.integer, keys) if keys.dtype == bool else keys
    size, largest = writer.entrywise("abs", writer.integer, keys), writer.number(np.iinfo(writer.integer).max)
    is_negative = compare(writer, "lt", keys, writer.number(0, keys.dtype))
    signed = select(writer, is_negative, writer.entrywise("integer_neg", writer.integer, size), size)
    return select(writer, compare(writer, "eq", keys, keys), signed, largest)


def _order(writer: Writer, keys: View) -> View:
    """Flat positions that sort the last axis."""
    count, keys = keys.shape[-1], writer.arranged(keys)
    ordering = instruction("order", keys=keys, rows=keys.size // count, count=count)
    return writer.write(keys.shape, writer.integer, ordering, spare=keys.size)


@RULES.of("sort")
def _sort(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    axis = equation.params["dimension"]
    arrays = [_swapped_with_last(view, axis) for view in inputs]
    for key in reversed(range(equation.params["num_keys"])):
        order = _order(writer, _as_integers(writer, arrays[key]))
        arrays = [taken(writer, array, order) for array in arrays]
    return [_swapped_with_last(array, axis) for array in arrays]


@RULES.of("top_k")
def _top(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    axis = equation.params.get("axis", -1)
    array = _swapped_with_last(inputs[0], axis)
    order = _order(writer, writer.entrywise("integer_not", writer.integer, _as_integers(writer, array)))
    order = order.sliced(-1, 0, equation.params["k"])
    places = binary(writer, "rem", order, writer.number(array.shape[-1]))._replace(dtype=equation.outvars[1].aval.dtype)
    return [_swapped_with_last(part, axis) for part in (taken(writer, array, order), places)]

"""Primitives that read and write entries by an index that is itself an input. No index can leave its array."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import GatherScatterMode

from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules.entrywise import binary, converted, rounded
from rhpe_jax._native.common.views import Axes, View, packed
from rhpe_jax._native.common.writer import RULES, Writer
from rhpe_jax._numpy.indexing import gather_sources, scatter_targets

_MODES = (GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS)
_SPREAD = 64  # A padded table may be this many times as large as what it lists.


def _shift(writer: Writer, array: View, sizes: Axes, starts: Sequence[View]) -> View:
    """Where a window begins, once it is moved to lie inside the array."""
    shift = writer.number(0)
    for start, whole, size, stride in zip(starts, array.shape, sizes, array.strides, strict=True):
        if size < whole:
            start = binary(writer, "max", converted(writer, start, writer.integer), writer.number(0))
            start = binary(writer, "min", start, writer.number(whole - size))
            shift = binary(writer, "add", shift, binary(writer, "mul", start, writer.number(stride)))
    return shift


def window(writer: Writer, array: View, sizes: Axes, starts: Sequence[View]) -> View:
    source, shift = array.strided(sizes, array.strides), _shift(writer, array, sizes, starts)
    return writer.write(sizes, array.dtype, *writer.copies(source, 0, packed(sizes), source_shift=shift))


def updated(writer: Writer, array: View, update: View, starts: Sequence[View]) -> View:
    if not update.size:
        return array
    strides = packed(array.shape)
    shift = _shift(writer, array._replace(strides=strides), update.shape, starts)
    kept = writer.copies(array, 0, strides, may_spill=True)
    return writer.write(array.shape, array.dtype, *kept, *writer.copies(update, 0, strides, result_shift=shift))


@RULES.of("dynamic_slice")
def _dynamic_slice(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [window(writer, inputs[0], equation.outvars[0].aval.shape, inputs[1:])]


@RULES.of("dynamic_update_slice")
def _dynamic_update_slice(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [updated(writer, inputs[0], inputs[1], inputs[2:])]


def _positions(writer: Writer, locate: Callable[[Any, Any], Any], equation: Any, indices: View) -> View:
    if not indices.is_constant:
        return writer.call(locate, indices, equation=equation)[0]
    array, known = equation.invars[0].aval, indices.known
    moved = equation.invars[2].aval if locate is scatter_targets else equation.outvars[0].aval
    if array.ndim == 1 and known.shape == (*moved.shape, 1) and known.min() >= 0 and known.max() < array.size:
        return indices.picked(moved.ndim, 0)  # Each is its own position, and a large table is best not copied.
    return writer.constant(np.asarray(locate(known, equation), writer.integer))


def taken(writer: Writer, array: View, positions: View, filling: Any = 0) -> View:
    """By flat positions, which must lie in the array or be negative."""
    array, shape, run = writer.arranged(array), positions.shape, 1
    if positions.is_constant and (known := positions.known).min() >= 0:
        first = int(known.flat[0])
        steps = [int(known.take(min(1, length - 1), axis).flat[0]) - first for axis, length in enumerate(shape)]
        ends_right = known.flat[-1] == first + np.dot(steps, np.subtract(shape, 1))
        if ends_right and np.array_equal(known, first + np.tensordot(steps, np.indices(shape), 1)):
            return array.strided(shape, steps, first)
        if shape[-1] > 1 and (np.diff(known) == 1).all():
            positions, run = positions.picked(len(shape) - 1, 0), shape[-1]
    words = {"positions": writer.indices(positions), "filling": writer.number(filling, array.dtype), "run": run}
    return writer.write(shape, array.dtype, instruction("take", source=array, count=positions.size, **words))


@RULES.of("gather")
def _gather(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (array, indices), filling = inputs, equation.params["fill_value"]
    if equation.params["mode"] not in _MODES:
        return None
    return [
        taken(writer, array, _positions(writer, gather_sources, equation, indices), 0 if filling is None else filling)
    ]


@RULES.of("scatter scatter-add")
def _scatter(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (array, indices, updates), adds = inputs, equation.primitive.name == "scatter-add"
    is_plain = array.dtype != bool if adds else equation.params["update_jaxpr"] is None  # Not `.at[].apply`.
    if equation.params["mode"] not in _MODES or not is_plain:
        return None
    if not updates.size:
        return [array]
    name = "put" if not adds else "put_sum" if array.dtype.kind == "f" else "put_integer_sum"
    positions = writer.indices(_positions(writer, scatter_targets, equation, indices))
    put = instruction(name, updates=writer.arranged(updates), positions=positions, count=updates.size)
    result = writer.write(array.shape, array.dtype, *writer.copies(array, 0, packed(array.shape), may_spill=True), put)
    return [rounded(writer, result) if adds else result]


@RULES.of("scatter-max scatter-min")
def _scatter_extreme(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    """For known indices. Each entry gathers its updates, as many as the most that any has."""
    array, indices, updates = inputs
    if equation.params["mode"] not in _MODES or not indices.is_constant or not updates.size:
        return None
    targets = np.ravel(scatter_targets(indices.known, equation))
    order = np.flatnonzero(targets >= 0)[np.argsort(targets[targets >= 0], kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
    if (ranks.max(initial=0) + 1) * array.size > _SPREAD * (array.size + updates.size):
        return None
    table = np.tile(np.arange(array.size, dtype=np.int32), (ranks.max(initial=0) + 2, 1))
    table[ranks, targets[order]] = array.size + order
    reduce = jnp.max if equation.primitive.name == "scatter-max" else jnp.min
    return writer.call(lambda old, new: reduce(jnp.append(old, new)[table], 0).reshape(old.shape), array, updates)

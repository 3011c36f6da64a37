"""JAX's sparse arrays, as gathers and scatters. None may have dense axes."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules.entrywise import converted, rounded
from rhpe_jax._native.common.rules.moves import joined
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer


def _coordinates(indices: Array, pointers: Array | None = None) -> list[Array]:
    """Padding lies out of bounds."""
    if pointers is None:
        return [indices[:, axis] for axis in range(indices.shape[1])]
    return [jnp.cumsum(jnp.zeros_like(indices).at[pointers[1:]].add(1, mode="drop")), indices]


def _wrapped(*indices: Array, shape: Sequence[int]) -> list[Array]:
    return [jnp.where(at < 0, at + size, at) for at, size in zip(_coordinates(*indices), shape, strict=True)]


def _scattered(shape: Sequence[int], coordinates: list[Array], terms: Array) -> Array:
    if not coordinates:
        return terms.sum(0)
    return jnp.zeros((*shape, *terms.shape[1:]), terms.dtype).at[tuple(coordinates)].add(terms, mode="drop")


def _product(
    shape: Sequence[int], summed: list[int], met: list[int], operand: Array, values: Array, *indices: Array
) -> Array:
    at, kept = _coordinates(*indices), [axis for axis in range(len(shape)) if axis not in summed]
    operand = jnp.moveaxis(operand, met, tuple(range(len(met))))
    factors = operand.at[tuple(at[axis] for axis in summed)].get(mode="fill", fill_value=0)
    terms = values.reshape(values.shape + (1,) * (factors.ndim - 1)) * factors
    return _scattered([shape[axis] for axis in kept], [at[axis] for axis in kept], terms)


def _are_shared(parts: list[View], depth: int) -> bool:
    return parts[0].dtype.kind == "f" and all(part.size and part.shape[:depth] == (1,) * depth for part in parts)


def _matrix_times(
    writer: Writer, shape: Sequence[int], summed: int, operand: View, parts: list[View], dtype: Any
) -> View:
    """The operand's first axis is summed. This needs no array with a row for each entry, but its entries take turns."""
    at, values = writer.call(_wrapped, *parts[1:], shape=tuple(shape)), converted(writer, parts[0], dtype)
    arrays = {
        "rows": at[1 - summed],
        "columns": at[summed],
        "values": values,
        "operand": converted(writer, operand, dtype),
    }
    sizes = {"height": shape[1 - summed], "terms": shape[summed], "width": operand.size // shape[summed]}
    words = {name: writer.arranged(view) for name, view in arrays.items()}
    product = instruction("triplets_times", entries=values.size, **words, **sizes)
    return rounded(writer, writer.write((sizes["height"], *operand.shape[1:]), dtype, product))


@RULES.of("bcoo_dot_general bcsr_dot_general")
def _dot(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    ((summed, met), (batch, lanes)), (*parts, operand) = equation.params["dimension_numbers"], inputs
    depth, shape = len(parts[0].shape) - 1, equation.params["lhs_spinfo"].shape
    has_dense_axes = len(shape) - depth != (parts[1].shape[-1] if len(parts) == 2 else 2)
    if (
        has_dense_axes
        or min(summed, default=-1) < depth
        or list(batch) != list(range(len(batch)))
        or len(batch) > depth
    ):
        return None
    # The operand is the same along any other axis of the sparse array's batch.
    lanes = [*lanes, *range(len(operand.shape), len(operand.shape) + depth - len(batch))]
    operand = operand.broadcast((*operand.shape, *shape[len(batch) : depth]), range(len(operand.shape)))
    own = [axis for axis in range(len(operand.shape)) if axis not in lanes]
    if writer.platform == "cpu" and len(shape) == depth + 2 and len(summed) == 1 and _are_shared(parts, depth):
        parts = [writer.reshaped(part, part.shape[depth:]) for part in parts]
        operand = operand.transposed([*met, *lanes, *(axis for axis in own if axis not in met)])
        found = _matrix_times(writer, shape[depth:], summed[0] - depth, operand, parts, equation.outvars[0].aval.dtype)
        return [found.transposed([*range(1, depth + 1), 0, *range(depth + 1, len(found.shape))])]
    product: Any = functools.partial(_product, shape[depth:], [a - depth for a in summed], list(map(own.index, met)))
    for axis in reversed(range(depth)):  # A part that the lanes share has a length of 1 along their axis.
        shared = [part.shape[axis] == 1 for part in parts]
        product = jax.vmap(product, (0, *(None if flag else 0 for flag in shared)))
        parts = [part.picked(axis, 0) if flag else part for part, flag in zip(parts, shared, strict=True)]
    arrays = (
        converted(writer, view, equation.outvars[0].aval.dtype)
        for view in (operand.transposed([*lanes, *own]), parts[0])
    )
    return writer.call(product, *arrays, *parts[1:])


@RULES.of("bcoo_todense bcsr_todense")
def _to_dense(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    shape = equation.params["spinfo"].shape
    if len(inputs[0].shape) != 1 or len(inputs[1].shape) != 4 - len(inputs):
        return None
    return writer.call(lambda values, *indices: _scattered(shape, _coordinates(*indices), values), *inputs)


@RULES.of("bcoo_transpose")
def _transpose(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    values, indices = inputs
    if len(values.shape) != 1:
        return None
    return [values, joined(writer, [indices.sliced(1, axis, 1) for axis in equation.params["permutation"]], 1)]

"""Factors of matrices, and solves with triangles. On CPU the large ones, and the rare ones, go to LAPACK."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._native.common import fortran
from rhpe_jax._native.common.fortran import Written
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.loops import repeated
from rhpe_jax._native.common.rules.algebra import by_rows, is_for_library
from rhpe_jax._native.common.rules.entrywise import binary, compare, rounded, select
from rhpe_jax._native.common.rules.indexing import updated, window
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

_BLOCK = 64  # LAPACK's room for work, for each column.


def for_each_matrix(
    writer: Writer, equation: Any, function: Callable[..., list[View]], batches: list[View]
) -> list[View]:
    """The first input is a matrix or a batch of them."""
    if not (depth := len(batch := batches[0].shape[:-2])):
        return function(*batches)
    count, zero, avals = math.prod(batch), writer.number(0), [variable.aval for variable in equation.outvars]
    inputs = [writer.reshaped(view, (count, *view.shape[depth:])) for view in batches]

    def step(state: list[View]) -> list[View]:
        index, *stacks = state
        parts = (window(writer, v, (1, *v.shape[1:]), [index, zero, zero][: len(v.shape)]).picked(0, 0) for v in inputs)
        pairs = zip(stacks, function(*parts), strict=True)
        stacks = [
            updated(writer, s, new.broadcast((1, *new.shape)), [index, zero, zero][: len(s.shape)]) for s, new in pairs
        ]
        return [binary(writer, "add", index, writer.number(1)), *stacks]

    first = [zero, *(writer.number(0, aval.dtype).broadcast((count, *aval.shape[depth:])) for aval in avals)]
    _, *stacks = repeated(writer, lambda state: compare(writer, "lt", state[0], writer.number(count)), step, first)
    return [writer.reshaped(stack, aval.shape) for stack, aval in zip(stacks, avals, strict=True)]


def upper_factor(writer: Writer, matrix: View, scale: View, shift: View) -> View:
    """From the upper triangle, with its diagonal multiplied by `scale` and `shift` added."""
    order, matrix = matrix.shape[0], by_rows(writer, matrix)
    words = {"order": order, "matrix_row": matrix.strides[0], "shift_stride": shift.broadcast((order,)).strides[0]}
    words["function"] = fortran.number("potrf") if is_for_library(writer, order**3 // 6) else -1
    factoring = instruction("cholesky", matrix=matrix, scale=scale, shift=shift, **words)
    padded = writer.write((order, order + -order % writer.slots), matrix.dtype, factoring)
    return rounded(writer, padded).sliced(1, 0, order)


@RULES.of("cholesky")
def _cholesky(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    def lower(matrix: View) -> list[View]:
        one, zero = (writer.number(value, matrix.dtype) for value in (1, 0))
        return [upper_factor(writer, matrix.transposed((1, 0)), one, zero).transposed((1, 0))]

    return for_each_matrix(writer, equation, lower, inputs)


@RULES.of("triangular_solve")
def _triangular_solve(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    given = equation.params

    def in_library(triangle: View, right_side: View) -> list[View]:
        is_turned, *matrix = fortran.operand(writer, triangle)
        flags = given["left_side"], given["lower"] ^ is_turned, given["transpose_a"] ^ is_turned, given["unit_diagonal"]
        letters = (pair[flag] for pair, flag in zip(("RL", "UL", "NT", "NU"), flags, strict=True))
        shape, one = right_side.shape, writer.number(1, triangle.dtype)
        found = fortran.call(writer, "trsm", *letters, *shape, one, *matrix, Written(shape, right_side), shape[0])
        return [rounded(writer, *found)]

    def solve(triangle: View, right_side: View) -> list[View]:
        # Here each right side reads the whole triangle, which is far slower than a product.
        if min(right_side.shape) > 1 and is_for_library(writer, 32 * triangle.shape[0] * right_side.size):
            return in_library(triangle, right_side)
        if given["unit_diagonal"]:
            on_diagonal = writer.constant(np.eye(triangle.shape[0], dtype=bool))
            triangle = select(writer, on_diagonal, writer.number(1, triangle.dtype), triangle)
        upper = by_rows(writer, triangle.transposed((1, 0)) if given["lower"] else triangle)
        turn = (1, 0) if given["left_side"] else (0, 1)
        rows = writer.arranged(right_side.transposed(turn))
        transposed = given["lower"] ^ given["transpose_a"] ^ (not given["left_side"])
        words = {"rows": rows.shape[0], "order": rows.shape[1], "triangle_row": upper.strides[0]}
        solving = instruction("solve_triangle", triangle=upper, right_side=rows, transposed=transposed, **words)
        return [rounded(writer, writer.write(rows.shape, rows.dtype, solving, spare=2 * writer.slots)).transposed(turn)]

    return for_each_matrix(writer, equation, solve, inputs)


@RULES.of("lu")
def _lu(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    def factored(matrix: View) -> list[View]:
        (height, _), steps = matrix.shape, min(matrix.shape)
        if writer.platform == "cpu":
            arguments = (
                *matrix.shape,
                Written(matrix.shape, matrix),
                height,
                Written((steps,)),
            )
            factors, pivots, _ = fortran.call(writer, "getrf", *arguments)
            (pivots,) = writer.call(_unpacked, pivots._replace(dtype=writer.integer), bits=writer.bits)
        else:
            factors, pivots = writer.call(_eliminated, matrix)
        return [rounded(writer, factors), pivots, *writer.call(_permutation, pivots, size=height)]

    return for_each_matrix(writer, equation, factored, inputs)


def _unpacked(packed: Array, bits: int) -> Array:
    """LAPACK's integers have 32 bits, and count from 1."""
    halves = jnp.stack([packed, packed >> 32], 1).ravel()[: packed.size] if bits == 64 else packed
    return halves.astype(jnp.int32) - 1


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """Gauss's elimination with partial pivoting, as in LAPACK."""
    rows, columns = (jnp.arange(length, dtype=jnp.int32) for length in matrix.shape)

    def step(matrix: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(matrix[:, k]), -1)).astype(jnp.int32)
        matrix = matrix.at[pivot].set(matrix[k]).at[k].set(row := matrix[pivot])
        shares = matrix[:, k, None] / jnp.where(row[k] == 0, 1, row[k])
        below = jnp.where(columns == k, shares, matrix - shares * row)
        return jnp.where((rows[:, None] > k) & (columns >= k), below, matrix), pivot

    return lax.scan(step, matrix, rows[: min(matrix.shape)])


def _permutation(pivots: Array, size: int) -> Array:
    def swap(k: Array, order: Array) -> Array:
        return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

    return lax.fori_loop(0, len(pivots), swap, jnp.arange(size, dtype=jnp.int32))


@RULES.of("lu_pivots_to_permutation")
def _pivots_to_permutation(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    size = equation.params["permutation_size"]
    return writer.call(jnp.vectorize(lambda pivots: _permutation(pivots, size), signature="(k)->(n)"), *inputs)


@RULES.of("qr")
def _qr(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    if writer.platform != "cpu" or equation.params["pivoting"]:
        return None
    (height, kept), width = equation.outvars[0].aval.shape[-2:], inputs[0].shape[-1]
    steps, work = min(height, width), (Written((room := _BLOCK * max(height, width),)), room)

    def factored(matrix: View) -> list[View]:
        arguments = height, width, Written(matrix.shape, matrix), height, Written((steps,))
        both, scales, *_ = fortran.call(writer, "geqrf", *arguments, *work)
        (normals,) = writer.call(lambda both: jnp.pad(both[:, :steps], ((0, 0), (0, kept - steps))), both)
        basis, *_ = fortran.call(
            writer, "orgqr", height, kept, steps, Written(normals.shape, normals), height, scales, *work
        )
        return [rounded(writer, each) for each in (basis, *writer.call(lambda both: jnp.triu(both[:kept]), both))]

    return for_each_matrix(writer, equation, factored, inputs)


@RULES.of("custom_linear_solve")
def _linear_solve(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    lengths, programs = equation.params["const_lengths"], equation.params["jaxprs"]
    first = lengths.matvec + lengths.vecmat
    return writer.run(programs.solve, [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]])

"""Products, Cholesky's factor and solves with triangles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rhpe_jax._native.rules.entrywise import binary, converted, rounded, select
from rhpe_jax._native.rules.moves import joined
from rhpe_jax._native.rules.reductions import reduced
from rhpe_jax._native.views import View
from rhpe_jax._native.writer import RULES, Unsupported, Writer, instruction

_MOST_MULTIPLICATIONS = 2**27  # In one operation. Past this, XLA's threads are faster.
_MOST_MATRICES = 64  # In a batch of factors, each of which has its own instruction.


def _check_work(multiplications: float) -> None:
    if multiplications > _MOST_MULTIPLICATIONS:
        raise Unsupported("too much work")


def _grouped(writer: Writer, view: View, *groups: Sequence[int]) -> View:
    """With one axis for each group of axes."""
    sizes = [math.prod(view.shape[axis] for axis in group) for group in groups]
    return writer.reshaped(view.transposed([axis for group in groups for axis in group]), sizes)


def by_rows(writer: Writer, view: View) -> View:
    """With the entries of each row next to each other."""
    return view if view.strides[-1] == 1 or view.shape[-1] == 1 else writer.arranged(view)


@RULES.of("dot_general")
def _dot(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    ((summed_a, summed_b), (batch_a, batch_b)), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    if not inputs[0].size:
        return [writer.number(0, result.dtype).broadcast(result.shape)]
    a, b = (converted(writer, view, result.dtype) for view in inputs)
    free_a = [axis for axis in range(len(a.shape)) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(len(b.shape)) if axis not in (*summed_b, *batch_b)]
    left, right = _grouped(writer, a, batch_a, free_a, summed_a), _grouped(writer, b, batch_b, summed_b, free_b)
    return [writer.reshaped(product(writer, left, right), result.shape)]


def product(writer: Writer, left: View, right: View, upper: bool = False) -> View:
    """Of two batches of matrices. If only the `upper` triangle is wanted, the rest may hold anything."""
    (batch, rows, terms), columns = left.shape, right.shape[2]
    _check_work(left.size * columns)
    if terms == 1:
        return binary(writer, "mul", left, right)
    if left.dtype.kind != "f":
        apart = left.broadcast((*left.shape, columns), (0, 1, 2))
        writer.check(apart)
        terms_apart = binary(writer, "mul", apart, right.broadcast(apart.shape, (0, 2, 3)))
        return rounded(writer, reduced(writer, "reduce_or" if left.dtype == bool else "reduce_sum", terms_apart, [2]))
    if not upper and _is_better_transposed(left, right):
        return product(writer, right.transposed((0, 2, 1)), left.transposed((0, 2, 1))).transposed((0, 2, 1))

    shape, sizes = (batch, rows, columns), {"batch": batch, "terms": terms}
    if rows == 1 and (right.strides[1] == 1 or columns == 1):
        matrix, vector = by_rows(writer, right.transposed((0, 2, 1))), by_rows(writer, left)
        strides = {
            "matrix_batch": matrix.strides[0],
            "matrix_row": matrix.strides[1],
            "vector_batch": vector.strides[0],
        }
        work = instruction("rows_times", matrix=matrix, vector=vector, rows=columns, **sizes, **strides)
    else:
        right = by_rows(writer, right)
        strides = dict(zip(("left_batch", "left_row", "left_term"), left.strides, strict=True))
        strides |= {"right_batch": right.strides[0], "right_term": right.strides[1]}
        work = instruction(
            "product", left=left, right=right, rows=rows, columns=columns, upper=upper, **sizes, **strides
        )
    return rounded(writer, writer.write(shape, left.dtype, work, spare=writer.lanes))


def _is_better_transposed(left: View, right: View) -> bool:
    """A vector belongs on the left. Of two matrices, the one on the right must be stored by rows."""
    rows, columns = left.shape[1], right.shape[2]
    if rows == 1 or columns == 1:
        return rows > 1
    if (left.strides[1] == 1) != (right.strides[2] == 1):
        return left.strides[1] == 1
    return rows > columns if left.strides[1] == 1 else (left.depth, left.size) < (right.depth, right.size)


def for_each_matrix(writer: Writer, function: Callable[..., View], *batches: View) -> View:
    if len(batches[0].shape) == 2:
        return function(*batches)
    if math.prod(batches[0].shape[:-2]) > _MOST_MATRICES:
        raise Unsupported("too many matrices")
    results = [
        for_each_matrix(writer, function, *(b.picked(0, i) for b in batches)) for i in range(batches[0].shape[0])
    ]
    return joined(writer, [result.broadcast((1, *result.shape)) for result in results], 0)


def upper_factor(writer: Writer, matrix: View, scale: View, shift: View) -> View:
    """From the upper triangle, with its diagonal multiplied by `scale` and `shift` added."""
    order, matrix = matrix.shape[0], by_rows(writer, matrix)
    _check_work(order**3 / 3)
    words = {"order": order, "matrix_row": matrix.strides[0], "shift_stride": shift.broadcast((order,)).strides[0]}
    factoring = instruction("cholesky", matrix=matrix, scale=scale, shift=shift, **words)
    padded = writer.write((order, order + -order % writer.lanes), matrix.dtype, factoring)
    return rounded(writer, padded).sliced(1, 0, order)


@RULES.of("cholesky")
def _cholesky(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    def lower(matrix: View) -> View:
        one, zero = (writer.number(value, matrix.dtype) for value in (1, 0))
        return upper_factor(writer, matrix.transposed((1, 0)), one, zero).transposed((1, 0))

    return [for_each_matrix(writer, lower, *inputs)]


@RULES.of("triangular_solve")
def _triangular_solve(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    given = equation.params

    def solve(triangle: View, right_side: View) -> View:
        if given["unit_diagonal"]:
            on_diagonal = writer.constant(np.eye(triangle.shape[0], dtype=bool))
            triangle = select(writer, on_diagonal, writer.number(1, triangle.dtype), triangle)
        upper = by_rows(writer, triangle.transposed((1, 0)) if given["lower"] else triangle)
        turn = (1, 0) if given["left_side"] else (0, 1)
        rows = writer.arranged(right_side.transposed(turn))
        _check_work(rows.size * rows.shape[1])
        transposed = given["lower"] ^ given["transpose_a"] ^ (not given["left_side"])
        words = {"rows": rows.shape[0], "order": rows.shape[1], "triangle_row": upper.strides[0]}
        solving = instruction("solve_triangle", triangle=upper, right_side=rows, transposed=transposed, **words)
        return rounded(writer, writer.write(rows.shape, rows.dtype, solving, spare=2 * writer.lanes)).transposed(turn)

    return [for_each_matrix(writer, solve, *inputs)]

"""Products."""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._native.common import fortran
from rhpe_jax._native.common.fortran import Written
from rhpe_jax._native.common.instructions import MOST_PARTS, instruction, shared
from rhpe_jax._native.common.rules.entrywise import binary, converted, rounded, unary, words_of
from rhpe_jax._native.common.rules.reductions import reduced
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

# On a busy computer a library's threads wait for each other for milliseconds, so it gets only what takes far longer.
_LIBRARY_PRODUCTS = 2**29
_PART_PRODUCTS = 2**20  # Of a product of matrices that threads share.
_PART_ENTRIES = 2**15  # Of a matrix that threads share in its product with a vector.
_TURN = (0, 2, 1)  # Transposes each matrix of a batch.


class Part(enum.IntEnum):
    """Of a product, the part that is computed."""

    WHOLE = 0
    UPPER = 1  # What lies below the diagonal may be anything.
    SYMMETRIC = 2  # It is copied from above.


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
    return [writer.reshaped(_product(writer, left, right), result.shape)]


def _product(writer: Writer, left: View, right: View) -> View:
    """Of two batches of matrices."""
    (_, rows, terms), columns = left.shape, right.shape[2]
    if terms == 1:
        return binary(writer, "mul", left, right)
    if left.dtype.kind != "f":
        apart = left.broadcast((*left.shape, columns), (0, 1, 2))
        terms_apart = binary(writer, "mul", apart, right.broadcast(apart.shape, (0, 2, 3)))
        return rounded(writer, reduced(writer, "reduce_or" if left.dtype == bool else "reduce_sum", terms_apart, [2]))
    if rows == 1:
        return _vector_times(writer, left, right)
    if columns == 1:
        return _vector_times(writer, right.transposed(_TURN), left.transposed(_TURN)).transposed(_TURN)

    # Hessians are mostly of the form A' diag(weights) A.
    left, weights = _unweighted(left)
    if weights is None:
        turned, weights = _unweighted(right.transposed(_TURN))
        right = turned.transposed(_TURN)
    weights = weights or writer.number(1, left.dtype).broadcast([terms])
    if left._replace(depth=right.depth) == right.transposed(_TURN):
        return matrix_product(writer, left, weights, right, Part.SYMMETRIC)
    # The right side is copied in strips, which is fastest by rows, and each strip serves all the rows on the left.
    if (left.strides[1] == 1, rows > columns) > (right.strides[2] == 1, columns >= rows):
        turned = matrix_product(writer, right.transposed(_TURN), weights, left.transposed(_TURN), Part.WHOLE)
        return turned.transposed(_TURN)
    return matrix_product(writer, left, weights, right, Part.WHOLE)


def _unweighted(left: View) -> tuple[View, View | None]:
    """If the side is one matrix whose terms were multiplied by weights, the matrix before that and the weights."""
    if not (words := words_of(left, "mul_by_rows")) or left.offset or left.shape[0] > 1:
        return left, None
    table = (words["rows"], words["columns"]), (words["columns"], 1)
    for order, (terms, lines) in (((2, 1), ("row", "column")), ((1, 2), ("column", "row"))):
        for matrix, weights in ("ab", "ba"):
            if left.transposed(order)[2:4] == table and not words[f"{weights}_{lines}"]:
                source = left.strided(left.shape, (0, words[f"{matrix}_{lines}"], words[f"{matrix}_{terms}"]))
                factors = left.strided(left.shape[2:], [words[f"{weights}_{terms}"]])
                return source.at(words[matrix]), factors.at(words[weights])
    return left, None


def matrix_product(writer: Writer, left: View, weights: View, right: View, part: Part) -> View:
    (batch, rows, terms), columns = left.shape, right.shape[2]
    products = rows * columns * terms // (2 if part else 1)
    if batch == 1 and part != Part.SYMMETRIC and is_for_library(writer, products):  # BLAS has none with weights.
        return _in_library(writer, left.picked(0, 0), weights, right.picked(0, 0), part).broadcast((1, rows, columns))
    words: dict[str, Any] = {
        "batch": batch,
        "rows": rows,
        "columns": columns,
        "terms": terms,
        "weights_term": weights.strides[0],
    }
    words.update(zip(("left_batch", "left_row", "left_term"), left.strides, strict=True))
    words.update(zip(("right_batch", "right_term", "right_column"), right.strides, strict=True))
    parts = min(products // _PART_PRODUCTS, MOST_PARTS) if batch == 1 and writer.platform == "cpu" else 1
    words |= {"left": left, "weights": weights, "right": right, "part": part, "first": 0, "stride": columns}
    if parts <= 1:
        work = instruction("product", **words)
        return rounded(writer, writer.write((batch, rows, columns), left.dtype, work, spare=writer.slots))

    # Each part has some columns. Their last vectors must not meet the next row, which is another part's.
    words |= {"part": min(part, Part.UPPER), "stride": (stride := columns + -columns % writer.slots)}
    shares, tile = np.linspace(0, 1, parts + 1) ** (0.5 if part else 1), 3 * writer.slots
    ends = itertools.pairwise(np.unique(np.minimum(np.ceil(shares * columns / tile) * tile, columns)))
    works = [instruction("product", **words | {"first": first, "columns": end}) for first, end in ends]
    found = rounded(writer, writer.write((1, rows, stride), left.dtype, *shared(works))).sliced(2, 0, columns)
    return writer.call(_mirrored, found)[0] if part == Part.SYMMETRIC else found


def _mirrored(upper: Array) -> Array:
    return jnp.where(jnp.tri(upper.shape[-1], dtype=bool), upper.mT, upper)


def is_for_library(writer: Writer, products: int) -> bool:
    return writer.platform == "cpu" and products >= _LIBRARY_PRODUCTS


def _in_library(writer: Writer, left: View, weights: View, right: View, part: Part) -> View:
    """It computes the transpose, so that the result is stored by rows. For `UPPER`, no weight may be negative."""
    (rows, terms), columns = left.shape, right.shape[1]
    one, zero, result = writer.number(1, left.dtype), writer.number(0, left.dtype), Written((columns, rows))
    if part == Part.UPPER:
        scaled = binary(writer, "mul", left, unary(writer, "sqrt", weights).broadcast(left.shape))
        is_turned, *matrix = fortran.operand(writer, scaled)
        found = fortran.call(writer, "syrk", "L", "NT"[is_turned], rows, terms, one, *matrix, zero, result, rows)
    else:
        sides = (
            binary(writer, "mul", right.transposed((1, 0)), weights.broadcast((columns, terms))),
            left.transposed((1, 0)),
        )
        (turns_a, *a), (turns_b, *b) = (fortran.operand(writer, side) for side in sides)
        sizes = "NT"[turns_a], "NT"[turns_b], columns, rows, terms
        found = fortran.call(writer, "gemm", *sizes, one, *a, *b, zero, result, columns)
    return rounded(writer, *found).transposed((1, 0))


def _vector_times(writer: Writer, vector: View, matrix: View) -> View:
    batch, terms, columns = matrix.shape
    parts = min(matrix.size // _PART_ENTRIES, MOST_PARTS) if batch == 1 else 1
    if matrix.strides[1] == 1 or columns == 1:
        matrix, vector = by_rows(writer, matrix.transposed(_TURN)), by_rows(writer, vector)
        work = [
            instruction(
                "rows_times", first, **_matrix_words(matrix.sliced(1, first, rows), vector), rows=rows, terms=terms
            )
            for first, rows in _cut(columns, parts)
        ]
        return rounded(writer, writer.write((batch, 1, columns), matrix.dtype, *shared(work)))

    # Each part sums some of the terms into a row of its own.
    matrix, stride = by_rows(writer, matrix), columns + -columns % writer.slots
    work = [
        instruction(
            "times_rows",
            part * stride,
            **_matrix_words(matrix.sliced(1, first, count), vector.sliced(2, first, count)),
            columns=columns,
            terms=count,
            vector_term=vector.strides[2],
        )
        for part, (first, count) in enumerate(_cut(terms, parts))
    ]
    if len(work) == 1:
        return rounded(writer, writer.write((batch, 1, columns), matrix.dtype, *work, spare=writer.slots))
    sums = reduced(writer, "reduce_sum", writer.write((1, 1, len(work), stride), matrix.dtype, *shared(work)), [2])
    return rounded(writer, sums.sliced(2, 0, columns))


def _matrix_words(matrix: View, vector: View) -> dict[str, Any]:
    strides = {"matrix_batch": matrix.strides[0], "matrix_row": matrix.strides[1], "vector_batch": vector.strides[0]}
    return {"matrix": matrix, "vector": vector, "batch": matrix.shape[0], **strides}


def _cut(length: int, parts: int) -> list[tuple[int, int]]:
    """Where each part begins, and its length."""
    each = -(-length // max(parts, 1))
    return [(first, min(each, length - first)) for first in range(0, length, each)]

"""Eigenvalues and singular values."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from rhpe_jax._native.common import fortran
from rhpe_jax._native.common.fortran import Written
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules.entrywise import binary, converted, rounded
from rhpe_jax._native.common.rules.factors import for_each_matrix
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

_LARGEST_ORDER = {"cpu": 96, "cuda": 128}  # Past this, a library's division of the matrix is faster than QR steps.


@RULES.of("eigh")
def _eigh(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    order, lower = inputs[0].shape[-1], equation.params["lower"]
    if equation.params["subset_by_index"] not in (None, (0, order)):
        return None
    if order <= _LARGEST_ORDER[writer.platform]:
        return _decomposed(writer, inputs[0], lower)

    def in_library(matrix: View) -> list[View]:
        work = Written((room := 1 + 6 * order + 2 * order**2,)), room, Written((counts := 3 + 5 * order,)), counts
        arguments = "V", "UL"[lower], order, Written(matrix.shape, matrix), order, Written((order,)), *work
        vectors, values, *_, info = fortran.call(writer, "syevd", *arguments)
        return fortran.unless_failed(writer, info, [vectors, values])

    return for_each_matrix(writer, equation, in_library, inputs) if writer.platform == "cpu" else None


@RULES.of("svd")
def _singular_values(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    *batch, rows, columns = inputs[0].shape
    if equation.params["subset_by_index"] not in (None, (0, min(rows, columns))):
        return None
    if equation.params["compute_uv"] or rows + columns > _LARGEST_ORDER[writer.platform]:
        in_library = functools.partial(_divided, writer, equation)
        return for_each_matrix(writer, equation, in_library, inputs) if writer.platform == "cpu" else None
    # They are the largest eigenvalues of [0, A'; A, 0].
    (bordered,) = writer.call(lambda a: jnp.pad(a, [(0, 0)] * len(batch) + [(columns, 0), (0, rows)]), *inputs)
    _, values = _decomposed(writer, bordered, lower=True)
    return writer.call(lambda values: jnp.abs(values[..., ::-1][..., : min(rows, columns)]), values)


def _divided(writer: Writer, equation: Any, matrix: View) -> list[View]:
    """By LAPACK, which can loop for ever on an entry that is not finite."""
    (rows, columns), (least, most) = matrix.shape, sorted(matrix.shape)
    shapes = [result.aval.shape[-2:] for result in equation.outvars[1:]] or [(1, 1)] * 2
    job = "N" if not equation.params["compute_uv"] else "A" if equation.params["full_matrices"] else "S"
    clean, flaws = writer.call(lambda a: (jnp.nan_to_num(a, posinf=0, neginf=0), jnp.sum(~jnp.isfinite(a))), matrix)
    vectors = Written(shapes[0]), shapes[0][0], Written(shapes[1]), shapes[1][0]
    work = Written((room := 4 * least**2 + 64 * (least + most),)), room, Written((8 * least,))
    arguments = job, rows, columns, Written(matrix.shape, clean), rows, Written((least,)), *vectors, *work
    _, *results, _, _, info = fortran.call(writer, "gesdd", *arguments)
    failure = binary(writer, "or", converted(writer, flaws, writer.integer), info._replace(dtype=writer.integer))
    return fortran.unless_failed(writer, failure, results[: len(equation.outvars)])


def _decomposed(writer: Writer, matrices: View, lower: bool) -> list[View]:
    padded, is_finite = writer.call(_padded, matrices, lower=lower, slots=writer.slots)
    *batch, order, stride = padded.shape
    turning = instruction("diagonalise", matrices=writer.arranged(padded), batch=math.prod(batch), order=order)
    found = writer.write((*batch, 2, order, stride), padded.dtype, turning, spare=math.prod(batch) * (order + 1))
    return writer.call(_in_order, rounded(writer, found), is_finite)


def _padded(matrices: Array, lower: bool, slots: int) -> tuple[Array, Array]:
    matrices = matrices if lower else matrices.mT
    symmetric = jnp.where(jnp.tri(matrices.shape[-1], dtype=bool), matrices, matrices.mT)
    margins = [(0, 0)] * (matrices.ndim - 1) + [(0, -matrices.shape[-1] % slots)]
    return jnp.pad(symmetric, margins), jnp.isfinite(symmetric).all((-2, -1))


def _in_order(found: Array, is_finite: Array) -> tuple[Array, Array]:
    scratch, vectors = jnp.unstack(
        jnp.where(is_finite[..., None, None, None], found[..., : found.shape[-2]], jnp.nan), axis=-3
    )
    values = scratch[..., 0, :]
    order = jnp.argsort(values)
    return jnp.take_along_axis(vectors, order[..., None], -2).mT, jnp.take_along_axis(values, order, -1)

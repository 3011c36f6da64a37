"""SciPy's BLAS and LAPACK as instructions of the interpreter. They store a matrix by columns."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules.entrywise import compare, rounded, select
from rhpe_jax._native.common.views import Axes, View, packed
from rhpe_jax._native.common.writer import Writer

BLAS, LAPACK = ("gemm", "syrk", "trsm"), ("potrf", "getrf", "syevd", "gesdd", "geqrf", "orgqr")
_ARGUMENTS = 14


class Written(NamedTuple):
    """An argument that the routine writes."""

    shape: Axes
    first: View | None = None  # What it holds before the call.


def number(name: str) -> int:
    """Its place in the interpreter's table."""
    return (BLAS + LAPACK).index(name)


def call(writer: Writer, name: str, *arguments: Any) -> list[View]:
    """Each argument is a view, a `Written`, an integer or a letter. Gives those written, and last LAPACK's `info`."""
    views = (each.first if isinstance(each, Written) else each for each in arguments)
    dtype = next(view.dtype for view in views if isinstance(view, View))
    arguments += (Written((), writer.number(0)),) * (name in LAPACK)
    written = [each for each in arguments if isinstance(each, Written)]
    starts = list(itertools.accumulate((math.prod(each.shape) for each in written), initial=0))
    places, words = iter(starts), dict.fromkeys(["numbers", "in_result", *(f"a_{i}" for i in range(_ARGUMENTS))], 0)
    for index, each in enumerate(arguments):
        words["in_result"] |= isinstance(each, Written) << index
        words["numbers"] |= isinstance(each, int | str) << index
        words[f"a_{index}"] = (
            next(places) if isinstance(each, Written) else ord(each) if isinstance(each, str) else each
        )
    copies = [
        writer.copies(each.first, start, _by_columns(each.shape))
        for each, start in zip(written, starts, strict=False)
        if each.first
    ]
    routine = instruction("fortran", function=number(name), **words)
    whole = writer.write((starts[-1],), dtype, *itertools.chain(*copies), routine)
    return [whole.strided(each.shape, _by_columns(each.shape), at) for each, at in zip(written, starts, strict=False)]


def _by_columns(shape: Axes) -> Axes:
    return packed(shape[::-1])[::-1]


def unless_failed(writer: Writer, info: View, results: Sequence[View]) -> list[View]:
    """NaN after a failure, as in JAX."""
    passed = compare(writer, "eq", info._replace(dtype=writer.integer), writer.number(0))
    return [select(writer, passed, rounded(writer, each), writer.number(math.nan, each.dtype)) for each in results]


def operand(writer: Writer, matrix: View) -> tuple[bool, View, int]:
    """Whether the routine must transpose it, where it lies, and its leading dimension."""
    for is_turned, view in (False, matrix), (True, matrix.transposed((1, 0))):
        if view.strides[0] == 1 and view.strides[1] >= view.shape[0]:
            return is_turned, view, view.strides[1]
    return True, writer.arranged(matrix), matrix.shape[1]

"""Functions of the solver's that the interpreter does faster as a whole. Anywhere else they run as they are written."""

from collections.abc import Callable
from typing import Any

import jax

from rhpe_jax._analysis.walker import is_written_in
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.rules import algebra, factors
from rhpe_jax._native.common.rules.entrywise import operand_of, rounded
from rhpe_jax._native.common.steps import Instruction
from rhpe_jax._native.common.views import View, packed
from rhpe_jax._native.common.writer import Writer

_BLOCK, _TILE = 4, 3  # Columns of a band, and vectors of each, that the interpreter factors at once.
_BATCH = 128  # Columns of a band, of which it keeps copies.


def recognised(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator for the function that `_SHORTCUTS` has under this name. It must never be differentiated."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def named(*arguments: Any) -> Any:  # Its jaxpr records this file, as that of no user's function does.
            return function(*arguments)

        named.__name__, named.__doc__ = name, function.__doc__
        return jax.jit(named)

    return decorate


def shortcut(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    if equation.primitive.name != "jit" or not is_written_in(equation.params["jaxpr"], __file__):
        return None
    function, ranks = _SHORTCUTS.get(equation.params["name"], (None, ()))
    fits = [len(view.shape) for view in inputs] in ranks and all(view.size for view in inputs)
    return [function(writer, *inputs)] if function and fits else None


def _upper_gram(writer: Writer, matrix: View, _: View, weights: View) -> View:
    right = matrix.broadcast((1, *matrix.shape))
    return algebra.matrix_product(writer, right.transposed((0, 2, 1)), weights, right, algebra.Part.UPPER).picked(0, 0)


def _shifted_cholesky(writer: Writer, matrix: View, scale: View, shift: View) -> View:
    return factors.upper_factor(writer, matrix, scale, shift).transposed((1, 0))


def _arranged(writer: Writer, **arrays: View) -> dict[str, Any]:
    return {name: writer.arranged(array) for name, array in arrays.items()}


def _indices(writer: Writer, **tables: View) -> dict[str, Any]:
    return {name: writer.indices(table) for name, table in tables.items()}


def _in_place(writer: Writer, array: View, change: Instruction, spare: int) -> View:
    """The copy costs nothing if this is the array's last use."""
    copies = writer.copies(array, 0, packed(array.shape), may_spill=True)
    return rounded(writer, writer.write(array.shape, array.dtype, *copies, change, spare=spare))


def _padded_rows_times(writer: Writer, values: View, columns: View, x: View) -> View:
    signed, (terms, count) = operand_of(values, "abs"), values.shape
    words = _arranged(writer, values=signed or values, x=x) | _indices(writer, columns=columns)
    product = instruction(
        "padded_rows_times", terms=terms, stride=count, count=count, in_magnitude=bool(signed), **words
    )
    return rounded(writer, writer.write(values.shape[1:], x.dtype, product))


def _sparse_factor(writer: Writer, panels: View, nodes: View, rows: View, updates: View) -> View:
    words = _indices(writer, nodes=nodes, rows=rows, updates=updates)
    factoring = instruction("sparse_factor", count=nodes.shape[0] - 1, size=panels.size, **words)
    order = int(nodes.known[-1, 0]) if nodes.is_constant else rows.size
    return _in_place(writer, panels, factoring, 6 * (order + writer.slots))


def _sparse_solve(writer: Writer, factor: View, nodes: View, rows: View, right_side: View) -> View:
    words = _arranged(writer, factor=factor, right_side=right_side) | _indices(writer, nodes=nodes, rows=rows)
    solving = instruction("sparse_solve", count=nodes.shape[0] - 1, order=right_side.size, **words)
    return rounded(writer, writer.write(right_side.shape, factor.dtype, solving, spare=right_side.size + writer.slots))


def _add_gram(writer: Writer, band: View, windows: View, weights: View, places: View, columns: View) -> View:
    words = _arranged(writer, windows=windows, weights=weights) | _indices(writer, places=places, columns=columns)
    adding = instruction("band_gram", width=band.shape[1], chunks=places.shape[0], terms=places.shape[1], **words)
    return _in_place(writer, band, adding, writer.slots)


def _factor(writer: Writer, band: View, scale: View) -> View:
    size, width = band.shape
    stride = width + writer.slots * min(-(-(width + _BLOCK - 1) // writer.slots), _TILE)
    factoring = instruction("band_factor", scale=scale, size=size, width=width, stride=stride)
    return _in_place(writer, band, factoring, (writer.platform == "cpu") * (_BATCH + width) * stride + writer.slots)


def _band_solve(name: str) -> Callable[[Writer, View, View], View]:
    def solve(writer: Writer, lower: View, right_side: View) -> View:
        (size, width), words = lower.shape, _arranged(writer, lower=lower, right_side=right_side)
        solving = instruction(name, size=size, width=width, count=right_side.size // size, **words)
        return rounded(writer, writer.write(right_side.shape, lower.dtype, solving, spare=width + 2 * writer.slots))

    return solve


# With the ranks that their inputs may have, since `vmap` keeps a function's name but adds axes.
_SHORTCUTS: dict[str, tuple[Callable[..., View], list[list[int]]]] = {
    "upper_gram": (_upper_gram, [[2, 2, 1]]),
    "shifted_cholesky": (_shifted_cholesky, [[2, 0, 1]]),
    "padded_rows_times": (_padded_rows_times, [[2, 2, 1]]),
    "sparse_factor": (_sparse_factor, [[1, 2, 1, 2]]),
    "sparse_solve": (_sparse_solve, [[1, 2, 1, 1]]),
    "add_gram": (_add_gram, [[2, 2, 1, 2, 1]]),
    "scaled_factor": (_factor, [[2, 0]]),
    "forward": (_band_solve("band_forward"), [[2, 2]]),
    "backward": (_band_solve("band_backward"), [[2, 1]]),
}

"""Primitives that work on a number's bits. JAX's special functions use them for signs and for exact products."""

from typing import Any

import numpy as np

from rhpe_jax._native.common.rules.entrywise import binary, compare, rounded, select
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer


@RULES.of("bitcast_convert_type")
def _bitcast(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (view,), new = inputs, equation.outvars[0].aval.dtype
    if view.dtype.itemsize != new.itemsize or new.itemsize < 4:
        return None
    if view.is_constant:
        return [writer.constant(np.asarray(view.known).view(new))]
    if 8 * new.itemsize == writer.bits:
        return [view._replace(dtype=new)]
    bits = writer.entrywise("bits_of_single", np.dtype("int32"), view) if view.dtype.kind == "f" else view
    return [
        writer.entrywise("single_of_bits", new, bits) if new.kind == "f" else rounded(writer, bits._replace(dtype=new))
    ]


@RULES.of("shift_left shift_right_arithmetic shift_right_logical")
def _shift(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (a, count), name = inputs, equation.primitive.name
    if a.dtype.itemsize < 4 or (a.dtype.kind == "u" and name == "shift_right_arithmetic"):
        return None

    def number(value: int) -> View:
        return writer.number(value, a.dtype)

    last = number(8 * a.dtype.itemsize - 1)
    fits = binary(writer, "and", compare(writer, "le", number(0), count), compare(writer, "le", count, last))
    count = select(writer, fits, count, last)
    if name == "shift_left":
        return [select(writer, fits, binary(writer, "shift_left", a, count), number(0))]
    shifted = writer.entrywise("integer_shift_right", a.dtype, a, count)
    if name == "shift_right_arithmetic":
        return [shifted]
    if a.dtype.kind == "u":
        return [select(writer, fits, shifted, number(0))]
    high = writer.entrywise("integer_shift_left", a.dtype, number(-2), binary(writer, "sub", last, count))
    kept = binary(writer, "and", shifted, rounded(writer, writer.entrywise("integer_not", a.dtype, high)))
    return [select(writer, fits, kept, number(0))]


@RULES.of("eq_to lt_to le_to")
def _compare_totally(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    def key(view: View) -> View:
        if view.dtype.kind != "f":
            return view
        bits = writer.entrywise("move", writer.integer, view)
        is_negative, others = compare(writer, "lt", bits, writer.number(0)), writer.number(np.iinfo(writer.integer).max)
        return select(writer, is_negative, binary(writer, "xor", bits, others), bits)

    return [compare(writer, equation.primitive.name.removesuffix("_to"), *map(key, inputs))]

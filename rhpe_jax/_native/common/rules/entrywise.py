"""Primitives that compute entry by entry."""

from typing import Any

import numpy as np
from jax import lax

from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.steps import Place
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Unsupported, Writer

BOOL = np.dtype(bool)

_IN_LIBRARY = """sin cos tan asin acos atan sinh cosh asinh acosh atanh erf erfc lgamma cbrt exp2 floor ceil round pow
    rem atan2"""
_OF_FLOATS_ONLY = "sqrt exp expm1 log log1p tanh"
_EXACT = {"max", "min", "and", "or", "xor"}
_OF_TRUTHS = {"max": "or", "min": "and", "add": "or", "mul": "and"}
# For each operation, the operand that leaves the other as it is, and the one that decides the result alone.
_NEUTRAL = {"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "and": True, "or": False}
_DECISIVE = {"and": False, "or": True}


def typed(name: str, dtype: np.dtype) -> str:
    return name if dtype.kind == "f" else f"integer_{name}"


def rounded(writer: Writer, view: View) -> View:
    """The interpreter computes in its own width. This gives what a narrower type would hold."""
    if view.dtype == bool or 8 * view.dtype.itemsize == writer.bits:
        return view
    if view.dtype.itemsize < 4:
        raise Unsupported(f"arithmetic in {view.dtype}")
    if view.dtype.kind == "u":
        return writer.entrywise("integer_and", view.dtype, view, writer.number(2**32 - 1))
    return writer.entrywise("to_single" if view.dtype.kind == "f" else "integer_to_32_bits", view.dtype, view)


def unary(writer: Writer, name: str, a: View) -> View:
    return rounded(writer, writer.entrywise(typed(name, a.dtype), a.dtype, a))


def binary(writer: Writer, name: str, a: View, b: View) -> View:
    name = _OF_TRUTHS.get(name, name) if a.dtype == bool else name
    if simpler := _simplified(writer, name, a, b):
        return simpler.broadcast(np.broadcast_shapes(a.shape, b.shape))
    result = writer.entrywise(typed(name, a.dtype), a.dtype, a, b)
    return result if name in _EXACT else rounded(writer, result)


def compare(writer: Writer, name: str, a: View, b: View) -> View:
    if a.dtype == bool:  # True is -1 in the interpreter.
        a, b = b, a
    return writer.entrywise(typed(name, a.dtype), BOOL, a, b)


def select(writer: Writer, flag: View, if_true: View, if_false: View) -> View:
    shape = np.broadcast_shapes(flag.shape, if_true.shape, if_false.shape)
    if flag.is_all(True) or flag.is_all(False) or if_true == if_false:
        return (if_true if flag.is_all(True) else if_false).broadcast(shape)
    if opposite := operand_of(flag, "integer_not"):
        return select(writer, opposite, if_false, if_true)
    return writer.entrywise("select", if_true.dtype, flag, if_true, if_false)


def words_of(view: View, name: str) -> dict[str, Any]:
    """Those of the instruction that made the view's buffer, if it has this name."""
    made = [each for step in view.buffer.writers for each in step.instructions]
    return dict(made[0].words) if len(made) == 1 and made[0].name.removesuffix("_once") == name else {}


def operands_of(view: View, name: str) -> list[View]:
    """If this entrywise instruction made the view, its operands, seen in the same way. They have the view's type."""

    def seen(place: Place) -> View:
        if place.buffer.is_splat:
            return view.at(place).strided(view.shape, [0] * len(view.shape))
        return view.at(place).strided(view.shape, view.strides, view.offset)

    return [seen(word) for word in words_of(view, name).values() if isinstance(word, Place)]


def operand_of(view: View, name: str) -> View | None:
    return next(iter(operands_of(view, name)), None)


def _simplified(writer: Writer, name: str, a: View, b: View) -> View | None:
    for this, other in ((a, b), (b, a)):
        if name in _NEUTRAL and this.is_all(_NEUTRAL[name]) and (name not in _DECISIVE or this.dtype == bool):
            return other
        if name in _DECISIVE and this.dtype == bool and this.is_all(_DECISIVE[name]):
            return this
        # As in XLA, a product with a truth value is a choice. So False times NaN is 0.
        parts = operands_of(this, "integer_and") if name == "mul" and this.dtype.kind == "f" else []
        if parts and parts[1].is_all(1):
            return writer.entrywise("integer_and", this.dtype, parts[0], other)
    if (name == "sub" and b.is_all(0)) or (name == "div" and b.is_all(1)):
        return a
    return None


@RULES.of("add sub mul div max min and or xor")
def _binary(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    if {view.dtype for view in inputs} != {equation.outvars[0].aval.dtype}:
        return None
    return [binary(writer, equation.primitive.name, *inputs)]


@RULES.of("add_any")
def _add_any(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [binary(writer, "add", *inputs)]


@RULES.of(_OF_FLOATS_ONLY, "neg not")
def _unary(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [unary(writer, equation.primitive.name, *inputs)]


@RULES.of(_IN_LIBRARY)
def _in_library(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    name, result = equation.primitive.name, equation.outvars[0].aval
    if result.dtype.kind != "f":
        return [binary(writer, name, *inputs)]
    if name == "round" and equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        name = "rint"
    if name == "pow" and (exponents := [exponent for exponent in (-1, 1, 2, 3) if inputs[1].is_all(exponent)]):
        return [_power(writer, inputs[0].broadcast(result.shape), *exponents)]
    operands = [converted(writer, view, result.dtype).broadcast(result.shape) for view in (inputs[0], inputs[-1])]
    shape = () if all(view.is_uniform for view in operands) else result.shape
    a, b = (view if view.is_uniform else writer.arranged(view) for view in operands)
    words = {"a": a, "b": b, "count": np.prod(shape), "a_moves": a.is_uniform - 1, "b_moves": b.is_uniform - 1}
    return [
        rounded(writer, writer.write(shape, result.dtype, instruction(f"library_{name}", **words))).broadcast(
            result.shape
        )
    ]


@RULES.of("eq ne lt le gt ge")
def _compare(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    name = equation.primitive.name
    return [compare(writer, name.replace("g", "l"), *(inputs[::-1] if name.startswith("g") else inputs))]


@RULES.of("is_finite")
def _is_finite(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [writer.entrywise("is_finite", BOOL, *inputs)]


@RULES.of("abs")
def _abs(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    (a,) = inputs
    if a.dtype.kind != "f":
        return [binary(writer, "max", a, unary(writer, "neg", a))]
    return [a if operand_of(a, "abs") else writer.entrywise("abs", a.dtype, a)]


@RULES.of("sign")
def _sign(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    (a,) = inputs
    if a.dtype.kind == "i":
        return _clamp(writer, equation, [writer.number(-1, a.dtype), a, writer.number(1, a.dtype)])
    return [writer.entrywise("sign", a.dtype, a)] if a.dtype.kind == "f" else None


@RULES.of("clamp")
def _clamp(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    low, a, high = inputs
    return [binary(writer, "min", binary(writer, "max", a, low), high)]


def _reciprocal(writer: Writer, a: View) -> View:
    return binary(writer, "div", writer.number(1, a.dtype), a)


@RULES.of("rsqrt")
def _rsqrt(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [_reciprocal(writer, unary(writer, "sqrt", *inputs))]


@RULES.of("logistic")
def _logistic(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    falling = unary(writer, "exp", unary(writer, "neg", *inputs))
    return [_reciprocal(writer, binary(writer, "add", writer.number(1, falling.dtype), falling))]


@RULES.of("integer_pow square")
def _integer_power(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [_power(writer, inputs[0], equation.params.get("y", 2))]


def _power(writer: Writer, base: View, exponent: int) -> View:
    result = writer.number(1, base.dtype).broadcast(base.shape)
    for digit in f"{abs(exponent):b}":
        result = binary(writer, "mul", result, result)
        result = binary(writer, "mul", result, base) if digit == "1" else result
    return _reciprocal(writer, result) if exponent < 0 else result


@RULES.of("select_n")
def _select(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    which, result, *others = inputs
    for index, case in enumerate(others):
        later = which if which.dtype == bool else compare(writer, "lt", writer.number(index, which.dtype), which)
        result = select(writer, later, case, result)
    return [result]


@RULES.of("convert_element_type")
def _convert(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return [converted(writer, inputs[0], equation.outvars[0].aval.dtype)]


def converted(writer: Writer, view: View, new: np.dtype) -> View:
    old = view.dtype
    if old == new:
        return view
    if new == BOOL:
        return compare(writer, "ne", view, writer.number(0, old))
    if old == BOOL:
        return writer.entrywise("integer_and", new, view, writer.number(1, new))
    if old.kind != "f" and new.kind == "f":
        return rounded(writer, writer.entrywise("integer_to_real", new, view))
    if old.kind == "f" and new.kind != "f":
        integers, limits = writer.entrywise("to_integer", writer.integer, view), np.iinfo(new)
        integers = binary(
            writer, "min", binary(writer, "max", integers, writer.number(limits.min)), writer.number(limits.max)
        )
        return integers._replace(dtype=new)
    if view.is_constant:
        return writer.constant(view.known.astype(new))
    return view._replace(dtype=new) if np.can_cast(old, new) else rounded(writer, view._replace(dtype=new))

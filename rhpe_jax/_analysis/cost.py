"""Rough costs of a jaxpr, in time and in memory. They choose between paths, and never change an answer."""

import math
from typing import Any

from rhpe_jax._analysis.walker import Rules, Walker, equations, has_hidden_effects, inner_jaxprs, opened

MATRIX_SPEED = 4  # A product of two matrices does this many multiplications in the time that it takes to read an entry.

_RULES = Rules()


def work(program: Any) -> float:
    """In entries read."""
    walker = _Work()
    walker.run(program, [None] * len(opened(program).invars))
    return walker.total


def widest(jaxpr: Any) -> int:
    """The size of the largest intermediate array that depends on the last input."""
    walker = _Widest()
    walker.run(jaxpr, [False] * (len(jaxpr.invars) - 1) + [True])
    return walker.size


def largest_output(equation: Any) -> int:
    """Of the equation or of any inside it."""
    inner = [e for program in inner_jaxprs(equation) for e in equations(program)]
    return max((_size(v) for e in [equation, *inner] for v in e.outvars), default=1)


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 1)


class _Work(Walker[None]):
    rules, total = _RULES, 0.0

    def constant(self, value: Any) -> None:
        return None

    def default(self, equation: Any, inputs: list[None]) -> list[None]:
        if inner := inner_jaxprs(equation):
            self.total += equation.params.get("length", 1) * sum(map(work, inner))
        else:
            self.total += max(map(_size, (*equation.invars, *equation.outvars)), default=0)
        return [None] * len(equation.outvars)


@_RULES.of("dot_general")
def _product(walker: _Work, equation: Any, _: list[None]) -> list[None]:
    (summed, _), _ = equation.params["dimension_numbers"]
    depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    sizes = list(map(_size, (*equation.invars, *equation.outvars)))
    walker.total += max(*sizes, sizes[-1] * depth / MATRIX_SPEED)
    return [None]


class _Widest(Walker[bool]):
    """A value says whether it depends on the last input."""

    rules, size = Rules(), 1

    def constant(self, value: Any) -> bool:
        return False

    def default(self, equation: Any, inputs: list[bool]) -> list[bool]:
        if reached := any(inputs) or has_hidden_effects(equation):
            self.size = max(self.size, largest_output(equation))
        return [reached] * len(equation.outvars)

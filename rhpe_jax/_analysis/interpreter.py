"""Runs a jaxpr of small arrays in NumPy, with nothing compiled.

One walk turns the jaxpr into a flat list of steps. It opens the calls, and does the work on constants there and then.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rhpe_jax._analysis.walker import Rules, Walker, inner_jaxprs, opened, scan_carry
from rhpe_jax._numpy import algebra, arithmetic, moves

_IN_NUMPY = moves.RULES | arithmetic.RULES | algebra.RULES
_DTYPES = frozenset(map(np.dtype, "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64".split()))
_MOST_ENTRIES = 2**16  # A routine keeps all its values until it ends.
_ENTRIES_PER_STEP = 1000  # These take about as long as a call into NumPy does.

RULES = Rules()

_Reader = Callable[[list[Any]], Sequence[Any]]
_Step = tuple[Callable[..., Any], _Reader, Any]  # A function, its inputs, and the place or places of its results.


class Unsupported(Exception):
    """The program holds something that has no rule, or an array that is too large."""


class OverBudget(Exception):
    pass


@dataclasses.dataclass
class Budget:
    """The work that the routines may still do, in steps on small arrays."""

    remaining: float

    def spend(self, work: float) -> None:
        self.remaining -= work
        if self.remaining < 0:
            raise OverBudget


def interpreted(program: Any, budget: Budget) -> Callable[..., Sequence[Any]]:
    """A function of NumPy arrays. Raises `Unsupported` now, or the function raises `OverBudget` later."""
    _check(program.in_avals)
    with np.errstate(all="ignore"):
        return np.errstate(all="ignore")(_routine(program, budget))


def _routine(program: Any, budget: Budget) -> Callable[..., Sequence[Any]]:
    count = len(opened(program).invars)
    writer = _Writer(budget, count)
    results = _reader(writer.run(program, range(count)))
    steps, constants, work = writer.steps, writer.values[count:], writer.work

    def run(*inputs: Any) -> Sequence[Any]:
        budget.spend(work)
        values = [*inputs, *constants]
        for function, read, place in steps:
            values[place] = function(*read(values))
        return results(values)

    return run


def _check(arrays: Sequence[Any]) -> None:
    if not all(getattr(array, "dtype", None) in _DTYPES and array.size <= _MOST_ENTRIES for array in arrays):
        raise Unsupported(arrays)


def _reader(places: Sequence[int]) -> _Reader:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Writer(Walker[int]):
    """To this walk, a value is its place in a list."""

    rules = RULES

    def __init__(self, budget: Budget, inputs: int):
        self.budget, self.steps, self.work = budget, list[_Step](), 1.0
        self.values: list[Any] = [None] * inputs  # None until the routine runs, unless it is a constant.

    def constant(self, value: Any) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def typed_constant(self, value: Any, aval: Any) -> int:
        _check([aval])
        return self.constant(np.asarray(value, aval.dtype)[()])

    def default(self, equation: Any, inputs: list[int]) -> list[int]:
        arrays = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        _check(arrays)
        rule = _IN_NUMPY.get(equation.primitive.name)
        if not (function := rule and rule(equation)):
            raise Unsupported(equation.primitive.name)
        if not any(variable.aval.size for variable in equation.outvars):
            return [self.constant(np.empty(variable.aval.shape, variable.aval.dtype)) for variable in equation.outvars]
        if all(self.values[place] is not None for place in inputs):
            result = function(*(self.values[place] for place in inputs))
            return [*map(self.constant, result if equation.primitive.multiple_results else [result])]
        self.work += max(array.size for array in arrays) / _ENTRIES_PER_STEP
        return self.step(function, equation, inputs)

    def step(self, function: Callable[..., Any], equation: Any, inputs: list[int]) -> list[int]:
        first, places = len(self.values), [self.constant(None) for _ in equation.outvars]
        place = slice(first, len(self.values)) if equation.primitive.multiple_results else first
        self.steps.append((function, _reader(inputs), place))
        self.work += 1
        return places


@RULES.of("copy optimization_barrier stop_gradient")
def _unchanged(writer: _Writer, equation: Any, inputs: list[int]) -> list[int]:
    return inputs


@RULES.of("convert_element_type")
def _retyped(writer: _Writer, equation: Any, inputs: list[int]) -> list[int] | None:
    return inputs if equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype else None


@RULES.of("custom_jvp_call custom_vjp_call custom_vmap_call")
def _as_written(writer: _Writer, equation: Any, inputs: list[int]) -> list[int]:
    return writer.run(inner_jaxprs(equation)[0], inputs)


@RULES.of("platform_index")
def _unread(writer: _Writer, equation: Any, inputs: list[int]) -> list[int]:
    """The walk takes the branch that serves on any platform. A `cond` with no such branch is not supported."""
    return [writer.constant(None)]


@RULES.of("cond")
def _cond(writer: _Writer, equation: Any, inputs: list[int]) -> list[int] | None:
    if equation.params.get("branches_platforms"):
        return None
    branches = [_routine(branch, writer.budget) for branch in equation.params["branches"]]
    return writer.step(lambda index, *operands: branches[index](*operands), equation, inputs)


@RULES.of("while")
def _while(writer: _Writer, equation: Any, inputs: list[int]) -> list[int] | None:
    given = equation.params
    if given["cond_jaxpr"].out_avals[0].shape:  # Under `vmap`.
        return None
    unfinished, step = (_routine(given[name], writer.budget) for name in ("cond_jaxpr", "body_jaxpr"))
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def loop(*values: Any) -> Sequence[Any]:
        of_test, of_step = values[:tested], values[tested:fixed]
        state: Sequence[Any] = values[fixed:]
        while unfinished(*of_test, *state)[0]:
            state = step(*of_step, *state)
        return state

    return writer.step(loop, equation, inputs)


@RULES.of("scan")
def _scan(writer: _Writer, equation: Any, inputs: list[int]) -> list[int]:
    given, carry = equation.params, scan_carry(equation)
    step, carried = _routine(given["jaxpr"], writer.budget), carry.stop - carry.start
    order, stacked = range(given["length"])[:: -1 if given["reverse"] else 1], equation.outvars[carried:]

    def loop(*values: Any) -> Sequence[Any]:
        state: Sequence[Any] = values[carry]
        outputs = [np.empty(variable.aval.shape, variable.aval.dtype) for variable in stacked]
        for index in order:
            results = step(*values[: carry.start], *state, *(scanned[index] for scanned in values[carry.stop :]))
            state = results[:carried]
            for output, result in zip(outputs, results[carried:], strict=True):
                output[index] = result
        return [*state, *outputs]

    return writer.step(loop, equation, inputs)

"""Rewrites a function that keeps arrays in its own `Ref`s as a pure one, which every transformation can take."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from rhpe_jax._analysis.walker import CALLS, Rules, Walker, equations, evaluate, inner_jaxprs

_RULES = Rules()


class _Unsupported(Exception):
    """A `Ref` comes from outside, goes into a loop or is indexed in an unusual way."""


@dataclasses.dataclass
class _Cell:
    value: Any


def without_refs(closed: Any) -> Any:
    """The same jaxpr if it makes no `Ref`, or cannot be rewritten. Each analysis then assumes the worst of them."""
    if not any(equation.primitive.name == "new_ref" for equation in equations(closed)):
        return closed
    try:
        return jax.make_jaxpr(lambda *inputs: _Pure().run(closed, inputs))(*closed.in_avals)
    except _Unsupported:
        return closed


class _Pure(Walker[Any]):
    rules = _RULES

    def constant(self, value: Any) -> Any:
        return value

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in CALLS and equation.effects:
            return self.run(inner_jaxprs(equation)[0], inputs)
        if name == "new_ref" or (name in self.rules and isinstance(inputs[0], _Cell)):
            return self.rules[name](self, equation, inputs)
        if any(isinstance(value, _Cell) for value in inputs):
            raise _Unsupported
        return evaluate(equation, inputs)


def _index(equation: Any, leaves: list[Any]) -> Any:
    def plain(index: Any) -> Any:
        if not hasattr(index, "stride"):
            return index
        if index.stride < 0 or not isinstance(index.start, int):
            raise _Unsupported
        return slice(index.start, index.start + index.size * index.stride, index.stride)

    indexers = jax.tree.unflatten(equation.params["tree"], leaves)
    if len(indexers) > 1 or not all(hasattr(indexer, "indices") for indexer in indexers):
        raise _Unsupported
    return tuple(plain(index) for indexer in indexers for index in indexer.indices)


@_RULES.of("new_ref")
def _new(_: _Pure, equation: Any, inputs: list[Any]) -> list[Any]:
    return [_Cell(jnp.asarray(inputs[0]))]


@_RULES.of("freeze")
def _freeze(_: _Pure, equation: Any, inputs: list[Any]) -> list[Any]:
    return [inputs[0].value]


@_RULES.of("get")
def _get(_: _Pure, equation: Any, inputs: list[Any]) -> list[Any]:
    cell, *index = inputs
    return [cell.value[_index(equation, index)]]


@_RULES.of("swap addupdate")
def _write(_: _Pure, equation: Any, inputs: list[Any]) -> list[Any]:
    cell, new, *index = inputs
    place, swaps = cell.value.at[_index(equation, index)], equation.primitive.name == "swap"
    cell.value = place.set(new) if swaps else place.add(new)
    return [place.get()] if swaps else []

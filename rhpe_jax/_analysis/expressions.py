"""A part of the graph as a function of one of its nodes."""

import heapq
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rhpe_jax._analysis.graph import LINK, Node
from rhpe_jax._analysis.known import computed
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, carried, is_scaled
from rhpe_jax._analysis.walker import evaluate

Values = Mapping[Node, Any]

_MOST_NODES = 60


class Expression(NamedTuple):
    nodes: list[Node]  # In order. The last is the result.
    bases: list[Node]  # All that they take that depends on x. These have one value.

    @property
    def constants(self) -> list[Node]:
        return [source for node in self.nodes for source in node.inputs if not source.varies]

    @property
    def known(self) -> Values | None:
        """The constants' values, unless one is traced."""
        found = {node: array(node) for node in self.constants}
        return None if any(value is None for value in found.values()) else found

    def at(self, values: Values, base: Any) -> Any:
        found = {node: values[node] for node in self.constants} | dict.fromkeys(self.bases, base)
        for node in self.nodes:
            found[node] = applied(node, [found[source] for source in node.inputs])
        return found[self.nodes[-1]] if self.nodes else base


def expressions(result: Node, passes: Callable[[Node], bool], number: Numbering) -> Iterator[Expression]:
    """Those that end in the result and are made of nodes that pass, from the shortest."""
    waiting, inside = [(-result.serial, result)], list[Node]()
    while len(inside) < _MOST_NODES:
        bases = [node for _, node in waiting]
        if all(number.are_equal(bases[0], other) for other in bases):
            yield Expression(inside[::-1], bases)
        if (node := heapq.heappop(waiting)[1]).name in (LINK, "input") or not passes(node):
            return
        inside.append(node)
        for source in {source for source in node.inputs if source.varies} - set(bases):
            heapq.heappush(waiting, (-source.serial, source))


def is_linear(node: Node) -> bool:
    """In all that it takes that depends on x."""
    return node.name in ("sub", "neg") or is_scaled(node) or sum(s.varies for s in node.inputs) == _carried(node)


def _carried(node: Node) -> int:
    return sum(source.varies for source in carried(node) or [])


def applied(node: Node, inputs: list[Any]) -> Any:
    """The node's operation, in NumPy if its inputs are."""
    if node.equation is None or node.name == "spectrum":
        return inputs[0]
    if any(isinstance(each, jax.Array) for each in inputs):
        return evaluate(node.equation, inputs)[node.output]
    found = computed(node.equation, inputs)[node.output]
    return found if isinstance(found, jax.core.Tracer) else np.asarray(found)

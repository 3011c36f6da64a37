"""Value numbering: an expression that is written out twice gets one number."""

from collections.abc import Hashable

from rhpe_jax._analysis.fingerprint import digest, operation
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.signs import array

_DEPTH = 40  # Deeper nodes count as distinct, which loses a match and never makes one.


class Numbering:
    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._of_nodes: dict[Node, int] = {}

    def __call__(self, node: Node, depth: int = _DEPTH) -> int:
        if node not in self._of_nodes:
            self._of_nodes[node] = self._numbers.setdefault(self._key(node, depth), len(self._numbers))
        return self._of_nodes[node]

    def are_equal(self, a: Node, b: Node) -> bool:
        """It reads data only if that could decide."""
        return a is b or (a.name == b.name and a.aval.shape == b.aval.shape and self(a) == self(b))

    def _key(self, node: Node, depth: int) -> Hashable:
        if (values := array(node)) is not None:
            return digest(values)
        if not depth or node.name == "spectrum" or node.equation is None or node.equation.effects:
            return node
        return operation(node.equation), node.output, tuple(self(source, depth - 1) for source in node.inputs)

"""What is known of the sign of a node."""

import numpy as np

from rhpe_jax._analysis.entrywise import facts
from rhpe_jax._analysis.graph import LINK, Node
from rhpe_jax._analysis.moves import MOVES, operand_count

SAME_VALUES = frozenset({"convert_element_type", "copy", "pvary", "reshard", "sharding_constraint", "name", "spectrum"})
SUMS = frozenset("add add_any reduce_sum cumsum reduce_window_sum psum psum_invariant".split())
PRODUCTS = frozenset(("mul", "div", "dot_general", "conv_general_dilated", "bcoo_dot_general"))
_DEPTH = 30  # Of the search, which also ends the cycle through a scan's carry.


def array(node: Node) -> np.ndarray | None:
    return None if node.known is None else node.known.array


def is_copy(node: Node) -> bool:
    """A conversion to or from integers or complex numbers is none."""
    return node.name in SAME_VALUES and node.aval.dtype.kind == node.inputs[0].aval.dtype.kind


def is_zero(node: Node) -> bool:
    return (values := array(node)) is not None and not values.any()


def is_scaled(node: Node) -> bool:
    """Whether it is a product in which one side alone depends on x, or a quotient by a constant."""
    is_product = node.name in PRODUCTS and sum(source.varies for source in node.inputs) == 1
    return is_product and (node.name != "div" or node.inputs[0].varies)


def spreads_as_numpy_does(node: Node) -> bool:
    if node.name != "broadcast_in_dim":
        return False
    rank, axes = node.aval.ndim, tuple(node.params["broadcast_dimensions"])
    return axes == tuple(range(rank - len(axes), rank))


def unguarded(node: Node) -> Node:
    """Without the `where` that gives a function its value on the edge of its domain and beyond, or hides a NaN."""

    def is_fixed(each: Node) -> bool:
        return not each.varies or (each.name == "select_n" and all(map(is_fixed, each.inputs[1:])))

    def is_inside(test: Node) -> bool | None:
        """The test's result where what it compares with 0 is positive."""
        if test.name in ("and", "or"):
            return first if (first := is_inside(test.inputs[0])) == is_inside(test.inputs[1]) else None
        compares = test.name in ("gt", "ge", "ne", "lt", "le", "eq") and is_zero(test.inputs[1])
        return test.name in ("gt", "ge", "ne") if compares else None

    while node.name == "select_n" and len(node.inputs) == 3 and node.inputs[0].varies:
        if (side := is_inside(node.inputs[0])) is None or not is_fixed(node.inputs[2 - side]):
            break
        node = node.inputs[1 + side]
    return node


def squared(node: Node) -> Node | None:
    """The node of which this is the square."""
    is_square = node.name == "square" or (node.name in ("integer_pow", "pow") and exponent(node) == 2)
    return node.inputs[0] if is_square or (node.name == "mul" and node.inputs[0] is node.inputs[1]) else None


def exponent(node: Node) -> float | None:
    """Of a power, if it is one known number."""
    if node.name != "pow":
        return {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(
            node.name, node.params.get("y") if node.name == "integer_pow" else None
        )
    values = array(node.inputs[1])
    return float(values.flat[0]) if values is not None and values.size and np.all(values == values.flat[0]) else None


def carried(node: Node) -> list[Node] | None:
    """The inputs whose entries a node only moves about or adds up."""
    if node.name in MOVES:
        return node.inputs[: operand_count(node.equation)]
    if node.name == "scatter-add" or node.name == "scatter":
        return node.inputs[::2]
    if node.name == "select_n" and not node.inputs[0].varies:
        return node.inputs[1:]
    return node.inputs if node.name in SAME_VALUES or node.name in SUMS or node.name == LINK else None


class Signs:
    def __init__(self) -> None:
        self._found: dict[Node, bool] = {}

    def is_non_negative(self, node: Node, depth: int = _DEPTH) -> bool:
        if node not in self._found:
            self._found[node] = depth > 0 and self._judge(node, depth - 1)
        return self._found[node]

    def is_idle(self, node: Node) -> bool:
        """A kink that is never met: `abs` of a magnitude, or the 0 that `jnp.max(..., initial=0)` puts under one."""
        if node.name == "abs":
            return self.is_non_negative(node.inputs[0])
        moving = [source for source in node.inputs if source.varies]
        return (
            node.name == "max"
            and len(moving) == 1
            and self.is_non_negative(moving[0])
            and any(map(is_zero, node.inputs))
        )

    def _judge(self, node: Node, depth: int) -> bool:
        if getattr(node.aval.dtype, "kind", "c") == "c":
            return False
        if not node.varies:
            return (values := array(node)) is not None and bool(np.all(values >= 0))
        if (
            facts(node.name).is_non_negative
            or (node.name == "svd" and node.output == 0)
            or squared(node)
            or (node.name == "integer_pow" and node.params["y"] % 2 == 0)
        ):
            return True
        if node.name in ("max", "logaddexp"):
            return any(self.is_non_negative(source, depth) for source in reversed(node.inputs))
        if node.name == "gather" and (node.params["fill_value"] or 0) < 0:
            return False
        keeps_sign = facts(node.name).keeps_sign or node.name in ("dot_general", "reduce_max", "reduce_min")
        sources = node.inputs[:1] if node.name == "pow" else node.inputs if keeps_sign else carried(node)
        # Those that depend on x go first, so that data is read only if it decides the matter.
        return bool(sources) and all(
            self.is_non_negative(s, depth) for s in sorted(sources or [], key=lambda s: not s.varies)
        )

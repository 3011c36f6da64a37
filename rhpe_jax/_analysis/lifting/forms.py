"""Recognises inner products that are quadratic forms: in a constant matrix, or in the inverse of one that varies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.expressions import Values, expressions, is_linear
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.matrix_atoms import MatrixFraction
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, is_copy, is_zero
from rhpe_jax._core.arrays import epsilon, tiny

_LARGEST_FORM = 3000  # Entries of its vector.


def _bare(node: Node) -> Node:
    """An inner product does not mind how its two sides are laid out."""
    while is_copy(node) or (node.name in ("reshape", "squeeze") and not node.params.get("dimensions")):
        node = node.inputs[0]
    return node


def _paired(node: Node) -> list[Node]:
    """The two sides, if the node is an inner product."""
    if node.aval.size != 1:
        return []
    if node.name == "reduce_sum" and (inner := _bare(node.inputs[0])).name == "mul":
        return inner.inputs if inner.inputs[0].aval.shape == inner.inputs[1].aval.shape else []
    if node.name != "dot_general":
        return []
    left, right = node.params["dimension_numbers"][0]
    return node.inputs if tuple(left) == tuple(right) else []


def root_of_form(node: Node) -> tuple[Callable[[Values], Array], Node] | None:
    """For <L u, M u> with linear L and M: a vector of that squared length, by Cholesky's factor, and u."""
    if not (sides := _paired(node)) or not all(side.varies and side.aval.dtype.kind == "f" for side in sides):
        return None
    number = Numbering()

    def is_homogeneous(step: Node) -> bool:
        return is_linear(step) and (step.name not in ("add", "sub") or all(source.varies for source in step.inputs))

    lefts, rights = ({number(e.bases[0]): e for e in expressions(side, is_homogeneous, number)} for side in sides)
    key = next((key for key in lefts if key in rights), None)
    if key is None or (base := lefts[key].bases[0]).aval.size > _LARGEST_FORM:
        return None

    def vector(values: Values) -> Array:
        def form(u: Array) -> Array:
            return jnp.vdot(*(side[key].at(values, u.reshape(base.aval.shape)) for side in (lefts, rights)))

        matrix = jax.hessian(form)(jnp.zeros(base.aval.size, base.aval.dtype)) / 2
        # A semidefinite matrix has a factor once its diagonal has grown by its rounding.
        growth = 2 * len(matrix) * epsilon(matrix) * jnp.diagonal(matrix) + tiny(matrix)
        return jnp.ravel(values[base]) @ jnp.linalg.cholesky(matrix + jnp.diag(growth))

    return vector, base


def fraction(node: Node) -> Site | None:
    """For <B, X^-1 B>. If B is constant and as wide as X, that is a barrier, and so stays smooth."""
    sides, number = _paired(node) or _traced_product(node), Numbering()
    for side, other in (sides, sides[::-1]) if sides else ():
        matrix, solved = _solution(_bare(side))
        if matrix is None or solved is None or matrix.aval.ndim != 2 or matrix.aval.dtype.kind != "f":
            continue
        order = matrix.aval.shape[0]
        if matrix.varies and _same(solved, other, number) and (solved.varies or solved.aval.size < order**2):
            return _fraction(node, matrix, solved)
    return None


def _fraction(node: Node, matrix: Node, solved: Node) -> Site:
    def argument(values: Values) -> tuple[Array, Array]:
        order, columns = matrix.aval.shape[0], jnp.asarray(values[solved])
        return values[matrix], (columns if len(columns) == order else columns.T).reshape(order, -1)

    return Site.smooth(
        node, MatrixFraction(), argument, None, 1, [each for each in (matrix, solved) if each.varies], []
    )


def _same(left: Node, right: Node, number: Numbering) -> bool:
    """But for a transposition."""
    if (a := array(left)) is not None and (b := array(right)) is not None:
        return np.array_equal(a.squeeze(), b.squeeze()) or np.array_equal(a, b.T)
    left, right = (node.inputs[0] if node.name == "transpose" else _bare(node) for node in (left, right))
    return number(left) == number(right)


def _traced_product(node: Node) -> list[Node]:
    """The two sides of trace(A @ B)."""
    if node.name != "reduce_sum" or node.aval.size != 1 or (kept := node.inputs[0]).name != "select_n":
        return []
    mask, zeros, product = kept.inputs[:3]
    if product.name != "dot_general" or product.aval.ndim != 2 or not is_zero(zeros) or (flags := array(mask)) is None:
        return []
    return product.inputs if np.array_equal(flags, np.eye(product.aval.shape[0])) else []


def _solution(node: Node) -> tuple[Node | None, Node | None]:
    """X and B, if the node is X^-1 B or its transpose."""
    if node.name in ("solve", "_solve"):
        return node.inputs[0], node.inputs[1]
    if node.name == "dot_general":
        for inverse, other in (node.inputs, node.inputs[::-1]):
            if inverse.name == "inv":
                return inverse.inputs[0], other
    return None, None

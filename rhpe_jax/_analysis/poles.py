"""Finds the expressions whose signs must not change during a solve.

`1 / u`, `sqrt(u * v)` and `slogdet` are finite on a second branch. A function is convex on one branch at most, so a
step that reaches another has left its domain, though no NaN says so.
"""

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis import graph
from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.entrywise import Form, facts
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.known import Findings, Known
from rhpe_jax._analysis.lifting.branches import comparison
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.polynomials import Expander
from rhpe_jax._analysis.signs import Signs, array, exponent, is_copy, squared
from rhpe_jax._core.arrays import epsilon
from rhpe_jax._core.control_flow import vary, varying_axes

_FOUND = Findings[Any](most=32)
_POWERS = frozenset("integer_pow pow square sqrt rsqrt cbrt".split())
_SAME_ZEROS = frozenset("neg stop_gradient broadcast_in_dim reshape squeeze reduce_prod cumprod".split())
_INVERSES = frozenset({"slogdet", "lu", "_pinv", "inv", "solve", "_solve"})
_DEPTH = 30


class _Pole(NamedTuple):
    argument: Node  # It is 0, or singular, on the pole.
    is_matrix: bool = False
    cancels: Node | None = None  # Where this changes sign too, the zero was no pole, as in `expm1(u) / u`.


def poles(program: Program, key: Any) -> Any:
    """A closed jaxpr from the data and x to two rows: the arguments, and what may cancel each. Or else None."""
    return _FOUND.get(key, program.data, functools.partial(_program, program.jaxpr))


def _program(jaxpr: Any, data: Sequence[Known]) -> Any:
    block, finder = graph.build(jaxpr, data), _Finder()
    found = {node: own for node in block.nodes() if node.varies and (own := finder.poles(node))}
    if not found:
        return None

    def arguments(*inputs: Array) -> Array:
        overrides = {node: functools.partial(_arguments, node, own) for node, own in found.items()}
        handed = graph.run(block, inputs, dict(overrides), {})[1]
        return _joined([jnp.moveaxis(handed[node], -2, 0) for node in found]).astype(inputs[-1].dtype)

    return graph.closed(arguments, *(node.aval for node in block.inputs))


def _joined(parts: list[Array]) -> Array:
    return jnp.hstack([part.reshape(2, -1) for part in vary(parts, varying_axes(parts))])


def _arguments(node: Node, found: list[_Pole], values: Mapping[Node, Any], _: None) -> tuple[Array, Array]:
    def rows(pole: _Pole) -> Array:
        argument = _inertia(values[pole.argument]) if pole.is_matrix else values[pole.argument]
        # An entry has no pole if it is divided into 0, or raised to a whole positive power.
        fixed = [values[source] for source in node.inputs if not source.varies]
        if fixed and not pole.is_matrix and jnp.shape(fixed[0]) in ((), argument.shape):
            argument = jnp.where(
                (fixed[0] < 0) | (fixed[0] % 1 != 0) if node.name == "pow" else fixed[0] != 0, argument, 1
            )
        return jnp.stack(jnp.broadcast_arrays(argument, values[pole.cancels] if pole.cancels else 1))

    return values[node], _joined(list(map(rows, found)))


def _inertia(matrix: Array) -> Array:
    """The eigenvalues if the matrix is symmetric, and otherwise the sign of its determinant. The rest is 0."""
    noise, fixed = epsilon(matrix), lax.stop_gradient(matrix)
    size = jnp.max(jnp.abs(fixed), axis=(-2, -1))[..., None]
    is_symmetric = jnp.max(jnp.abs(fixed - fixed.mT.conj()), axis=-1).max(-1, keepdims=True) <= noise**0.25 * size
    values = jnp.linalg.eigvalsh(matrix)
    is_singular = jnp.abs(values) <= noise * matrix.shape[-1] * size
    # Within round-off of the pole, the function's value could be that of either side.
    values = jnp.append(values - lax.stop_gradient(jnp.where(is_singular, values, 0)), 1 - 2 * is_singular, axis=-1)
    sign = jnp.linalg.slogdet(fixed)[0].real[..., None] * (matrix.dtype.kind == "f")
    return jnp.append(jnp.where(is_symmetric, values, 0), jnp.where(is_symmetric, 0, sign), axis=-1)


class _Finder:
    def __init__(self) -> None:
        self._signs, self._number, self._expand = Signs(), Numbering(), Expander()

    def poles(self, node: Node) -> list[_Pole]:
        if node.output or not jnp.issubdtype(node.aval.dtype, jnp.inexact):
            return []
        found = list({self._number(pole.argument): pole for pole in self._of(node)}.values())
        return [pole for pole in found if pole.is_matrix or not self._is_cut_off(node, pole.argument, {})]

    def _of(self, node: Node) -> list[_Pole]:
        if node.name in _INVERSES:
            matrix = node.inputs[0]
            while matrix.name == "stop_gradient":
                (matrix,) = matrix.inputs
            return [_Pole(matrix, True)] if matrix.varies and 0 < matrix.aval.shape[-1] == matrix.aval.shape[-2] else []
        if node.name == "div":
            return self._of_quotient(*node.inputs)
        if node.name == "lgamma":
            return self._factors(node.inputs[0], even=False)
        if node.name == "log":
            return self._of_branches(node.inputs[0], even=True)
        if node.name not in _POWERS or node.name == "square":
            return []
        powers = array(node.inputs[1]) if node.name == "pow" else np.asarray(exponent(node) or 1 / 3)
        divides = not node.inputs[-1].varies if powers is None else np.any(powers < 0)
        is_root = powers is None or np.any(powers % 1 != 0)
        return (self._factors(node.inputs[0]) if divides else []) + (
            self._of_branches(node.inputs[0], even=False) if is_root and not divides else []
        )

    def _of_quotient(self, numerator: Node, divisor: Node) -> list[_Pole]:
        if not (below := self._factors(divisor)):
            return []
        above = self._factors(numerator)
        if self._factors(numerator, even=False) and any(map(self._is_transcendental, (numerator, divisor))):
            return [_Pole(divisor, cancels=numerator)]
        shared = {self._number(pole.argument) for pole in above}
        return [pole for pole in below if self._number(pole.argument) not in shared]

    def _of_branches(self, node: Node, even: bool) -> list[_Pole]:
        """For a function that is NaN where this is negative. One factor alone needs no further guard."""
        factors = self._factors(node, even)
        if not even:  # A factor that comes twice is a square.
            counts = collections.Counter(self._number(pole.argument) for pole in factors)
            factors = [pole for pole in factors if counts[self._number(pole.argument)] % 2]
        names = {step.name for step in _on_the_way(node)}
        folds = {"reduce_prod", "cumprod", "det", *(["abs", "square", "integer_pow", "pow"] if even else [])}
        return factors if len(factors) > 1 or not names.isdisjoint(folds) else []

    def _factors(self, node: Node, even: bool = True, depth: int = _DEPTH) -> list[_Pole]:
        """Those that can change sign. With `even`, also those under an even power or an `abs`."""
        if not node.varies or (not even and self._signs.is_non_negative(node)):
            return []
        if node.name == "det":
            return [_Pole(node.inputs[0], True)]
        if depth and (sources := _sources_of_zeros(node)):
            return [pole for source in sources for pole in self._factors(source, even, depth - 1)]
        if self._signs.is_non_negative(node) or node.aval.dtype.kind != "f":
            return []
        # t**2 - u @ u and a * c - b**2 are positive on two cones, which the first term's factors tell apart.
        is_cone = node.name == "sub" and self._signs.is_non_negative(node.inputs[1]) and depth
        first = self._factors(node.inputs[0], True, depth - 1) if is_cone and _is_product(node.inputs[0]) else []
        return [_Pole(node), *first]

    def _is_transcendental(self, node: Node) -> bool:
        return any(facts(leaf.name).form is Form.CURVED and leaf.name != "integer_pow" for leaf in self._terms(node))

    def _terms(self, node: Node) -> set[Node]:
        return {leaf for monomial in self._expand(node).terms for leaf, _ in monomial if leaf.varies}

    def _is_cut_off(self, node: Node, argument: Node, seen: dict[Node, bool]) -> bool:
        """Whether each use is behind a `where` that tests the argument, as in `where(u > 1, 1 / u, 2 - u)`."""

        def cuts(user: Node) -> bool:
            sides = comparison(user.inputs[0]) if user.name == "select_n" else None
            if any(self._terms(side) & self._terms(argument) for side in sides or ()):
                return True
            is_entrywise = facts(user.name).form is not None or user.name == "broadcast_in_dim"
            return is_entrywise and self._is_cut_off(user, argument, seen)

        if node not in seen:
            seen[node] = bool(node.users) and len(seen) < _DEPTH**2 and all(map(cuts, node.users))
        return seen[node]


def _sources_of_zeros(node: Node) -> list[Node]:
    """The inputs of which one is 0 where the node is."""
    if node.name == "mul":
        return node.inputs
    passes = is_copy(node) or node.name in _SAME_ZEROS or node.name in ("abs", "div")
    return node.inputs[:1] if passes or node.name in _POWERS else []


def _on_the_way(node: Node, depth: int = _DEPTH) -> Iterator[Node]:
    """From the node down to its factors."""
    yield node
    for source in _sources_of_zeros(node) if depth else ():
        if source.varies:
            yield from _on_the_way(source, depth - 1)


def _is_product(node: Node) -> bool:
    return any(squared(n) or (n.name == "mul" and all(s.varies for s in n.inputs)) for n in _on_the_way(node))

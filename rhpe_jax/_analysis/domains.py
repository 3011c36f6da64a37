"""Finds the expressions that must be positive where a function is defined, or is on its convex branch."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis import graph
from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.expressions import Values, applied, is_linear
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.known import Findings, Known
from rhpe_jax._analysis.lifting.perspectives import Perspectives
from rhpe_jax._analysis.monomials import Factor, Monomials
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.polynomials import Polynomial
from rhpe_jax._analysis.signs import Signs, array, exponent, unguarded
from rhpe_jax._core.arrays import epsilon, every
from rhpe_jax._core.control_flow import vary, varying_axes
from rhpe_jax._core.domain import Domain

_FOUND = Findings[Domain | None](most=32)
_POSITIVE = {"log": [0], "log1p": [0], "_xlogx": [0], "xlogy": [1], "_rel_entr": [0, 1]}  # Which inputs must be.
_OF_MATRICES = frozenset({"slogdet", "cholesky", "inv", "solve", "_solve"})


class _Condition(NamedTuple):
    argument: Node
    is_matrix: bool = False
    is_pole: bool = False  # Then the function is finite on both sides,
    is_odd: bool = False  # and if so, its term is convex only where that is positive.
    numerator: Polynomial | None = None  # This stands in for an argument that is a quotient, and so not concave.


def domain(program: Program, key: Any) -> Domain | None:
    return _FOUND.get(key, program.data, functools.partial(_domain, program.jaxpr))


def _domain(jaxpr: Any, data: Sequence[Known]) -> Domain | None:
    block, finder = graph.build(jaxpr, data), _Finder()
    found = {node: own for node in block.nodes() if node.varies and (own := finder.conditions(node))}
    for edges in finder.perspectives.edges.values():
        if edges.logarithm:
            found.pop(edges.logarithm, None)
    positive = [each.argument for own in found.values() for each in own if not each.is_pole]
    for own in found.values():
        own[:] = [c for c in own if not (c.is_pole and any(finder.number.are_equal(c.argument, p) for p in positive))]
    if not (found := {node: own for node, own in found.items() if own}):
        return None

    def run(inputs: Sequence[Array], nudges: list[Array]) -> tuple[Array, list[Any]]:
        def noted(node: Node, values: Values, nudge: Array) -> tuple[Array, Any]:
            own = [_argument(node, each, values) for each in found[node]]
            # Outside its domain, the node's derivative would spread NaN to the arguments that it is made of.
            is_inside = every(*(each > 0 for each in own))
            inputs = [jnp.where(is_inside, v, lax.stop_gradient(v)) for v in map(values.get, node.inputs)]  # type: ignore[arg-type]
            return applied(node, inputs) + nudge, (values[node], own)

        overrides: dict[Node, Any] = {node: functools.partial(noted, node) for node in found}
        (result,), handed = graph.run(block, inputs, overrides, dict(zip(found, nudges, strict=True)))
        return jnp.sum(result), [handed[node] for node in found]

    def no_nudges(like: Array) -> list[Array]:
        return [jnp.zeros_like(like, node.aval.dtype, node.repeats + node.aval.shape) for node in found]

    def arguments(*inputs: Array) -> Array:
        return _joined([each for _, own in run(inputs, no_nudges(inputs[-1]))[1] for each in own], inputs[-1])

    def sides(*inputs: Array) -> Array:
        weights, handed = jax.grad(functools.partial(run, inputs), has_aux=True)(no_nudges(inputs[-1]))
        parts = zip(found, weights, handed, strict=True)
        found_sides = [
            _side(condition, argument, weight * value)
            for node, weight, (value, own) in parts
            for condition, argument in zip(found[node], own, strict=True)
        ]
        return _joined(found_sides, inputs[-1])

    avals = [node.aval for node in block.inputs]
    return Domain(graph.closed(arguments, *avals), graph.closed(sides, *avals))


def _joined(parts: list[Array], like: Array) -> Array:
    return jnp.concatenate([jnp.ravel(part).astype(like.dtype) for part in vary(parts, varying_axes(parts))])


def _argument(node: Node, condition: _Condition, values: Values) -> Array:
    """For a matrix, its eigenvalues. They are NaN, and so ask for nothing, unless it is symmetric."""
    if condition.numerator:
        return jnp.asarray(condition.numerator.at(values))
    value = values[condition.argument]
    if node.name == "pow" and not (condition.is_matrix or condition.is_pole or node.inputs[1].varies):
        is_whole = values[node.inputs[1]] % 1 == 0  # Such a power is defined for either sign.
        return jnp.where(is_whole if jnp.shape(is_whole) == value.shape else jnp.all(is_whole), jnp.inf, value)
    if not condition.is_matrix:
        return value + 1 if node.name == "log1p" else value
    fixed = lax.stop_gradient(value)
    skew, size = (jnp.max(jnp.abs(each), axis=(-2, -1)) for each in (fixed - fixed.mT.conj(), fixed))
    return jnp.where((skew <= epsilon(size) ** 0.25 * size)[..., None], jnp.linalg.eigvalsh(value), jnp.nan)


def _side(condition: _Condition, argument: Array, term: Array) -> Array:
    """A start that is on a convex branch keeps to it. On a pole, the side is 0 and is chosen later."""
    if condition.is_matrix or not condition.is_pole:
        return jnp.ones_like(argument)
    if not condition.is_odd:
        return jnp.sign(argument)
    if term.shape == argument.shape:
        return jnp.where(term < 0, -1, 1) * jnp.sign(argument)
    return jnp.where(jnp.any(term < 0), 1, jnp.sign(argument))


class _Finder:
    def __init__(self) -> None:
        self.number, self._signs, self.perspectives = Numbering(), Signs(), Perspectives()
        self._monomial = Monomials(self.number)

    def conditions(self, node: Node) -> list[_Condition]:
        if not jnp.issubdtype(node.aval.dtype, jnp.floating) or not node.aval.size:
            return []
        if self.perspectives.site(node) and (edges := self.perspectives.edges.get(node)):
            quotients = [_Condition(edges.logarithm.inputs[0], numerator=edges.numerator)] if edges.logarithm else []
            return [_Condition(edges.divisor), *quotients]
        if node.name in _OF_MATRICES:
            matrix = node.inputs[0]
            is_square = matrix.aval.ndim > 1 and matrix.aval.shape[-1] == matrix.aval.shape[-2]
            is_result = node.output == (node.name == "slogdet")
            return [_Condition(matrix, is_matrix=True)] if matrix.varies and is_square and is_result else []
        if node.name in _POSITIVE:
            return [each for place in _POSITIVE[node.name] for each in self._positive(node.inputs[place])]
        if node.name == "div":
            return self._poles(
                node, node.inputs[1], self._signs.is_non_negative(node.inputs[0]), not node.inputs[0].varies
            )
        if node.name not in ("pow", "integer_pow", "sqrt", "rsqrt") or not node.inputs[0].varies:
            return []
        powers = array(node.inputs[1]) if node.name == "pow" else np.asarray(exponent(node))
        if powers is None or np.any(powers % 1 != 0):
            return self._positive(node.inputs[0])
        return self._poles(node, node.inputs[0], bool(np.all(powers % 2 == 1))) if np.all(powers < 0) else []

    def _signed(self, node: Node) -> list[Factor]:
        factors = self._monomial(node).factors if node.varies and not self._signs.is_non_negative(node) else []
        return [f for f in factors if not f.is_even and (f.is_matrix or not self._signs.is_non_negative(f.base))]

    def _positive(self, node: Node) -> list[_Condition]:
        """A product is positive on other branches too, but its domain is where each factor is."""
        if not (factors := self._signed(node := unguarded(node))):
            return []
        if len(factors) == 1 and not factors[0].axes and not factors[0].is_matrix:
            return [_Condition(node)]
        return [_Condition(factor.base, factor.is_matrix) for factor in factors]

    def _poles(self, node: Node, divisor: Node, *keeps_sign: bool) -> list[_Condition]:
        factors = self._signed(divisor)
        is_odd = bool(factors) and any(keeps_sign) and _is_a_term(node)
        alone = len(factors) == 1 and not factors[0].axes
        return [
            _Condition(divisor if alone and not f.is_matrix else f.base, f.is_matrix, is_pole=True, is_odd=is_odd)
            for f in factors
        ]


def _is_a_term(node: Node) -> bool:
    """Whether the result is a weighted sum of it and others, or the largest of such sums."""
    waiting, seen = [node], set[Node]()
    while waiting:
        for user in set(waiting.pop().users) - seen:
            if not is_linear(user) and user.name not in ("max", "reduce_max"):
                return False
            seen.add(user)
            waiting.append(user)
    return True

"""Recognises entropies and perspectives, by expanding the logarithms and quotients in a sum of products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.expressions import Values, applied
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.known import UNKNOWN, on_the_spot
from rhpe_jax._analysis.lifting.atoms import Atom
from rhpe_jax._analysis.lifting.sites import Site, axes_first
from rhpe_jax._analysis.lifting.smooth_atoms import PerspectiveOfExp, PerspectiveOfLogSumExp, RelativeEntropy
from rhpe_jax._analysis.polynomials import ONE, ZERO, Coefficient, Expander, Polynomial, of_leaf
from rhpe_jax._analysis.signs import array, is_copy, is_scaled, unguarded

_RESULTS = frozenset("mul add sub select_n dot_general _xlogx xlogy _rel_entr".split())
_CURVED = frozenset("log log1p exp logaddexp".split())
_OPENED = frozenset("add sub neg mul div select_n broadcast_in_dim convert_element_type".split())


class _Logarithms(dict[Node, Any]):
    """The graph's values, and those of the logarithms that the expansion made."""

    def __missing__(self, node: Node) -> Array:
        return jnp.log(self[node.inputs[0]])


class _Expander(Expander):
    """It opens only the sums that hold a logarithm, an exponential or a quotient. Any other is an argument."""

    def __init__(self) -> None:
        super().__init__()
        self._logarithms, self._is_curved = dict[Node, Node](), dict[Node, bool]()

    def is_curved(self, node: Node, depth: int = 12) -> bool:
        if node not in self._is_curved:
            divides = node.name == "div" and node.inputs[1].varies
            itself = divides or node.name in (*_CURVED, "_xlogx", "xlogy", "_rel_entr", "stop_gradient")
            within = node.name in _OPENED and depth > 0 and any(self.is_curved(s, depth - 1) for s in node.inputs)
            self._is_curved[node] = node.varies and (itself or within)
        return self._is_curved[node]

    def _expanded(self, node: Node, depth: int) -> Polynomial | None:
        name, sources = node.name, node.inputs
        if not node.varies or node.aval.dtype.kind != "f":
            return super()._expanded(node, depth)
        if (inner := unguarded(node)) is not node:
            return self(inner, depth)
        if name in ("add", "sub") and not self.is_curved(node):
            return None
        if name == "div" and (inverse := self(sources[1], depth).inverse()):
            return self(sources[0], depth) * inverse
        if name not in ("log", "_xlogx", "xlogy", "_rel_entr"):
            return super()._expanded(node, depth)
        a, b = self(sources[0], depth), self(sources[-1], depth)
        if name == "_rel_entr":
            linear = b - a if _is_kl_div(node) else ZERO
            return (of_a := self._logarithm(a)) and (of_b := self._logarithm(b)) and a * (of_a - of_b) + linear
        return (logarithm := self._logarithm(b)) and (logarithm if name == "log" else a * logarithm)

    def _logarithm(self, polynomial: Polynomial) -> Polynomial | None:
        if len(polynomial.terms) != 1:
            return None
        ((monomial, (value, error)),) = polynomial.terms.items()
        if not np.all(value > 0):
            return None
        terms = [(frozenset[Any](), Coefficient(np.log(value), error / value))]
        for leaf, power in monomial:
            made = self._logarithms.setdefault(leaf, Node("log", leaf.aval, [leaf], None if leaf.varies else UNKNOWN))
            terms.append((frozenset({(made, 1)}), Coefficient(np.asarray(float(power)), 0.0)))
        return Polynomial.of(terms)


class _Term(NamedTuple):
    """A weight, free of x, times a leaf v, times a curved leaf."""

    weight: Polynomial
    v: Node
    curved: Node


class Edges(NamedTuple):
    """What must be positive for a perspective to be defined."""

    divisor: Node
    logarithm: Node | None = None
    numerator: Polynomial | None = None  # Of that logarithm's argument, over the divisor.


class _Found(NamedTuple):
    atom: Atom
    argument: Callable[[Values], Any]
    weight: Polynomial
    affine: list[Node]
    concave: list[Node]
    edges: Edges | None = None


class Perspectives:
    def __init__(self) -> None:
        self._expand, self._products = _Expander(), dict[Node, bool]()
        self.edges: dict[Node, Edges] = {}  # Of each perspective that has been found.

    def site(self, node: Node) -> Site | None:
        is_dot = node.name == "dot_general"
        if node.name not in _RESULTS or is_scaled(node):
            return None
        if is_dot and (node.aval.shape or any(source.aval.ndim != 1 for source in node.inputs)):
            return None
        if not self._has_product(node):
            return None
        whole = self._expand(node.inputs[0]) * self._expand(node.inputs[1]) if is_dot else self._expand(node)
        terms, shifts, rest = _sorted(whole)
        if not terms or (others := rest.affine_in()) is None or not (found := self._atom(terms, shifts)):
            return None
        if found.edges:
            self.edges[node] = found.edges
        sign: int | None = None
        if not any(found.weight.terms):  # If no traced constant is left in it.
            sign = next((each for each in (1, -1) if np.all(each * found.weight.at({}) >= 0)), 0)

        def result(value: Array, values: Values) -> Array:
            total = found.weight.at(values := _Logarithms(values)) * value + rest.at(values)
            return jnp.sum(jnp.broadcast_to(total, node.inputs[0].aval.shape)) if is_dot else total

        def argument(values: Values) -> Any:
            return found.argument(_Logarithms(values))

        affine = found.affine + [leaf for leaf in others if leaf not in found.concave]
        return None if sign == 0 else Site.smooth(node, found.atom, argument, result, sign, affine, found.concave)

    def _has_product(self, node: Node, depth: int = 12) -> bool:
        """Of a curved term and another that varies. Without one, no data need be read."""
        if node not in self._products:
            both = all(source.varies for source in node.inputs)
            is_curved = node.name in ("mul", "dot_general") and any(map(self._expand.is_curved, node.inputs))
            within = node.name in _OPENED and depth > 0 and any(self._has_product(s, depth - 1) for s in node.inputs)
            itself = node.name in ("_xlogx", "_rel_entr") or (both and (is_curved or node.name == "xlogy"))
            self._products[node] = node.varies and (itself or within)
        return self._products[node]

    def _atom(self, terms: list[_Term], shifts: list[_Term]) -> _Found | None:
        first, *others = sorted(terms, key=lambda term: term.curved.inputs[0] is not term.v)
        v, curved = first.v, first.curved
        if curved.name == "log" and curved.inputs[0] is v and not shifts:
            if not others:
                return _entropy(first.weight, v, ONE)
            weight, other_v, other = others[0]
            if len(others) > 1 or other_v is not v or other.name != "log" or (weight + first.weight).terms:
                return None
            return _entropy(first.weight, v, of_leaf(other.inputs[0]))
        if others:
            return None
        if curved.name in ("log", "log1p") and not shifts:
            inner = self._expand(curved.inputs[0]) * of_leaf(v) + (of_leaf(v) if curved.name == "log1p" else ZERO)
            if found := _entropy(-first.weight, v, inner):
                return found._replace(edges=Edges(v, curved, inner))
        return self._log_sum_exp(first, shifts) if curved.name != "exp" else None if shifts else self._exp(first)

    def _exp(self, term: _Term) -> _Found | None:
        top = self._expand(term.curved.inputs[0]) * of_leaf(term.v)
        if (operands := top.affine_in()) is None:
            return None

        def argument(values: Values) -> list[Array]:
            return jnp.broadcast_arrays(top.at(values), values[term.v])

        return _Found(PerspectiveOfExp(), argument, term.weight, [*operands, term.v], [], Edges(term.v))

    def _log_sum_exp(self, term: _Term, shifts: list[_Term]) -> _Found | None:
        """The shift that keeps a library's version from overflowing must cancel."""
        weights, exponents, axes = _summed_exponentials(term.curved)
        tops, inner_shifts = [], set[Any]()
        for exponent in exponents:
            groups = self._expand(exponent).terms
            leaves = {leaf for monomial in groups for leaf, _ in monomial}
            moved = {m for m in groups if any(_source(leaf).name == "stop_gradient" for leaf, _ in m)}
            inner_shifts |= {_source(leaf) for m in moved for leaf, _ in m if np.all(groups[m].value == -1)} or moved
            v = next(
                (leaf for leaf in leaves if self._expand(_source(leaf)).terms.keys() == of_leaf(term.v).terms.keys()),
                term.v,
            )
            tops.append(Polynomial({m: value for m, value in groups.items() if m not in moved}) * of_leaf(v))
        outer_shifts = {s.curved for s in shifts if s.v is term.v and not (s.weight - term.weight).terms}
        operands = [top.affine_in() for top in tops]
        if not tops or None in operands or inner_shifts != outer_shifts or len(shifts) != len(outer_shifts):
            return None
        shape = np.broadcast_shapes(*(exponent.aval.shape for exponent in exponents))

        def argument(values: Values) -> tuple[Array, Array, Array]:
            listed = jnp.concatenate([axes_first(jnp.broadcast_to(top.at(values), shape), axes) for top in tops])
            return listed, values[term.v], axes_first(jnp.broadcast_to(weights(values), shape), axes)

        affine = [term.v, *(leaf for own in operands for leaf in own or [])]
        return _Found(PerspectiveOfLogSumExp(), argument, term.weight, affine, [], Edges(term.v))


def _is_kl_div(node: Node) -> bool:
    """JAX 0.12 gives `kl_div` and `rel_entr` one name. At (0, 1) they are 1 and 0."""
    pair = [np.full(source.aval.shape, value, source.aval.dtype) for value, source in enumerate(node.inputs)]
    with on_the_spot():
        return bool(applied(node, pair).any())


def _source(node: Node) -> Node:
    while node.name in ("broadcast_in_dim", "reshape", "squeeze") or is_copy(node):
        node = node.inputs[0]
    return node


def _sorted(whole: Polynomial) -> tuple[list[_Term], list[_Term], Polynomial]:
    """The terms with a curved leaf, those with a shift, and the rest."""
    terms, shifts, rest = list[_Term](), list[_Term](), dict(whole.terms)
    for monomial, weight in whole.by_variables().items():
        leaves = sorted(
            (leaf for leaf, power in monomial if power == 1), key=lambda leaf: leaf.name in (*_CURVED, "stop_gradient")
        )
        if len(leaves) == len(monomial) == 2 and leaves[1].name in (*_CURVED, "stop_gradient"):
            (terms if leaves[1].name in _CURVED else shifts).append(_Term(weight, *leaves))
            rest = {m: value for m, value in rest.items() if m - monomial not in weight.terms or not monomial <= m}
    return terms, shifts, Polynomial(rest)


def _entropy(weight: Polynomial, a: Node, b: Polynomial) -> _Found | None:
    if (operands := b.affine_in()) is None:
        return None

    def argument(values: Values) -> list[Array]:
        return jnp.broadcast_arrays(values[a], b.at(values))

    is_leaf = (
        len(operands) == 1
        and b.terms.keys() == of_leaf(operands[0]).terms.keys()
        and np.all(b.at({operands[0]: 1}) > 0)
    )
    return _Found(RelativeEntropy(), argument, weight, [a, *operands * (not is_leaf)], operands * bool(is_leaf))


def _summed_exponentials(node: Node) -> tuple[Callable[[Values], Any], list[Node], tuple[int, ...]]:
    """For log(sum(weights * exp(w), axes)): the weights, the arrays w and the axes. Any other node has no w."""
    if node.name == "logaddexp":
        return lambda _: 1.0, node.inputs, ()
    total, constants = node.inputs[0], []
    while total.name == "abs":
        total = total.inputs[0]
    if total.name == "dot_general" and is_scaled(total) and all(source.aval.ndim == 1 for source in total.inputs):
        (weight, inner), axes = sorted(total.inputs, key=lambda each: each.varies), (0,)
        constants.append(weight)
    elif total.name == "reduce_sum":
        inner, axes = total.inputs[0], total.params["axes"]
    else:
        return lambda _: 1.0, [], ()
    if inner.name == "mul" and is_scaled(inner):
        weight, inner = sorted(inner.inputs, key=lambda each: each.varies)
        constants.append(weight)
    is_valid = (
        node.name == "log"
        and inner.name == "exp"
        and not any(np.any(c < 0) for c in map(array, constants) if c is not None)
    )

    def weights(values: Values) -> Any:
        return jnp.prod(jnp.stack(jnp.broadcast_arrays(1.0, *(values[each] for each in constants))), 0)

    return weights, inner.inputs * is_valid, axes

"""Entrywise arithmetic as a polynomial in whatever else it is made of."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, exponent, is_copy, spreads_as_numpy_does

_MOST_TERMS, _DEPTH = 64, 30  # Past these, a node is a leaf.
_ROUNDINGS = 8

Monomial = frozenset[tuple[Node, int]]  # Leaves with their powers.


class Coefficient(NamedTuple):
    value: Any
    error: Any  # How far rounding may have moved it.


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """A known array is a coefficient. A traced one is a leaf, and may have a negative power."""

    terms: dict[Monomial, Coefficient]

    @classmethod
    def of(cls, terms: Iterable[tuple[Monomial, Coefficient]]) -> "Polynomial":
        """Terms that cancel to within rounding are dropped."""
        sums: dict[Monomial, Coefficient] = {}
        for monomial, term in terms:
            sums[monomial] = Coefficient(*map(operator.add, sums.get(monomial, (0, 0)), term))
        cleaned = {
            m: Coefficient(np.where(np.abs(value) < error, 0, value), error) for m, (value, error) in sums.items()
        }
        return cls({monomial: term for monomial, term in cleaned.items() if term.value.any()})

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.of([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> "Polynomial":
        return Polynomial({monomial: Coefficient(-value, error) for monomial, (value, error) in self.terms.items()})

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.of(
            (_product(m, n), Coefficient(a.value * b.value, np.abs(a.value) * b.error + np.abs(b.value) * a.error))
            for (m, a), (n, b) in itertools.product(self.terms.items(), other.terms.items())
        )

    def by_variables(self) -> dict[Monomial, "Polynomial"]:
        """For each monomial in the leaves that depend on x, its coefficient: a polynomial in the traced constants."""
        groups: dict[Monomial, Polynomial] = {}
        for monomial, term in self.terms.items():
            moving = frozenset(factor for factor in monomial if factor[0].varies)
            groups.setdefault(moving, Polynomial({})).terms[monomial - moving] = term
        return groups

    def affine_in(self) -> list[Node] | None:
        """Its leaves that depend on x, unless it is curved in them."""
        monomials = [list(monomial) for monomial in self.by_variables() if monomial]
        return [each[0][0] for each in monomials] if all(len(each) == 1 == each[0][1] for each in monomials) else None

    def inverse(self) -> "Polynomial | None":
        if len(self.terms) != 1:
            return None
        ((monomial, (value, error)),) = self.terms.items()
        return Polynomial(
            {frozenset((leaf, -power) for leaf, power in monomial): Coefficient(1 / value, error / value**2)}
        )

    def at(self, values: Any) -> Any:
        """From the values of its leaves."""
        terms = (
            [term.value, *(values[leaf] ** power for leaf, power in sorted(monomial, key=_order))]
            for monomial, term in self.terms.items()
        )
        return sum(functools.reduce(operator.mul, factors) for factors in terms)


def of_leaf(leaf: Node) -> Polynomial:
    return Polynomial({frozenset({(leaf, 1)}): Coefficient(np.ones(()), 0.0)})


ZERO, ONE = Polynomial({}), Polynomial({frozenset(): Coefficient(np.ones(()), 0.0)})


def _order(factor: tuple[Node, int]) -> int:
    """The same in each trace, so that equal problems get equal programs."""
    return factor[0].serial


def _product(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for leaf, power in right:
        powers[leaf] = powers.get(leaf, 0) + power
    return frozenset((leaf, power) for leaf, power in powers.items() if power)


class Expander:
    """Its polynomials share their leaves: equal expressions are one node."""

    def __init__(self) -> None:
        self._number, self._leaves, self._found = Numbering(), dict[int, Node](), dict[Node, Polynomial]()

    def __call__(self, node: Node, depth: int = _DEPTH) -> Polynomial:
        if node not in self._found:
            with np.errstate(all="ignore"):
                found = self._expanded(node, depth - 1) if depth else None
            if found is None or len(found.terms) > _MOST_TERMS:
                found = of_leaf(self._leaves.setdefault(self._number(node), node))
            self._found[node] = found
        return self._found[node]

    def _expanded(self, node: Node, depth: int) -> Polynomial | None:
        if not jnp.issubdtype(node.aval.dtype, jnp.floating):
            return None
        if (values := array(node)) is not None:
            values = values.astype(float)
            error = _ROUNDINGS * float(jnp.finfo(node.aval.dtype).eps) * np.abs(values)
            return Polynomial.of([(frozenset(), Coefficient(values, error))])
        if is_copy(node) or spreads_as_numpy_does(node):
            return self(node.inputs[0], depth)
        if node.name == "select_n" and (flags := array(node.inputs[0])) is not None and np.ptp(flags + 0) == 0:
            return self(node.inputs[1 + int(flags.flat[0])], depth)
        if node.name in ("add", "sub", "neg", "mul"):
            return getattr(operator, node.name)(*(self(source, depth) for source in node.inputs))
        if node.name == "div" and not node.inputs[1].varies and (inverse := self(node.inputs[1], depth).inverse()):
            return self(node.inputs[0], depth) * inverse
        if node.name in ("square", "integer_pow", "pow") and (power := exponent(node)) in (1, 2, 3):
            return functools.reduce(operator.mul, [self(node.inputs[0], depth)] * int(power or 0))
        return None

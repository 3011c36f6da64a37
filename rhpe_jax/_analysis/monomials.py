"""A node as a constant times powers of other nodes, however the product was spelled."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, exponent, is_copy, spreads_as_numpy_does

_DEPTH = 30


class Factor(NamedTuple):
    base: Node
    powers: np.ndarray  # They broadcast against the base. If that is a matrix, this is the power of its determinant.
    axes: tuple[int, ...] = ()  # Those of the base over which the product runs.
    is_even: bool = False  # Whether only the base's magnitude counts.
    is_matrix: bool = False

    def listed(self, values: Any, shape: tuple[int, ...], xp: Any = jnp) -> Any:
        """The base's values or powers, with the product's terms along a first axis."""
        values = xp.moveaxis(xp.broadcast_to(values, self.base.aval.shape), self.axes, range(len(self.axes)))
        own = values.shape[len(self.axes) :]
        values = values.reshape(-1, *(1,) * (len(shape) - len(own)), *own)
        return xp.broadcast_to(values, (len(values), *shape))


class Monomial(NamedTuple):
    factors: list[Factor]
    coefficient: Callable[[Values], Any] = lambda _: 1.0
    constants: tuple[Node, ...] = ()  # What that is made of.

    @property
    def sign(self) -> int | None:
        """Of the coefficient: 0 if it has both, and None if it is traced."""
        known = {node: array(node) for node in self.constants}
        if any(value is None for value in known.values()):
            return None
        with np.errstate(all="ignore"):
            value = np.asarray(self.coefficient(known))
        return 1 if np.all(value >= 0) else -1 if np.all(value <= 0) else 0

    def raised(self, power: Any) -> "Monomial":
        is_even = bool(np.all(power % 2 == 0))
        factors = [f._replace(powers=f.powers * power, is_even=f.is_even or is_even) for f in self.factors]
        return Monomial(factors, lambda values: self.coefficient(values) ** power, self.constants)


class Monomials:
    def __init__(self, number: Numbering):
        self._number, self._found = number, dict[Node, Monomial]()

    def __call__(self, node: Node, depth: int = _DEPTH) -> Monomial:
        if not node.varies:
            return Monomial([], lambda values: values[node], (node,))
        if node not in self._found:
            found = self._expanded(node, depth - 1) if depth and node.aval.dtype.kind == "f" else None
            self._found[node] = found or Monomial([Factor(node, np.ones(()))])
        return self._found[node]

    def keep_whole(self, node: Node) -> None:
        """It is a base from now on."""
        self._found[node] = Monomial([Factor(node, np.ones(()))])

    def _times(self, left: Monomial, right: Monomial) -> Monomial:
        factors = list(left.factors)
        for new in right.factors:
            like = (i for i, old in enumerate(factors) if (old.axes, old.is_matrix) == (new.axes, new.is_matrix))
            if (
                place := next((i for i in like if self._number.are_equal(factors[i].base, new.base)), None)
            ) is not None:
                powers = (old := factors.pop(place)).powers + new.powers
                new = old._replace(
                    powers=powers, is_even=(old.is_even and new.is_even) or bool(np.all(powers % 2 == 0))
                )
            factors += [new] * bool(new.powers.any())
        return Monomial(factors, lambda v: left.coefficient(v) * right.coefficient(v), left.constants + right.constants)

    def _expanded(self, node: Node, depth: int) -> Monomial | None:
        name, sources, of = node.name, node.inputs, functools.partial(self, depth=depth)
        if is_copy(node) or spreads_as_numpy_does(node):
            return of(sources[0])
        if name in ("mul", "div"):
            return self._times(of(sources[0]), of(sources[1]).raised(1.0 if name == "mul" else -1.0))
        if name == "neg":
            return self._times(of(sources[0]), Monomial([], lambda _: -1.0))
        if name == "abs" and sources[0].aval.dtype.kind == "f":
            return of(sources[0]).raised(2.0).raised(0.5)
        if name == "det":
            return Monomial([Factor(sources[0], np.ones(()), is_matrix=True)])
        if name == "exp":
            return self._exponential(sources[0], depth)
        if name == "reduce_prod":
            return _product(of(sources[0]), sources[0], node.params["axes"])
        if name == "pow" and sources[0].varies and not sources[1].varies:
            return _raised(of(sources[0]), array(sources[1]))
        power = 1 / 3 if name == "cbrt" else None if name == "pow" else exponent(node)
        return None if power is None else of(sources[0]).raised(float(power))

    def _exponential(self, node: Node, depth: int) -> Monomial | None:
        """Of a weighted sum of logarithms."""
        name, sources = node.name, node.inputs
        if not node.varies or not depth:
            return None
        if name == "log":
            return self(sources[0], depth)
        if name == "slogdet" and node.output:
            return Monomial([Factor(sources[0], np.ones(()), is_matrix=True)])
        moving = [source for source in sources if source.varies]
        if name not in ("add", "sub", "neg", "mul", "div", "reduce_sum", "dot_general") and not is_copy(node):
            return None
        if (first := self._exponential(moving[0], depth - 1)) is None:
            return None
        if name in ("add", "sub"):
            second = self._exponential(sources[1], depth - 1) if len(moving) == 2 else None
            return second and self._times(first, second.raised(1.0 if name == "add" else -1.0))
        if len(sources) == 1:
            summed = node.params["axes"] if name == "reduce_sum" else ()
            return first.raised(-1.0) if name == "neg" else _product(first, sources[0], summed)
        if (weights := array(sources[sources[0].varies])) is None or (name == "div" and sources[1].varies):
            return None
        if name != "dot_general":
            return _raised(first, weights if name == "mul" else 1 / weights)
        weighted = _raised(first, weights) if weights.ndim == moving[0].aval.ndim == 1 > node.aval.ndim else None
        return weighted and _product(weighted, moving[0], (0,))


def _raised(monomial: Monomial, powers: np.ndarray | None) -> Monomial | None:
    if powers is None or not powers.size:
        return None
    if np.all(powers == powers.flat[0]):
        return monomial.raised(float(powers.flat[0]))
    return None if any(f.axes or f.is_matrix for f in monomial.factors) else monomial.raised(powers.astype(float))


def _product(monomial: Monomial, source: Node, axes: tuple[int, ...]) -> Monomial | None:
    shape, axes = source.aval.shape, tuple(axes)
    if not axes or not math.prod(shape):
        return monomial if not axes else None
    if any(f.axes or f.is_matrix or f.base.aval.shape != shape for f in monomial.factors):
        return None

    def coefficient(values: Values) -> Any:
        return (monomial.coefficient(values) * np.ones(shape, source.aval.dtype)).prod(axes)

    return Monomial([factor._replace(axes=axes) for factor in monomial.factors], coefficient, monomial.constants)

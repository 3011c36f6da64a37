"""Recognises the convex and concave products of powers, and p-norms."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting import norms
from rhpe_jax._analysis.lifting.atoms import Atom
from rhpe_jax._analysis.lifting.matrix_atoms import DeterminantRoot
from rhpe_jax._analysis.lifting.sites import Site, axes_first
from rhpe_jax._analysis.lifting.smooth_atoms import ROUNDING, Mean, PNorm, PowerOver
from rhpe_jax._analysis.monomials import Factor, Monomial, Monomials
from rhpe_jax._analysis.signs import Signs, is_scaled

_RESULTS = frozenset("mul div pow integer_pow sqrt rsqrt cbrt reduce_prod exp".split())


def product(node: Node, of: Monomials, signs: Signs) -> Site | None:
    """A product whose powers are all negative is its own barrier, and so stays smooth."""
    if node.name not in _RESULTS or is_scaled(node):
        return None
    monomial, shape = of(node), node.aval.shape
    if not (factors := monomial.factors) or factors[0].base is node:
        return None
    if any(factor.is_matrix for factor in factors):
        return _determinant_root(node, monomial)
    if len(factors) == 1 and (found := _p_norm(node, monomial, of, signs)):
        return found
    above = [factor for factor in factors if np.all(factor.powers > 0)]
    below = [factor for factor in factors if np.all(factor.powers < 0)]
    if not above or len(above) + len(below) < len(factors):
        return None

    def bases(chosen: list[Factor], values: Values) -> Array:
        none = jnp.zeros((0, *shape), node.aval.dtype)
        return jnp.concatenate([none, *(factor.listed(values[factor.base], shape) for factor in chosen)])

    def powers(chosen: list[Factor]) -> np.ndarray:
        return np.concatenate([np.zeros((0, *shape)), *(f.listed(f.powers, shape, np) for f in chosen)])

    total = powers(above).sum(0)
    if not below and np.all(total < 1 + ROUNDING) and (len(powers(above)) > 1 or np.all(total < 1 - ROUNDING)):
        if any(_folds(factor, signs) or norms.sum_of_squares(factor.base) for factor in above):
            return None
        return _site(node, monomial, Mean.of(powers(above)), functools.partial(bases, above), -1, [], _bases(above))
    top = above[0]
    if len(powers(above)) > 1 or not (below or (np.all(top.powers % 1 != 0) and not top.is_even)):
        return None
    squares = norms.sum_of_squares(top.base)
    p = 2 * total if squares else total
    if np.any(p + powers(below).sum(0) < 1 - ROUNDING) or np.any(p <= 1) or (squares and not below):
        return None

    def argument(values: Values) -> tuple[Array, Array]:
        if not squares:
            return bases(above, values), bases(below, values)
        parts = squares.parts(values)
        parts = parts.reshape(len(parts), *(1,) * (len(shape) + 1 - parts.ndim), *parts.shape[1:])
        return jnp.broadcast_to(parts, (len(parts), *shape)), bases(below, values)

    mean = Mean.of(np.concatenate([np.ones((1, *shape)), -powers(below)]) / p)
    atom, operands = PowerOver(p, mean, top.is_even or bool(squares)), squares.operands if squares else [top.base]
    return _site(node, monomial, atom, argument, 1, operands, _bases(below))


def _bases(factors: list[Factor]) -> list[Node]:
    return [factor.base for factor in factors]


def _folds(factor: Factor, signs: Signs) -> bool:
    """Whether it has the same value for either sign of its base, and so no side that is its own."""
    return factor.is_even and not signs.is_non_negative(factor.base)


def _site(
    node: Node,
    monomial: Monomial,
    atom: Atom,
    argument: Callable[[Values], object],
    sign: int,
    magnitudes: list[Node],
    concave: list[Node],
) -> Site | None:
    if (of_coefficient := monomial.sign) == 0:
        return None

    def result(value: Array, values: Values) -> Array:
        return sign * monomial.coefficient(values) * value

    site = Site.smooth(node, atom, argument, result, of_coefficient and sign * of_coefficient, magnitudes, concave)
    return dataclasses.replace(site, is_magnitude=sign > 0)


def _determinant_root(node: Node, monomial: Monomial) -> Site | None:
    (matrix, power, *_), *others = monomial.factors
    if others or not 0 < power * matrix.aval.shape[-1] < 1 + ROUNDING or matrix.aval.shape[:-2] != node.aval.shape:
        return None

    def argument(values: Values) -> Array:
        return jnp.moveaxis(values[matrix], (-2, -1), (0, 1))

    return _site(node, monomial, DeterminantRoot(float(power)), argument, -1, [matrix], [])


def _p_norm(node: Node, monomial: Monomial, of: Monomials, signs: Signs) -> Site | None:
    (outer,) = monomial.factors
    if outer.axes or outer.powers.ndim or outer.base.aval.shape != node.aval.shape:
        return None
    p = float(1 / outer.powers)
    if outer.base.name not in ("add", "reduce_sum", "dot_general") or abs(p - 1) < ROUNDING:
        return None
    if not (terms := _terms(outer.base, p, of)) or any(term.sign in (0, -1) for term, _ in terms):
        return None
    factors = [term.factors[0] for term, _ in terms]
    if 0 < p < 1 and any(_folds(factor, signs) for factor in factors):
        return None

    def argument(values: Values) -> Array:
        parts = (listed(term.coefficient(values) ** (1 / p) * values[term.factors[0].base]) for term, listed in terms)
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), *node.aval.shape)) for part in parts])

    atom, bases = PNorm(p, all(factor.is_even for factor in factors)), _bases(factors)
    return _site(node, monomial, atom, argument, *((1, bases, []) if p > 1 else (-1, [], bases)))


def _terms(node: Node, p: float, of: Monomials) -> list[tuple[Monomial, Callable[[Array], Array]]] | None:
    """For a sum of p-th powers: each array of them, with the map that lists its entries along a first axis."""
    if node.name == "add":
        left, right = (_terms(source, p, of) for source in node.inputs)
        return left and right and left + right
    term, axes, shape = of(node), tuple[int, ...](), node.aval.shape
    if node.name == "reduce_sum":
        term, axes, shape = of(node.inputs[0]), node.params["axes"], node.inputs[0].aval.shape
    elif node.name == "dot_general" and is_scaled(node) and all(source.aval.ndim == 1 for source in node.inputs):
        weights, source = sorted(node.inputs, key=lambda each: each.varies)
        inner, axes, shape = of(source), (0,), source.aval.shape
        term = Monomial(inner.factors, lambda v: inner.coefficient(v) * v[weights], (*inner.constants, weights))
    if len(term.factors) != 1 or (factor := term.factors[0]).axes or factor.is_matrix:
        return None
    is_power = np.all(np.abs(factor.powers / p - 1) < ROUNDING)
    return [(term, lambda values: axes_first(jnp.broadcast_to(values, shape), axes))] if is_power else None

"""Recognises a `where` that picks the larger or the smaller of two pieces."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.sites import Site, pieces
from rhpe_jax._analysis.polynomials import Expander, Polynomial
from rhpe_jax._analysis.signs import array, is_copy

_ZERO = Polynomial({})


def branch(node: Node) -> Site | None:
    """The pieces must differ by a multiple, free of x, of what the test compares with 0. Its sign picks the kink."""
    if len(node.inputs) != 3 or (compared := comparison(node.inputs[0])) is None:
        return None
    expand, (if_false, if_true) = Expander(), node.inputs[1:]
    with np.errstate(all="ignore"):
        test = expand(compared[0]) - expand(compared[1])
        multiple = _multiple(expand(if_true) - expand(if_false), test)
    if multiple is None:
        return None
    for sign in () if any(multiple.terms) else (1, -1):  # If no traced constant is left in it.
        if np.all(sign * multiple.at({}) >= 0):
            return pieces(node, [if_false, if_true], sign)

    def flips(values: Values) -> Array:
        return jnp.where(lax.stop_gradient(multiple.at(values)) < 0, -1, 1).astype(node.aval.dtype)

    unsigned = pieces(node, [if_false, if_true], 1)
    return dataclasses.replace(
        unsigned,
        argument=lambda values: flips(values) * unsigned.argument(values),
        is_guess=True,
        result=lambda value, values: flips(values) * value,
    )


def comparison(test: Node) -> tuple[Node, Node] | None:
    """Two nodes, of which the first is the larger where the test holds and the smaller elsewhere, but for ties."""
    if (
        test.name == "clamp" and not test.aval.shape and array(test.inputs[0]) == 0 and array(test.inputs[2]) == 1
    ):  # As `switch` makes.
        return comparison(test.inputs[1])
    is_index = test.name == "convert_element_type" and test.inputs[0].aval.dtype == bool  # As `cond` makes.
    if (
        is_index
        or is_copy(test)
        or (test.name == "broadcast_in_dim" and test.inputs[0].aval.shape in ((), test.aval.shape))
    ):
        return comparison(test.inputs[0])
    if test.name == "not":
        return (compared := comparison(test.inputs[0])) and compared[::-1]
    if test.name not in ("lt", "le", "gt", "ge") or not test.varies or test.inputs[0].aval.dtype.kind != "f":
        return None
    left, right = test.inputs
    return (left, right) if test.name in ("gt", "ge") else (right, left)


def _multiple(gap: Polynomial, test: Polynomial) -> Polynomial | None:
    """If gap = m test, a polynomial with the sign of m."""
    gaps, tests = gap.by_variables(), test.by_variables()
    pairs = [(gaps.get(monomial, _ZERO), tests.get(monomial, _ZERO)) for monomial in gaps | tests]
    if any((a * d - b * c).terms for (a, b), (c, d) in itertools.combinations(pairs, 2)):
        return None
    # In an entry where the test is 0 for every x, it says nothing of the pieces.
    if np.any(_is_nonzero(gap) & ~_is_nonzero(test)) or not all(np.isfinite(t.value).all() for t in gap.terms.values()):
        return None
    return sum((a * b for a, b in pairs), _ZERO)


def _is_nonzero(polynomial: Polynomial) -> np.ndarray:
    return np.asarray(sum(term.value != 0 for term in polynomial.terms.values())) > 0

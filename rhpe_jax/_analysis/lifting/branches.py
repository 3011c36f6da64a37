"""Recognises a `where`, or a mask, that picks the larger or the smaller of two pieces."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.atoms import Maximum
from rhpe_jax._analysis.lifting.sites import Site, pieces
from rhpe_jax._analysis.polynomials import ONE, ZERO, Expander, Polynomial
from rhpe_jax._analysis.signs import array, is_copy


def branch(node: Node) -> Site | None:
    """The pieces must differ by a multiple, free of x, of what the test compares with 0. Its sign picks the kink."""
    if len(node.inputs) != 3 or (compared := comparison(node.inputs[0])) is None:
        return None
    expand, (if_false, if_true) = Expander(), node.inputs[1:]
    with np.errstate(all="ignore"):
        multiple = _multiple(expand(if_true) - expand(if_false), expand(compared[0]) - expand(compared[1]))
    return None if multiple is None else _signed(pieces(node, [if_false, if_true], 1), multiple, is_summed=False)


def masked(node: Node) -> Site | None:
    """The same for affine pieces that one test picks by any arithmetic, as in `(a > b) * a + (a <= b) * b`."""
    is_dot = node.name == "dot_general" and all(source.aval.ndim == 1 for source in node.inputs) and not node.aval.shape
    if not is_dot and node.name not in ("mul", "add", "sub"):
        return None
    expand = _Assuming()

    def expanded(holds: bool) -> Polynomial:
        expand.assume(holds)
        return expand(node.inputs[0]) * expand(node.inputs[1]) if is_dot else expand(node)

    with np.errstate(all="ignore"):
        both = expanded(False), expanded(True)
        multiple = expand.test and _multiple(both[1] - both[0], expand.test)
    operands, shape = [each.affine_in() for each in both], (node.inputs[0] if is_dot else node).aval.shape
    if multiple is None or operands[0] is None or operands[1] is None:
        return None

    def argument(values: Values) -> Array:
        return jnp.stack([jnp.broadcast_to(jnp.asarray(each.at(values), node.aval.dtype), shape) for each in both])

    return _signed(Site(node, Maximum(), argument, operands[0] + operands[1], slope=0), multiple, is_dot)


class _Assuming(Expander):
    """It expands as if the first test that it meets held, or did not."""

    test: Polynomial | None = None

    def assume(self, holds: bool) -> None:
        self._holds = holds
        self._found.clear()

    def _expanded(self, node: Node, depth: int) -> Polynomial | None:
        is_mask = node.name != "select_n"
        if not (compared := comparison(node if is_mask else node.inputs[0]) if node.varies else None):
            return super()._expanded(node, depth)
        test = self(compared[0], depth) - self(compared[1], depth)
        self.test = self.test or test
        if (test - self.test).terms and (test + self.test).terms:
            return None
        holds = self._holds != bool((test - self.test).terms)
        return (ONE if holds else ZERO) if is_mask else self(node.inputs[1 + holds], depth)


def _signed(larger: Site, multiple: Polynomial, is_summed: bool) -> Site:
    """From the site for the larger piece."""
    signs = () if any(multiple.terms) else (1, -1)  # If no traced constant is left in it.
    sign = next((sign for sign in signs if np.all(sign * multiple.at({}) >= 0)), None)

    def flips(values: Values) -> Array | int:
        return sign or jnp.where(lax.stop_gradient(multiple.at(values)) < 0, -1, 1).astype(larger.node.aval.dtype)

    return dataclasses.replace(
        larger,
        argument=lambda values: flips(values) * larger.argument(values),
        sign=sign or 1,
        is_guess=sign is None,
        result=lambda value, values: jnp.sum(flips(values) * value) if is_summed else flips(values) * value,
    )


def comparison(test: Node) -> tuple[Node, Node] | None:
    """Two nodes, of which the first is the larger where the test holds and the smaller elsewhere, but for ties."""
    if (
        test.name == "clamp" and not test.aval.shape and array(test.inputs[0]) == 0 and array(test.inputs[2]) == 1
    ):  # As `switch` makes.
        return comparison(test.inputs[1])
    is_index = (
        test.name == "convert_element_type" and test.inputs[0].aval.dtype == bool
    )  # As a mask, or as `cond`'s index.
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
    pairs = [(gaps.get(monomial, ZERO), tests.get(monomial, ZERO)) for monomial in gaps | tests]
    if any((a * d - b * c).terms for (a, b), (c, d) in itertools.combinations(pairs, 2)):
        return None
    # In an entry where the test is 0 for every x, it says nothing of the pieces.
    if np.any(_is_nonzero(gap) & ~_is_nonzero(test)) or not all(np.isfinite(t.value).all() for t in gap.terms.values()):
        return None
    return sum((a * b for a, b in pairs), ZERO)


def _is_nonzero(polynomial: Polynomial) -> np.ndarray:
    return np.asarray(sum(term.value != 0 for term in polynomial.terms.values())) > 0

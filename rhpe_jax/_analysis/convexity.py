"""Tries to prove a problem convex by the rules of composition, and says where they fail."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rhpe_jax._analysis import graph
from rhpe_jax._analysis.entrywise import Form, facts
from rhpe_jax._analysis.expressions import is_linear
from rhpe_jax._analysis.graph import Block, Node
from rhpe_jax._analysis.known import Known, on_the_spot
from rhpe_jax._analysis.lifting.forms import root_of_form
from rhpe_jax._analysis.lifting.recognition import recognise
from rhpe_jax._analysis.lifting.selection import degrees_of, is_right, operand_sense, root_senses
from rhpe_jax._analysis.lifting.senses import Sense, bends_with, passed_back
from rhpe_jax._analysis.monomials import Monomials
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import Signs, array, exponent, is_scaled, squared
from rhpe_jax._core.problem import AFFINE, CONSTANT
from rhpe_jax._core.settings import own_settings

_KINKS = frozenset("sort top_k spectrum cond while reduce_window_max reduce_window_min argmax argmin _interp".split())
_ADVICE = {
    "sign": "this term has the wrong sign, or stands where only an affine one will do. Check its sign: f is "
    "minimised, g <= 0, and eq must be affine",
    "kink": "a kink here is not recognised. Write the term as jnp.max of its pieces, or give it a variable t and rows "
    "that say each piece <= t",
    "posynomial": "a product of powers is not convex. If the variables are positive, solve for their logarithms: with "
    "x = jnp.exp(z), a sum of such products is convex in z",
    "other": "no rule shows that this is convex. If it is so only within limits, pass those as `bounds`",
}


class Diagnosis(NamedTuple):
    is_proved: bool
    faults: tuple[str, ...]  # Each names a line of the user's code, and what to write there.


def diagnose(objective: Any, rows: Any, data: Sequence[Known], inequalities: int) -> Diagnosis:
    """`data` is that of both jaxprs, in turn. A traced weight leaves the proof open, but is no fault."""
    own = len(objective.invars) - 1
    with on_the_spot(), own_settings():
        found = [
            *_faults(graph.build(objective, data[:own]), None),
            *_faults(graph.build(rows, data[own:]), inequalities),
        ]
    named = sorted(((node, kind) for node, kind in found if kind), key=lambda fault: list(_ADVICE).index(fault[1]))
    return Diagnosis(not found, tuple(dict.fromkeys(f"{node.line}: {_ADVICE[kind]}" for node, kind in named)))


def _faults(block: Block, inequalities: int | None) -> Iterator[tuple[Node, str]]:
    nodes, signs, monomials = [node for node in block.nodes() if node.varies], Signs(), Monomials(Numbering())
    sites, degrees = recognise(nodes, signs), degrees_of(nodes, set())
    waiting, seen = [(node, sense, node) for node, sense in root_senses(block.outputs[0], inequalities).items()], set()
    while waiting:
        node, sense, user = waiting.pop()
        if (node, sense) in seen or not node.varies:
            continue
        seen.add((node, sense))
        site, direction, named = sites.get(node), sense.direction, node if node.source else user
        if site and site.is_smooth and is_linear(node) and any(degrees[each] > AFFINE for each in site.operands):
            site = None  # An entropy has taken in other curved terms of its sum.
        if degrees.get(node, CONSTANT) <= AFFINE:
            yield from [(user, "sign")] * (Sense.LOG in sense)
            continue
        yield from [(node, "")] * (Sense.GUESS in sense or bool(site and site.is_guess) or node.name == "_interp")
        if (
            site
            and site.sign
            and (is_right(site, direction) or (site.is_guess and direction in (Sense.UP, Sense.DOWN)))
        ):
            is_flipped = site.is_guess and site.slope
            waiting += [(s, direction if is_flipped else operand_sense(site, s, signs), named) for s in site.operands]
        elif _is_shift(node):
            continue
        elif (base := _base_of_form(node, direction)) is not None:
            waiting.append((base, Sense.OTHER, named))
        elif _follows_rules(node, direction, signs):
            moving = {source for source in node.inputs if source.varies}
            passed = [(node.inputs[0], Sense.LOG)] if node.name == "log1p" and direction == Sense.UP else None
            waiting += [(source, own, named) for source, own in passed or passed_back(node, sense, signs, moving)]
        else:
            yield named, _kind(node, site is not None and bool(site.sign), direction, signs, monomials)


def _is_shift(node: Node) -> bool:
    """The largest entry, which a log-sum-exp subtracts and adds again."""
    if node.name != "stop_gradient":
        return False
    while node.name in ("stop_gradient", "select_n", "max", "broadcast_in_dim"):
        node = node.inputs[-1]
    return node.name == "reduce_max"


def _base_of_form(node: Node, sense: Sense) -> Node | None:
    """Of a quadratic form whose matrix is known, and is semidefinite."""
    if sense != Sense.UP or (found := root_of_form(node)) is None:
        return None

    class Constants(dict[Node, Any]):
        def __missing__(self, key: Node) -> Any:
            value = np.ones(key.aval.shape, key.aval.dtype) if key.varies else array(key)
            return np.full(key.aval.shape, np.nan) if value is None else value

    return found[1] if np.isfinite(found[0](Constants())).all() else None


def _follows_rules(node: Node, sense: Sense, signs: Signs) -> bool:
    if (
        not jnp.issubdtype(node.aval.dtype, jnp.inexact)
        or facts(node.name).form is Form.FLAT
        or node.name == "spectrum"
    ):
        return False
    if sense == Sense.LOG and node.name == "add":
        return all(source.varies or signs.is_non_negative(source) for source in node.inputs)
    if is_linear(node) or signs.is_idle(node):
        return True
    if node.name in ("mul", "dot_general") and not is_scaled(node):
        is_square = squared(node) or (node.aval.size == 1 == node.inputs[0].aval.ndim and len(set(node.inputs)) == 1)
        return bool(is_square) and sense == Sense.UP
    if node.name in ("cosh", "log1p") and sense == Sense.UP:
        return True
    if node.name == "xlogy":
        return sense == Sense.DOWN and not node.inputs[0].varies and signs.is_non_negative(node.inputs[0])
    if node.name in ("abs", "min"):  # A power smooths it, so it is no site.
        return sense == (Sense.UP if node.name == "abs" else Sense.DOWN)
    return sense in (Sense.UP, Sense.DOWN, Sense.LOG) and bends_with(node, sense, signs)


def _kind(node: Node, is_site: bool, sense: Sense, signs: Signs, monomials: Monomials) -> str:
    is_product = node.name in ("mul", "div", "pow", "reduce_prod", "sqrt") and sense in (Sense.UP, Sense.LOG)
    if is_product and len(factors := monomials(node).factors) + any(factor.axes for factor in factors) > 1:
        if not any(
            facts(factor.base.name).form is Form.FLAT or factor.base.aval.dtype.kind != "f" for factor in factors
        ):
            return "posynomial"
        return "kink"
    if is_site or (exponent(node) or 1) % 2 == 0 or _follows_rules(node, sense.flipped, signs) or Sense.OTHER in sense:
        return "sign"
    is_kink = node.name in _KINKS or facts(node.name).form in (Form.KINKED, Form.FLAT) or node.aval.dtype.kind in "biu"
    return "kink" if is_kink else "other"

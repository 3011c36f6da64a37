"""Finds the terms in a graph that can be lifted, by what is computed there."""

import math

import jax.numpy as jnp

from rhpe_jax._analysis.expressions import is_linear
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting import forms, norms, ordered_weights, powers
from rhpe_jax._analysis.lifting.atoms import Maximum, Norm, RunningMaximum, ScatteredMaximum
from rhpe_jax._analysis.lifting.branches import branch
from rhpe_jax._analysis.lifting.perspectives import Perspectives
from rhpe_jax._analysis.lifting.piecewise import Piecewise, interpolation
from rhpe_jax._analysis.lifting.ranks import VIEWS, is_ordered, ranked
from rhpe_jax._analysis.lifting.sites import Site, axes_first, pieces
from rhpe_jax._analysis.monomials import Monomials
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import SAME_VALUES, Signs, exponent, is_zero, squared


def recognise(nodes: list[Node], signs: Signs) -> dict[Node, Site]:
    """The nodes depend on x, and each comes after its inputs. A kink that its users smooth away is left out."""
    number, sites, from_ordered = Numbering(), dict[Node, Site](), set[Node]()
    monomials, perspectives, piecewise = Monomials(number), Perspectives(), Piecewise(number)
    for node in nodes:
        if is_ordered(node) or (not from_ordered.isdisjoint(node.inputs) and is_linear(node)):
            from_ordered.add(node)
        site = piecewise.site(node)
        if not node.aval.size or not jnp.issubdtype(node.aval.dtype, jnp.floating):
            continue
        site = (
            site
            or _kink(node, signs)
            or (ordered_weights.weighted(node, sites, number) if node in from_ordered else None)
        )
        site = site or powers.product(node, monomials, signs) or perspectives.site(node)
        if (site := site or forms.fraction(node) or ordered_weights.spectral(node)) and not _is_smoothed(site):
            sites[node] = site
            if isinstance(site.atom, Norm) and not site.is_smooth:
                monomials.keep_whole(node)
    return sites


def _kink(node: Node, signs: Signs) -> Site | None:
    name, sources = node.name, node.inputs
    if name in VIEWS or name == "reduce_sum":
        return ranked(node)
    if name in ("reduce_max", "reduce_min"):
        return ranked(node) or _extreme(node, 1 if name == "reduce_max" else -1)
    if name in ("max", "min"):
        return None if signs.is_idle(node) else pieces(node, sources, 1 if name == "max" else -1)
    if name in ("cummax", "cummin", "scatter-max", "scatter-min"):
        return _partial_extreme(node, 1 if name.endswith("max") else -1)
    if name == "select_n":
        return branch(node)
    if name == "_interp":
        return interpolation(node)
    if name == "abs":
        return None if signs.is_idle(node) else norms.root(node, norms.entries(sources[0]))
    if name == "hypot":
        return norms.root(node, norms.joined(node, *map(norms.entries, sources)))
    if name in ("sqrt", "pow") and exponent(node) == 0.5 and (squares := norms.sum_of_squares(sources[0])):
        return norms.root(node, squares)
    return None


def _extreme(node: Node, sign: int) -> Site | None:
    (source,), axes = node.inputs, node.params["axes"]
    if not math.prod(source.aval.shape[axis] for axis in axes):
        return None
    return Site(node, Maximum(), lambda values: sign * axes_first(values[source], axes), [source], sign)


def _partial_extreme(node: Node, sign: int) -> Site | None:
    if len(node.inputs) == 1:
        running = RunningMaximum(node.params["axis"], node.params["reverse"])
        return Site(node, running, lambda values: sign * values[node.inputs[0]], node.inputs, sign)
    (old, indices, new), atom = node.inputs, ScatteredMaximum(node.params["dimension_numbers"], node.params["mode"])
    site = Site(node, atom, lambda values: (sign * values[old], values[indices], sign * values[new]), [old, new], sign)
    return None if indices.varies else site


def _is_smoothed(site: Site) -> bool:
    """A kink at the value 0 vanishes under a power above 1, as in a squared hinge or a squared norm."""

    def is_raised(node: Node) -> bool:
        return bool(node.users) and all(
            is_raised(user)
            if user.name in SAME_VALUES
            else bool(squared(user) or (exponent(user) or 0) > 1) and not _is_rooted(user)
            for user in node.users
        )

    is_at_zero = (
        site.is_magnitude or site.node.name == "abs" or (len(site.operands) == 2 and any(map(is_zero, site.operands)))
    )
    return is_raised(site.node) and is_at_zero


def _is_rooted(node: Node) -> bool:
    """Whether a square goes on into a norm, which brings the kink back."""
    return any(
        exponent(user) == 0.5 or (user.name in ("add", "reduce_sum", "div", *SAME_VALUES) and _is_rooted(user))
        for user in node.users
    )

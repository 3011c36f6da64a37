"""Recognises a weighted sum of values in order, and a symmetric function of eigenvalues."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.entrywise import facts
from rhpe_jax._analysis.expressions import Values, expressions, is_linear
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.known import on_the_spot
from rhpe_jax._analysis.lifting import ranks
from rhpe_jax._analysis.lifting.atoms import Maximum, SumOfLargest, WeightedSum
from rhpe_jax._analysis.lifting.matrix_atoms import Eigenvalues, LargestEigenvalue, SumOfLargestEigenvalues, dilation
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, is_scaled

_LARGEST_MAJORISED = 12  # The order. It takes two cones, and a matrix of variables, for each eigenvalue.


def weighted(node: Node, sites: dict[Node, Site], number: Numbering) -> Site | None:
    """With weights that fall from the largest value to the least, it is a positive sum of sums of the largest."""
    if node.aval.size != 1 or node.name not in ("add", "sub", "reduce_sum", "dot_general"):
        return None
    found = next((e for e in expressions(node, is_linear, number) if ranks.is_ordered(e.bases[0])), None)
    if found is None or not _escapes(node, found.bases, sites):
        return None
    ordered, like = found.bases[0], np.zeros(found.bases[0].aval.shape, found.bases[0].aval.dtype)
    length, axis, is_matrix = ranks.length(ordered), ranks.axis(ordered), ordered.name in ("eigh", "svd")
    lines = np.arange(like.size // like.shape[axis])

    def steps(values: Values) -> Array:
        """How far the weights fall after each rank. The last is the least value's own weight."""
        weights = jnp.moveaxis(jax.grad(lambda each: found.at(values, each).sum())(like), axis, 0).reshape(
            -1, lines.size
        )
        weights = weights if ordered.name in ("top_k", "svd") else weights[::-1]
        return -jnp.diff(jnp.pad(weights, [(0, length + 1 - len(weights)), (0, 0)]), axis=0)

    kept, sign, slope = np.arange(length - (ordered.name != "svd")), 0, 1
    if (known := found.known) is not None:
        with on_the_spot():
            falls = np.asarray(steps(known))
        falls = np.where(np.abs(falls) > 8 * np.finfo(like.dtype).eps * np.abs(falls).max(), falls, 0)
        sign = 1 if np.all(falls[kept] >= 0) else -1 if np.all(falls[kept] <= 0) and ordered.name != "svd" else 0
        weights, kept = np.cumsum(falls[::-1], 0), kept[falls[kept].any(1)]
        slope = 1 if np.all(weights >= 0) else -1 if np.all(weights <= 0) else 0
        if not sign or not kept.size:
            return None

    def flips(values: Values) -> Any:
        return sign or jnp.where(steps(values)[kept].sum() < 0, -1, 1).astype(like.dtype)

    def argument(values: Values) -> tuple[Array, Array]:
        u = ranks.lines_of(ordered, values, lines)
        return dilation(u) if ordered.name == "svd" else u, flips(values) * steps(values)[kept]

    def result(value: Array, values: Values) -> Array:
        u = ranks.lines_of(ordered, values, lines)
        total = 0.0 if ordered.name == "svd" else jnp.trace(u).real if is_matrix else u.sum(0)
        return jnp.sum(flips(values) * value + steps(values)[-1] * total) + found.at(values, jnp.asarray(like))

    first, later = (LargestEigenvalue, SumOfLargestEigenvalues) if is_matrix else (Maximum, SumOfLargest)
    atom = WeightedSum(tuple(later(int(rank) + 1) if rank else first() for rank in kept))
    return Site(
        node, atom, argument, ordered.inputs, sign or 1, slope * (not is_matrix), is_guess=not sign, result=result
    )


def _escapes(node: Node, bases: list[Node], sites: dict[Node, Site]) -> bool:
    """Whether some way from the node to the values passes no kink that was recognised already."""
    waiting, seen = [node], set[Node]()
    while waiting:
        sources = {source for source in waiting.pop().inputs if source.varies and source not in sites} - seen
        if not sources.isdisjoint(bases):
            return True
        waiting, seen = [*waiting, *sources], seen | sources
    return False


def spectral(node: Node) -> Site | None:
    """For eigenvalues that are treated alike, and then summed or multiplied. A logarithm's barrier stays smooth."""
    if node.name != "eigh" or not ranks.is_ordered(node) or not 1 < ranks.length(node) <= _LARGEST_MAJORISED:
        return None
    inside, waiting = {node}, [node]
    while waiting:
        for user in set(waiting.pop().users) - inside:
            if user.name in ("reduce_sum", "reduce_prod") and node.aval.ndim - 1 in user.params["axes"]:
                continue
            if user.name == "dot_general" and not is_scaled(user) and not user.aval.shape:
                continue
            if user.aval.shape != node.aval.shape or (user.name != "spectrum" and facts(user.name).form is None):
                return None
            inside.add(user)
            waiting.append(user)
    others = {source for each in inside - {node} for source in each.inputs} - inside
    is_uniform = all(
        each.aval.size == 1 or ((own := array(each)) is not None and np.all(own == own.flat[0])) for each in others
    )
    curved = {each.name for each in inside if not is_linear(each)} - {"eigh"}
    has_product = any(user.name in ("reduce_prod", "dot_general") for each in inside for user in each.users)
    if not is_uniform or not (curved - {"log", "abs"} or has_product):
        return None
    lines = np.arange(node.aval.size // ranks.length(node)).reshape(node.aval.shape[:-1])
    return Site.smooth(
        node, Eigenvalues(), lambda values: ranks.lines_of(node, values, lines), None, 0, node.inputs, []
    )

"""Recognises the root of a sum of squares."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.atoms import Norm
from rhpe_jax._analysis.lifting.forms import root_of_form
from rhpe_jax._analysis.lifting.sites import Site, axes_first, magnitude
from rhpe_jax._analysis.signs import SAME_VALUES, array, squared

_GUARD = 1e-8  # A constant this small under a root is there to avoid NaN, and leaves the function all but kinked.
_DEPTH = 50


class Squares(NamedTuple):
    """A node is the sum of the squares of `parts` over their first axis."""

    count: int  # type: ignore[assignment]
    parts: Callable[[Values], Array]
    operands: list[Node]
    has_traced_weight: bool = False
    may_cancel: bool = False  # Whether another term could make up for a traced weight that is negative.
    is_implicit: bool = False  # A variance or a quadratic form, which is seldom 0 at an answer.


def root(node: Node, squares: Squares | None) -> Site | None:
    if squares is None or not squares.operands or not squares.count:
        return None

    def argument(values: Values) -> Array:
        return _broadcast(squares.parts(values), node.aval.shape)

    site = Site(node, Norm(), argument, squares.operands, slope=0, is_magnitude=True, may_fail=squares.may_cancel)
    site = magnitude(node, argument, squares.operands) if squares.count == 1 else site
    return dataclasses.replace(site, is_smooth=squares.is_implicit, may_fail=site.may_fail and not squares.is_implicit)


def entries(node: Node) -> Squares | None:
    """The square of the node's magnitude."""
    if not node.varies:
        is_guard = (values := array(node)) is not None and np.all(np.abs(values) ** 2 <= _GUARD)
        return Squares(1, lambda values: jnp.asarray(values[node])[None], []) if is_guard else None
    if node.name == "abs":
        return entries(node.inputs[0])
    if node.aval.dtype.kind == "c":
        return Squares(2, lambda values: jnp.stack([values[node].real, values[node].imag]), [node])
    return Squares(1, lambda values: values[node][None], [node])


def joined(node: Node, left: Squares | None, right: Squares | None) -> Squares | None:
    if left is None or right is None:
        return None

    def parts(values: Values) -> Array:
        return jnp.concatenate([_broadcast(side.parts(values), node.aval.shape) for side in (left, right)])

    traced = left.has_traced_weight or right.has_traced_weight
    may_cancel = left.may_cancel or right.may_cancel or (traced and bool(left.operands and right.operands))
    return Squares(
        left.count + right.count,
        parts,
        left.operands + right.operands,
        traced,
        may_cancel,
        left.is_implicit or right.is_implicit,
    )


def sum_of_squares(node: Node, depth: int = _DEPTH) -> Squares | None:
    name, sources = node.name, node.inputs
    if not node.varies:
        is_guard = (values := array(node)) is not None and np.all((values >= 0) & (values <= _GUARD))
        return Squares(1, lambda values: jnp.sqrt(values[node])[None], []) if is_guard else None
    if not depth:
        return None
    if base := squared(node) or (name == "mul" and _conjugates(*sources)):
        return entries(base)
    if name == "add":
        return joined(node, *(sum_of_squares(source, depth - 1) for source in sources))
    if name == "dot_general":
        return _self_product(node) or _form(node)
    if name == "select_n" and len(sources) == 3 and not sources[0].varies and not sources[1].varies:
        # A variance is NaN unless there are enough samples.
        found = sum_of_squares(sources[2], depth - 1) if _is_nan(sources[1]) else None
        return found and found._replace(is_implicit=True)
    if (
        name in ("mul", "div")
        and sum(source.varies for source in sources) == 1
        and (name == "mul" or sources[0].varies)
    ):
        return _weighted(node, depth)
    inner = sum_of_squares(sources[0], depth - 1) if name in (*SAME_VALUES, "real", "reduce_sum", *_SHAPES) else None
    if inner is None or name in (*SAME_VALUES, "real"):
        return inner or _form(node)
    if name == "reduce_sum":
        return _summed(inner, sources[0].aval.shape, node.params["axes"])
    if node.aval.size != sources[0].aval.size or (node.params.get("dimensions") and name == "reshape"):
        return None
    return inner._replace(parts=lambda values: inner.parts(values).reshape(inner.count, *node.aval.shape))


_SHAPES = ("reshape", "squeeze", "broadcast_in_dim")


def _is_nan(node: Node) -> bool:
    return (values := array(node)) is not None and bool(np.isnan(values).all())


def _form(node: Node) -> Squares | None:
    if (found := root_of_form(node)) is None:
        return None
    vector, base = found
    return Squares(
        base.aval.size, lambda values: vector(values).reshape(-1, *node.aval.shape), [base], is_implicit=True
    )


def _conjugates(left: Node, right: Node) -> Node | None:
    pairs = (left, right), (right, left)
    return next((a for a, b in pairs if b.name == "conj" and b.inputs[0] is a), None)


def _broadcast(parts: Array, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(parts.reshape(parts.shape + (1,) * (1 + len(shape) - parts.ndim)), (len(parts), *shape))


def _summed(inner: Squares, shape: tuple[int, ...], axes: tuple[int, ...]) -> Squares:
    count, every = inner.count * math.prod(shape[axis] for axis in axes), (0, *(axis + 1 for axis in axes))
    return inner._replace(count=count, parts=lambda values: axes_first(inner.parts(values), every))


def _self_product(node: Node) -> Squares | None:
    (left, right), (summed, batch) = node.inputs, node.params["dimension_numbers"]
    no_free_axes = len(summed[0]) + len(batch[0]) == left.aval.ndim and list(batch[0]) == sorted(batch[0])
    if (
        left is not right
        or summed[0] != summed[1]
        or batch[0] != batch[1]
        or not no_free_axes
        or left.aval.dtype.kind == "c"
    ):
        return None
    inner = entries(left)
    return inner and _summed(inner, left.aval.shape, summed[0])


def _weighted(node: Node, depth: int) -> Squares | None:
    weight, source = sorted(node.inputs, key=lambda each: each.varies)
    inner, power = sum_of_squares(source, depth - 1), 0.5 if node.name == "mul" else -0.5
    if inner is None or ((known := array(weight)) is not None and np.any(known < 0)):
        return None

    def parts(values: Values) -> Array:
        # The root of a weight of 0 has no derivative, though the norm has one.
        floor = jnp.finfo(node.aval.dtype).tiny ** 0.5 if power > 0 else 0
        return _broadcast(inner.parts(values), node.aval.shape) * (values[weight] + floor) ** power

    return inner._replace(parts=parts, has_traced_weight=inner.has_traced_weight or known is None)

"""Recognises the largest or least few of an array that is in order: sorted values, eigenvalues or singular values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.atoms import Maximum, SumOfLargest
from rhpe_jax._analysis.lifting.matrix_atoms import LargestEigenvalue, NuclearNorm, SumOfLargestEigenvalues, dilation
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._analysis.moves import moved
from rhpe_jax._analysis.signs import SAME_VALUES, array

VIEWS = frozenset("slice dynamic_slice gather rev reshape squeeze transpose unstack split".split())
_ORDERED = ("sort", "top_k", "eigh", "svd")


class _Choice(NamedTuple):
    """For each entry of a node, some of the entries of one line of an ordered array."""

    ordered: Node
    lines: np.ndarray
    ranks: np.ndarray  # Along the first axis, counted from the largest.
    sign: int
    in_magnitude: bool
    scalings: list[Node]  # By positive numbers, which keep the order.

    def argument(self, values: Values) -> Array:
        lines = lines_of(self.ordered, values, self.lines)
        for scaling in self.scalings:
            (number,) = (values[source] for source in scaling.inputs if not source.varies)
            lines = lines * number if scaling.name == "mul" else lines / number
        return lines


def ranked(node: Node) -> Site | None:
    """For a reduction, or for a view that takes one entry from each line."""
    choice = _choice(node)
    if choice is None:
        return None
    ordered, count, size = choice.ordered, len(choice.ranks), length(choice.ordered)
    ranks, top = np.sort(choice.ranks, axis=0).reshape(count, -1), np.arange(count)[:, None]
    is_top, is_bottom, whole = np.all(ranks == top), np.all(ranks == size - count + top), count == size
    if choice.in_magnitude or ordered.name == "svd":
        is_norm = (whole or not choice.in_magnitude) and ordered.name in ("eigh", "svd") and is_top and choice.sign > 0
        return _matrix_norm(node, choice, whole) if is_norm else None
    if node.name in ("reduce_max", "reduce_min"):
        end, count = choice.sign * (1 if node.name == "reduce_max" else -1), 1
        if not (is_top if end > 0 else is_bottom):
            return None
    elif whole or not (is_top or is_bottom):
        return None
    else:
        end = 1 if is_top else -1

    def argument(values: Values) -> Array:
        return end * choice.argument(values)

    if ordered.name == "eigh":
        of_matrix = LargestEigenvalue() if count == 1 else SumOfLargestEigenvalues(count)
        return Site(node, of_matrix, argument, ordered.inputs, end * choice.sign, slope=0)
    atom = Maximum() if count == 1 else SumOfLargest(count)
    return Site(node, atom, argument, ordered.inputs, end * choice.sign, slope=choice.sign)


def _matrix_norm(node: Node, choice: _Choice, whole: bool) -> Site | None:
    ordered = choice.ordered
    if node.name == "reduce_max" or len(choice.ranks) == 1:
        return Site(
            node,
            LargestEigenvalue(),
            lambda values: dilation(choice.argument(values)),
            ordered.inputs,
            slope=0,
        )
    if node.name == "reduce_sum" and whole:
        return Site(node, NuclearNorm(), lambda values: choice.argument(values), ordered.inputs, slope=0)
    atom = SumOfLargestEigenvalues(len(choice.ranks))
    is_sum = node.name == "reduce_sum"
    return (
        Site(node, atom, lambda values: dilation(choice.argument(values)), ordered.inputs, slope=0) if is_sum else None
    )


def axis(ordered: Node) -> int:
    return ordered.params.get("dimension", ordered.params.get("axis", -1)) % ordered.aval.ndim


def length(ordered: Node) -> int:
    return (ordered.inputs[0] if ordered.name == "top_k" else ordered).aval.shape[axis(ordered)]


def lines_of(ordered: Node, values: Values, lines: np.ndarray) -> Array:
    """What was put in order, for each of the lines: a vector or a matrix, in the first axes."""
    source = values[ordered.inputs[0]]
    if ordered.name in ("sort", "top_k"):
        flat = jnp.moveaxis(source, axis(ordered), 0).reshape(length(ordered), -1)
    else:
        if ordered.name == "eigh":  # It reads one triangle.
            source = jnp.where(
                np.tri(source.shape[-1], dtype=bool) == ordered.params["lower"], source, source.mT.conj()
            )
        flat = jnp.moveaxis(source, (-2, -1), (0, 1)).reshape(*source.shape[-2:], -1)
    in_order = np.array_equal(lines.ravel(), np.arange(flat.shape[-1]))
    return flat.reshape(flat.shape[:-1] + lines.shape) if in_order else flat[..., lines]


def is_ordered(node: Node) -> bool:
    if node.name not in _ORDERED or len(node.inputs) != 1 or node.aval.dtype.kind != "f":
        return False
    return node.output == (node.name == "eigh") and node.params.get("subset_by_index") is None


def _is_scaling(node: Node) -> bool:
    numbers = [source for source in node.inputs[node.name == "div" :] if not source.varies and not source.aval.shape]
    return node.varies and len(numbers) == 1


def _choice(node: Node) -> _Choice | None:
    views, scalings, sign, in_magnitude = [], [], 1, False
    source = node if node.name in VIEWS else node.inputs[0]
    while not is_ordered(source):
        if source.name in VIEWS and not any(array(index) is None for index in source.inputs[1:]):
            views.append(source)
        elif source.name == "abs" or source.name == "neg":
            sign, in_magnitude = (
                -sign if source.name == "neg" and not in_magnitude else sign,
                in_magnitude or source.name == "abs",
            )
        elif source.name in ("mul", "div") and _is_scaling(source):
            scalings.append(source)
        elif source.name not in SAME_VALUES:
            return None
        source = next((each for each in source.inputs if each.varies), source.inputs[0])
    numbers = (array(each) for scaling in scalings for each in scaling.inputs if not each.varies)
    if not all(number is not None and number > 0 for number in numbers):
        return None

    along, shown = axis(source), source.aval.shape[axis(source)]
    along_last = np.moveaxis(np.empty(source.aval.shape, bool), along, -1).shape
    labels = np.moveaxis(np.arange(1, 1 + source.aval.size).reshape(along_last), -1, along)
    for view in reversed(views):
        labels = moved(view.equation, [labels], list(map(array, view.inputs[1:])))[view.output]
    axes = () if node.name in VIEWS else node.params["axes"]
    if not labels.size or not labels.all():
        return None
    lines, places = np.divmod(np.moveaxis(labels, axes, range(len(axes))).reshape(-1, *node.aval.shape) - 1, shown)
    ranks = places if source.name in ("top_k", "svd") else shown - 1 - places
    return _Choice(source, lines[0], ranks, sign, in_magnitude, scalings) if np.all(lines == lines[0]) else None


def all_bounded(node: Node, end: int, root: Node) -> Site | None:
    """For eigenvalues or singular values that each meet the same bound, so that only the one at that end matters."""
    (ordered,) = node.inputs
    if not is_ordered(ordered) or (ordered.name == "svd" and end < 0) or not _is_treated_alike(node, root):
        return None
    lines, size = np.arange(node.aval.size // length(ordered)).reshape(node.aval.shape[:-1]), length(ordered)
    is_svd = ordered.name == "svd"
    shape: Callable[[Array], Array] = dilation if is_svd else lambda matrix: end * matrix
    # The others get values that leave their rows slack, so the whole multiplier goes to the row that is tight.
    # Singular values stay non-negative, which the way to the result may have relied on.
    gaps = np.arange(size) != (size - 1 if end > 0 and not is_svd else 0)

    def spread(value: Array, _: Values) -> Array:
        others = gaps.astype(value.dtype)
        return value[..., None] * (1 - others / 2) if is_svd else end * (value[..., None] - others)

    return Site(
        node,
        LargestEigenvalue(),
        lambda values: shape(lines_of(ordered, values, lines)),
        ordered.inputs,
        end,
        slope=0,
        result=spread,
    )


def _is_treated_alike(node: Node, root: Node) -> bool:
    """Whether each entry goes through the same steps, and then ends in a row or in the largest or least of all."""

    def is_uniform(other: Node) -> bool:
        is_spread = other.name == "broadcast_in_dim" and other.inputs[0].aval.size == 1
        return other.aval.size == 1 or is_spread or ((values := array(other)) is not None and np.ptp(values) == 0)

    def ends_well(user: Node) -> bool:
        if user.name in ("reduce_max", "reduce_min"):
            return user.aval.size == 1
        if user.name == "concatenate":
            return _is_treated_alike(user, root)
        others_alike = all(source is node or is_uniform(source) for source in user.inputs)
        return (
            user.name in ("add", "sub", "neg", "mul", "div", "max", "min", "reshape", *SAME_VALUES)
            and others_alike
            and _is_treated_alike(user, root)
        )

    return node is root or all(map(ends_well, node.users))

"""Recognises a convex or concave piecewise linear function of one array, however its pieces are chosen.

The code shows that the expression is linear between the points where one of its tests turns. Those points are found
test by test, and each piece is read at one point between two of them. So nothing is sampled or assumed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.entrywise import Form, facts
from rhpe_jax._analysis.expressions import Expression, Values, applied, expressions, is_linear
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.known import on_the_spot
from rhpe_jax._analysis.lifting.atoms import Maximum
from rhpe_jax._analysis.lifting.branches import branch, masked
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._analysis.numbering import Numbering
from rhpe_jax._analysis.signs import array, is_copy, is_scaled, spreads_as_numpy_does

_TESTS = frozenset("max min abs sign lt le gt ge clamp".split())
_LOGIC = frozenset("eq ne and or xor not convert_element_type".split())
# What `select` and `piecewise` do to a stack of tests.
_ON_FLAGS = frozenset("stack concatenate broadcast_in_dim argmax cumsum convert_element_type".split())
_MOST_POINTS, _MOST_TRACED_POINTS, _ROUNDINGS, _DRAWS = 64, 15, 200, 6


class _Lines(NamedTuple):
    """The pieces in order, along a first axis."""

    slopes: Any
    intercepts: Any
    is_used: Any  # False for one of no width, or that only goes on with the last.
    is_convex: Any  # For each entry.
    is_concave: Any


def _lines(xp: Any, slopes: Any, intercepts: Any, points: Any, dtype: Any) -> _Lines:
    """`points` are where the pieces meet. Where two coincide, the piece between them is not read."""
    noise, is_wide = _ROUNDINGS * float(jnp.finfo(dtype).eps), xp.diff(points, axis=0) > 0
    slope, intercept, used = slopes[0], intercepts[0], [xp.ones_like(slopes[0], bool)]
    convex = concave = used[0]
    for place, point in enumerate(points, 1):
        counts = is_wide[place - 1] if place < len(points) else True
        turn, size = slopes[place] - slope, xp.abs(slopes[place]) + xp.abs(slope)
        jump = xp.abs(turn * point + intercepts[place] - intercept)
        is_joined = jump <= noise * (size * xp.abs(point) + xp.abs(intercepts[place]) + xp.abs(intercept))
        convex = convex & (~xp.asarray(counts) | (is_joined & (turn >= -noise * size)))
        concave = concave & (~xp.asarray(counts) | (is_joined & (turn <= noise * size)))
        used.append(counts & (xp.abs(turn) > noise * size))
        slope, intercept = xp.where(counts, slopes[place], slope), xp.where(counts, intercepts[place], intercept)
    return _Lines(slopes, intercepts, xp.stack(used), convex, concave)


def _site(node: Node, base: Node, known: _Lines | None, lines_at: Callable[[Values], _Lines]) -> Site | None:
    def spread(part: Any) -> Any:
        return part.reshape(len(part), *(1,) * (node.aval.ndim + 1 - part.ndim), *part.shape[1:])

    def pieces(lines: _Lines, sign: Any, values: Values) -> Array:
        slopes, intercepts, is_used = (spread(part) for part in lines[:3])
        found = sign * (slopes.astype(node.aval.dtype) * values[base] + intercepts.astype(node.aval.dtype))
        slack = found[0] - 1 - jnp.abs(intercepts[0]).astype(node.aval.dtype)
        return jnp.broadcast_to(jnp.where(is_used, found, slack), (len(slopes), *node.aval.shape))

    def flips(lines: _Lines) -> Array:
        return jnp.where(lines.is_convex, 1, jnp.where(lines.is_concave, -1, jnp.nan)).astype(node.aval.dtype)

    if known is None:  # Then the shape is checked at run time, and NaN hands the problem back as it was written.
        return Site(
            node,
            Maximum(),
            lambda values: pieces(lines := lines_at(values), flips(lines), values),
            [base],
            slope=0,
            is_guess=True,
            may_fail=True,
            result=lambda value, values: flips(lines_at(values)) * value,
        )
    sign = 1 if np.all(known.is_convex) else -1 if np.all(known.is_concave) else 0
    order = np.argsort(~known.is_used, axis=0, kind="stable")[: known.is_used.sum(0).max()]
    if not sign or len(order) < 2:
        return None

    def argument(values: Values) -> Array:
        """The pieces are computed again, so that they have derivatives by the data."""
        lines = lines_at(values)
        slopes, intercepts = (jnp.take_along_axis(jnp.asarray(part), order, 0) for part in lines[:2])
        return pieces(_Lines(slopes, intercepts, np.take_along_axis(known.is_used, order, 0), None, None), sign, values)

    slopes = known.slopes[known.is_used]
    return Site(node, Maximum(), argument, [base], sign, 1 if slopes.min() >= 0 else -1 if slopes.max() <= 0 else 0)


def interpolation(node: Node) -> Site | None:
    """The end pieces go on past the table, where `interp` is flat. An answer out there fails the last check."""
    base, *table = node.inputs
    if len(table) != 2 or any(each.varies for each in table) or table[0].aval.size < 3:
        return None

    def lines_at(values: Values, xp: Any = jnp) -> _Lines:
        points, heights = (xp.asarray(values[each]).astype(node.aval.dtype) for each in table)
        slopes = xp.diff(heights) / xp.diff(points)
        return _lines(xp, slopes, heights[1:] - slopes * points[1:], points[1:-1], node.aval.dtype)

    known = {each: array(each) for each in table}
    if any(value is None for value in known.values()):
        return _site(node, base, None, lines_at) if table[0].aval.size <= _MOST_POINTS else None
    with np.errstate(all="ignore"):
        return _site(node, base, found := lines_at(known, np), functools.partial(_table, table, found, node.aval.dtype))


def _table(table: list[Node], found: _Lines, dtype: Any, values: Values) -> _Lines:
    points, heights = (jnp.asarray(values[each], dtype) for each in table)
    slopes = jnp.diff(heights) / jnp.diff(points)
    return found._replace(slopes=slopes, intercepts=heights[1:] - slopes * points[1:])


class Piecewise:
    """Only for what the rules of composition cannot follow. They lift any other expression kink by kink."""

    def __init__(self, number: Numbering):
        self._number = number
        self._bends: dict[Node, set[int]] = {}  # For each node after a test: 1 if it is convex, and -1 if concave.

    def site(self, node: Node) -> Site | None:
        """It must see each node after its inputs."""
        follows = any(source in self._bends for source in node.inputs)
        if follows and node.name == "dot_general":
            return masked(node)
        if not (follows or _tests(node)) or not (_is_entrywise(node.aval.shape, node) or node.name in _ON_FLAGS):
            return None
        self._bends[node] = self._by_composition(node)
        if (
            self._bends[node]
            or node.aval.dtype.kind != "f"
            or (is_linear(node) and sum(s.varies for s in node.inputs) == 1)
        ):
            return None
        candidates = expressions(node, functools.partial(_is_entrywise, node.aval.shape), self._number)
        found = None
        for each in candidates:  # The longest with a regular base, but none longer than its tests need.
            found = each if self._bends.get(each.bases[0], True) else found
            if each.bases[0] not in self._bends:
                break
        site = (
            _of(found) if found and found.bases[0].aval.dtype.kind == "f" and _is_linear_between_tests(found) else None
        )
        site = site or masked(node)
        self._bends[node] = {site.sign} if site else set()
        return site

    def _by_composition(self, node: Node) -> set[int]:
        of, own = [self._bends.get(source, {1, -1}) for source in node.inputs], set()
        if node.name in ("sub", "neg"):
            of[-1] = {-sign for sign in of[-1]}
        elif node.name in ("mul", "div") and is_scaled(node):
            weights = array(node.inputs[node.inputs[0].varies])
            signs = {1} if weights is None or np.all(weights >= 0) else {-1} if np.all(weights <= 0) else set()
            of = [{a * b for a in of[0] & of[1] for b in signs}]
        elif node.name == "select_n" and (site := branch(node)):
            own, of = {site.sign}, of[1:]
        elif node.name in ("max", "min") or (
            node.name == "abs" and (of == [{1, -1}] or node.inputs[0].name in ("abs", "max"))
        ):
            own = {-1 if node.name == "min" else 1}
        return set.intersection({1, -1} if is_linear(node) else own, *of)


def _of(found: Expression) -> Site | None:
    node = found.nodes[-1]
    if not any(map(_tests, found.nodes)):
        return None
    if any(user not in found.nodes for inner in found.nodes[:-1] for user in inner.users if user.users):
        return None  # As in Huber's loss, the parts may cancel elsewhere.
    with on_the_spot(), np.errstate(all="ignore"):
        if (known := found.known) is not None:
            if (points := _turning_points(np, found, known)) is None:
                return None
            return _site(node, found.bases[0], _read(np, found, known, points), lambda v: _read(jnp, found, v, points))
        if not any(_could_bend(found, np.random.default_rng(seed)) for seed in range(_DRAWS)):
            return None

    def lines_at(values: Values) -> _Lines:
        fixed = {each: lax.stop_gradient(values[each]) for each in found.constants}
        return _read(jnp, found, values, _turning_points(jnp, found, fixed))

    return _site(node, found.bases[0], None, lines_at)


def _could_bend(found: Expression, rng: np.random.Generator) -> bool:
    """Whether some values of the traced constants give a kink worth a try. The proof is left to run time."""

    def drawn(node: Node) -> Any:
        if node not in values:
            is_made = node.equation is not None and node.equation.primitive.name == node.name and node.inputs
            if (value := array(node)) is None:
                value = applied(node, list(map(drawn, node.inputs))) if is_made and facts(node.name).form else None
            values[node] = np.full(node.aval.shape, rng.uniform(0.1, 0.9), node.aval.dtype) if value is None else value
        return values[node]

    values = dict[Node, Any]()
    constants = {node: drawn(node) for node in found.constants}
    if 2 ** sum(map(len, map(_tests, found.nodes))) > _MOST_TRACED_POINTS + 1:
        return False
    lines = _read(np, found, constants, _turning_points(np, found, constants))
    return bool((np.all(lines.is_convex) or np.all(lines.is_concave)) and lines.is_used[1:].any())


def _is_entrywise(shape: tuple[int, ...], node: Node) -> bool:
    own, given = node.aval.shape, node.params if node.equation else {}
    if node.name in _ON_FLAGS and node.aval.dtype.kind != "f" and own[len(own) - len(shape) :] == shape:
        axes = [given.get("axis", given.get("dimension", 0)), *given.get("axes", ())]
        return not any(axes) and (node.name != "broadcast_in_dim" or spreads_as_numpy_does(node))
    is_known = node.name in (*_TESTS, *_LOGIC, "add", "sub", "neg", "mul", "div", "select_n", "stop_gradient")
    return node.aval.dtype.kind != "c" and own == shape and (is_known or is_copy(node) or spreads_as_numpy_does(node))


def _is_linear_between_tests(found: Expression) -> bool:
    sloped = set(found.bases)
    for node in found.nodes:
        moving = [source in sloped for source in node.inputs]
        if node.name == "select_n" and (test := node.inputs[0]).name == "ne" and test.inputs[0] is test.inputs[1]:
            moving = moving[:2]  # The other branch is for NaN.
        if (node.name == "mul" and all(moving)) or (node.name == "div" and moving[1]):
            return False
        if node.aval.dtype.kind != "f" and any(moving) and node.name not in (*_TESTS, "eq", "ne"):
            return False
        if any(moving) and node.aval.dtype.kind == "f" and node.name != "sign":
            sloped.add(node)
    return True


def _tests(node: Node) -> list[tuple[Node, Node | None]]:
    """The pairs whose order the node depends on. None stands for 0."""
    if node.name not in _TESTS or node.inputs[0].aval.dtype.kind != "f":
        return []
    if node.name == "clamp":
        return [(node.inputs[1], node.inputs[0]), (node.inputs[1], node.inputs[2])]
    return [(node.inputs[0], node.inputs[1] if len(node.inputs) > 1 else None)]


def _evaluated(xp: Any, found: Expression, values: Values, point: Any, count: int) -> dict[Any, tuple[Any, Any]]:
    """The value and the slope of each of the first nodes. The point has the result's shape, though the base may not."""
    at: dict[Any, tuple[Any, Any]] = {node: (values[node], 0.0) for node in found.constants} | {None: (0.0, 0.0)}
    at |= dict.fromkeys(found.bases, (point, 1.0))
    for node in found.nodes[:count]:
        inputs, slopes = zip(*(at[source] for source in node.inputs), strict=True)
        typed = [xp.asarray(a, s.aval.dtype) if s.varies else a for a, s in zip(inputs, node.inputs, strict=True)]
        is_spread = node.name == "broadcast_in_dim" and node.inputs[0] in found.bases
        value, slope = point if is_spread else applied(node, typed), slopes[0]
        if node.aval.dtype.kind != "f" or facts(node.name).form is Form.FLAT:
            slope = slope if node.name == "stop_gradient" else 0.0
        elif node.name in ("max", "min", "clamp"):
            for other, of_other in zip(inputs[1:], slopes[1:], strict=True):
                slope = xp.where(value == other, of_other, slope)
        elif node.name == "select_n":
            slope = sum(xp.where(inputs[0] == place, each, 0.0) for place, each in enumerate(slopes[1:]))
        elif node.name in ("add", "sub", "mul", "div"):
            (a, b), (da, db) = inputs, slopes
            slope = (
                da * b + a * db
                if node.name == "mul"
                else da / b
                if node.name == "div"
                else da + db
                if node.name == "add"
                else da - db
            )
        elif node.name in ("neg", "abs"):
            slope = xp.where((node.name == "neg") | (inputs[0] < 0), -slope, slope)
        at[node] = value, slope
    return at


def _between(xp: Any, points: Any) -> list[Any]:
    return [points[0] - 1 - xp.abs(points[0]), *(points[:-1] / 2 + points[1:] / 2), points[-1] + 1 + xp.abs(points[-1])]


def _turning_points(xp: Any, found: Expression, values: Values) -> Any:
    """In order along a first axis, with repeats. None if there are too many."""
    result = found.nodes[-1].aval
    points = xp.zeros((0, *result.shape), result.dtype)
    for count, node in enumerate(found.nodes):
        for left, right in _tests(node):
            roots = []
            for place, point in enumerate(
                _between(xp, points) if len(points) else [xp.zeros(result.shape, result.dtype)]
            ):
                at = _evaluated(xp, found, values, point, count)
                gap, slope = (a - b for a, b in zip(at[left], at[right], strict=True))
                root = point - gap / xp.where(slope == 0, xp.nan, slope)
                is_within = xp.isfinite(root)
                is_within &= root > points[place - 1] if place else True
                is_within &= root < points[place] if place < len(points) else True
                roots.append(xp.where(is_within, root, points[0] if len(points) else point))
            points = _merged(xp, xp.concatenate([points, xp.stack(roots).astype(result.dtype)]))
            if len(points) > _MOST_POINTS:
                return None
    return points


def _merged(xp: Any, points: Any) -> Any:
    """In order. Those that only round-off tells apart are made equal, and known repeats are dropped."""
    points, noise = list(xp.sort(points, axis=0)), _ROUNDINGS * float(jnp.finfo(points.dtype).eps)
    for place in range(1, len(points)):
        size = (
            xp.abs(points[0]) + xp.abs(points[-1]) if xp is jnp else np.abs(points[place]) + np.abs(points[place - 1])
        )
        points[place] = xp.where(points[place] - points[place - 1] <= noise * size, points[place - 1], points[place])
    pairs = zip(points[1:], points, strict=False)
    return xp.stack([points[0], *(new for new, old in pairs if xp is jnp or np.any(new != old))])


def _read(xp: Any, found: Expression, values: Values, points: Any) -> _Lines:
    result, slopes, intercepts = found.nodes[-1], [], []
    for point in _between(xp, points):
        value, slope = _evaluated(xp, found, values, point, len(found.nodes))[result]
        slopes.append(xp.broadcast_to(slope, result.aval.shape))
        intercepts.append(value - slope * point)
    return _lines(xp, xp.stack(slopes), xp.stack(intercepts), points, result.aval.dtype)

"""How the result answers to each node. A kink is lifted where the way from it to the result is convex and monotone."""

import enum
from collections.abc import Iterator

import numpy as np

from rhpe_jax._analysis.entrywise import facts
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.signs import Signs, array, carried, exponent, is_scaled, is_zero, squared


class Sense(enum.Flag):
    NONE = 0
    UP = enum.auto()  # The result is convex and increasing in the node, so the node may be any convex function.
    DOWN = enum.auto()  # Convex and decreasing, so it may be concave.
    LOG = enum.auto()  # As UP, but in the node's logarithm.
    OTHER = enum.auto()
    GUESS = enum.auto()  # A traced weight on the way was taken to be positive.

    @property
    def direction(self) -> "Sense":
        return self & ~Sense.GUESS

    @property
    def flipped(self) -> "Sense":
        flips = {Sense.UP: Sense.DOWN, Sense.DOWN: Sense.UP, Sense.LOG: Sense.OTHER}
        return Sense(sum({flips.get(flag, flag).value for flag in self}))


_NO_SLOPE = frozenset(("stop_gradient", "is_finite", "sign"))


def passed_back(node: Node, sense: Sense, signs: Signs, wanted: set[Node]) -> Iterator[tuple[Node, Sense]]:
    """The senses of the `wanted` inputs. Only for those is any data read."""
    for place, source in enumerate(node.inputs):
        if source in wanted and node.name not in _NO_SLOPE:
            yield source, _through(node, place, sense, signs)


def _through(node: Node, place: int, sense: Sense, signs: Signs) -> Sense:
    name, source, guess = node.name, node.inputs[place], sense & Sense.GUESS
    if source in (carried(node) or []) or signs.is_idle(node):
        return sense
    if name in ("sub", "neg"):
        return (
            sense.flipped
            if place == len(node.inputs) - 1
            else sense & ~Sense.LOG | _if(Sense.LOG in sense, Sense.OTHER)
        )
    if is_scaled(node):
        return _weighted(sense, node.inputs[1 if place == 0 else 0])
    rising, falling = _curved(node, place, sense, signs)
    result = _if(rising, Sense.UP) | _if(falling, Sense.DOWN)
    if name == "log" and sense.direction == Sense.UP:  # The start of a log-sum-exp.
        result = Sense.LOG
    return (result or Sense.OTHER) | guess


def _if(holds: bool, sense: Sense) -> Sense:
    return sense if holds else Sense.NONE


def _weighted(sense: Sense, weight: Node) -> Sense:
    if (values := array(weight)) is None:
        return sense | Sense.GUESS
    return _if(not np.all(values <= 0) or not values.any(), sense) | _if(bool(np.any(values < 0)), sense.flipped)


def _curved(node: Node, place: int, sense: Sense, signs: Signs) -> tuple[bool, bool]:
    """Whether the result is convex and increasing, or convex and decreasing, in a curved node's input."""
    up, down, source = sense.direction == Sense.UP, sense.direction == Sense.DOWN, node.inputs[place]
    if facts(node.name).rises_convexly or (node.name == "pow" and place == 1 and _is_at_least_one(node.inputs[0])):
        return up or (sense.direction == Sense.LOG and node.name == "exp"), False
    if facts(node.name).rises_concavely or (node.name == "xlogy" and place and signs.is_non_negative(node.inputs[0])):
        return False, down
    if node.name in ("max", "min"):  # It is no kink here, since a power smooths it.
        return (up, False) if node.name == "max" else (False, down)
    if node.name == "div" and not node.inputs[0].varies:
        return False, up and signs.is_non_negative(node.inputs[0])
    if node.name == "hypot" and not node.inputs[1 - place].varies:
        return up and signs.is_non_negative(source), False
    power = (
        2
        if squared(node) or (node.name == "dot_general" and node.aval.size == 1 and len(set(node.inputs)) == 1)
        else exponent(node)
    )
    if power is None or (place and node.name == "pow"):
        return False, False
    falls = power < 0 or (power == 2 and source.name == "min" and any(map(is_zero, source.inputs)))
    rises = power == 1 or (power > 1 and signs.is_non_negative(source))
    return up and rises, (down and 0 < power <= 1) or (up and falls)


def bends_with(node: Node, sense: Sense, signs: Signs) -> bool:
    """Whether the node's own operation is convex, or concave, as its sense asks. Its inputs are judged apart."""
    name, direction, moving = node.name, sense.direction, [source for source in node.inputs if source.varies]
    if carried(node) or signs.is_idle(node) or is_scaled(node) or name in ("sub", "neg", *_NO_SLOPE):
        return True
    power = -1 if name == "div" and signs.is_non_negative(node.inputs[0]) and len(moving) == 1 else exponent(node)
    if direction == Sense.DOWN:
        return facts(name).rises_concavely or name == "min" or (power is not None and 0 <= power <= 1)
    if direction != Sense.UP:
        return direction == Sense.LOG and name == "exp"
    if power is not None:
        return power <= 0 or (power >= 1 and (power % 2 != 1 or signs.is_non_negative(node.inputs[0])))
    # A product is a quadratic form. If it bends down, it does so wherever it is the largest piece.
    return facts(name).rises_convexly or name in ("log", "hypot", "max", "mul", "dot_general")


def _is_at_least_one(node: Node) -> bool:
    return (values := array(node)) is not None and bool(np.all(values >= 1))

"""What the outer loop asks of a step rule."""

from typing import NamedTuple

from jax import Array

from rhpe_jax._problem import Point


class Trial(NamedTuple):
    point: Point
    length: Array  # As a share of the model's step.
    accepted: Array
    close: Array  # Near enough to the proximal point for an A-step.
    distance_squared: Array  # From the centre.


class Outcome(NamedTuple):
    point: Point
    extragradient: Array
    solved_model: Array
    step: Array
    may_stop: Array  # False while a point within the tolerances still waits for its polish.

"""What the outer loop asks of a step rule."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from rhpe_jax._certificate import Certificate
from rhpe_jax._optimality import Assessment
from rhpe_jax._problem import Point
from rhpe_jax._subproblem import Iterate, Request
from rhpe_jax._units import Units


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
    stuck: Array


class Rule(Protocol):
    patience: int  # Passes without progress before a solve has stalled.
    returns_best: bool  # Or else the last point, which the certificates describe.

    def start(self, point: Point, warm: Array) -> Any: ...

    def request(self, state: Any, point: Point, units: Units) -> Request:
        """The B-step's subproblem, and how well to solve it."""

    def move(self, point: Point, request: Request, solution: Iterate, units: Units) -> Trial:
        """The B-step's new point, on the true functions."""

    def conclude(
        self, state: Any, point: Point, request: Request, solution: Iterate, trial: Trial, units: Units,
        assessment: Assessment,
    ) -> tuple[Any, Outcome]:  # fmt: skip
        """Takes the A-step if it is due, and sets the next lambda."""

    def certificates(self, state: Any, point: Point, y_bounds: Array) -> list[Certificate]:
        """The pointwise triple, then the ergodic one if the rule keeps it."""

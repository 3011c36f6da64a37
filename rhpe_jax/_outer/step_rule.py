"""What the outer loop asks of a step rule."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from rhpe_jax._core.problem import Point
from rhpe_jax._inner.subproblem import Iterate, Request
from rhpe_jax._measures.scales import Scales
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._verdict.stopping import Assessment


class Trial(NamedTuple):
    point: Point
    length: Array  # As a share of the model's step.
    accepted: Array
    close: Array  # Near enough to the proximal point for an A-step.


class BStep(NamedTuple):
    start: Point
    request: Request
    solution: Iterate
    trial: Trial
    assessment: Assessment


class Outcome(NamedTuple):
    point: Point
    extragradient: Array
    solved_model: Array
    step: Array
    may_stop: Array  # False while a point within the tolerances still waits for its polish.
    stuck: Array


class Opening(NamedTuple):
    """Where an attempt's start comes from. If none holds, it is cold."""

    warm: Array | bool = False  # The user's earlier answer.
    after_audit: Array | bool = False  # A point that the audit found to be better.
    after_stall: Array | bool = False  # The best point of an attempt that stalled.


def saved_size(variables: int) -> int:
    """The same for any problem and rule, so that solutions of one shape are one kind of pytree."""
    return 16 + variables


class StepRule(Protocol):
    patience: int  # Passes without progress before a solve has stalled.
    retries: bool  # Whether a stall earns one more attempt, and a warm start that fails a cold one.

    def start(self, point: Point, opening: Opening) -> Any: ...

    def saved(self, state: Any) -> Array:
        """What another solve needs to go on from this state. Its size is `saved_size` of the variables."""

    def resumed(self, fresh: Any, saved: Array) -> Any: ...

    def rescaled(self, state: Any, point: Point, old: Scales, new: Scales) -> Any:
        """The state to go on with after the scales have been measured anew."""

    def way(self, state: Any) -> Array | None:
        """A step in x, over which the next model should average the curvature of its losses."""

    def request(self, state: Any, point: Point, scales: Scales) -> Request:
        """The B-step's subproblem, and how well to solve it."""

    def move(self, point: Point, request: Request, solution: Iterate, scales: Scales) -> Trial:
        """The B-step's new point, on the true functions."""

    def conclude(self, state: Any, b_step: BStep, scales: Scales) -> tuple[Any, Outcome]:
        """Takes the A-step if it is due, and sets the next lambda."""

    def certificates(self, state: Any, last: Point, best: Point, y_bounds: Array) -> list[Certificate]:
        """The pointwise triple, then the ergodic one."""

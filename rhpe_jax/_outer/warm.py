"""What one solve hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.problem import Point
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.scales import Scales, measure, unmeasured


class Progress(NamedTuple):
    """Where a solve stood when it ended. Its answer is its best point, which may lie well behind."""

    ahead_x: Array  # The last point less the answer, so that a user may shift the answer.
    ahead_y: Array
    rule: Array


class Warm(NamedTuple):
    x: Array
    y: Array
    is_usable: Array
    was_cut_off: Array  # If so, the step rule goes on from this state.
    rule: Array


def with_floor_of_start(model: Model, x: Array, y: Array, scales: Scales) -> Scales:
    """At an answer many rows are tight and many variables 0, which hides their scales. The user's start shows them."""
    cold = model.problem.evaluate(model.problem.box.clip(x), y)
    return scales._replace(floor=jnp.where(cold.is_finite, measure(model, cold, unmeasured(cold), True).floor, 0.0))


def without_stale_multipliers(model: Model, point: Point, scales: Scales) -> Point:
    """A row that the new data leave slack by more than the variables' lengths can reach is no longer active."""
    problem = model.problem
    stale = jnp.where(problem.released(point.rows < -scales.row / 2), point.y, 0.0)
    gradient = point.lagrangian_gradient - model.jacobian.transposed_times(stale)
    return point._replace(y=point.y - stale, lagrangian_gradient=gradient)

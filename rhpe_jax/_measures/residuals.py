"""The KKT residuals at a point, and their size against an allowance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import appended, epsilon, largest
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._measures.scales import Scales

_LEAST_SHARE = 1e-9  # What the default tolerance allows of a scale.


class Residuals(NamedTuple):
    """The KKT residuals in the user's units, each the largest magnitude over its entries."""

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Allowance(NamedTuple):
    """The largest residuals that count as solved."""

    stationarity: Array
    rows: Array
    gap: Array


def rough_allowance(scales: Scales) -> Allowance:
    """In the problem's own scales, for the first model solve, which comes before any assessment."""
    noise = max(10 * epsilon(scales.value), _LEAST_SHARE)
    return Allowance(noise * scales.value / scales.length, noise * scales.row, noise * scales.value)


class Conditions(NamedTuple):
    """The KKT conditions entry by entry. Each but `y_bounds` is 0 at an answer."""

    y_bounds: Array
    stationarity: Array
    violations: Array
    products: Array  # Of each row, then each bound, with its multiplier.

    def error(self, allowance: Allowance, gap: Array) -> Array:
        """The worst ratio of a residual to its allowance, so at most 1 passes."""
        return largest(
            self.stationarity / allowance.stationarity, self.violations / allowance.rows, gap / allowance.gap
        )


def conditions(problem: Problem, point: Point, scales: Scales, slacks: Array | None = None) -> Conditions:
    box, pushes = problem.box, _bound_multipliers(problem, point, scales)
    y_bounds = box.net(pushes)
    products = appended(
        problem.cones.pooled(-point.y * point.rows, jnp.mean),
        jnp.where(pushes > 0, pushes * box.distance(point.x), 0.0),
    )
    return Conditions(y_bounds, point.lagrangian_gradient + y_bounds, problem.excess(point.rows, slacks), products)


def error(problem: Problem, point: Point, scales: Scales, allowance: Allowance, slacks: Array | None = None) -> Array:
    found = conditions(problem, point, scales, slacks)
    return found.error(allowance, jnp.sum(jnp.abs(found.products)))


def _bound_multipliers(problem: Problem, point: Point, scales: Scales) -> Array:
    """The multiplier of each bound: the part of the gradient that pushes on it, if it is near enough to push back."""
    box = problem.box
    push = -box.outward * point.lagrangian_gradient
    return jnp.where((push > 0) & (push * scales.metric_x >= box.distance(point.x)), push, 0.0)

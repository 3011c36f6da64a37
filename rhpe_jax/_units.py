"""The problem's own units. They scale with f, each row and each variable, so the iterates do too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import choose, epsilon, every, finite_or, tiny, total
from rhpe_jax._jaxprs import QUADRATIC
from rhpe_jax._model import Model
from rhpe_jax._problem import Point, Problem
from rhpe_jax._subproblem import Prox

_DRIFT = 100.0  # Units that are off by less than this cost fewer steps than measuring them again.
_DUST = 1e-12  # A right-hand side this small beside its row's coefficients is round-off, and sets no scale.


class Units(NamedTuple):
    length: Array  # A typical change in each variable.
    row: Array  # The change that it makes in each row.
    value: Array  # The change that one variable makes in the Lagrangian.
    first_length: Array  # As measured at the start. Diverging iterates inflate the others, but not these.
    first_row: Array
    first_value: Array
    least_value: Array  # Raised far above the objective's effect when only a feasible point is wanted.

    @property
    def measured(self) -> Array:
        return self.first_length[0] > 0

    @property
    def metric_x(self) -> Array:
        return self.length * (self.length / self.value)

    @property
    def metric_y(self) -> Array:
        return jnp.maximum(self.value / self.row / self.row, tiny(self.row))

    def prox_at(self, point: Point) -> Prox:
        """Against this, the point's Psi is a merit function: 0 exactly at an answer."""
        return Prox(point.x, point.y, self.metric_x, self.metric_y)

    def extent(self, x: Array) -> Array:
        """|x| with a floor, without which an answer at 0 would have no scale."""
        return jnp.maximum(jnp.abs(x), min(1.0, 1e2 * epsilon(x) ** (1 / 3)) * jnp.minimum(self.first_length, 1.0))


def unmeasured(point: Point, least_value: Array | float = 0.0) -> Units:
    one, ones = jnp.ones_like(point.value), jnp.ones_like(point.x)
    return Units(ones, jnp.ones_like(point.y), one, 0 * ones, jnp.ones_like(point.y), one, least_value * one)


def _positive_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, fallback)


def _curvature_range(problem: Problem, x: Array) -> Array | float:
    """How far the objective's curvature can be trusted: that of x log x lasts only as far as the wall is."""
    if problem.structure.objective.degree <= QUADRATIC or not problem.box.sides:
        return jnp.inf
    distance = problem.box.distance(x)
    return jnp.min(jnp.where(distance > 0, distance, jnp.inf), axis=0)


def _lagrangian_size(model: Model, point: Point, by_variable: Array) -> Array:
    """For each variable. The violations count too, so that the multipliers of an infeasible problem grow fast."""
    return total(by_variable, jnp.abs(point.y * model.problem.project_dual(point.rows))) / by_variable.size


def measure(model: Model, point: Point, old: Units) -> Units:
    """Takes each length as the shortest over which the variable matters to a row, the box or the objective."""
    extent, slope, curvature = old.extent(point.x), jnp.abs(point.gradient), model.hessian.diagonal()
    first = ~old.measured
    far, width = model.problem.far, _positive_or(model.problem.box.width, jnp.inf)

    terms = jnp.abs(point.rows) + model.jacobian.row_sizes(extent)
    dust = _DUST * first * model.jacobian.row_sizes(jnp.ones_like(extent))
    weights = jnp.where((terms > dust) & (terms < far), 1 / terms, 0.0)
    crowd = jnp.maximum(1.0, jnp.sum(weights > 0) / extent.size).astype(extent.dtype)
    span = crowd / (model.jacobian.column_sizes(weights) + jnp.sqrt(crowd * model.row_hessian_diagonal(weights)))
    span = jnp.minimum(span, width)

    # The start may be 0 or arbitrary, so the first measure looks as far as the problem lets x go.
    reach = jnp.maximum(extent, jnp.where(first, finite_or(jnp.fmin(span, slope / curvature), 0.0), 0.0))
    lasting = _curvature_range(model.problem, point.x)
    effect = (slope + curvature * jnp.minimum(reach, lasting)) * reach
    value = _lagrangian_size(model, point, effect + model.jacobian.column_sizes(jnp.abs(point.y)) * reach)
    value = jnp.where(jnp.any(effect > 0), value, jnp.maximum(value, old.value))
    value = jnp.maximum(_positive_or(value, old.value), old.least_value)

    # A row that happens to be nearly tight at the start, such as x >= 1e-8, must not freeze its variables.
    bend = jnp.fmin(jnp.sqrt(curvature / value), curvature * lasting / value)
    free = jnp.minimum(width, 1 / (slope / value + bend))
    stretched = jnp.minimum(jnp.minimum(free, 1.0) / _DRIFT, epsilon(span) ** -0.25 * span)
    length = jnp.minimum(jnp.maximum(span, first * stretched), free)
    # A variable that is forced to 0 keeps its length, or the multipliers of its rows would grow without need.
    length = _positive_or(jnp.maximum(length, jnp.maximum(extent, jnp.minimum(old.first_length, 1.0))), old.length)
    sizes = model.jacobian.row_sizes(length)
    # A row such as 0 * x + (0.1 + 0.2 - 0.3) shows no scale to tell round-off from a violation.
    constant = (sizes == 0) & (model.problem.project_dual(point.rows) != 0)
    row = _positive_or(sizes + jnp.minimum(jnp.abs(point.rows), far) + constant * min(1.0, 1e10 * epsilon(sizes)), 1.0)
    firsts = choose(first, (length, row, value), (old.first_length, old.first_row, old.first_value))
    return Units(length, row, value, *firsts, old.least_value)


def are_stale(model: Model, units: Units, point: Point, reactions: Array) -> Array:
    """Whether the point has left the scales that were measured. `reactions` is |J|'|y|."""
    extent = units.extent(point.x)
    spring = model.hessian.sizes(jnp.minimum(extent, _curvature_range(model.problem, point.x)))
    force, row_terms = jnp.abs(point.gradient) + reactions + spring, model.jacobian.row_sizes(extent)
    value = jnp.maximum(_lagrangian_size(model, point, force * extent), units.least_value)
    shrunk_rows = row_terms + jnp.abs(point.rows) < units.row / _DRIFT**2
    drifted = (value > _DRIFT * units.value) | (value < units.value / _DRIFT)
    return drifted | ~every(extent <= _DRIFT * units.length, ~shrunk_rows)

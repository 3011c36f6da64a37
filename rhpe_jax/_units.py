"""The problem's own units. They scale with f, each row and each variable, so the iterates do too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import epsilon, finite_or, tiny
from rhpe_jax._backend import Model
from rhpe_jax._problem import Point
from rhpe_jax._tune import K

_DRIFT = 100.0  # Units that are off by less than this cost fewer steps than measuring them again.


class Units(NamedTuple):
    length: Array  # A typical change in each variable.
    row: Array  # The change that it makes in each row.
    value: Array  # The change that one variable makes in the Lagrangian.
    shortest: Array  # A floor on each |x|, without which an answer at 0 would have no scale.

    @property
    def metric_x(self) -> Array:
        return self.length * (self.length / self.value)

    @property
    def metric_y(self) -> Array:
        return jnp.maximum(self.value / self.row / self.row, tiny(self.row))

    def extent(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.shortest)


def unmeasured(point: Point) -> Units:
    return Units(jnp.ones_like(point.x), jnp.ones_like(point.y), jnp.ones_like(point.value), jnp.zeros_like(point.x))


def _positive_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, fallback)


def measure(model: Model, point: Point, old: Units, first: Array) -> Units:
    """Takes each length as the shortest over which the variable matters to a row, the box or the objective."""
    extent, slope, curvature = old.extent(point.x), jnp.abs(point.gradient), model.hessian_diagonal()
    far = model.problem.far

    terms = jnp.abs(point.rows) + model.row_sizes(extent)
    weights = jnp.where((terms > 1e-12 * first * model.row_sizes(jnp.ones_like(extent))) & (terms < far), 1 / terms, 0.0)
    crowd = jnp.maximum(1.0, jnp.sum(weights > 0) / extent.size).astype(extent.dtype)
    bend = model.row_hessian_diagonal(weights)
    span = crowd / (model.column_sizes(weights) + jnp.sqrt(crowd * bend))
    width = _positive_or(model.problem.box.width, jnp.inf)
    span = jnp.minimum(span, width)

    # The start may be 0 or arbitrary, so the first measure looks as far as the problem lets x go.
    reach = jnp.where(first, finite_or(jnp.fmin(span, slope / curvature), 0.0), 0.0)
    reach = jnp.maximum(extent, reach)
    effect = (slope + curvature * reach) * reach
    value = jnp.mean(effect + model.column_sizes(jnp.abs(point.y)) * reach)
    value = jnp.where(jnp.any(effect > 0), value, jnp.maximum(value, old.value))
    value = _positive_or(value, old.value)

    free = jnp.minimum(width, 1 / (slope / value + jnp.sqrt(curvature / value)))
    stretched = jnp.minimum(K("dead", 1e-2) * jnp.minimum(free, 1.0), epsilon(span) ** -0.25 * span)
    length = jnp.minimum(jnp.maximum(span, first * stretched), free)
    length = _positive_or(jnp.maximum(length, extent), old.length)
    row = _positive_or(model.row_sizes(length) + jnp.minimum(jnp.abs(point.rows), far), 1.0)
    shortest = jnp.where(first, min(1.0, 1e2 * epsilon(length) ** (1 / 3)) * jnp.minimum(length, 1.0), old.shortest)
    return Units(length, row, value, shortest)


def are_stale(units: Units, point: Point, force: Array, row_terms: Array) -> Array:
    """Whether the point has left the scales that were measured. `force` is the size of the gradient's terms."""
    extent = units.extent(point.x)
    value = jnp.mean(force * extent)
    outgrown = jnp.any(extent > _DRIFT * units.length) | (value > _DRIFT * units.value)
    shrunk = jnp.any(row_terms + jnp.abs(point.rows) < units.row / _DRIFT**2) | (value < units.value / _DRIFT)
    return outgrown | shrunk

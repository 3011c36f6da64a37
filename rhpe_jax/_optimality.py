"""KKT residuals, and how large each may be at an answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _units
from rhpe_jax._arrays import epsilon, inner, largest, tiny
from rhpe_jax._backend import Model
from rhpe_jax._problem import Point, Problem
from rhpe_jax._units import Units


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Tolerances(NamedTuple):
    absolute: Array
    relative: Array


class Allowance(NamedTuple):
    """The largest residuals that count as solved."""

    stationarity: Array
    rows: Array
    gap: Array


def rough_allowance(units: Units) -> Allowance:
    """Round-off in the problem's own units, for the first model solve, which comes before any assessment."""
    noise = 10 * epsilon(units.value)
    return Allowance(noise * units.value / units.length, noise * units.row, noise * units.value)


class Assessment(NamedTuple):
    """Errors are the worst ratio of a residual to its allowance, so at most 1 passes."""

    error: Array  # The promise behind SOLVED.
    strict_error: Array  # The goal: tighter where the promise is generous, so it may be out of reach.
    strict: Allowance
    y_bounds: Array
    residuals: Array  # Stationarity, feasibility and complementarity in the user's units.
    stale_units: Array


def bound_multipliers(problem: Problem, point: Point, units: Units) -> Array:
    """The multiplier of each bound: the part of the gradient that pushes on it, if it is near enough to push back."""
    box = problem.box
    push = -box.outward * point.lagrangian_gradient
    return jnp.where((push > 0) & (push * units.metric_x >= box.distance(point.x)), push, 0.0)


def _kkt(problem: Problem, point: Point, units: Units) -> tuple[Array, Array, Array, Array]:
    """Returns the bounds' net multipliers, stationarity, violations and the signed complementary products."""
    box, pushes = problem.box, bound_multipliers(problem, point, units)
    y_bounds = jnp.sum(box.outward * pushes, axis=0)
    products = jnp.append(-point.y * point.rows, jnp.where(pushes > 0, pushes * box.distance(point.x), 0.0))
    return y_bounds, point.lagrangian_gradient + y_bounds, problem.project_dual(point.rows), products


def _worst(allowance: Allowance, stationarity: Array, violations: Array, gap: Array) -> Array:
    dual, primal = largest(stationarity / allowance.stationarity), largest(violations / allowance.rows)
    return jnp.maximum(jnp.maximum(dual, primal), gap / allowance.gap)


def error(problem: Problem, point: Point, units: Units, allowance: Allowance) -> Array:
    _, stationarity, violations, products = _kkt(problem, point, units)
    return _worst(allowance, stationarity, violations, jnp.sum(jnp.abs(products)))


def assess(model: Model, point: Point, units: Units, tolerances: Tolerances) -> Assessment:
    """Holds each residual to two tests: the user's, and one in the problem's own units that no scaling can fool."""
    problem, (absolute, relative) = model.problem, tolerances
    extent, prices = units.extent(point.x), jnp.abs(point.y)
    y_bounds, stationarity, violations, products = _kkt(problem, point, units)

    forces = jnp.abs(point.gradient) + model.column_sizes(prices)
    spring, row_terms = model.hessian_sizes(extent), model.row_sizes(extent)
    gap_terms = inner(prices, row_terms) + inner(jnp.abs(y_bounds), extent)
    own = jnp.maximum(jnp.maximum(absolute, relative), default_tolerance(extent.dtype))
    noise = min(1e3 * epsilon(extent), default_tolerance(extent.dtype) / 10)

    def allowance(share: Array) -> Allowance:
        """`share` applies to the terms that grow with |x|, which a shift of the origin inflates."""
        own_share = jnp.maximum(share, noise)
        users = Allowance(
            absolute + relative * largest(forces) + share * largest(spring),
            absolute + share * row_terms,
            absolute + share * gap_terms,
        )
        owns = Allowance(
            own * (forces + 0.1 * units.value / units.length) + own_share * spring,
            0.1 * own * units.row + own_share * row_terms,
            own * units.value * extent.size + own_share * gap_terms,
        )
        return Allowance(*(jnp.maximum(jnp.minimum(a, b), tiny(extent)) for a, b in zip(users, owns, strict=True)))

    strict = allowance(jnp.minimum(relative, noise))
    counted = jnp.append(~problem.is_equality, jnp.ones(problem.box.limits.size, bool))
    complementarity = jnp.where(counted, jnp.abs(products), 0.0)
    promised = _worst(allowance(relative), stationarity, violations, jnp.sum(complementarity))
    duality_gap = jnp.abs(inner(point.x, stationarity) + jnp.sum(products))
    gap = jnp.maximum(jnp.sum(complementarity), duality_gap - relative * inner(forces + spring, extent))
    return Assessment(
        error=promised,
        strict_error=_worst(strict, stationarity, violations, gap),
        strict=strict,
        y_bounds=y_bounds,
        residuals=jnp.stack([largest(stationarity), largest(violations), largest(complementarity)]),
        stale_units=_units.are_stale(units, point, forces + spring, row_terms),
    )

"""KKT residuals, and how large each may be at an answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _units
from rhpe_jax._arrays import epsilon, inner, largest, tiny, total
from rhpe_jax._model import Model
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
    feasible: Array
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
    y_bounds = box.net(pushes)
    products = jnp.append(-point.y * point.rows, jnp.where(pushes > 0, pushes * box.distance(point.x), 0.0))
    return y_bounds, point.lagrangian_gradient + y_bounds, problem.project_dual(point.rows), products


def _worst(allowance: Allowance, stationarity: Array, violations: Array, gap: Array) -> Array:
    return largest(stationarity / allowance.stationarity, violations / allowance.rows, gap / allowance.gap)


def error(problem: Problem, point: Point, units: Units, allowance: Allowance) -> Array:
    _, stationarity, violations, products = _kkt(problem, point, units)
    return _worst(allowance, stationarity, violations, jnp.sum(jnp.abs(products)))


def assess(model: Model, point: Point, units: Units, tolerances: Tolerances) -> Assessment:
    """Holds each residual to two tests: the user's, and one in the problem's own units that no scaling can fool."""
    problem, (absolute, relative), usual = model.problem, tolerances, default_tolerance(point.x.dtype)
    size, prices = jnp.abs(point.x), jnp.abs(point.y)
    y_bounds, stationarity, violations, products = _kkt(problem, point, units)

    reactions = model.jacobian.column_sizes(prices)
    stale_units = _units.are_stale(model, units, point, reactions)
    # |x| has no floor here: near the edge of x log x, the Hessian times any floor would excuse any gradient.
    spring, row_terms = model.hessian.sizes(size), model.jacobian.row_sizes(size)
    gap_terms = total(prices * row_terms, jnp.abs(y_bounds) * size)
    duality_gap = jnp.abs(total(point.x * stationarity, products))
    duality_gap -= relative * inner(jnp.abs(point.gradient) + reactions + spring, size)

    # Where there is no answer the iterates diverge, and any residual is small beside their terms. So the terms count
    # only up to a multiple of the scales at the start.
    most = usual**-0.25
    farness = largest(size / units.first_length)
    damping = jnp.minimum(1.0, most / farness)
    most_value = most**2 * jnp.maximum(units.first_value, largest(point.gradient * units.first_length))
    most_force = most_value / units.first_length
    forces = jnp.abs(point.gradient) + jnp.minimum(reactions, most_force)
    force_unit = jnp.minimum(units.value / units.length, most_force)
    own, noise = jnp.maximum(jnp.maximum(absolute, relative), usual), min(1e3 * epsilon(size), usual / 10)

    def damped(share: Array) -> Array:
        return jnp.maximum(share * damping, jnp.minimum(share, jnp.minimum(4 * epsilon(size), 2e-4 / farness)))

    def own_allowance(share: Array) -> Allowance:
        return Allowance(
            own * (forces + 0.1 * force_unit) + damped(share) * spring,
            damping * 0.1 * own * units.row + damped(share) * row_terms,
            own * units.value * size.size + share * gap_terms,
        )

    def allowance(share: Array) -> Allowance:
        """`share` applies to the terms that grow with |x|, which a shift of the origin inflates."""
        users = Allowance(
            absolute + relative * largest(forces) + damped(share) * largest(spring),
            absolute + damped(share) * row_terms,
            absolute + share * gap_terms,
        )
        owns = own_allowance(jnp.maximum(share, noise))
        return Allowance(*(jnp.maximum(jnp.minimum(a, b), tiny(size)) for a, b in zip(users, owns, strict=True)))

    strict = allowance(jnp.minimum(relative, noise))
    counted = jnp.append(~problem.is_equality, jnp.ones(problem.box.limits.size, bool))
    complementarity = jnp.where(counted, jnp.abs(products), 0.0)
    blurred_rows = jnp.where(problem.is_equality, jnp.abs(point.rows), point.rows) + epsilon(size) * row_terms
    return Assessment(
        error=_worst(allowance(relative), stationarity, violations, jnp.sum(complementarity)),
        strict_error=_worst(strict, stationarity, violations, jnp.maximum(jnp.sum(complementarity), duality_gap)),
        strict=strict,
        feasible=jnp.all(blurred_rows <= damping * own * (0.1 * units.row + row_terms)),
        y_bounds=y_bounds,
        residuals=jnp.stack([largest(stationarity), largest(violations), largest(complementarity)]),
        stale_units=stale_units,
    )

"""The stopping test: how large each KKT residual may be at an answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import appended, epsilon, every, inner, largest, tiny, total
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import Allowance, Conditions, Residuals, conditions
from rhpe_jax._measures.scales import Scales, are_stale

_UNIT_SHARE = 0.1  # Of a scale, the part that stands in for terms that happen to be 0.
_ROW_ROUNDINGS = 4  # At the default tolerance, the roundings of |J||x| by which a row may be broken.
_MARGIN = 0.25  # So that an answer still passes when a warm start from it measures the rows anew.
_NEAR = 4  # In first lengths. Further out, round-off may not help a point to count as feasible.
_FAR_SHARE = 2e-4  # However far x has run, a residual this small beside its terms at the start is round-off.


def default_tolerance(dtype: jnp.dtype) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


class Tolerances(NamedTuple):
    absolute: Array
    relative: Array

    @property
    def own(self) -> Array:
        """The tolerance in the problem's own scales."""
        return jnp.maximum(jnp.maximum(self.absolute, self.relative), default_tolerance(self.absolute.dtype))

    @property
    def noise(self) -> float:
        """The share of a sum's terms that is put down to round-off."""
        return min(1e3 * epsilon(self.absolute), default_tolerance(self.absolute.dtype) / 10)


class Assessment(NamedTuple):
    """Errors are the worst ratio of a residual to its allowance, so at most 1 passes."""

    error: Array  # The promise behind SOLVED.
    strict_error: Array  # The goal: tighter where the promise is generous, so it may be out of reach.
    strict: Allowance
    feasible: Array
    is_resolved: Array
    y_bounds: Array
    residuals: Residuals
    gap: Array  # The greater of the complementarity's sum and the duality gap.
    stale_scales: Array


class _Terms(NamedTuple):
    """The sizes of what is added up to give the residuals."""

    reactions: Array  # |J|'|y|
    spring: Array  # |H||x|
    rows: Array  # |J||x|
    gap: Array


class _Caps(NamedTuple):
    """Where there is no answer the iterates diverge, and any residual is small beside their terms.

    So the terms count only up to a multiple of the scales at the start.
    """

    farness: Array  # |x| in the lengths at the start.
    damping: Array  # Shrinks the terms that grow with |x|.
    force: Array

    def damped(self, share: Array) -> Array:
        round_off = jnp.minimum(4 * epsilon(share), _FAR_SHARE / self.farness)
        return jnp.maximum(share * self.damping, jnp.minimum(share, round_off))


def assess(model: Model, point: Point, scales: Scales, tolerances: Tolerances) -> Assessment:
    """Holds each residual to two tests: the user's, and one in the problem's own scales that no scaling can fool."""
    found = conditions(model.problem, point, scales)
    terms, caps = _terms(model, point, found), _caps(point, scales)

    def allowance(share: Array, scales: Scales) -> Allowance:
        """`share` applies to the terms that grow with |x|, which a shift of the origin inflates."""
        forces = jnp.abs(point.gradient) + jnp.minimum(terms.reactions, caps.force)
        users = _users_allowance(tolerances, forces, terms, caps, share, point.value)
        if (lifted := model.problem.structure.is_lifted_row).any():  # Their scales mean nothing to the user.
            users = users._replace(rows=users.rows + lifted * tolerances.relative * scales.row)
        owns = _own_allowance(tolerances, forces, terms, caps, jnp.maximum(share, tolerances.noise), scales)
        return Allowance(*(jnp.maximum(jnp.minimum(a, b), tiny(a)) for a, b in zip(users, owns, strict=True)))

    strict = allowance(jnp.minimum(tolerances.relative, tolerances.noise), scales._replace(row=_MARGIN * scales.row))
    complementarity = _complementarity(model.problem, found)
    summed = _total_product(model.problem, point, complementarity, terms)
    gap = jnp.maximum(summed, _duality_gap(point, found, terms, tolerances))
    return Assessment(
        error=found.error(allowance(tolerances.relative, scales), gap),
        strict_error=found.error(strict, gap),
        strict=strict,
        feasible=_is_feasible(model.problem, point, scales, terms, caps, tolerances.own),
        is_resolved=_is_resolved(point, terms, tolerances),
        y_bounds=found.y_bounds,
        residuals=Residuals(largest(found.stationarity), largest(found.violations), largest(complementarity)),
        gap=gap,
        stale_scales=are_stale(model, scales, point, terms.reactions),
    )


def _terms(model: Model, point: Point, found: Conditions) -> _Terms:
    # |x| has no floor here: near the edge of x log x, the Hessian times any floor would excuse any gradient.
    size, multipliers = jnp.abs(point.x), jnp.abs(point.y)
    rows = model.problem.cones.pooled(model.jacobian.row_sizes(size))
    gap = total(multipliers * rows, jnp.abs(found.y_bounds) * size)
    return _Terms(model.jacobian.column_sizes(multipliers), model.hessian.sizes(size), rows, gap)


def _caps(point: Point, scales: Scales) -> _Caps:
    most, farness = default_tolerance(point.x.dtype) ** -0.25, largest(point.x / scales.first_length)
    value = most**2 * jnp.maximum(scales.first_value, largest(point.gradient * scales.first_length))
    return _Caps(farness, jnp.minimum(1.0, most / farness), value / scales.first_length)


def _roundings(tolerance: Array) -> Array:
    """Moving the origin makes |J||x| as large as one likes, so only this share of it can excuse a violation."""
    return _ROW_ROUNDINGS * epsilon(tolerance) * tolerance / default_tolerance(tolerance.dtype)


def _users_allowance(
    tolerances: Tolerances, forces: Array, terms: _Terms, caps: _Caps, share: Array, value: Array
) -> Allowance:
    absolute, relative = tolerances
    roundings = _roundings(relative)
    return Allowance(
        absolute + relative * largest(forces) + caps.damped(share) * largest(terms.spring),
        absolute + jnp.minimum(caps.damped(share), roundings) * terms.rows + share * jnp.minimum(terms.rows, 1.0),
        absolute + jnp.minimum(share, roundings) * terms.gap + share * jnp.minimum(terms.gap, jnp.abs(value)),
    )


def _own_allowance(
    tolerances: Tolerances, forces: Array, terms: _Terms, caps: _Caps, share: Array, scales: Scales
) -> Allowance:
    own, force_unit = tolerances.own, jnp.minimum(scales.value / scales.length, caps.force)
    return Allowance(
        own * (forces + _UNIT_SHARE * force_unit) + caps.damped(share) * terms.spring,
        caps.damping * _UNIT_SHARE * own * scales.row + jnp.minimum(caps.damped(share), _roundings(own)) * terms.rows,
        own * scales.value * forces.size + share * terms.gap,
    )


def _complementarity(problem: Problem, found: Conditions) -> Array:
    counted = appended(~problem.is_equality, jnp.ones(problem.box.limits.size, bool))
    return jnp.where(counted, jnp.abs(found.products), 0.0)


def _total_product(problem: Problem, point: Point, products: Array, terms: _Terms) -> Array:
    """The complementarity's sum. Each row's round-off counts once: thousands of them do not add up to a gap."""
    effect = jnp.abs(point.y) * terms.rows
    # A slack counts only up to `far`. Beyond that it may be as large as its terms.
    beyond = jnp.where(
        point.rows == -problem.far, effect, -jnp.minimum(products[: effect.size], epsilon(effect) * effect)
    )
    return jnp.maximum(total(products, beyond), largest(products))


def _duality_gap(point: Point, found: Conditions, terms: _Terms, tolerances: Tolerances) -> Array:
    """Less what the relative tolerance allows."""
    gap = jnp.abs(total(point.x * found.stationarity, found.products))
    return gap - tolerances.relative * inner(jnp.abs(point.gradient) + terms.reactions + terms.spring, jnp.abs(point.x))


def is_plainly_stationary(point: Point, residuals: Residuals, tolerances: Tolerances) -> Array:
    """Whether the gradient nearly vanishes, with no allowance for curvature. Beside an apex it does not."""
    return residuals.stationarity <= jnp.sqrt(tolerances.own) * (1 + largest(point.gradient))


def _is_resolved(point: Point, terms: _Terms, tolerances: Tolerances) -> Array:
    """False if round-off alone could take the duality gap or a residual beyond the tolerances.

    Two terms that cancel each round by a quarter of epsilon times their total.
    """
    noise, values = epsilon(point.x), inner(jnp.abs(point.gradient), jnp.abs(point.x))
    worst = jnp.maximum(largest(terms.reactions, terms.rows * (point.y != 0)) / 4, values)
    return noise * worst <= tolerances.absolute + tolerances.relative * worst


def _is_feasible(problem: Problem, point: Point, scales: Scales, terms: _Terms, caps: _Caps, own: Array) -> Array:
    """Even if round-off has hidden a part of each violation."""
    broken = problem.project_dual(point.rows)
    blurred = jnp.where(problem.released(point.rows < 0), point.rows, jnp.abs(broken)) + epsilon(point.x) * terms.rows
    within_tolerance = jnp.abs(broken) <= 2 * own + _roundings(own) * terms.rows * jnp.minimum(
        1.0, _NEAR / caps.farness
    )
    return every(within_tolerance, blurred <= caps.damping * own * (_UNIT_SHARE * scales.row + terms.rows))

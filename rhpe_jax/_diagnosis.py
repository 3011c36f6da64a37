"""Evidence that a problem has no answer, or is not convex.

The tests are componentwise: a sum counts as 0 only if its terms cancel, never because they are small. So a far answer
or odd units cannot pass for a proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import epsilon, inner, largest
from rhpe_jax._backend import Model
from rhpe_jax._control import when
from rhpe_jax._jaxprs import AFFINE, QUADRATIC
from rhpe_jax._newton import Iterate
from rhpe_jax._optimality import Allowance
from rhpe_jax._problem import Point, Problem
from rhpe_jax._units import Units


class Proof(NamedTuple):
    holds: Array
    vector: Array


def _cancellation(like: Array) -> float:
    return max(1e-11, 20 * epsilon(like))


def _leading(vector: Array, sizes: Array) -> Array:
    """Drops the entries that have stayed behind while the others diverged, and scales the largest to 1."""
    kept = jnp.where(sizes > 0.1 * _cancellation(vector) * largest(sizes), vector, 0.0)
    return kept / largest(kept)


def infeasibility(model: Model, point: Point, units: Units, allowance: Allowance) -> Proof:
    """Multipliers y with y'g > 0 at a point that minimises y'g over the box, and so everywhere in it."""
    problem, box, tolerance = model.problem, model.problem.box, _cancellation(point.x)
    y = _leading(point.y, jnp.abs(point.y) * jnp.minimum(units.row, model.row_sizes(units.length) + jnp.maximum(point.rows, 0)))
    slope = problem.pull_back(point.x, y)
    downhill = box.outward * slope < 0
    drop = jnp.sum(jnp.where(downhill, jnp.abs(slope) * box.distance(point.x), 0.0), axis=0)
    terms = model.column_sizes(jnp.abs(y))
    if model.curved_rows:
        terms += model.row_hessian_diagonal(y) * units.extent(point.x)
    cancels = jnp.abs(slope) <= tolerance * terms
    unwalled = jnp.where(cancels, 10 * jnp.abs(slope) * units.extent(point.x), jnp.inf)
    drop = jnp.where(downhill.any(axis=0), jnp.minimum(drop, unwalled), unwalled)
    margin = inner(jnp.abs(y), allowance.rows + 10 * epsilon(y) * model.row_sizes(jnp.abs(point.x)))
    return Proof(inner(y, point.rows) - jnp.sum(drop) > margin, y)


def bound_forces(problem: Problem, x: Array, y: Array) -> Array:
    """The multipliers of the bounds in a proof of infeasibility: they cancel the slope of y'g."""
    box = problem.box
    if not box.sides:
        return jnp.zeros_like(x)
    force = -problem.pull_back(x, y)
    return jnp.where(jnp.any(jnp.isfinite(box.limits) & (box.outward * force > 0), axis=0), force, 0.0)


def unboundedness(model: Model, point: Point, step: Array, first_lengths: Array) -> Proof:
    """A ray along which f keeps falling and no constraint tightens."""
    problem, box, structure = model.problem, model.problem.box, model.problem.structure
    step = jnp.where(jnp.any(jnp.isfinite(box.limits) & (box.outward * step > 0), axis=0), 0.0, step)
    ray, tolerance = _leading(step, jnp.abs(step) / first_lengths), _cancellation(step)
    # The slope of a convex function only grows along a ray, so the slope at its far end speaks for all of it.
    horizon = float(jnp.finfo(step.dtype).max) ** 0.45
    far = point.x + horizon * ray

    slope = inner(point.gradient, ray)
    falls = slope < -(tolerance**0.5) * inner(jnp.abs(point.gradient), jnp.abs(ray))
    if structure.objective.degree > QUADRATIC:
        # Each doubling of the distance must gain as much as it does here: true of -log(x), but not of 1 / x.
        falls &= inner(jax.grad(problem.objective)(far), ray) * horizon <= 0.5 * slope * largest(point.x * (ray != 0))
    elif structure.objective.degree > AFFINE:
        falls &= jnp.all(jnp.abs(model.hessian_times(ray)) <= tolerance * model.hessian_sizes(jnp.abs(ray)))

    rate = problem.linearize(problem.rows, far if structure.rows.degree > QUADRATIC else point.x)(ray)
    free = jnp.abs(problem.project_dual(rate)) <= tolerance * model.row_sizes(jnp.abs(ray))
    if structure.rows.degree == QUADRATIC:
        scrambled = ray * jnp.sin(1.0 + jnp.arange(ray.size, dtype=ray.dtype))
        bends = [model.row_curvature(model.tilt(direction), direction) for direction in (ray, scrambled)]
        free &= bends[0] <= 100 * epsilon(ray) * bends[1]
    return Proof(falls & jnp.all(free), ray)


def convexity_allowance(like: Array) -> float:
    """Negative curvature below this share is put down to rounding, as in a covariance matrix typed to five digits."""
    return max(1e-4, 1e4 * epsilon(like))


def is_convex(model: Model, point: Point, solution: Iterate, units: Units, first: Array) -> Array:
    hessian_is_new = first | (model.problem.structure.objective.degree > QUADRATIC)
    allowance = convexity_allowance(point.x)
    objective = when(hessian_is_new, lambda: model.objective_is_convex(1 / units.metric_x, allowance), jnp.array(True))
    return objective & rows_are_convex(model, point, solution, units)


def rows_are_convex(model: Model, point: Point, solution: Iterate, units: Units) -> Array:
    """Whether, along the model's step, no inequality bends down and no equality bends at all."""
    if not model.curved_rows:
        return jnp.array(True)
    step = solution.point.x - point.x
    curvature, size = model.row_curvature(solution.tilt, step), largest(step / units.length)
    bend = jnp.where(model.problem.is_equality, jnp.abs(curvature), -curvature)
    return ~jnp.any((bend > convexity_allowance(step) * units.row * size**2) & (size > epsilon(step) ** 0.5))

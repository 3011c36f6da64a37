"""Evidence that a problem is not convex."""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, largest
from rhpe_jax._core.control_flow import when
from rhpe_jax._core.problem import AFFINE, QUADRATIC, Point
from rhpe_jax._inner.subproblem import Iterate
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.units import Units


def _allowance(like: Array) -> float:
    """Less negative curvature than this is put down to rounding, as in a covariance matrix typed to five digits."""
    return max(1e-4, 1e4 * epsilon(like))


def objective_is_convex(model: Model, units: Units, first: Array, decisive: Array) -> Array:
    """False if f's Hessian is indefinite. A test that is costly waits for a `decisive` pass."""
    degree, hessian, yes = model.problem.structure.objective.degree, model.hessian, jnp.array(True)
    if degree <= AFFINE:
        return yes
    due = first | ((degree > QUADRATIC) & hessian.is_worth_testing(decisive))
    return when(due, lambda: hessian.is_convex(1 / units.metric_x, _allowance(units.value)), yes)


def rows_are_convex(model: Model, point: Point, solution: Iterate, units: Units) -> Array:
    """False if, along the model's step, an inequality bends down or an equality bends."""
    problem, step = model.problem, solution.point.x - point.x
    if not problem.structure.curved_rows:
        return jnp.array(True)
    curvature, size = model.jacobian.curvature(solution.tilt, step), largest(step / units.length)
    bend = jnp.where(problem.is_equality, jnp.abs(curvature), -curvature)
    # A very short step is all round-off, and so is the curvature very far out.
    telling = (size > epsilon(step) ** 0.5) & (largest(solution.point.x / units.first_length) < epsilon(step) ** -0.5)
    return ~(telling & jnp.any(bend > _allowance(step) * units.row * size**2))

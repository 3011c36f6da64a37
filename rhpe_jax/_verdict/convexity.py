"""Evidence that a problem is not convex.

A Hessian only raises the suspicion: that of a sharp function can be all round-off. Values or slopes must confirm it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import count, epsilon, inner, largest
from rhpe_jax._core.control_flow import alike, when, while_loop
from rhpe_jax._core.problem import AFFINE, QUADRATIC, Point
from rhpe_jax._inner.subproblem import Exit, Iterate
from rhpe_jax._linalg.model import Model
from rhpe_jax._linalg.solvers import seek_negative_curvature
from rhpe_jax._measures.scales import Scales

_ITERATIONS = 500  # Enough for conjugate gradients to meet the slightest curvature that counts.
_DISTANCES = np.array([sign * size for size in (1e-1, 1e-3, 1.0, 1e-5) for sign in (1, -1)])  # In lengths.
_ROUNDINGS = 100  # Of a slope or a value, which may each be a long sum.


class _Probe(NamedTuple):
    tries: Array
    falls: Array


def _allowance(like: Array) -> float:
    """Less negative curvature than this is put down to rounding, as in a covariance matrix typed to five digits."""
    return max(1e-4, 1e4 * epsilon(like))


def objective_is_convex(model: Model, point: Point, scales: Scales, first: Array, decisive: Array) -> Array:
    """False if f bends down at the model's point. A test that is costly waits for a `decisive` pass."""
    degree, hessian, yes = model.problem.structure.objective.degree, model.hessian, jnp.array(True)
    if degree <= AFFINE:
        return yes
    due = first | ((degree > QUADRATIC) & hessian.is_worth_testing(decisive))
    seems = when(due, lambda: hessian.is_convex(1 / scales.metric_x, _allowance(scales.value)), yes)
    # A quadratic's slopes are its Hessian over again.
    return seems if degree == QUADRATIC else when(~seems, lambda: ~_slope_falls(model, point, scales), yes)


def _slope_falls(model: Model, point: Point, scales: Scales) -> Array:
    """Whether f's slope falls along the Hessian's negative direction, as no convex function's can."""
    problem, scale, allowance = model.problem, model.hessian.diagonal() + 1 / scales.metric_x, _allowance(point.x)
    direction = seek_negative_curvature(model.hessian.times, scale, allowance, _ITERATIONS).direction
    direction /= largest(direction / scales.length)

    def probe(old: _Probe) -> _Probe:
        x = problem.box.clip(point.x + jnp.asarray(_DISTANCES, direction.dtype)[old.tries] * direction)
        x = jnp.where(jnp.isfinite(x), x, point.x)
        step, gradient = x - point.x, jax.grad(problem.objective)(x)
        blur = _ROUNDINGS * epsilon(x) * (jnp.abs(gradient) + jnp.abs(point.gradient)) + scales.slope_noise
        noise = inner(blur, jnp.abs(step))
        least = allowance / 4 * inner(step, step / scales.metric_x)
        return _Probe(old.tries + 1, inner(gradient - point.gradient, step) < -noise - least)

    first = alike(_Probe(count(), jnp.array(False)), point.x)
    return while_loop(lambda old: ~old.falls & (old.tries < len(_DISTANCES)), probe, first).falls


def rows_are_convex(model: Model, point: Point, solution: Iterate, trial: Point, scales: Scales) -> Array:
    """False if, along the model's step, an inequality bends down or an equality bends."""
    problem, step, degree = model.problem, solution.point.x - point.x, model.problem.structure.rows.degree
    if degree <= AFFINE:
        return jnp.array(True)
    curvature, size = model.jacobian.curvature(solution.dj, step), largest(step / scales.length)
    bends = jnp.where(problem.is_equality, jnp.abs(curvature), -curvature) > _allowance(step) * scales.row * size**2
    # A very short step is all round-off, and so is the curvature very far out.
    telling = (size > epsilon(step) ** 0.5) & (largest(solution.point.x / scales.first_length) < epsilon(step) ** -0.5)
    telling &= solution.exit != Exit.SHIFTED  # That moves x off the step which gave `dj`.
    if degree > QUADRATIC:
        bends &= _leaves_tangent(model, point, trial, scales)
    return ~(telling & jnp.any(bends))


def _leaves_tangent(model: Model, point: Point, trial: Point, scales: Scales) -> Array:
    """The inequalities that fall below their tangents, and the equalities that leave theirs."""
    step = trial.x - point.x
    above = trial.rows - point.rows - model.jacobian.times(step)
    terms = jnp.abs(point.rows) + model.jacobian.row_sizes(jnp.abs(point.x) + jnp.abs(trial.x))
    # Far out, a row's terms can cancel within J. Its size at the start still shows them.
    noise = epsilon(step) * (_ROUNDINGS * terms + 4 * scales.first_row * largest(point.x / scales.first_length))
    least = _allowance(step) / 8 * scales.row * largest(step / scales.length) ** 2 + noise
    return jnp.where(model.problem.is_equality, jnp.abs(above), -above) > least

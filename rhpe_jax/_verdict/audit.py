"""The last check before SOLVED: that the value cannot fall much further.

Small residuals do not show this. A gradient is known only to the round-off of |H||x|, and a huge curvature in one
direction, or at a kink, makes that large enough to hide the slope in another. So the audit takes a Newton step on the
Lagrangian with the functions' own Hessian products, which resolve what a formed matrix rounds away, and follows that
step on the functions themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, finite_or, inner, largest, scramble, tiny
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.control_flow import packed_while_loop, when
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model, stiff_solver
from rhpe_jax._linalg.solvers import conjugate_gradients
from rhpe_jax._measures.units import Units
from rhpe_jax._verdict.stopping import Tolerances

_VALUE_TOLERANCES = 10  # The value may be off by this many tolerances.
_ITERATIONS, _RESIDUAL = 20, 1e-3  # Of conjugate gradients, which need about one for each hidden direction.
_RESOLUTION = 1.3  # Curvature below epsilon to this power, beside the diagonal, is taken for exact dependence.
_REACH = 0.2  # The audit looks as far as |x| over epsilon to this power.
_TRESPASS = 0.01  # How far past a slack constraint it looks, in units. One that is barely slack must not stop it.
_ROUNDINGS = 8  # A step of this many roundings of x is no step.
_VALUE_ROUNDINGS = 4
_STIFFNESS = 10  # Of the active rows. Any is valid, and more would cost the factor its digits.
_STRIDE = 4  # Between the lengths at which the slope is taken.


class Audit(NamedTuple):
    passed: Array
    x: Array  # A better point, if it did not pass.


class _Face(NamedTuple):
    """What holds the Newton step back, apart from the Hessian."""

    held: Array  # The variables that a bound holds.
    weights: Weights  # Of the active rows.
    diagonal: Array  # Keeps round-off from sending the step far along a flat direction.


class _Scan(NamedTuple):
    length: Array  # The longest at which the function was still falling,
    slope: Array  # its slope there,
    decrease: Array  # and a lower bound on how far it has fallen.
    next_length: Array
    going: Array


def audit(model: Model, point: Point, y_bounds: Array, units: Units, tolerances: Tolerances, due: Array) -> Audit:
    """Costs nothing unless it is `due`, and little if the residual is too small to matter."""
    unneeded = Audit(jnp.array(True), point.x)
    size, noise, box = jnp.abs(point.x), epsilon(point.x), model.problem.box
    forces = jnp.abs(point.gradient) + model.jacobian.column_sizes(jnp.abs(point.y))
    scale = jnp.minimum(1 + jnp.abs(point.value), size.size * jnp.maximum(units.value, units.first_value))
    # What the constraints push with turns the rounding of x into a change of the value.
    blur = _VALUE_ROUNDINGS * noise * inner(jnp.abs(point.lagrangian_gradient - point.gradient + y_bounds), size)
    gap = inner(jnp.abs(y_bounds), jnp.min(box.distance(point.x), 0, initial=model.problem.far)) - inner(
        point.y, point.rows
    )
    allowance = _VALUE_TOLERANCES * tolerances.own * scale + blur - jnp.maximum(gap, 0.0)

    residual = jnp.abs(point.lagrangian_gradient + y_bounds)
    most = inner(residual + noise * model.hessian.sizes(size), units.extent(point.x)) * noise**-_REACH
    excused = largest(residual) > tolerances.absolute + tolerances.relative * largest(forces)

    def look() -> Audit:
        return _look(model, point, _face(model, point, y_bounds, forces, units), units, allowance)

    return when(due & (excused | (most > allowance)), look, unneeded)


def _face(model: Model, point: Point, y_bounds: Array, forces: Array, units: Units) -> _Face:
    noise, (frame, compliance) = epsilon(point.x), model.problem.face_at_answer(point.y, point.rows, units.metric_y)
    flat = noise * forces / units.extent(point.x) + noise**_RESOLUTION * model.hessian.diagonal()
    return _Face(
        held=(y_bounds != 0) | model.problem.box.fixed,
        weights=Weights(1 / (1 / (_STIFFNESS * units.metric_y) + compliance), frame),
        diagonal=flat + noise**2 / units.metric_x,
    )


def _look(model: Model, point: Point, face: _Face, units: Units, allowance: Array) -> Audit:
    problem, (step, slope) = model.problem, _newton_step(model, point, face, units)
    rate = model.jacobian.times(step)
    longest = _longest(
        problem, point, step, jnp.where(problem.cones.is_plain & (face.weights.values == 0), rate, 0.0), units
    )
    length = jnp.minimum(1.0, longest)
    decrease, furthest = -slope * length * (1 - length / 2), length
    if not problem.structure.is_quadratic:  # The model may promise too little, as it does at a kink.
        restraint = inner(face.weights.times(rate), rate) + inner(face.diagonal * step, step)

        def slope_after(length: Array) -> Array:
            inside = problem.box.clip(x := point.x + length * step)
            gradient = _lagrangian_gradient(problem, point.y, face.held)(inside)
            return inner(jnp.where(x == inside, gradient, 0.0), step) + length * restraint

        scan = _scan(slope_after, slope, length, longest)
        length, decrease, furthest = scan.length, jnp.maximum(decrease, scan.decrease), jnp.maximum(length, scan.length)
    negligible = largest(furthest * step / units.extent(point.x)) <= _ROUNDINGS * epsilon(step)
    return Audit(jnp.where(negligible, 0.0, decrease) <= allowance, finite_or(point.x + length * step, point.x))


def _lagrangian_gradient(problem: Problem, y: Array, held: Array) -> Callable[[Array], Array]:
    return lambda x: jnp.where(held, 0.0, problem.evaluate(x, y).lagrangian_gradient)


def _newton_step(model: Model, point: Point, face: _Face, units: Units) -> tuple[Array, Array]:
    """The step and the slope along it."""
    problem, jacobian, noise = model.problem, model.jacobian, epsilon(point.x)
    # The solve has chased the gradient's round-off at this point, so it is taken afresh a few roundings away.
    beside = problem.box.clip(point.x + jnp.where(face.held, 0.0, 4 * noise * scramble(point.x) * point.x))
    gradient, curvature = problem.value_and_linearize(_lagrangian_gradient(problem, point.y, face.held), beside)
    gradient -= finite_or(curvature(beside - point.x), 0.0)

    def product(step: Array) -> Array:
        stiff = jacobian.transposed_times(face.weights.times(jacobian.times(step)))
        return jnp.where(face.held, 0.0, finite_or(curvature(step), 0.0) + stiff + face.diagonal * step)

    diagonal = face.diagonal + jnp.where(face.held, noise**-2, 10 * noise) / units.metric_x
    solve = stiff_solver(model, point.y, face.weights, diagonal, face.held)

    def precondition(force: Array) -> Array:
        # A Hessian that is slightly indefinite has no factor.
        return finite_or(solve(force), force * units.metric_x)

    step = conjugate_gradients(product, precondition, -gradient, _ITERATIONS, _RESIDUAL, compact=True).answer
    return step, inner(gradient, step)


def _longest(problem: Problem, point: Point, step: Array, rate: Array, units: Units) -> Array:
    """The multiple of the step at which the audit stops looking. `rate` is the change in the slack rows."""
    box = problem.box
    to_rows = jnp.maximum(rate, 0.0) / (jnp.abs(point.rows) + _TRESPASS * units.row)
    to_walls = jnp.maximum(box.outward * step, 0.0) / (box.distance(point.x) + _TRESPASS * units.length)
    return 1 / (largest(to_rows, to_walls, epsilon(step) ** _REACH * step / units.extent(point.x)) + tiny(step))


def _scan(slope_after: Callable[[Array], Array], slope: Array, first: Array, longest: Array) -> _Scan:
    """Goes on while the function falls. It uses slopes, since a large constant in f would swamp its values."""

    def stride(old: _Scan) -> _Scan:
        slope, gap = slope_after(old.next_length), old.next_length - old.length
        falling = slope < 0
        # Where the slope has turned, the secant gives the lowest point.
        length = old.length + gap * jnp.where(falling, 1.0, finite_or(old.slope / (old.slope - slope), 0.0))
        decrease = old.decrease - jnp.where(falling, gap * slope, 0.0)
        return _Scan(
            length, slope, decrease, jnp.minimum(_STRIDE * length, longest), falling & (old.next_length < longest)
        )

    return packed_while_loop(lambda scan: scan.going, stride, _Scan(0 * first, slope, 0 * first, first, slope < 0))

"""The last check before SOLVED: that the value cannot fall much further.

Small residuals do not show this. A gradient is known only to the round-off of |H||x|, and a huge curvature in one
direction, or at a kink, makes that large enough to hide the slope in another. So the audit takes a Newton step on the
Lagrangian with the functions' own Hessian products, which resolve what a formed matrix rounds away, and follows that
step on the functions themselves.

Round-off can also get the active set wrong. So the audit looks again if its step would turn a multiplier negative, or
meets a constraint that has none. And where several softened kinks meet, one step cannot see the edge that leads down.
So while only curvature excuses the gradient, it looks again from where its step ended.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, every, finite_or, inner, largest, scramble, tiny
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.control_flow import guarded_loop, packed_while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model, ModelAt, stiff_solver
from rhpe_jax._linalg.solvers import conjugate_gradients
from rhpe_jax._measures.scales import Scales
from rhpe_jax._verdict import drift
from rhpe_jax._verdict.stopping import Tolerances

_VALUE_TOLERANCES = 10  # The value may be off by this many tolerances.
_ITERATIONS, _RESIDUAL = 20, 1e-3  # Of conjugate gradients, which need about one for each hidden direction.
_RESOLUTION = 1.3  # Curvature below epsilon to this power, beside the diagonal, is taken for exact dependence.
_REACH = 0.2  # The audit looks as far as |x| over epsilon to this power.
_TRESPASS = 0.01  # How far past a slack constraint it looks, in scales. One that is barely slack must not stop it.
_VALUE_ROUNDINGS = 4
_GAP_NOISE = 0.01  # The share of the worst case that counts, since roundings mostly cancel.
_STIFFNESS = 10  # Of the active rows. Any is valid, and more would cost the factor its digits.
_LOOKS = 5  # Each may change many constraints at once.
_AMONG_FIRST = 0.1  # A constraint is among the first that a step meets if it is at least this share as near.
_STRIDE = 4  # Between the lengths at which the slope is taken.


class Audit(NamedTuple):
    passed: Array
    is_sure: Array  # False if it ran out of iterations, looks or reach, and so may have missed a direction.
    x: Array  # A better point, if it did not pass.


class _Constraints(NamedTuple):
    """Those that a look takes to be active."""

    y: Array
    y_bounds: Array
    met_rows: Array  # These have no multiplier, but an earlier look ran into them,
    met_bounds: Array  # as it did into a bound of these variables.


class _Look(NamedTuple):
    found: Audit
    constraints: _Constraints  # For the next look,
    x: Array  # which starts here,
    decrease: Array  # this far below the point.
    remaining: Array


class _Face(NamedTuple):
    """What holds the Newton step back, apart from the Hessian."""

    held: Array  # The variables that a bound holds.
    weights: Weights  # Of the active rows.
    diagonal: Array  # Keeps round-off from sending the step far along a flat direction.


class _Newton(NamedTuple):
    step: Array
    rate: Array  # Of the rows along it,
    slope: Array  # and of the Lagrangian.
    left: Array  # The gradient after the step, which the bounds must hold.
    converged: Array


class _Scan(NamedTuple):
    length: Array  # The longest at which the function was still falling,
    slope: Array  # its slope there,
    decrease: Array  # and a lower bound on how far it has fallen.
    next_length: Array
    going: Array


def is_needed(model: Model, point: Point, y_bounds: Array, scales: Scales, tolerances: Tolerances) -> Array:
    """False if the residual is too small to matter, by the model that led to this point."""
    noise, residual = epsilon(point.x), jnp.abs(point.lagrangian_gradient + y_bounds)
    most = inner(residual + noise * model.hessian.sizes(jnp.abs(point.x)), scales.extent(point.x)) * noise**-_REACH
    may_fall = most > _allowance(model, point, y_bounds, scales, tolerances)
    return _is_excused(model, point, y_bounds, tolerances) | may_fall | jnp.any(drift.drifted(point.x, scales))


def _is_excused(model: Model, point: Point, y_bounds: Array, tolerances: Tolerances) -> Array:
    """Whether the residual passed only because the curvature is large."""
    allowed = tolerances.absolute + tolerances.relative * largest(_forces(model, point))
    return largest(point.lagrangian_gradient + y_bounds) > allowed


def audit(
    model_at: ModelAt, point: Point, y_bounds: Array, scales: Scales, tolerances: Tolerances, due: Array
) -> Audit:
    """Costs nothing unless it is `due`."""

    def look(old: _Look) -> _Look:
        # The loop's model may be of a point far away. As a preconditioner it would hide the soft directions.
        model, reweighted = model_at(old.x, scales.length), point._replace(y=old.constraints.y)
        forces = _forces(model, point)
        allowance = _allowance(model, reweighted, old.constraints.y_bounds, scales, tolerances)
        face = _face(model, reweighted, old.constraints, forces, scales)
        is_excused = False if model.problem.structure.is_quadratic else _is_excused(model, point, y_bounds, tolerances)
        new, has_step = _look(model, reweighted._replace(x=old.x), face, scales, allowance, old, is_excused)
        if not model.problem.structure.is_quadratic:
            # Beside a pole or a kink the curvature is all round-off, has no Newton step, and excuses nothing.
            is_blind = ~has_step & is_excused
            new = new._replace(found=new.found._replace(passed=new.found.passed & ~is_blind))
        pulled = Audit(jnp.array(False), jnp.array(True), drift.pulled_back(point.x, scales))
        nearer = first._replace(found=pulled, remaining=count())
        return choose(drift.blurs_value(model, point, forces, scales, _value_tolerance(point, tolerances)), nearer, new)

    given = _Constraints(point.y, y_bounds, jnp.zeros(point.y.shape, bool), jnp.zeros(point.x.shape, bool))
    first = _Look(
        Audit(jnp.array(True), jnp.array(True), point.x),
        given,
        point.x,
        jnp.zeros_like(point.value),
        count(jnp.where(due, _LOOKS, 0)),
    )
    return guarded_loop(lambda old: old.remaining > 0, look, first).found


def _forces(model: Model, point: Point) -> Array:
    return jnp.abs(point.gradient) + model.jacobian.column_sizes(jnp.abs(point.y))


def _value_tolerance(point: Point, tolerances: Tolerances, largest_scale: Array | float = jnp.inf) -> Array:
    return _VALUE_TOLERANCES * tolerances.own * jnp.minimum(1 + jnp.abs(point.value), largest_scale)


def _allowance(model: Model, point: Point, y_bounds: Array, scales: Scales, tolerances: Tolerances) -> Array:
    """How far the Lagrangian may fall. Its distance from f uses up a part."""
    size, to_bound = jnp.abs(point.x), jnp.min(model.problem.box.distance(point.x), 0, initial=model.problem.far)
    # Beside a pole the curvature inflates the scale far beyond the value.
    scale = jnp.maximum(jnp.minimum(scales.value, jnp.abs(point.value)), scales.first_value)
    tolerance = _value_tolerance(point, tolerances, size.size * scale)
    rounding = epsilon(size) * size
    push, spring = jnp.abs(model.jacobian.transposed_times(point.y) + y_bounds), model.hessian.sizes(rounding)
    # What the constraints push with turns the rounding of x into a change of the value. But a stiff objective pushes
    # back only because x is a few roundings off, and so earns no more than the nearest x would cost it.
    blur = _VALUE_ROUNDINGS * jnp.maximum(push - 2 * _VALUE_ROUNDINGS * spring, 0.0) + spring / 4
    # Huge multipliers that cancel turn the rows' rounding into a gap that could hide anything.
    blur -= _GAP_NOISE * jnp.maximum(model.jacobian.column_sizes(jnp.abs(point.y)) - push, 0.0)
    gap = inner(jnp.abs(y_bounds), to_bound) - inner(point.y, point.rows)
    return tolerance + inner(blur, rounding) - jnp.abs(gap)


def _face(model: Model, point: Point, constraints: _Constraints, forces: Array, scales: Scales) -> _Face:
    noise, (inverse_weights, basis) = (
        epsilon(point.x),
        model.problem.face_at_answer(point.y, point.rows, scales.metric_y),
    )
    flat = noise * forces / scales.extent(point.x) + noise**_RESOLUTION * model.hessian.diagonal()
    inverse_weights = jnp.where(constraints.met_rows, 0.0, inverse_weights)
    return _Face(
        held=(constraints.y_bounds != 0) | constraints.met_bounds | model.problem.box.fixed,
        weights=Weights(1 / (1 / (_STIFFNESS * scales.metric_y) + inverse_weights), basis),
        diagonal=flat + noise**2 / scales.metric_x,
    )


def _look(
    model: Model, point: Point, face: _Face, scales: Scales, allowance: Array, old: _Look, is_excused: Array | bool
) -> tuple[_Look, Array]:
    problem, newton = model.problem, _newton_step(model, point, face, scales)
    to_rows, to_bounds = _crossings(problem, point, face, newton, scales)
    reach = epsilon(point.x) ** _REACH * newton.step / jnp.maximum(scales.extent(point.x), scales.length)
    longest = 1 / (largest(to_rows, to_bounds, reach) + tiny(reach))
    length, decrease = _follow(problem, point, face, newton, longest, scales)

    y, y_bounds, met_rows, met_bounds = old.constraints
    y = y + jnp.where(met_rows, 0.0, face.weights.times(newton.rate))
    freed_rows = problem.released(y < 0)
    freed_bounds = (newton.left * y_bounds > 0) & ~problem.box.fixed
    # A constraint matters if it cuts a promising step short, and is among the first to do so.
    first = jnp.where(-newton.slope / 2 > allowance, jnp.maximum(1.0, _AMONG_FIRST / longest), jnp.inf)
    new_rows, new_bounds = to_rows > first, problem.box.either(to_bounds > first)
    constraints = _Constraints(
        jnp.where(freed_rows, 0.0, y),
        jnp.where(freed_bounds | (y_bounds == 0), 0.0, -newton.left),
        met_rows | new_rows,
        met_bounds | new_bounds,
    )

    passed, settled = old.decrease + decrease <= allowance, every(~freed_rows, ~freed_bounds, ~new_rows, ~new_bounds)
    is_sure = newton.converged & settled & (largest(reach) <= first)
    found = Audit(passed, is_sure, finite_or(point.x + length * newton.step, point.x))
    moves = is_excused & settled & (decrease > 0)
    x, fallen = choose(moves, (problem.box.clip(found.x), old.decrease + decrease), (old.x, old.decrease))
    remaining = jnp.where(passed & (~settled | moves), old.remaining - 1, 0)
    return _Look(found, constraints, x, fallen, remaining), newton.converged


def _newton_step(model: Model, point: Point, face: _Face, scales: Scales) -> _Newton:
    problem, jacobian, noise = model.problem, model.jacobian, epsilon(point.x)
    # The solve has chased the gradient's round-off at this point, so it is taken afresh a few roundings away.
    beside = problem.box.clip(point.x + jnp.where(face.held, 0.0, 4 * noise * scramble(point.x) * point.x))
    whole, curvature = problem.value_and_linearize(lambda x: problem.evaluate(x, point.y).lagrangian_gradient, beside)
    whole -= finite_or(curvature(beside - point.x), 0.0)
    gradient = jnp.where(face.held, 0.0, whole)

    def change(step: Array) -> Array:
        stiff = jacobian.transposed_times(face.weights.times(jacobian.times(step)))
        return finite_or(curvature(step), 0.0) + stiff + face.diagonal * step

    diagonal = face.diagonal + jnp.where(face.held, noise**-2, 10 * noise) / scales.metric_x
    solve = stiff_solver(model, point.y, face.weights, diagonal, face.held)

    def precondition(force: Array) -> Array:
        # A Hessian that is slightly indefinite has no factor.
        return finite_or(solve(force), force * scales.metric_x)

    search = conjugate_gradients(
        lambda step: jnp.where(face.held, 0.0, change(step)),
        precondition,
        -gradient,
        _ITERATIONS,
        _RESIDUAL,
        compact=True,
    )
    step = search.answer
    left = whole + change(step) if problem.box.sides else whole
    return _Newton(step, jacobian.times(step), inner(gradient, step), left, search.converged)


def _crossings(problem: Problem, point: Point, face: _Face, newton: _Newton, scales: Scales) -> tuple[Array, Array]:
    """For each slack row and each bound, how many times over the step covers the way to it."""
    box, is_slack = problem.box, problem.released(face.weights.values == 0)
    to_rows = jnp.where(is_slack, jnp.maximum(newton.rate, 0.0), 0.0) / (jnp.abs(point.rows) + _TRESPASS * scales.row)
    return to_rows, jnp.maximum(box.outward * newton.step, 0.0) / (box.distance(point.x) + _TRESPASS * scales.length)


def _follow(
    problem: Problem, point: Point, face: _Face, newton: _Newton, longest: Array, scales: Scales
) -> tuple[Array, Array]:
    """The best multiple of the step up to `longest`, and how far the Lagrangian falls there."""
    step, length = newton.step, jnp.minimum(1.0, longest)
    decrease, furthest = -newton.slope * length * (1 - length / 2), length
    if not problem.structure.is_quadratic:  # The model may promise too little, as it does at a kink.
        restraint = inner(face.weights.times(newton.rate), newton.rate) + inner(face.diagonal * step, step)

        def slope_after(length: Array) -> Array:
            inside = problem.box.clip(x := point.x + length * step)
            gradient = problem.evaluate(inside, point.y).lagrangian_gradient
            return inner(jnp.where((x == inside) & ~face.held, gradient, 0.0), step) + length * restraint

        scan = _scan(slope_after, newton.slope, length, longest)
        length, decrease, furthest = scan.length, jnp.maximum(decrease, scan.decrease), jnp.maximum(length, scan.length)
    negligible = largest(furthest * step / scales.extent(point.x)) <= epsilon(step)
    return length, jnp.where(negligible, 0.0, decrease)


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

"""The direction of one Newton step on the model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, tiny
from rhpe_jax._core.problem import Problem
from rhpe_jax._inner.subproblem import Iterate, Prox, smooth_split
from rhpe_jax._linalg.model import Model, Tilt
from rhpe_jax._measures.units import Units

_TRUSTED_RATIO = 1e10  # How far a multiplier may be from its smoothed value and still set a weight.
_LEAST_KEPT = 0.01  # The share of a multiplier that a smoothed step must leave, so that it stays positive.


class Direction(NamedTuple):
    x: Array
    y: Array
    wall_multipliers: Array
    gradient: Array
    rows: Array
    row_curvature: Array
    tilt: Tilt

    def rows_after(self, rows: Array, length: Array | float) -> Array:
        """The model's rows, which are quadratic along the direction."""
        return rows + length * (self.rows + length / 2 * self.row_curvature)


class _Response(NamedTuple):
    """How multipliers follow a step: they become `force + stiffness * change`, with the change in their row or wall."""

    force: Array
    stiffness: Array


def newton_direction(model: Model, iterate: Iterate, prox: Prox, exact: Array, units: Units) -> Direction:
    """Eliminates the multipliers, solves for x, and recovers them."""
    problem, jacobian, point, box = model.problem, model.jacobian, iterate.point, model.problem.box
    rows, walls = _row_response(problem, iterate, prox, exact, units), _wall_response(problem, iterate)
    dx = _primal_step(model, iterate, prox, exact, units, rows, walls)

    rate, tilt = jacobian.times(dx, iterate.tilt), jacobian.tilt(dx)
    y, kept = rows.force + rows.stiffness * rate, jnp.where(iterate.smoothing > 0, _LEAST_KEPT, 0.0)
    y = jnp.where(problem.is_equality | exact, y, jnp.maximum(y, kept * point.y))
    pushes = jnp.maximum(walls.force + walls.stiffness * box.outward * dx, kept * iterate.wall_multipliers)
    return Direction(
        x=dx,
        y=y - point.y,
        wall_multipliers=pushes - iterate.wall_multipliers,
        gradient=model.hessian.times(dx),
        rows=rate,
        row_curvature=jacobian.curvature(tilt, dx),
        tilt=tilt,
    )


def _row_response(problem: Problem, iterate: Iterate, prox: Prox, exact: Array, units: Units) -> _Response:
    point = iterate.point
    plus, minus = smooth_split(problem, prox, point.rows, iterate.smoothing)
    # The iterate's own multiplier gives a better weight than the smoothed function's slope does.
    own = jnp.clip(point.y, plus / _TRUSTED_RATIO, plus * _TRUSTED_RATIO)
    active = problem.is_equality | (point.y > -units.metric_y * point.rows)
    return _Response(
        jnp.where(exact, jnp.where(active, prox.shifted_rows(point.rows), 0.0), plus),
        prox.step_y * jnp.where(exact | problem.is_equality, active, own / (own + minus + tiny(own))),
    )


def _wall_response(problem: Problem, iterate: Iterate) -> _Response:
    room = problem.box.room(iterate.point.x)
    barrier = problem.box.walls * iterate.smoothing / room
    own = jnp.clip(iterate.wall_multipliers, barrier / _TRUSTED_RATIO, barrier * _TRUSTED_RATIO)
    return _Response(barrier, own / room)


def _primal_step(
    model: Model, iterate: Iterate, prox: Prox, exact: Array, units: Units, rows: _Response, walls: _Response
) -> Array:
    problem, jacobian, point, box = model.problem, model.jacobian, iterate.point, model.problem.box
    diagonal = _damping(model, prox, exact) + box.both(walls.stiffness)
    gradient, y = point.gradient + prox.pull(point.x) + box.net(walls.force), rows.force
    pinned, forced = _pinned(problem, iterate, prox, exact, units)
    if box.sides:
        gradient, y = gradient + model.hessian.times(forced), y + rows.stiffness * jacobian.times(forced, iterate.tilt)
        diagonal = jnp.where(pinned, (diagonal + 1 / units.metric_x) / epsilon(y) ** 2, diagonal)
    prices = problem.curvature_prices(jnp.maximum(iterate.prices, 0.0))
    solve = model.newton_solver(prices, rows.stiffness, diagonal, iterate.tilt)
    slope = gradient + jacobian.transposed_times(y, iterate.tilt)
    return jnp.where(pinned, forced, -solve(jnp.where(pinned, 0.0, slope)))


def _damping(model: Model, prox: Prox, exact: Array) -> Array:
    """The proximal term. An exact step's must not outweigh a variable's curvature, however slight that is."""
    curvature = model.hessian.diagonal()
    most = jnp.where(exact & (curvature > 0), 10 * epsilon(curvature) ** 0.5 * curvature, jnp.inf)
    return jnp.minimum(1 / prox.step_x, most)


def _pinned(problem: Problem, iterate: Iterate, prox: Prox, exact: Array, units: Units) -> tuple[Array, Array]:
    """The variables that a wall holds, and the steps that put them on it."""
    box, point = problem.box, iterate.point
    if not box.sides:
        return jnp.zeros(point.x.shape, bool), jnp.zeros_like(point.x)
    distance = box.distance(point.x)
    pressed = -box.outward * (point.lagrangian_gradient + prox.pull(point.x)) * units.metric_x > distance
    # Within round-off of a wall the smoothing has no room to act, so there too the wall holds the variable.
    touching = (exact | (distance < box.room(point.x))) & box.walls & pressed
    return box.fixed | box.either(touching), box.snap(point.x, exact & touching) - point.x

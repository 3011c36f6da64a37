"""One Newton step on the model: its direction, its length and where it lands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import epsilon, inner, tiny, total
from rhpe_jax._control import while_loop
from rhpe_jax._model import Model
from rhpe_jax._subproblem import Iterate, Prox, Request, psi, smooth_split
from rhpe_jax._units import Units

_TO_BOUNDARY = 0.995
_SEARCH_STEPS = 30
_TRUSTED_RATIO = 1e10  # How far a multiplier may be from its smoothed value and still set a weight.


class Direction(NamedTuple):
    x: Array
    y: Array
    wall_multipliers: Array
    gradient: Array
    rows: Array
    row_curvature: Array
    tilt: Array


def newton_direction(model: Model, iterate: Iterate, prox: Prox, exact: Array, units: Units) -> Direction:
    """Eliminates the multipliers: y becomes `plus + weights * J dx`, and each wall adds to the diagonal."""
    problem, jacobian, point, smoothing = model.problem, model.jacobian, iterate.point, iterate.smoothing
    box, pull = problem.box, prox.pull(point.x)

    plus, minus = smooth_split(problem, prox, point.rows, smoothing)
    # The iterate's own multiplier gives a better weight than the smoothed function's slope does.
    own = jnp.clip(point.y, plus / _TRUSTED_RATIO, plus * _TRUSTED_RATIO)
    active = problem.is_equality | (point.y > -units.metric_y * point.rows)
    plus = jnp.where(exact, jnp.where(active, prox.shifted_rows(point.rows), 0.0), plus)
    weights = prox.step_y * jnp.where(exact | problem.is_equality, active, own / (own + minus + tiny(own)))

    room, distance = box.room(point.x), box.distance(point.x)
    barrier = box.walls * smoothing / room
    stiffness = jnp.clip(iterate.wall_multipliers, barrier / _TRUSTED_RATIO, barrier * _TRUSTED_RATIO) / room
    # An exact step's proximal term must not outweigh a variable's curvature, however small a part of f that is.
    curvature = model.hessian.diagonal()
    damping = jnp.where(exact & (curvature > 0), 10 * epsilon(room) ** 0.5 * curvature, jnp.inf)
    diagonal = jnp.minimum(1 / prox.step_x, damping) + box.both(stiffness)
    gradient, y = point.gradient + pull + box.net(barrier), plus
    pinned, forced = jnp.zeros(point.x.shape, bool), jnp.zeros_like(point.x)
    if box.sides:
        # Within round-off of a wall the smoothing has no room to act, so there too the wall holds the variable.
        pressed = -box.outward * (point.lagrangian_gradient + pull) * units.metric_x > distance
        touching = (exact | (distance < room)) & box.walls & pressed
        pinned, forced = box.fixed | box.either(touching), box.snap(point.x, exact & touching) - point.x
        gradient, y = gradient + model.hessian.times(forced), y + weights * jacobian.times(forced, iterate.tilt)
        diagonal = jnp.where(pinned, (diagonal + 1 / units.metric_x) / epsilon(room) ** 2, diagonal)

    prices = jnp.where(problem.is_equality, 0.0, jnp.maximum(iterate.prices, 0.0))
    solve = model.newton_solver(prices, weights, diagonal, iterate.tilt)
    dx = jnp.where(
        pinned, forced, -solve(jnp.where(pinned, 0.0, gradient + jacobian.transposed_times(y, iterate.tilt)))
    )

    rate, tilt = jacobian.times(dx, iterate.tilt), jacobian.tilt(dx)
    y, kept = plus + weights * rate, jnp.where(smoothing > 0, 0.01, 0.0)
    y = jnp.where(problem.is_equality | exact, y, jnp.maximum(y, kept * point.y))
    walls = jnp.maximum(barrier + stiffness * box.outward * dx, kept * iterate.wall_multipliers)
    return Direction(
        x=dx,
        y=y - point.y,
        wall_multipliers=walls - iterate.wall_multipliers,
        gradient=model.hessian.times(dx),
        rows=rate,
        row_curvature=jacobian.curvature(tilt, dx),
        tilt=tilt,
    )


def advance(model: Model, iterate: Iterate, direction: Direction, length: Array) -> Iterate:
    old, tilt = iterate.point, iterate.tilt + length * direction.tilt
    y, gradient = old.y + length * direction.y, old.gradient + length * direction.gradient
    point = old._replace(
        x=old.x + length * direction.x,
        y=y,
        gradient=gradient,
        rows=old.rows + length * (direction.rows + length / 2 * direction.row_curvature),
        lagrangian_gradient=gradient + model.jacobian.transposed_times(y, tilt),
    )
    walls = iterate.wall_multipliers + length * direction.wall_multipliers
    return iterate._replace(point=point, tilt=tilt, prices=jnp.maximum(y, old.y + direction.y), wall_multipliers=walls)


def step_length(model: Model, iterate: Iterate, request: Request, direction: Direction) -> Array:
    """The longest step if it serves, or else the minimiser of the model's phi by safeguarded scalar Newton."""
    problem, prox, point, smoothing = model.problem, request.prox, iterate.point, iterate.smoothing
    dx, curvature, box = direction.x, direction.row_curvature, problem.box
    approach = box.walls * box.outward * dx / box.room(point.x)
    longest = jnp.where(request.exact, 1.0, _TO_BOUNDARY / jnp.max(approach, initial=_TO_BOUNDARY))
    linear, quadratic = inner(point.gradient + prox.pull(point.x), dx), inner(direction.gradient + dx / prox.step_x, dx)

    def derivatives(length: Array | float) -> tuple[Array, Array]:
        rows = point.rows + length * (direction.rows + length / 2 * curvature)
        plus, minus = smooth_split(problem, prox, rows, smoothing)
        rate, crowding = direction.rows + length * curvature, approach / (1 - length * approach)
        activity = jnp.where(problem.is_equality, 1.0, plus / (plus + minus))
        slope = linear + length * quadratic + total(plus * rate, smoothing * crowding)
        return slope, quadratic + total(plus * curvature + activity * prox.step_y * rate**2, smoothing * crowding**2)

    end = advance(model, iterate, direction, longest).point
    quartered = jnp.where(jnp.isinf(iterate.psi), 0.0, iterate.psi / 4)
    serves = psi(problem, prox, end) <= jnp.maximum(quartered, request.relative_error**2 * prox.distance_squared(end))
    flat = 1e-4 * jnp.abs(derivatives(0.0)[0])

    def refine(search: Array) -> Array:
        length, low, high, steps, _ = search
        slope, bend = derivatives(length)
        found = (slope <= flat) & ((slope >= -flat) | (steps == 0))
        low, high, guess = jnp.where(slope < 0, length, low), jnp.where(slope < 0, high, length), length - slope / bend
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        return jnp.stack([jnp.where(found, length, guess), low, high, steps + 1, found])

    # One array, so that one kernel updates it.
    search = jnp.stack([longest, 0 * longest, longest, 0 * longest, serves | request.exact])
    return while_loop(lambda search: (search[4] == 0) & (search[3] < _SEARCH_STEPS), refine, search)[0]

"""The model solve: semismooth Newton on the natural residual of the quadratic saddle-point model.

With smoothing, the iterate stays inside the box and each step is searched on the model's phi. With `active_set`,
the smoothing is off, active bounds are met exactly and steps are full: fast and exact near an answer, and nothing more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _optimality
from rhpe_jax._arrays import choose, count, epsilon, inner, largest, tiny
from rhpe_jax._control import while_loop
from rhpe_jax._model import Model
from rhpe_jax._optimality import Allowance
from rhpe_jax._problem import Point
from rhpe_jax._subproblem import Prox, pair_count, psi, smooth_split
from rhpe_jax._units import Units
from rhpe_jax._tune import K

# Of the squared distance to the centre, the part that smoothing may spend.
_TO_BOUNDARY = 0.995
_SEARCH_STEPS = 30


class Request(NamedTuple):
    """What a step rule asks of the model solve."""

    prox: Prox
    smoothing: Array
    smoothing_ceiling: Array
    wall_multipliers: Array
    active_set: Array
    relative_error: Array | float  # Stop once sqrt(Psi) is at most this share of the distance to the centre,
    good_enough: Array | float  # or the model's KKT error is at most this.
    max_steps: Array


class Iterate(NamedTuple):
    point: Point  # Of the model; its `value` is not kept up.
    tilt: Array
    prices: Array  # The rows' weights in the Hessian. After a short step they run ahead of y, or the next is short too.
    wall_multipliers: Array
    smoothing: Array
    psi: Array
    steps: Array
    solved: Array


class _Direction(NamedTuple):
    x: Array
    y: Array
    wall_multipliers: Array
    gradient: Array
    rows: Array
    row_curvature: Array
    tilt: Array


def solve_model(model: Model, start: Point, request: Request, units: Units, allowance: Allowance) -> Iterate:
    problem, exact = model.problem, request.active_set

    def newton_step(old: Iterate) -> Iterate:
        # Exact steps centre on the iterate, so that the proximal term only regularises.
        prox = choose(exact, request.prox._replace(centre_x=old.point.x, centre_y=old.point.y), request.prox)
        direction = _direction(model, old, request._replace(prox=prox), units)
        length = _step_length(model, old, request, direction)
        new = _advance(model, old, direction, length)
        error, distance = psi(problem, prox, new.point), prox.distance_squared(new.point)
        # An exact step with a wrong active set leaves the box or gives a row a negative price.
        valid = jnp.all(jnp.append(problem.is_equality | (new.point.y >= 0), problem.box.distance(new.point.x) >= -problem.box.room(old.point.x) * 1e-8))
        close = (error <= request.relative_error**2 * distance) & (valid | ~exact)
        final = (_optimality.error(problem, new.point, units, allowance) <= request.good_enough) & (valid | ~exact)
        at_round_off = (error >= old.psi) & (largest(direction.x / units.length) <= 1e3 * epsilon(error)) & ~exact
        new = new._replace(
            smoothing=_steer(old.smoothing, K("gap", 0.2) * distance / (2 * pair_count(problem)), length, request),
            psi=error,
            steps=old.steps + 1,
            solved=close | final | at_round_off,
        )
        if K("debug", 0):
            import jax
            jax.debug.print("      newton t={:.2e} psi={:.2e} dist={:.2e} mu={:.2e} err={:.2e}", length, error, distance, old.smoothing, _optimality.error(problem, new.point, units, allowance))
        return new

    def unfinished(iterate: Iterate) -> Array:
        return ~iterate.solved & (iterate.steps < request.max_steps) & ~jnp.isnan(iterate.psi)

    return while_loop(unfinished, newton_step, _first_iterate(model, start, request, units))


def _first_iterate(model: Model, start: Point, request: Request, units: Units) -> Iterate:
    """Smoothing needs positive multipliers and room at every wall. A start or an exact step may have neither."""
    problem, smoothing = model.problem, request.smoothing
    box, share = problem.box, jnp.minimum(jnp.sqrt(smoothing / units.value), 0.25)
    y = smoothing / jnp.maximum(-start.rows, share * units.row + tiny(share))
    point = start._replace(y=jnp.where(problem.is_equality | (start.y > 0), start.y, y))
    tilt, margin = model.jacobian.no_tilt(), share * jnp.minimum(units.length, box.width)
    walls = box.walls * smoothing / jnp.maximum(box.room(start.x), margin)
    if box.sides:
        cramped = box.walls & (request.wall_multipliers <= 0)
        step = -jnp.sum(jnp.where(cramped, box.outward * jnp.maximum(margin - box.distance(start.x), 0.0), 0.0), axis=0)
        tilt = model.jacobian.tilt(step)
        rows = start.rows + model.jacobian.times(step) + model.jacobian.curvature(tilt, step) / 2
        point = point._replace(x=start.x + step, gradient=start.gradient + model.hessian.times(step), rows=rows)
        walls = jnp.where(cramped, walls, request.wall_multipliers)
    return Iterate(point, tilt, point.y, walls, smoothing, jnp.full_like(smoothing, jnp.inf), count(), jnp.array(False))


def _direction(model: Model, iterate: Iterate, request: Request, units: Units) -> _Direction:
    """Eliminates the multipliers: y becomes `plus + weights * J dx`, and each wall adds to the diagonal."""
    problem, prox, point, smoothing = model.problem, request.prox, iterate.point, iterate.smoothing
    box, exact = problem.box, request.active_set

    plus, minus = smooth_split(problem, prox, point.rows, smoothing)
    # The iterate's own multiplier gives a better weight than the smoothed function's slope does.
    own = jnp.clip(point.y, 1e-10 * plus, 1e10 * plus)
    activity = own / (own + minus + tiny(own))
    slack = (point.y - prox.centre_y) / prox.step_y - point.rows
    active = problem.is_equality | (point.y > units.metric_y * slack)
    plus = jnp.where(exact, jnp.where(active, prox.shifted_rows(point.rows), 0.0), plus)
    weights = prox.step_y * jnp.where(problem.is_equality, 1.0, jnp.where(exact, active, activity))

    room = box.room(point.x)
    barrier = box.walls * smoothing / room
    stiffness = jnp.clip(iterate.wall_multipliers, 1e-10 * barrier, 1e10 * barrier) / room
    diagonal = 1 / prox.step_x + jnp.sum(stiffness, axis=0)
    residual = point.gradient + prox.pull(point.x) + model.jacobian.transposed_times(plus, iterate.tilt)
    residual += jnp.sum(box.outward * barrier, axis=0)

    if box.sides:
        push = -box.outward * (point.lagrangian_gradient + prox.pull(point.x))
        distance = box.distance(point.x)
        # Within round-off of a wall the smoothing has no room to act, so there too the wall is met exactly.
        touching = (exact | (distance < room)) & box.walls & (push * units.metric_x > distance)
        pinned = box.fixed | touching.any(axis=0)
        forced = box.snap(point.x, exact & touching) - point.x
        diagonal = jnp.where(pinned, diagonal / epsilon(room) ** 2 + 1 / (epsilon(room) ** 2 * units.metric_x), diagonal)
        residual = jnp.where(pinned, -diagonal * forced, residual)

    dx = -model.newton_solver(jnp.where(problem.is_equality, 0.0, jnp.maximum(iterate.prices, 0.0)), weights, diagonal, iterate.tilt)(residual)
    if box.sides:
        dx = jnp.where(pinned, forced, dx)

    rate, tilt = model.jacobian.times(dx, iterate.tilt), model.jacobian.tilt(dx)
    y, kept = plus + weights * rate, jnp.where(smoothing > 0, 0.01, 0.0)
    y = jnp.where(problem.is_equality | exact, y, jnp.maximum(y, kept * point.y))
    walls = jnp.maximum(barrier + stiffness * box.outward * dx, kept * iterate.wall_multipliers)
    return _Direction(
        dx, y - point.y, walls - iterate.wall_multipliers, model.hessian.times(dx), rate, model.jacobian.curvature(tilt, dx), tilt
    )


def _advance(model: Model, iterate: Iterate, direction: _Direction, length: Array) -> Iterate:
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


def _step_length(model: Model, iterate: Iterate, request: Request, direction: _Direction) -> Array:
    """The longest step if it serves, or else the minimiser of the model's phi by safeguarded scalar Newton."""
    problem, prox, point, smoothing = model.problem, request.prox, iterate.point, iterate.smoothing
    dx, curvature, box = direction.x, direction.row_curvature, problem.box
    approach = box.walls * box.outward * dx / box.room(point.x)
    longest = jnp.where(request.active_set, 1.0, _TO_BOUNDARY / jnp.max(approach, initial=_TO_BOUNDARY))
    linear, quadratic = inner(point.gradient + prox.pull(point.x), dx), inner(direction.gradient + dx / prox.step_x, dx)

    def derivatives(length: Array | float) -> tuple[Array, Array]:
        rows = point.rows + length * (direction.rows + length / 2 * curvature)
        plus, minus = smooth_split(problem, prox, rows, smoothing)
        rate, crowding = direction.rows + length * curvature, approach / (1 - length * approach)
        activity = jnp.where(problem.is_equality, 1.0, plus / (plus + minus))
        slope = linear + length * quadratic + inner(plus, rate) + smoothing * jnp.sum(crowding)
        bend = quadratic + jnp.sum(plus * curvature + activity * prox.step_y * rate * rate)
        return slope, bend + smoothing * inner(crowding, crowding)

    serves = request.active_set
    if K("psitest", 1) == 1 or (K("psitest", 1) == 2 and problem.structure.curved_rows):
        end = _advance(model, iterate, direction, longest).point
        target = jnp.maximum(0.25 * jnp.where(jnp.isinf(iterate.psi), 0.0, iterate.psi), request.relative_error**2 * prox.distance_squared(end))
        serves |= psi(problem, prox, end) <= target
    flat = K("flat", 1e-4) * jnp.abs(derivatives(0.0)[0])

    def refine(search: Array) -> Array:
        length, low, high, steps, _ = search
        slope, bend = derivatives(length)
        found = (slope <= flat) & ((slope >= -flat) | (steps == 0))
        low, high, guess = jnp.where(slope < 0, length, low), jnp.where(slope < 0, high, length), length - slope / bend
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        return jnp.stack([jnp.where(found, length, guess), low, high, steps + 1, found])

    search = jnp.stack([longest, 0 * longest, longest, 0 * longest, serves])
    return while_loop(lambda search: (search[4] == 0) & (search[3] < _SEARCH_STEPS), refine, search)[0]


def _steer(smoothing: Array, wanted: Array, length: Array, request: Request) -> Array:
    """Lowers the smoothing after long steps and raises it after short ones, never past what is wanted."""
    lowered = jnp.maximum(wanted, smoothing * jnp.where(length >= 0.99, K("down1", 0.003), K("down2", 0.1)))
    raised = jnp.minimum(jnp.minimum(wanted, 10 * smoothing), jnp.maximum(request.smoothing_ceiling, smoothing))
    return jnp.where(wanted < smoothing, jnp.where(length > 0.5, lowered, smoothing), jnp.where(length < 0.5, raised, smoothing))

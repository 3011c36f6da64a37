"""The model solve: semismooth Newton on the natural residual of the quadratic saddle-point model.

Smoothed steps stay inside the box, and are searched on the model's phi. Exact steps guess the active set, meet it
exactly and are taken whole: fast and accurate near an answer, and of no use elsewhere.
"""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, every, tiny
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._core.problem import Point
from rhpe_jax._inner.direction import newton_direction
from rhpe_jax._inner.line_search import advance, step_length
from rhpe_jax._inner.subproblem import Iterate, Request, pair_count, psi
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures import residuals
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.units import Units

_SMOOTHING_SHARE = 0.2  # Of the squared distance to the centre, the part of Psi that smoothing may spend.
_FULL_STEP_CUT, _LONG_STEP_CUT, _SHORT_STEP_RISE = 0.003, 0.1, 10  # The most that one step changes the smoothing.


def solve_model(model: Model, start: Point, request: Request, units: Units, allowance: Allowance) -> Iterate:
    problem, box, exact = model.problem, model.problem.box, request.exact

    def newton_step(old: Iterate) -> Iterate:
        # Exact steps centre on the iterate, so that the proximal term only regularises.
        prox = choose(exact, request.prox._replace(centre_x=old.point.x, centre_y=old.point.y), request.prox)
        direction = newton_direction(model, old, prox, exact, units)
        length = step_length(model, old, request, direction)
        new = advance(model, old, direction, length)

        error, distance = psi(problem, prox, new.point), prox.distance_squared(new.point)
        good = error <= request.relative_error**2 * distance
        good |= residuals.error(problem, new.point, units, allowance) <= request.good_enough
        # An exact step with a wrong active set leaves the box, or gives a row a negative price.
        inside = box.distance(new.point.x) >= -epsilon(error) * (jnp.abs(old.point.x) + jnp.abs(new.point.x))
        valid = every(problem.is_equality | (new.point.y >= 0), inside)
        at_round_off = (error >= old.psi) & every(jnp.abs(direction.x) <= 1e3 * epsilon(error) * units.length)
        wanted = _SMOOTHING_SHARE * distance / (2 * pair_count(problem))
        return new._replace(
            smoothing=_steer(old.smoothing, wanted, length, request.smoothing_ceiling),
            psi=error,
            steps=old.steps + 1,
            solved=jnp.where(exact, good & valid, good | at_round_off),
        )

    def unfinished(iterate: Iterate) -> Array:
        return ~iterate.solved & (iterate.steps < request.max_steps) & ~jnp.isnan(iterate.psi)

    return while_loop(unfinished, newton_step, _first_iterate(model, start, request, units))


def _first_iterate(model: Model, start: Point, request: Request, units: Units) -> Iterate:
    """Smoothing needs positive multipliers and room at every wall. A start or an exact step may have neither."""
    problem, jacobian, smoothing = model.problem, model.jacobian, request.smoothing
    box, share = problem.box, jnp.minimum(jnp.sqrt(smoothing / units.value), 0.25)
    y = smoothing / jnp.maximum(-start.rows, share * units.row + tiny(share))
    point = start._replace(y=jnp.where(problem.is_equality | (start.y > 0), start.y, y))
    tilt, margin = jacobian.no_tilt(), share * jnp.minimum(units.length, box.width)
    walls = box.walls * smoothing / jnp.maximum(box.room(start.x), margin)
    if box.sides:
        cramped = box.walls & (request.wall_multipliers <= 0)
        step = -box.net(jnp.where(cramped, jnp.maximum(margin - box.distance(start.x), 0.0), 0.0))
        tilt = jacobian.tilt(step)
        rows = start.rows + jacobian.times(step) + jacobian.curvature(tilt, step) / 2
        point = point._replace(x=start.x + step, gradient=start.gradient + model.hessian.times(step), rows=rows)
        walls = jnp.where(cramped, walls, request.wall_multipliers)
    return Iterate(point, tilt, point.y, walls, smoothing, jnp.full_like(smoothing, jnp.inf), count(), jnp.array(False))


def _steer(smoothing: Array, wanted: Array, length: Array, ceiling: Array) -> Array:
    """Lowers the smoothing after long steps and raises it after short ones, never past what is wanted."""
    lowered = jnp.maximum(wanted, smoothing * jnp.where(length >= 0.99, _FULL_STEP_CUT, _LONG_STEP_CUT))
    raised = jnp.minimum(jnp.minimum(wanted, _SHORT_STEP_RISE * smoothing), jnp.maximum(ceiling, smoothing))
    return jnp.where(length > 0.5, jnp.minimum(lowered, smoothing), jnp.maximum(raised, smoothing))

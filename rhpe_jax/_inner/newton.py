"""The model solve: semismooth Newton on the natural residual of the quadratic saddle-point model.

Smoothed steps stay inside the box, and are searched on the model's phi. Exact steps guess the active set, meet it
exactly and are taken whole: fast and accurate near an answer, and of no use elsewhere.
"""

import os,jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, every, tiny
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._core.problem import Point
from rhpe_jax._inner.direction import NewtonSystem, Targets, advance
from rhpe_jax._inner.line_search import step_length
from rhpe_jax._inner.path import K, Step, first_iterate, mean_product, smoothed_step
from rhpe_jax._inner.subproblem import Iterate, Prox, Request, pair_count, psi
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures import residuals
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.units import Units

_SMOOTHING_SHARE = 0.2  # Of the squared distance to the centre, the part of Psi that smoothing may spend.


def solve_model(model: Model, start: Point, request: Request, units: Units, allowance: Allowance) -> Iterate:
    problem, box, exact = model.problem, model.problem.box, request.exact

    first = first_iterate(model, start, request, units)

    def newton_step(old: Iterate) -> Iterate:
        # Exact steps centre on the iterate, so that the proximal term only regularises.
        prox = choose(exact, request.prox._replace(centre_x=old.point.x, centre_y=old.point.y), request.prox)
        step = _searched_step(model, old, request, units) if request.searched else _adaptive_step(model, old, request, prox, units)
        new, direction = advance(model, old, *step), step.direction

        error, distance = psi(problem, prox, new.point), prox.distance_squared(new.point)
        good = error <= request.relative_error**2 * distance
        good |= residuals.error(problem, new.point, units, allowance) <= request.good_enough
        if not problem.structure.is_quadratic and not request.searched:
            good |= ~exact & (mean_product(problem, new) < request.cut * first.smoothing) & (jnp.minimum(step.length,step.dual_length)>0.8)
        # An exact step with a wrong active set leaves the box, or gives a row a negative price.
        inside = box.distance(new.point.x) >= -epsilon(error) * (jnp.abs(old.point.x) + jnp.abs(new.point.x))
        valid = every(problem.is_equality | (new.point.y >= 0), inside)
        at_round_off = (error >= old.psi) & every(jnp.abs(direction.x) <= 1e3 * epsilon(error) * units.length)
        if os.environ.get('DBG'): jax.debug.print('   len {:.3f} {:.3f} mu {:.1e} psi/d {:.1e} d {:.1e}',step.length,step.dual_length,mean_product(problem,new),error/distance,distance)
        return new._replace(
            smoothing=jnp.where(exact | request.searched, 0.0, mean_product(problem, new)),
            psi=error,
            steps=old.steps + 1,
            solved=jnp.where(exact, good & valid, good | at_round_off),
        )

    def unfinished(iterate: Iterate) -> Array:
        return ~iterate.solved & (iterate.steps < request.max_steps) & ~jnp.isnan(iterate.psi)

    return while_loop(unfinished, newton_step, first)


def _adaptive_step(model: Model, iterate: Iterate, request: Request, prox: Prox, units: Units) -> Step:
    problem, point = model.problem, iterate.point
    active = problem.is_equality | (point.y > -units.metric_y * point.rows)
    floor = _SMOOTHING_SHARE * prox.distance_squared(point) / (2 * pair_count(problem))
    system = NewtonSystem(model, iterate, prox, request.exact, active, units)
    return smoothed_step(problem, system, iterate, request.exact, floor * (iterate.steps > 0), units)


def _searched_step(model: Model, iterate: Iterate, request: Request, units: Units) -> Step:
    active = model.problem.is_equality | (request.prox.shifted_rows(iterate.point.rows) > 0)
    zero = jnp.zeros_like(iterate.smoothing)
    direction = NewtonSystem(model, iterate, request.prox, jnp.array(True), active, units).direction(Targets(zero, zero, zero))
    length = step_length(model, iterate, request, direction)
    return Step(direction, length, length)



"""The search from a point towards the model's solution, on the true functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import choose, epsilon, inner
from rhpe_jax._control import while_loop
from rhpe_jax._newton import Iterate, Request
from rhpe_jax._problem import Point, Problem
from rhpe_jax._rule import Trial
from rhpe_jax._subproblem import phi_without_objective, psi
from rhpe_jax._units import Units

_SHORTEST, _LONGEST = 1e-15, 1e3
_DONE = -1.0


class _Search(NamedTuple):
    kept: Trial
    length: Array  # The next to try.
    fall: Array  # Of phi, at the last length tried.


def search(problem: Problem, point: Point, request: Request, solution: Iterate, units: Units, sigma: float) -> Trial:
    """A smoothed step is shortened until it helps, or lengthened while it does. An exact step is taken whole or not at all."""
    box, prox, exact, target = problem.box, request.prox, request.active_set, solution.point
    dx, noise = target.x - point.x, epsilon(point.x)
    # A refused exact step falls back on the old x, with its slack rows' multipliers at 0.
    y = jnp.where(exact & ~problem.is_equality & (point.y < -units.metric_y * point.rows), 0.0, point.y)

    def error_at(trial: Point) -> Array:
        return psi(problem, choose(exact, units.prox_at(trial), prox), trial)

    def point_at(length: Array) -> Point:
        x = jnp.where(length == 1, target.x, point.x + length * dx)
        # Exact steps aim at walls, and round-off must not leave them a hair short.
        x = box.snap(x, exact & (box.distance(x) <= 2 * noise * jnp.abs(point.x)))
        return problem.evaluate(box.clip(x), problem.project_dual(y + jnp.minimum(length, 1.0) * (target.y - y)))

    old_error, old_phi = error_at(point), phi_without_objective(problem, prox, point, solution.smoothing)
    old_slope = inner(point.gradient, dx)

    def attempt(state: _Search) -> _Search:
        length = state.length
        trial = point_at(length)
        error, distance, slope = error_at(trial), prox.distance_squared(trial), inner(trial.gradient, dx)
        # A large constant in f hides its change, which the slopes still show.
        change = trial.value - point.value
        change = jnp.where(jnp.abs(change) <= 100 * noise * jnp.abs(point.value), length * (old_slope + slope) / 2, change)
        fall = old_phi - phi_without_objective(problem, prox, trial, solution.smoothing) - change

        close = error <= sigma**2 * distance
        helps = close | (error <= old_error / 4) | (fall >= -10 * noise * jnp.abs(old_phi))
        polishes = (length == 1) & (error <= jnp.maximum(old_error / 2, 1e3 * noise * units.value * dx.size))
        gains = (fall > state.fall) & jnp.all(~box.walls | (box.distance(trial.x) > 0))
        accepted = trial.is_finite & jnp.where(exact, polishes, jnp.where(length > 1, gains, helps))

        # Far out on exp(x) or x**4 the model stops short, and the slope is still steep where it lands.
        steep = (old_slope < 0) & (slope < jnp.where(length == 1, old_slope / 4, 0.0))
        steep &= inner(trial.lagrangian_gradient, dx) < jnp.where(length == 1, old_slope / 8, 0.0)
        longer = accepted & ~exact & steep & (length >= 1) & (length < _LONGEST)
        shorter = ~accepted & (length <= 1) & (length > _SHORTEST)
        shrunk = jnp.where(exact, 0.0, length * jnp.where(length > 0.1, 0.5, 0.1))
        kept = choose(accepted | (exact & trial.is_finite), Trial(trial, length, accepted, close & accepted, distance), state.kept)
        return _Search(kept, jnp.where(longer, 2 * length, jnp.where(shorter, shrunk, _DONE)), fall)

    zero, no = jnp.zeros_like(old_phi), jnp.array(False)
    first = _Search(Trial(point, zero, no, no, zero), zero + jnp.where(jnp.isnan(solution.psi), _DONE, 1.0), zero)
    return while_loop(lambda state: state.length != _DONE, attempt, first).kept

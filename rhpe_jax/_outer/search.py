"""The search from a point towards the model's solution, on the true functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.subproblem import Iterate, Phase, Request, merit_prox, phi, psi
from rhpe_jax._measures.scales import Scales
from rhpe_jax._outer.step_rule import Trial

_EVALUATIONS = 64
_LONGEST = 1e3  # In the model's steps. The next model goes on from there.


class _Search(NamedTuple):
    kept: Trial
    length: Array  # The next to try.
    low: Array  # The minimiser of phi lies between these two.
    high: Array
    remaining: Array


def search(problem: Problem, point: Point, request: Request, solution: Iterate, scales: Scales, sigma: float) -> Trial:
    """An interior-point step that does not serve as it is gives way to the minimiser of phi along it.

    That minimiser lies where the function bends, which the next model then sees. An active-set step is taken whole
    or not at all.
    """
    box, prox, active_set, target = problem.box, request.prox.grown(solution.growth), request.active_set, solution.point
    dx, noise = target.x - point.x, epsilon(point.x)
    # A refused active-set step falls back on the old x, with its slack rows' multipliers at 0.
    y = jnp.where(active_set & problem.released(point.y < -scales.metric_y * point.rows), 0.0, point.y)

    def error_at(trial: Point) -> Array:
        return psi(problem, choose(active_set, merit_prox(trial, scales), prox), trial)

    def point_at(length: Array) -> Point:
        x = jnp.where(length == 1, target.x, point.x + length * dx)
        # Active-set steps aim at bounds, and round-off must not leave them a hair short.
        x = box.snap(x, active_set & (box.distance(x) <= 2 * noise * jnp.abs(point.x)))
        return problem.evaluate(box.clip(x), problem.project_dual(y + jnp.minimum(length, 1.0) * (target.y - y)))

    def phi_at(trial: Point) -> tuple[Array, Array]:
        if problem.structure.is_quadratic:  # The model is exact, so its step needs no search.
            return jnp.zeros_like(trial.value), jnp.zeros_like(trial.value)
        return phi(problem, prox, trial, solution.barrier, dx)

    old_error, (old_phi, old_slope) = error_at(point), phi_at(point)

    def attempt(state: _Search) -> _Search:
        length, whole = state.length, state.length == 1
        trial = point_at(length)
        error, distance, (value, slope) = error_at(trial), prox.distance_squared(trial), phi_at(trial)
        finite = trial.is_finite & ((length <= 1) | jnp.all(~box.is_bound | (box.distance(trial.x) > 0)))
        close, fell = error <= sigma**2 * distance, value <= old_phi + 10 * noise * jnp.abs(old_phi)

        # Far out on exp(x) or x**4 the model stops short, and the slope is still steep where it lands.
        steep = (slope < jnp.where(length > 1, 0.0, old_slope / 4)) & (old_slope < 0)
        level = fell & (slope <= jnp.where(whole, 0.9, 0.25) * jnp.abs(old_slope))
        # Psi can fall on a step that climbs far up a function whose slope is bounded, such as Huber's.
        climbed = jnp.minimum(value - old_phi, trial.value - point.value) > scales.value * dx.size
        serves = jnp.where(length > 1, slope < 0, close | level | (whole & (error <= old_error / 4) & ~climbed))
        polishes = whole & (
            (request.phase == Phase.FARKAS)
            | (error <= jnp.maximum(old_error / 2, 1e3 * noise * scales.value * dx.size))
        )
        accepted = finite & jnp.where(active_set, polishes, serves)
        kept = choose(accepted | (active_set & finite), Trial(trial, length, accepted, close & accepted), state.kept)

        low, high = jnp.where(accepted, length, state.low), jnp.where(accepted, state.high, length)
        following = jnp.where(low > 0, jnp.minimum(2 * low, (low + high) / 2), high * jnp.where(high > 0.1, 0.5, 0.1))
        done = (accepted & (~steep | (length >= _LONGEST))) | ((low >= 1) & ~accepted) | (high < noise**2)
        done = jnp.where(active_set, accepted | ~whole, done)
        return _Search(kept, jnp.where(active_set, 0.0, following), low, high, jnp.where(done, 0, state.remaining - 1))

    zero, no = jnp.zeros_like(old_phi), jnp.array(False)
    remaining = count(jnp.where(jnp.isnan(solution.psi), 0, _EVALUATIONS))
    first = _Search(Trial(point, zero, no, no), zero + 1, zero, zero + jnp.inf, remaining)
    return while_loop(lambda state: state.remaining > 0, attempt, first).kept

"""How far a step with no barrier goes: to the minimiser of the model's phi, by safeguarded scalar Newton."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import inner
from rhpe_jax._core.control_flow import packed_while_loop
from rhpe_jax._inner.direction import Direction, advance
from rhpe_jax._inner.subproblem import Iterate, Request, psi
from rhpe_jax._linalg.model import Model

_SEARCH_STEPS = 30
_FLAT = 1e-4  # The share of the first slope that counts as none.


class _Bracket(NamedTuple):
    length: Array
    low: Array  # The minimiser lies between these two.
    high: Array
    steps: Array
    found: Array


def step_length(model: Model, iterate: Iterate, request: Request, direction: Direction) -> Array:
    """For a problem with no box."""
    problem, prox, point, dx = model.problem, request.prox, iterate.point, direction.x
    linear = inner(point.gradient + prox.pull(point.x), dx)
    quadratic, whole = inner(direction.gradient + dx / prox.step_x, dx), jnp.ones_like(linear)

    def derivatives(length: Array | float) -> tuple[Array, Array]:
        y = problem.project_dual(prox.shifted_rows(direction.rows_after(point.rows, length)))
        rate, stiffness = (
            direction.rows + length * direction.row_curvature,
            (problem.is_equality | (y > 0)) * prox.step_y,
        )
        slope = linear + length * quadratic + inner(y, rate)
        return slope, quadratic + jnp.sum(y * direction.row_curvature + stiffness * rate**2)

    first_slope, _ = derivatives(0.0)
    flat = _FLAT * jnp.abs(first_slope)

    def narrow(old: _Bracket) -> _Bracket:
        slope, bend = derivatives(old.length)
        found = (slope <= flat) & ((slope >= -flat) | (old.steps == 0))
        low, high = jnp.where(slope < 0, old.length, old.low), jnp.where(slope < 0, old.high, old.length)
        guess = old.length - slope / bend
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        return _Bracket(jnp.where(found, old.length, guess), low, high, old.steps + 1, found)

    found = _serves(model, iterate, request, direction, whole)
    first = _Bracket(whole, 0 * whole, whole, 0 * whole, found)
    return packed_while_loop(lambda bracket: ~bracket.found & (bracket.steps < _SEARCH_STEPS), narrow, first).length


def _serves(model: Model, iterate: Iterate, request: Request, direction: Direction, length: Array) -> Array:
    """Whether the step quarters Psi, or ends the model solve."""
    end, prox = advance(model, iterate, direction, length, length).point, request.prox
    quartered = jnp.where(jnp.isinf(iterate.psi), 0.0, iterate.psi / 4)
    wanted = request.relative_error**2 * prox.distance_squared(end)
    return psi(model.problem, prox, end) <= jnp.maximum(quartered, wanted)

"""How far a Newton step goes on the model, and where it lands."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import inner, total
from rhpe_jax._core.control_flow import packed_while_loop
from rhpe_jax._inner.direction import Direction
from rhpe_jax._inner.subproblem import Iterate, Request, psi, smooth_split
from rhpe_jax._linalg.model import Model

_TO_BOUNDARY = 0.995  # The share of the way to a wall that a smoothed step may go.
_SEARCH_STEPS = 30
_FLAT = 1e-4  # The share of the first slope that counts as none.


class _Bracket(NamedTuple):
    length: Array
    low: Array  # The minimiser lies between these two.
    high: Array
    steps: Array
    found: Array


def advance(model: Model, iterate: Iterate, direction: Direction, length: Array) -> Iterate:
    old, tilt = iterate.point, jax.tree.map(lambda a, b: a + length * b, iterate.tilt, direction.tilt)
    y, gradient = old.y + length * direction.y, old.gradient + length * direction.gradient
    point = old._replace(
        x=old.x + length * direction.x,
        y=y,
        gradient=gradient,
        rows=direction.rows_after(old.rows, length),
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
        plus, minus = smooth_split(problem, prox, direction.rows_after(point.rows, length), smoothing)
        rate, crowding = direction.rows + length * curvature, approach / (1 - length * approach)
        activity = jnp.where(problem.is_equality, 1.0, plus / (plus + minus))
        slope = linear + length * quadratic + total(plus * rate, smoothing * crowding)
        return slope, quadratic + total(plus * curvature + activity * prox.step_y * rate**2, smoothing * crowding**2)

    first_slope, _ = derivatives(0.0)
    flat = _FLAT * jnp.abs(first_slope)

    def narrow(old: _Bracket) -> _Bracket:
        slope, bend = derivatives(old.length)
        found = (slope <= flat) & ((slope >= -flat) | (old.steps == 0))
        low, high = jnp.where(slope < 0, old.length, old.low), jnp.where(slope < 0, old.high, old.length)
        guess = old.length - slope / bend
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        return _Bracket(jnp.where(found, old.length, guess), low, high, old.steps + 1, found)

    found = _serves(model, iterate, request, direction, longest) | request.exact
    first = _Bracket(longest, 0 * longest, longest, 0 * longest, found)
    return packed_while_loop(lambda bracket: ~bracket.found & (bracket.steps < _SEARCH_STEPS), narrow, first).length


def _serves(model: Model, iterate: Iterate, request: Request, direction: Direction, length: Array) -> Array:
    """Whether the step quarters Psi, or ends the model solve."""
    end, prox = advance(model, iterate, direction, length).point, request.prox
    quartered = jnp.where(jnp.isinf(iterate.psi), 0.0, iterate.psi / 4)
    wanted = request.relative_error**2 * prox.distance_squared(end)
    return psi(model.problem, prox, end) <= jnp.maximum(quartered, wanted)

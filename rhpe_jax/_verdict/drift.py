"""Whether a point has drifted so far along a flat direction that its value is lost to rounding.

Out there f is a difference of giants. The residuals and the slopes look perfect, so only values can show the fault.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, inner, largest, scramble
from rhpe_jax._core.control_flow import alike, while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.scales import Scales

_FAR = 0.25  # A variable has drifted once it is its first length over epsilon to this power.
_PULL = 0.1  # The share of an idle variable that is kept. A smaller move would be rounded in the same way.
_ROUNDINGS = 100
_STRIDE = 0.61  # The share of the way that is left after each sample. No round number, so each rounds differently.


class _Walk(NamedTuple):
    share: Array
    value: Array
    jumps: Array


def drifted(x: Array, scales: Scales) -> Array:
    return jnp.abs(x) > epsilon(x) ** -_FAR * scales.first_length


def pulled_back(x: Array, scales: Scales) -> Array:
    return jnp.where(drifted(x, scales), jnp.sign(x) * scales.first_length, x)


def blurs_value(model: Model, point: Point, forces: Array, scales: Scales, tolerance: Array) -> Array:
    jumps = _jumps(model, point, forces, scales, tolerance)
    if model.problem.structure.is_quadratic:
        return jumps
    return jumps | _is_jagged(model.problem, point, forces, scales, tolerance)


def _rounding(x: Array, scales: Scales) -> Array:
    """The most that rounding could do to the value. A larger change is the function's own."""
    return _ROUNDINGS * epsilon(x) * largest(x / scales.first_length) * scales.first_value


def _jumps(model: Model, point: Point, forces: Array, scales: Scales, tolerance: Array) -> Array:
    """Moves the drifted variables in a way that should not matter, and sees if f changes as rounding would make it."""
    x, noise = point.x, epsilon(point.x)
    idle = (forces + model.hessian.diagonal() * jnp.abs(x)) * jnp.abs(x) <= _PULL * tolerance
    moved = jnp.where(drifted(x, scales), x * jnp.where(idle, _PULL, 1 + 4 * noise * scramble(x)), x)
    change = jnp.abs(model.problem.objective(model.problem.box.clip(moved)) - point.value)
    return jnp.any(moved != x) & (change > tolerance) & (change < _rounding(x, scales))


def _is_jagged(problem: Problem, point: Point, forces: Array, scales: Scales, tolerance: Array) -> Array:
    """Whether the Lagrangian on the way back ever changes more than its slopes allow, by as little as rounding would.

    Far enough out, small terms are absorbed whole and the values look smooth. They are jagged where those terms return.
    """
    home = problem.box.clip(pulled_back(point.x, scales))
    way = point.x - home
    slope = inner(point.lagrangian_gradient, way)
    slack = tolerance + 8 * epsilon(way) * inner(forces, jnp.abs(point.x))

    def stride(old: _Walk) -> _Walk:
        new = problem.evaluate(problem.box.clip(home + (share := _STRIDE * old.share) * way), point.y)
        value = new.value + inner(point.y, jnp.where(point.y == 0, 0.0, new.rows))
        # A convex function's secant lies between its slopes.
        least, most = ((share - old.share) * each for each in (slope, inner(new.lagrangian_gradient, way)))
        excess = jnp.fmax(least - (value - old.value), value - old.value - most)
        excess -= slack + _ROUNDINGS * epsilon(way) * jnp.abs(old.value)
        return _Walk(share, value, (excess > 0) & (excess < _rounding(point.x, scales)))

    first = _Walk(jnp.ones_like(slope), point.value + inner(point.y, point.rows), jnp.array(False))
    return while_loop(
        lambda old: ~old.jumps & drifted(old.share * way, scales).any(), stride, alike(first, point)
    ).jumps

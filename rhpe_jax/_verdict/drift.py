"""Whether a point has drifted so far along a flat direction that its value is lost to rounding.

Out there f is a difference of giants. The residuals and the slopes look perfect, so only values can show the fault.
"""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, largest, scramble
from rhpe_jax._core.problem import Point
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.units import Units

_FAR = 0.25  # A variable has drifted once it is its first length over epsilon to this power.
_PULL = 0.1  # The share of an idle variable that is kept. A smaller move would be rounded in the same way.
_ROUNDINGS = 100


def drifted(x: Array, units: Units) -> Array:
    return jnp.abs(x) > epsilon(x) ** -_FAR * units.first_length


def pulled_back(x: Array, units: Units) -> Array:
    return jnp.where(drifted(x, units), jnp.sign(x) * units.first_length, x)


def blurs_value(model: Model, point: Point, forces: Array, units: Units, tolerance: Array) -> Array:
    """Moves the drifted variables in a way that should not matter, and sees if f changes as rounding would make it."""
    x, noise = point.x, epsilon(point.x)
    idle = (forces + model.hessian.diagonal() * jnp.abs(x)) * jnp.abs(x) <= _PULL * tolerance
    moved = jnp.where(drifted(x, units), x * jnp.where(idle, _PULL, 1 + 4 * noise * scramble(x)), x)
    change = jnp.abs(model.problem.objective(model.problem.box.clip(moved)) - point.value)
    rounding = _ROUNDINGS * noise * largest(x / units.first_length) * units.first_value
    return jnp.any(moved != x) & (change > tolerance) & (change < rounding)

"""Where a function is defined, and the way into that set from outside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import count, finite_or, inner
from rhpe_jax._core.box import Box
from rhpe_jax._core.control_flow import alike, shared, while_loop

_STEPS = 400
_SHRINKING = 0.92  # Of the margins at each step, since a thin domain may have no room for them.


class Domain(NamedTuple):
    """Two closed jaxprs of a function's data and x."""

    arguments: Any  # Each entry must not be 0, and should be positive. NaN asks for nothing.
    sides: Any  # The sign that each must have instead, on the convex branch that is nearest to x. 0 leaves it free.


class _Push(NamedTuple):
    x: Array
    direction: Array
    margins: Array
    is_inside: Array
    steps: Array


def how_many(flags: Array, like: Array) -> Array:
    return shared(lax.psum, jnp.sum(flags), like)


def pushed_inside(arguments: Callable[[Array], list[Array]], x: Array, box: Box, margins: list[Array]) -> Array:
    """A nearby point of the box at which the arguments are positive, or x if none is found.

    It takes Polyak's steps on the squared shortfall, deflected as by Camerini, Fratta and Maffioli.
    """

    def shortfall(x: Array, share: Array) -> tuple[Array, Array]:
        pairs = [(finite_or(a, jnp.inf), share * m) for a, m in zip(arguments(x), margins, strict=True)]
        squares = sum(shared(lax.psum, jnp.sum(jnp.maximum(m - a, 0.0) ** 2), x) for a, m in pairs)
        return jnp.asarray(squares) / 2, jnp.asarray(sum(how_many(a <= m / 2, x) for a, m in pairs))

    def step(old: _Push) -> _Push:
        (size, outside), slope = jax.value_and_grad(shortfall, has_aux=True)(old.x, old.margins)
        slope = jnp.where(
            box.either((box.distance(old.x) <= 0) & (box.outward * slope < 0)), 0.0, finite_or(slope, 0.0)
        )
        against = finite_or(inner(slope, old.direction) / inner(old.direction, old.direction), 0.0)
        direction = slope - jnp.minimum(against, 0.0) * old.direction
        direction = jnp.where(inner(direction, direction) > 1e-6 * inner(slope, slope), direction, slope)
        moved = box.clip(old.x - finite_or(2 * size / inner(direction, direction), 0.0) * direction)
        return _Push(
            jnp.where(outside == 0, old.x, moved), direction, _SHRINKING * old.margins, outside == 0, old.steps + 1
        )

    first = _Push(x, jnp.zeros_like(x), jnp.ones_like(x[0]), jnp.array(False), count())
    last = while_loop(lambda push: ~push.is_inside & (push.steps < _STEPS), step, alike(first, x))
    return jnp.where(last.is_inside, last.x, x)

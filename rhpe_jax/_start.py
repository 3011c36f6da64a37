"""Finds a first point at which the functions and their gradients are finite."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._arrays import count
from rhpe_jax._control import while_loop
from rhpe_jax._problem import Point, Problem

# Small moves first, each in both directions; a start on the edge of a domain can only leave it one way.
_NUDGES = np.array([0.0] + [sign * size for size in (1e-2, 1e-6, 1.0, 1e-11, 1e2, 1e6) for sign in (1, -1)])


def finite_start(problem: Problem, x: Array, y: Array) -> Point:
    box = problem.box
    x = box.clip(x)
    # Unequal moves, so that norm(x[0] - x[1]) leaves its kink too.
    spread = (1 + np.arange(x.size) * 0.618 % 1).astype(x.dtype) / 2

    def attempt(search: tuple[Array, Point]) -> tuple[Array, Point]:
        nudge = jnp.asarray(_NUDGES, x.dtype)[search[0]] * spread * jnp.where(x == 0, 1.0, jnp.abs(x))
        nudge = jnp.clip(nudge, -box.width / 4, box.width / 4)
        blocked = box.either(box.outward * nudge >= box.distance(x))
        return search[0] + 1, problem.evaluate(box.clip(x + jnp.where(blocked, -nudge, nudge)), y)

    nowhere = Point(x, y, jnp.full((), jnp.nan, x.dtype), x, y, x)
    found = while_loop(lambda s: ~s[1].is_finite & (s[0] < len(_NUDGES)), attempt, (count(), nowhere))[1]
    return found._replace(x=jnp.where(found.is_finite, found.x, x))

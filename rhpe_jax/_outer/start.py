"""Finds a first point at which the functions and their gradients are finite."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import count
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._core.problem import Point, Problem

# Small moves first, each in both directions; a start on the edge of a domain can only leave it one way.
_NUDGES = np.array([0.0] + [sign * size for size in (1e-2, 1e-6, 1.0, 1e-11, 1e2, 1e6) for sign in (1, -1)])


class _Attempt(NamedTuple):
    tries: Array
    point: Point


def finite_start(problem: Problem, x: Array, y: Array) -> Point:
    box = problem.box
    x = box.clip(x)
    # Unequal moves, so that norm(x[0] - x[1]) leaves its kink too.
    spread = (1 + np.arange(x.size) * 0.618 % 1).astype(x.dtype) / 2

    def attempt(old: _Attempt) -> _Attempt:
        nudge = jnp.asarray(_NUDGES, x.dtype)[old.tries] * spread * jnp.where(x == 0, 1.0, jnp.abs(x))
        nudge = jnp.clip(nudge, -box.width / 4, box.width / 4)
        blocked = box.either(box.outward * nudge >= box.distance(x))
        return _Attempt(old.tries + 1, problem.evaluate(box.clip(x + jnp.where(blocked, -nudge, nudge)), y))

    nowhere = _Attempt(count(), Point(x, y, jnp.full((), jnp.nan, x.dtype), x, y, x))
    found = while_loop(lambda old: ~old.point.is_finite & (old.tries < len(_NUDGES)), attempt, nowhere).point
    return found._replace(x=jnp.where(found.is_finite, found.x, x))

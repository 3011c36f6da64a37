"""Finds a first point at which the functions and their gradients are finite, and the branch that it lies on."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rhpe_jax._core.arrays import choose, count, finite_or, largest, spread, summed
from rhpe_jax._core.control_flow import shared, when, while_loop
from rhpe_jax._core.domain import how_many, pushed_inside
from rhpe_jax._core.problem import Data, Point, Problem, Structure
from rhpe_jax._outer.controls import Controls

# Small moves first, each in both directions; a start on the edge of a domain can only leave it one way.
# If none serves, the start is evaluated again.
_NUDGES = np.array([0.0] + [sign * size for size in (1e-2, 1e-6, 1.0, 1e-11, 1e2, 1e6) for sign in (1, -1)] + [0.0])
_OFF_THE_POLE = 1e-2
_BENDS_DOWN = 0.1  # The fall of the slope over that move, as a share of the slope.


class _Attempt(NamedTuple):
    tries: Array
    point: Point


def finite_start(problem: Problem, x: Array, y: Array) -> Point:
    box = problem.box
    x = box.clip(x)

    def attempt(old: _Attempt) -> _Attempt:
        nudged = box.nudged(x, jnp.asarray(_NUDGES, x.dtype)[old.tries] * spread(x) * _sizes(x))
        return _Attempt(old.tries + 1, problem.evaluate(nudged, y))

    nowhere = _Attempt(count(), Point(x, y, jnp.full((), jnp.nan, x.dtype), x, y, x))
    return while_loop(lambda old: ~old.point.is_finite & (old.tries < len(_NUDGES)), attempt, nowhere).point


def anchored(structure: Structure, data: Data, controls: Controls) -> tuple[Array | None, Controls]:
    """The point whose side of each pole the solve keeps to, and the controls with that as their start."""
    if structure.objective.domain or structure.rows.domain:
        controls = controls._replace(x=_in_domain(structure, data, controls.x, controls.y))
    if (anchor := _on_a_branch(structure, data, *controls.first_point())) is None:
        return None, controls
    if (warm := controls.warm) is None:
        return anchor, controls._replace(x=anchor)
    return anchor, controls._replace(x=choose(warm.is_usable, controls.x, anchor), warm=warm._replace(x=anchor))


def _in_domain(structure: Structure, data: Data, x: Array, y: Array) -> Array:
    """The start, moved if it is outside a domain or on the concave side of a pole."""
    pairs = (structure.objective.domain, data.objective), (structure.rows.domain, data.rows)
    parts = [[functools.partial(core.jaxpr_as_fun(each), *own) for each in domain] for domain, own in pairs if domain]
    problem = Problem(structure, data)
    x = problem.bounds.clip(x)
    sides = [sides_at(x)[0] for _, sides_at in parts]

    def arguments(x: Array) -> list[Array]:
        return [
            jnp.where(jnp.abs(side) > 0, side * at(x)[0], jnp.inf) for (at, _), side in zip(parts, sides, strict=True)
        ]

    def moved() -> Array:
        margins = [finite_or(jnp.abs(each) / 2 + _OFF_THE_POLE * (each <= 0), _OFF_THE_POLE) for each in first]
        return pushed_inside(arguments, x, problem.bounds, margins)

    first = arguments(x)
    is_outside = summed([how_many(each <= 0, x) for each in first]) > 0
    return when(is_outside, moved, x)


def _on_a_branch(structure: Structure, data: Data, x: Array, y: Array) -> Array | None:
    """The start, moved to the convex side of any pole that it lies on. None if the functions have no poles."""
    parts = [pair for pair in ((structure.objective, data.objective), (structure.rows, data.rows)) if pair[0].poles]
    if not parts:
        return None
    problem = Problem(structure, data)
    x = problem.bounds.clip(x)

    def on_poles(x: Array) -> Array:
        arguments = [function.pole_arguments(own, x)[0] for function, own in parts]
        return summed([shared(lax.psum, jnp.sum(jnp.where(each == 0, each, 0.0)), x) for each in arguments])

    def moved() -> Array:
        step = _OFF_THE_POLE * _sizes(x) * rising / largest(rising)
        # The others move too, since u**2 / v has no curvature in v while u is 0.
        probe = problem.bounds.nudged(x, jnp.where(step == 0, _OFF_THE_POLE * spread(x) * _sizes(x), step))
        weights = jnp.arange(y.size) < structure.inequalities
        slope, change = problem.value_and_linearize(
            jax.grad(lambda x: problem.objective(x) + jnp.sum(problem.rows(x), where=weights)), probe
        )
        is_concave = step * change(step) < -_BENDS_DOWN * jnp.abs(step * slope)
        return problem.bounds.nudged(x, choose(is_concave, -step, step))

    rising = jnp.nan_to_num(jax.grad(on_poles)(x))
    return finite_start(problem, when(jnp.any(rising != 0), moved, x), y).x


def _sizes(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, jnp.abs(x))

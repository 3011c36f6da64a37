"""The paper's certificates: a pair (x, y) with a vector v = (p, q) and a number eps that measure its optimality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import appended, inner
from rhpe_jax._core.problem import Point, Problem


class Certificate(NamedTuple):
    """Proof that (x, y) is near a saddle point of the Lagrangian L. For all x' and all valid multipliers y',

        L(x', y) - L(x, y') >= <p, x' - x> + <q, y' - y> - eps.

    Every field is flat. The rows of `y` and `q` are those of g, then eq, then `lower - x` and `x - upper` for each
    side of `bounds` that is not None. A pointwise certificate also has p = grad f + J'y, rows + q <= 0 and
    <y, rows + q> = -eps.
    """

    x: Array
    y: Array
    p: Array
    q: Array
    eps: Array


def pointwise(problem: Problem, point: Point, slack: Array) -> Certificate:
    """The triple at a point. `slack` is the paper's w >= 0, and any such vector gives a valid one."""
    slack = jnp.where(problem.is_equality, 0.0, slack)
    return Certificate(point.x, point.y, point.lagrangian_gradient, -point.rows - slack, inner(point.y, slack))


def with_box(problem: Problem, point: Point, slack: Array, y_bounds: Array) -> Certificate:
    """The triple for a method that keeps x in the box, and so has no rows for it."""
    box, triple = problem.box, pointwise(problem, point, slack)
    pushes = box.by_side(y_bounds)
    return triple._replace(
        y=appended(point.y, pushes),
        p=triple.p + y_bounds,
        q=appended(triple.q, jnp.zeros_like(pushes)),
        eps=triple.eps + jnp.sum(jnp.where(pushes > 0, pushes * box.distance(point.x), 0.0)),
    )


def merge(mean: Certificate, new: Certificate, share: Array) -> Certificate:
    """Adds a triple to the ergodic one. Its eps gains the covariance of z and v, in a form that cannot cancel."""
    change = Certificate(*(b - a for a, b in zip(mean, new, strict=True)))
    moved = Certificate(*(a + share * d for a, d in zip(mean, change, strict=True)))
    return moved._replace(eps=moved.eps + share * (1 - share) * (inner(change.x, change.p) + inner(change.y, change.q)))

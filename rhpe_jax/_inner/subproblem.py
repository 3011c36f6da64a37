"""The proximal saddle-point problem of one pass, and the measures of a point against it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import inner, total
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import JacobianDerivative
from rhpe_jax._measures.scales import Scales


class Prox(NamedTuple):
    """A centre, and the paper's lambda for each coordinate."""

    centre_x: Array
    centre_y: Array
    step_x: Array
    step_y: Array

    def shifted_rows(self, rows: Array) -> Array:
        return self.centre_y + self.step_y * rows

    def pull(self, x: Array) -> Array:
        """The gradient of the proximal term."""
        return (x - self.centre_x) / self.step_x

    def grown(self, factor: Array) -> "Prox":
        return self._replace(step_x=factor * self.step_x, step_y=factor * self.step_y)

    def distance_squared(self, point: Point) -> Array:
        dy = point.y - self.centre_y
        return total((point.x - self.centre_x) * self.pull(point.x), dy * (dy / self.step_y))


def merit_prox(point: Point, scales: Scales) -> Prox:
    """Against this, the point's Psi is a merit function: 0 exactly at an answer."""
    return Prox(point.x, point.y, scales.metric_x, scales.metric_y)


class Phase(enum.IntEnum):
    """The kind of Newton steps that a B-step takes, and where they start."""

    COLD = 0  # Interior-point steps, from a point that says little of the answer. They may first shift it.
    RECENTRED = 1  # The same, from a point that is first moved back inside.
    RESUMED = 2  # The same, from the last model solve's own iterate. The model must be exact.
    ACTIVE_SET = 3  # Steps with no barrier, on a guessed active set.
    FARKAS = 4  # The same, but towards a proof of infeasibility.


class Exit(enum.IntEnum):
    """Why a model solve ended."""

    NONE = 0  # It goes on, or has used up its steps.
    SOLVED = 1
    SHIFTED = 2  # The start was too near the boundary, and the iterate is a better one.
    BLOCKED = 3  # The steps have stayed short.
    NO_GAIN = 4  # The steps are long, and gain nothing: round-off hides Psi, or the active set is wrong.


class Request(NamedTuple):
    """What a step rule asks of the model solve."""

    prox: Prox
    growth_from: Array | float  # Below this barrier parameter, lambda grows in inverse proportion to it,
    most_growth: Array | float  # by this factor at most.
    phase: Array
    barrier: Array  # The least to start from,
    barrier_ceiling: Array  # and the most.
    slacks: Array
    bound_multipliers: Array
    regularisation: Array  # Delta in the Newton matrix. With 0 the matrix is the system's own.
    relative_error: Array | float  # Stop once sqrt(Psi) is at most this share of the distance to the centre,
    good_enough: Array | float  # or the model's KKT error is at most this,
    cut: Array | float  # or a long step has cut the barrier parameter to this share.
    max_steps: Array
    steps_so_far: Array | int = 0  # Newton steps, in the earlier model solves.
    deadline: Array | None = None
    searched: bool = False  # Whether steps are searched, with no barrier. The problem must then have no box.

    @property
    def active_set(self) -> Array:
        return self.phase >= Phase.ACTIVE_SET


class Iterate(NamedTuple):
    """The state of the model solve."""

    point: Point  # Of the model; its `value` is not kept up.
    dj: JacobianDerivative  # The Jacobian's change since the model's own point.
    multipliers: Array  # For the Hessian. After a short step they run ahead of y, or the next is short too.
    slacks: Array
    bound_multipliers: Array
    barrier: Array
    growth: Array  # Of lambda, since the request.
    regularisation: Array
    psi: Array
    mean_length: Array  # Of the recent steps.
    wanted: Array  # The last step in x, had it been whole.
    shifts: Array  # See `shifted_inwards`.
    steps: Array
    exit: Array


def extragradient(problem: Problem, prox: Prox, point: Point) -> tuple[Array, Array]:
    """Where a full extragradient step from the centre lands."""
    x = problem.box.clip(prox.centre_x - prox.step_x * point.lagrangian_gradient)
    return x, problem.project_dual(prox.shifted_rows(point.rows))


def psi(problem: Problem, prox: Prox, point: Point, slacks: Array | None = None) -> Array:
    """The paper's error measure: 0 exactly at the proximal saddle point.

    It is a least value over the slacks in the cones, so given ones bound it from above.
    """

    def part(z: Array, shifted: Array, projected: Array, step: Array) -> Array:
        return (z - projected) / step * ((z - projected) - 2 * (shifted - projected))

    x, y = prox.centre_x - prox.step_x * point.lagrangian_gradient, prox.shifted_rows(point.rows)
    landing = problem.excess(y, None if slacks is None else prox.step_y * slacks)
    dual = (point.y - landing) * ((point.y - landing) / prox.step_y) + 2 * point.y * ((landing - y) / prox.step_y)
    dual = part(point.y, y, landing, prox.step_y) if slacks is None else dual
    return total(part(point.x, x, problem.box.clip(x), prox.step_x), dual)


def phi(problem: Problem, prox: Prox, point: Point, barrier: Array, direction: Array) -> tuple[Array, Array]:
    """The proximal augmented Lagrangian with the barrier, and its slope along `direction`."""
    box, pull = problem.box, prox.pull(point.x)
    shifted, slack = prox.shifted_rows(point.rows), box.slack(point.x)
    centred = problem.cones.centred(shifted, prox.step_y, barrier)
    y = jnp.where(problem.is_equality, shifted, centred.y)
    by_row = y * (y / prox.step_y) / 2 + jnp.where(problem.is_equality, 0.0, barrier * centred.logarithms)
    by_variable = (point.x - prox.centre_x) * pull / 2 - barrier * box.both(jnp.log(slack))
    pushes = barrier * box.net(box.is_bound / slack)
    gradient = point.gradient + pull + problem.pull_back(point.x, y) + pushes
    return point.value + total(by_row, by_variable), inner(gradient, direction)


def pair_count(problem: Problem) -> Array:
    """How many complementary pairs share the barrier: its degree."""
    pairs = round(~problem.is_equality @ problem.cones.identity**2) + jnp.sum(problem.box.is_bound)
    return jnp.maximum(pairs, 1).astype(problem.limits.dtype)

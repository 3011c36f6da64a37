"""The direction of one Newton step on the model.

With the slacks and the bounds' multipliers eliminated, it solves the quasi-definite system

    [ H + D + 1/lambda    J'              ] [dx]     [dual residual  ]
    [ J                   -(C + 1/lambda) ] [dy] = - [primal residual].

H is the Hessian of the Lagrangian, D is each bound's multiplier over its slack, and C is the cones' scaling of
the rows. What is factored is H + D + rho + J' (C + delta)^-1 J, with rho and delta at least 1/lambda. Each solve takes
the true system's residual at an earlier direction, so iterative refinement removes both them and the factor's errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, finite_or
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.problem import Problem
from rhpe_jax._inner.parameters import PARAMETERS
from rhpe_jax._inner.subproblem import Iterate, Prox
from rhpe_jax._linalg.model import JacobianDerivative, Model, saddle_solver
from rhpe_jax._measures.scales import Scales


class Direction(NamedTuple):
    x: Array
    y: Array
    slacks: Array
    bound_multipliers: Array
    gradient: Array
    rows: Array
    row_curvature: Array
    dj: JacobianDerivative

    def rows_after(self, rows: Array, length: Array | float) -> Array:
        """The model's rows, which are quadratic along the direction."""
        return rows + length * (self.rows + length / 2 * self.row_curvature)


class Errors(NamedTuple):
    """How much a direction's residual in each block of the system can add to the duality gap."""

    rows: Array
    dual: Array


class Targets(NamedTuple):
    """What an interior-point step aims at."""

    slacks: Array  # Those of the rows, if their multipliers stayed as they are.
    bounds: Array  # Each bound's multiplier times its slack.
    second_order: Array  # The part of each row's change that the Jacobian will miss.


class NewtonSystem:
    """Factored once, for any targets. An interior-point step keeps each multiplier and its slack inside their cone.

    An active-set step meets the rows of the face that `shifted`, which is y + metric * rows, points to.
    """

    def __init__(self, model: Model, iterate: Iterate, prox: Prox, active_set: Array, shifted: Array, scales: Scales):
        problem, point, box = model.problem, iterate.point, model.problem.box
        self._model, self._iterate, self._prox = model, iterate, prox
        self.paired, inside = ~active_set & ~problem.is_equality, problem.cones.identity.astype(shifted.dtype)
        self.scaling = problem.cones.scaling(
            *(jnp.where(self.paired, part, inside) for part in (point.y, iterate.slacks))
        )
        self._inverse_weights, basis = problem.cones.if_needed(
            active_set,
            lambda: problem.face(shifted, scales.metric_y),
            Weights(jnp.where(problem.is_equality, 0.0, self.scaling.inverse_weights), self.scaling.frame),
        )
        self._delta = jnp.maximum(iterate.regularisation / scales.metric_y - 1 / prox.step_y, 0.0)
        self._weights = Weights(1 / (1 / prox.step_y + self._delta + self._inverse_weights), basis)

        self.slack = box.slack(point.x)
        self._held, self._to_bounds = _active_bounds(problem, iterate, prox, active_set, scales)
        self.is_bound = box.is_bound & ~active_set & ~self._held
        self._stiffness = jnp.where(self.is_bound, iterate.bound_multipliers / self.slack, 0.0)

        rho = jnp.where(iterate.regularisation > 0, epsilon(shifted) ** PARAMETERS.rho_power, 0.0)
        diagonal = _below_curvature(model, jnp.maximum(1 / prox.step_x, rho / scales.metric_x), active_set)
        self._diagonal = jnp.minimum(1 / prox.step_x, diagonal) + box.both(self._stiffness)
        diagonal += box.both(self._stiffness)
        if box.sides:
            diagonal = jnp.where(self._held, (diagonal + 1 / scales.metric_x) / epsilon(diagonal) ** 2, diagonal)
        self._hessian_weights = problem.hessian_weights(jnp.maximum(iterate.multipliers, 0.0))
        self._solve = saddle_solver(model, self._hessian_weights, self._weights, diagonal, self._held, iterate.dj)

    def first_guess(self) -> Direction:
        """It only moves variables onto their active bounds."""
        model, iterate, dx = self._model, self._iterate, self._to_bounds
        dy, dj = jnp.zeros_like(iterate.point.y), model.jacobian.zero_derivative()
        still = Direction(dx, dy, dy, jnp.zeros_like(iterate.bound_multipliers), dx, dy, dy, dj)
        if not model.problem.box.sides:
            return still
        rows, dj = model.jacobian.times(dx, iterate.dj), model.jacobian.derivative(dx)
        return still._replace(gradient=model.hessian.times(dx), rows=rows, dj=dj)

    def refined(self, guess: Direction, targets: Targets) -> Direction:
        problem, jacobian, iterate, prox = self._model.problem, self._model.jacobian, self._iterate, self._prox
        point, box, basis = iterate.point, problem.box, self._weights.basis
        wanted_slacks = jnp.where(self.paired, targets.slacks, 0.0)
        # The multipliers become `kept` plus a change. In the basis, that is the weights times the rows' residuals.
        kept = jnp.where(self.paired | problem.is_equality, point.y, 0.0)
        residual = point.rows + targets.second_order - (kept - prox.centre_y) / prox.step_y + wanted_slacks
        # It is turned once: large weights would magnify any difference between two roundings of it.
        residual = basis.into(residual + guess.rows + self._delta * (point.y - kept + guess.y))
        barrier = jnp.where(self.is_bound, targets.bounds / self.slack, 0.0)

        slope = point.gradient + prox.pull(point.x) + box.net(barrier) + guess.gradient + self._diagonal * guess.x
        correction, rate, change = self._solve(slope + self._row_hessian_times(guess.dj), kept, residual)

        dx = guess.x + correction
        given = basis.out_of(jnp.where(change == 0, 0.0, self._inverse_weights * change))
        dy, dj = basis.out_of(change) + (kept - point.y), jacobian.derivative(dx)
        return Direction(
            x=dx,
            y=dy,
            slacks=jnp.where(self.paired, wanted_slacks - iterate.slacks - given, 0.0),
            bound_multipliers=jnp.where(
                self.is_bound, barrier + self._stiffness * box.outward * dx - iterate.bound_multipliers, 0.0
            ),
            gradient=self._model.hessian.times(dx),
            rows=guess.rows + rate,
            row_curvature=jacobian.curvature(dj, dx),
            dj=dj,
        )

    def errors(self, guess: Direction, direction: Direction) -> Errors:
        """Those of a direction that was refined from the guess."""
        iterate, point, prox = self._iterate, self._iterate.point, self._prox
        x, y = point.x + direction.x, point.y + direction.y
        pushes = self._model.problem.box.net(
            jnp.where(self.is_bound, iterate.bound_multipliers + direction.bound_multipliers, 0.0)
        )
        slope = point.gradient + direction.gradient + prox.pull(x) + pushes + self._row_hessian_times(direction.dj)
        slope += self._model.jacobian.transposed_times(y, iterate.dj)
        return Errors(
            rows=jnp.sum(jnp.abs(self._delta * (direction.y - guess.y) * y)),
            dual=jnp.sum(jnp.abs(jnp.where(self._held, 0.0, slope) * x)),
        )

    def _row_hessian_times(self, dj: JacobianDerivative) -> Array | float:
        """The rows' part of H, times the step that gave `dj`."""
        if not self._model.problem.structure.curved_rows:
            return 0.0
        return self._model.jacobian.derivative_transposed_times(self._hessian_weights, dj)


def rebalanced(delta: Array, errors: Errors) -> Array:
    """A large delta leaves an error in the rows, and a small one rounds H away. The next aims to make those equal."""
    usual, (least, most) = epsilon(delta) ** PARAMETERS.delta_power, PARAMETERS.delta_range
    factor = jnp.clip(finite_or(jnp.sqrt(errors.dual / errors.rows), 1.0), 1 / most, most)
    return jnp.clip(factor * delta, least * usual, most * usual)


def advance(model: Model, iterate: Iterate, direction: Direction, length: Array, dual_length: Array) -> Iterate:
    old, dj = iterate.point, jax.tree.map(lambda a, b: a + length * b, iterate.dj, direction.dj)
    y, gradient = old.y + dual_length * direction.y, old.gradient + length * direction.gradient
    point = old._replace(
        x=old.x + length * direction.x,
        y=y,
        gradient=gradient,
        rows=direction.rows_after(old.rows, length),
        lagrangian_gradient=gradient + model.jacobian.transposed_times(y, dj),
    )
    return iterate._replace(
        point=point,
        dj=dj,
        multipliers=jnp.maximum(y, old.y + direction.y),
        slacks=iterate.slacks + length * direction.slacks,
        bound_multipliers=iterate.bound_multipliers + dual_length * direction.bound_multipliers,
    )


def _below_curvature(model: Model, diagonal: Array, active_set: Array) -> Array:
    """In an active-set step, the proximal term must not outweigh a variable's curvature, however slight that is."""
    curvature = model.hessian.diagonal()
    most = jnp.where(active_set & (curvature > 0), 10 * epsilon(curvature) ** 0.5 * curvature, jnp.inf)
    return jnp.minimum(diagonal, most)


def _active_bounds(
    problem: Problem, iterate: Iterate, prox: Prox, active_set: Array, scales: Scales
) -> tuple[Array, Array]:
    """The variables that a bound holds, and the steps that put them on it."""
    box, point = problem.box, iterate.point
    if not box.sides:
        return jnp.zeros(point.x.shape, bool), jnp.zeros_like(point.x)
    distance = box.distance(point.x)
    pressed = -box.outward * (point.lagrangian_gradient + prox.pull(point.x)) * scales.metric_x > distance
    # Within round-off of a bound the barrier cannot act, so there too the bound holds the variable.
    touching = (active_set | (distance < box.slack(point.x))) & box.is_bound & pressed
    return box.fixed | box.either(touching), box.snap(point.x, active_set & touching) - point.x

"""Algorithm 1 of the paper as a step rule: one pass of the loop is one iteration k."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import appended, choose, count, epsilon, inner
from rhpe_jax._core.layout import flatten
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.subproblem import Iterate, Phase, Prox, Request, extragradient
from rhpe_jax._measures.scales import Scales
from rhpe_jax._outer import certificate
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.methods import Certified
from rhpe_jax._outer.step_rule import BStep, Opening, Outcome, Trial, saved_size

_NEWTON_STEPS = 100
# When every constant is 0, rho is infinite and the cubic has no root. Any positive L_0 is then valid too.
_STAND_IN = 1e-3


class CertifiedState(NamedTuple):
    centre_x: Array
    centre_y: Array
    step: Array
    ergodic: Certificate
    weight: Array  # The sum of lambda over the A-steps.


class CertifiedRule:
    """An A-step when the bound rho on the error allows one, and a B-step otherwise."""

    patience = 2000
    retries = False

    def __init__(self, problem: Problem, method: Certified):
        self.problem, self.sigma, self.theta = problem, method.sigma, method.theta
        curved = flatten(method.lipschitz_g, problem.limits.dtype)
        self.lipschitz_rows = jnp.pad(curved, (0, problem.structure.row_count - curved.size))
        self.lipschitz_norm = jnp.linalg.norm(curved)
        self.lipschitz_f = jnp.where(method.lipschitz_f + self.lipschitz_norm > 0, method.lipschitz_f, _STAND_IN)
        slope = 1 + 1 / self.sigma
        h = float(np.roots([slope**2, slope**2 + 2 * slope, 2 * slope + 1, 1 - 1 / self.theta]).real.max())
        self.tau = h / (1 + h)

    def curvature_bound(self, y: Array) -> Array:
        return (self.lipschitz_f + inner(self.lipschitz_rows, jnp.abs(y))) / 2

    def rho(self, y: Array, step: Array) -> Array:
        alpha, bound = self.theta**2 / step, self.curvature_bound(y)
        return 2 * alpha / (bound + jnp.sqrt(bound**2 + 8 * self.lipschitz_norm * alpha / 3))

    def first_step(self, point: Point) -> Array:
        """The positive root of the paper's cubic, by Newton's method from above."""
        rows = jnp.where(point.rows > -self.problem.far, point.rows, 0.0)  # An infinite bound is no row at all.
        operator = jnp.maximum(jnp.linalg.norm(appended(point.lagrangian_gradient, rows)), epsilon(rows))
        cubic, square = 2 * self.lipschitz_norm * operator**2 / 3, self.curvature_bound(point.y) * operator
        step = jnp.minimum(jnp.cbrt(self.theta**2 / cubic), self.theta / jnp.sqrt(square))
        for _ in range(6):  # The first guess is within a factor 1.33.
            step -= ((cubic * step + square) * step**2 - self.theta**2) / ((3 * cubic * step + 2 * square) * step)
        return step

    def start(self, point: Point, opening: Opening) -> CertifiedState:
        step = self.first_step(point)
        triple = certificate.pointwise(self.problem, point, jnp.maximum(-point.rows, 0.0))
        return CertifiedState(point.x, point.y, step, triple, jnp.zeros_like(step))

    def saved(self, state: CertifiedState) -> Array:
        return jnp.zeros_like(state.centre_x, shape=saved_size(state.centre_x.size))

    def resumed(self, fresh: CertifiedState, saved: Array) -> CertifiedState:
        """The bounds count from the paper's first step."""
        return fresh

    def rescaled(self, state: CertifiedState, point: Point, old: Scales, new: Scales) -> CertifiedState:
        """The paper's norm is the user's."""
        return state

    def _prox(self, state: CertifiedState, step: Array) -> Prox:
        return Prox(state.centre_x, state.centre_y, step, step)

    def _is_a_step(self, state: CertifiedState, point: Point) -> Array:
        distance = jnp.linalg.norm(appended(point.x - state.centre_x, point.y - state.centre_y))
        return self.rho(point.y, state.step) <= self.sigma * distance

    def _pointwise(self, state: CertifiedState, point: Point) -> Certificate:
        return certificate.pointwise(self.problem, point, jnp.maximum(-point.rows - state.centre_y / state.step, 0.0))

    def way(self, state: CertifiedState) -> None:
        return None

    def request(self, state: CertifiedState, point: Point, scales: Scales) -> Request:
        zero = jnp.zeros_like(state.step)
        return Request(
            prox=self._prox(state, state.step / (1 - self.tau)),
            growth_from=0.0,
            most_growth=1.0,
            phase=count(Phase.RECENTRED),
            slacks=point.y,
            regularisation=zero,
            barrier=zero,
            barrier_ceiling=zero,
            bound_multipliers=jnp.zeros_like(self.problem.box.limits),
            relative_error=100 * epsilon(zero),
            good_enough=0.0,
            cut=0.0,
            max_steps=count(jnp.where(self._is_a_step(state, point), 0, _NEWTON_STEPS)),
            searched=True,
        )

    def move(self, point: Point, request: Request, solution: Iterate, scales: Scales) -> Trial:
        new = self.problem.evaluate(solution.point.x, self.problem.project_dual(solution.point.y))
        moves = (solution.steps > 0) & new.is_finite
        one = jnp.ones_like(new.value)
        return Trial(choose(moves, new, point), one, moves, request.max_steps == 0)

    def conclude(self, state: CertifiedState, b_step: BStep, scales: Scales) -> tuple[CertifiedState, Outcome]:
        point, trial = b_step.start, b_step.trial
        x, y = extragradient(self.problem, self._prox(state, state.step), point)
        weight = state.weight + state.step
        after_a_step = CertifiedState(
            centre_x=state.centre_x + self.tau * (x - state.centre_x),
            centre_y=state.centre_y + self.tau * (y - state.centre_y),
            step=(1 - self.tau) * state.step,
            ergodic=certificate.merge(state.ergodic, self._pointwise(state, point), state.step / weight),
            weight=weight,
        )
        after_b_step = state._replace(step=state.step / (1 - self.tau))
        # A B-step that lands outside the domain would only be repeated: the constants are wrong there.
        stuck = ~trial.close & ~trial.accepted
        outcome = Outcome(trial.point, trial.close, ~trial.close, state.step, may_stop=jnp.array(True), stuck=stuck)
        return choose(trial.close, after_a_step, after_b_step), outcome

    def certificates(self, state: CertifiedState, last: Point, best: Point, y_bounds: Array) -> list[Certificate]:
        triple = self._pointwise(state, last)
        return [triple, choose(state.weight > 0, state.ergodic, triple)]

"""The default step rule. It measures the error that the paper bounds, so it needs no constants."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _certificate
from rhpe_jax._arrays import choose, count, epsilon, inner
from rhpe_jax._certificate import Certificate
from rhpe_jax._newton import Iterate, Request
from rhpe_jax._optimality import Assessment
from rhpe_jax._problem import Point, Problem
from rhpe_jax._rule import Outcome, Trial
from rhpe_jax._search import search
from rhpe_jax._subproblem import Prox, extragradient, pair_count, psi
from rhpe_jax._units import Units
from rhpe_jax._tune import K

_SIGMA = 0.9
_NEWTON_STEPS = 30


class AdaptiveState(NamedTuple):
    centre_x: Array
    centre_y: Array
    step: Array
    smoothing: Array  # Infinite until the units are known.
    smoothing_ceiling: Array
    wall_multipliers: Array
    newton_steps: Array  # Since the centre last moved,
    model_solves: Array  # as are these.
    polishing: Array
    polish_from: Array
    polished_error: Array  # After the last exact step, if the last step was exact.


class AdaptiveRule:
    """Smoothed B-steps with an A-step whenever Psi allows one, then exact steps that polish the answer."""

    patience = 20
    returns_best = True

    def __init__(self, problem: Problem):
        self.problem = problem
        # The Newton matrix has condition lambda^2 at worst, which has to stay within the precision.
        self._largest_step = K("lammax", 1.0) * epsilon(problem.limits) ** -0.5
        self._polish_step = K("pollam", 0.4) * epsilon(problem.limits) ** -0.5

    def start(self, point: Point, warm: Array) -> AdaptiveState:
        one = jnp.ones_like(point.value)
        return AdaptiveState(
            centre_x=point.x,
            centre_y=point.y,
            step=K("lam0", 4000) * one,
            smoothing=jnp.inf * one,
            smoothing_ceiling=jnp.inf * one,
            wall_multipliers=jnp.zeros_like(self.problem.box.limits),
            newton_steps=count(),
            model_solves=count(),
            polishing=warm,
            polish_from=K("pol", 0.02) * one,
            polished_error=jnp.inf * one,
        )

    def _step(self, state: AdaptiveState) -> Array:
        return jnp.where(state.polishing, self._polish_step, state.step)

    def request(self, state: AdaptiveState, point: Point, units: Units) -> Request:
        polishing, step = state.polishing, self._step(state)
        centre = choose(polishing, (point.x, point.y), (state.centre_x, state.centre_y))
        # Multipliers that diverge must leave the smoothing behind, or they never settle on a proof of infeasibility.
        usual = jnp.where(units.least_value > 0, 1e-4, 1.0) * units.first_value
        most = jnp.minimum(100 * jnp.maximum(usual, inner(jnp.abs(point.gradient), units.length)), K("muval", 10.0) * units.value)
        smoothing = jnp.where(jnp.isinf(state.smoothing), K("mu0", 1.5) * units.value, state.smoothing)
        smoothing = jnp.maximum(jnp.minimum(smoothing, most), epsilon(step) ** 2 * units.value)
        # The model of a quadratic problem is exact, so its polish need not come back for a better one.
        enough = 0.0 if self.problem.structure.is_quadratic else 0.95 * _SIGMA
        return Request(
            prox=Prox(*centre, step * units.metric_x, step * units.metric_y),
            smoothing=jnp.where(polishing, 0.0, smoothing),
            smoothing_ceiling=jnp.minimum(state.smoothing_ceiling, most),
            wall_multipliers=state.wall_multipliers,
            active_set=polishing,
            relative_error=jnp.where(polishing, enough, K("rel", 1.0) * _SIGMA),
            good_enough=0.3,
            max_steps=count(jnp.where(polishing, K("polsteps", 3), _NEWTON_STEPS)),
        )

    def move(self, point: Point, request: Request, solution: Iterate, units: Units) -> Trial:
        return search(self.problem, point, request, solution, units, _SIGMA)

    def conclude(
        self, state: AdaptiveState, point: Point, request: Request, solution: Iterate, trial: Trial, units: Units,
        assessment: Assessment,
    ) -> tuple[AdaptiveState, Outcome]:  # fmt: skip
        point, polishing = choose(trial.accepted, trial.point, point), state.polishing
        moves_centre, converged = trial.close & ~polishing, assessment.strict_error <= 1

        worked = state._replace(
            newton_steps=state.newton_steps + solution.steps,
            model_solves=state.model_solves + 1,
            smoothing=jnp.where(jnp.isnan(solution.psi), request.smoothing, solution.smoothing),
            wall_multipliers=jnp.where(trial.accepted & (trial.length >= 1), solution.wall_multipliers, state.wall_multipliers),
        )
        trouble = ~trial.accepted | ~solution.solved | (worked.model_solves % 8 == 0)
        stayed = worked._replace(step=jnp.where(trouble, 0.3, 1.0) * state.step)
        smoothed = choose(moves_centre, self._a_step(worked, request.prox, trial), stayed)

        # Near an answer the active set shows, and exact steps finish sooner. Each try that fails makes the next wait.
        merit = psi(self.problem, units.prox_at(point), point) / (units.value * point.x.size)
        ripe = converged | (moves_centre & (trial.length == 1) & (merit <= state.polish_from) & ~assessment.stale_units)
        later = K("polcut", 0.01) * jnp.minimum(merit, state.polish_from)
        smoothed = smoothed._replace(polishing=ripe, polish_from=jnp.where(ripe, later, state.polish_from))
        if K("debug", 0):
            import jax
            jax.debug.print("   merit={:.2e} F={:.2e} len=[{:.1e},{:.1e}] row=[{:.1e},{:.1e}] f={:.8e}", merit, units.value, units.length.min(), units.length.max(), units.row.min(initial=1e30), units.row.max(initial=0), point.value)

        going_well = trial.accepted & (assessment.strict_error < K("well", 0.25) * state.polished_error)
        polished = state._replace(
            polishing=going_well,
            polished_error=jnp.where(going_well, assessment.strict_error, jnp.inf),
            wall_multipliers=jnp.where(trial.accepted, 0.0, state.wall_multipliers),
        )
        may_stop = polishing & (converged | ~going_well)
        outcome = Outcome(point, moves_centre, solution.steps > 0, self._step(state), may_stop, stuck=jnp.array(False))
        return choose(polishing, polished, smoothed), outcome

    def _a_step(self, state: AdaptiveState, prox: Prox, trial: Trial) -> AdaptiveState:
        """A full extragradient step. Lambda grows, and the smoothing falls so that their product does not."""
        centre_x, centre_y = extragradient(self.problem, prox, trial.point)
        step = jnp.minimum(state.step * jnp.where(state.newton_steps <= K("work", 12), K("grow", 50), K("grow2", 15)), self._largest_step)
        return state._replace(
            centre_x=centre_x,
            centre_y=centre_y,
            step=step,
            smoothing=state.smoothing * state.step / step * jnp.where(state.newton_steps <= 2, K("easy", 0.003), K("hard", 0.2)),
            smoothing_ceiling=K("ceil", 0.6) * trial.distance_squared / pair_count(self.problem),
            newton_steps=count(),
            model_solves=count(),
        )

    def certificates(self, state: AdaptiveState, point: Point, y_bounds: Array) -> list[Certificate]:
        return [_certificate.with_box(self.problem, point, y_bounds)]

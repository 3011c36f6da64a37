"""The default step rule. It measures the error that the paper bounds, so it needs no constants."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _certificate
from rhpe_jax._certificate import Certificate
from rhpe_jax._arrays import choose, count, epsilon, inner, largest
from rhpe_jax._control import while_loop
from rhpe_jax._newton import GAP_SHARE, Iterate, Request
from rhpe_jax._optimality import Assessment
from rhpe_jax._problem import Point, Problem
from rhpe_jax._rule import Outcome, Trial
from rhpe_jax._subproblem import Prox, extragradient, pair_count, phi_without_objective, psi
from rhpe_jax._units import Units
from rhpe_jax._tune import K

_SIGMA = 0.9
_FIRST_STEP = K("lam0", 10.0)
_FIRST_SMOOTHING = K("mu0", 0.01)  # In the problem's own units, as are the next two.
_POLISH_FROM = K("pol", 1e-3)
_NEWTON_STEPS, _POLISH_NEWTON_STEPS = 30, K("polsteps", 4)
_SHORTEST_SEARCH, _LONGEST_SEARCH = 1e-15, 1e3


class AdaptiveState(NamedTuple):
    centre_x: Array
    centre_y: Array
    step: Array
    smoothing: Array
    smoothing_ceiling: Array
    wall_multipliers: Array
    newton_steps: Array  # Since the centre last moved,
    model_solves: Array  # as are these.
    polishing: Array
    polish_from: Array
    polished_error: Array  # After the last exact step, if the last step was exact.


def _largest_step(like: Array) -> float:
    """The Newton matrix has condition lambda^2 at worst, which has to stay within the precision."""
    return K("lammax", 1.0) * epsilon(like) ** -0.5


def _kkt_merit(problem: Problem, point: Point, units: Units) -> Array:
    """Psi of a point against itself as the centre: 0 exactly at an answer."""
    return psi(problem, Prox(point.x, point.y, units.metric_x, units.metric_y), point) / units.value


class AdaptiveRule:
    """Smoothed B-steps with an A-step whenever Psi allows one, then exact steps that polish the answer."""

    patience = 20
    returns_best = True

    def __init__(self, problem: Problem):
        self.problem = problem

    def start(self, point: Point, warm: Array) -> AdaptiveState:
        one = jnp.ones_like(point.value)
        return AdaptiveState(
            centre_x=point.x,
            centre_y=point.y,
            step=_FIRST_STEP * one,
            smoothing=jnp.inf * one,
            smoothing_ceiling=jnp.inf * one,
            wall_multipliers=jnp.zeros_like(self.problem.box.limits),
            newton_steps=count(),
            model_solves=count(),
            polishing=warm,
            polish_from=_POLISH_FROM * one,
            polished_error=jnp.inf * one,
        )

    def request(self, state: AdaptiveState, point: Point, units: Units) -> Request:
        polishing = state.polishing
        step = jnp.where(polishing, K("pollam", 0.1) * epsilon(state.step) ** -0.5, state.step)
        centre = choose(polishing, (point.x, point.y), (state.centre_x, state.centre_y))
        smoothing = jnp.where(jnp.isinf(state.smoothing), _FIRST_SMOOTHING * units.value, state.smoothing)
        # Multipliers that diverge must leave the smoothing behind, or they never settle on a proof of infeasibility.
        most = K("mucap", 100.0) * jnp.maximum(units.first_value - K("ff",1.0)*units.least_value*0.9999, inner(jnp.abs(point.gradient), units.length))
        smoothing = jnp.minimum(smoothing, most)
        return Request(
            prox=Prox(*centre, step * units.metric_x, step * units.metric_y),
            smoothing=jnp.where(polishing, 0.0, jnp.maximum(smoothing, epsilon(step) ** 2 * units.value)),
            smoothing_ceiling=jnp.minimum(state.smoothing_ceiling, most),
            wall_multipliers=state.wall_multipliers,
            active_set=polishing,
            relative_error=0.95 * _SIGMA,
            good_enough=0.3,
            max_steps=count(jnp.where(polishing, _POLISH_NEWTON_STEPS, _NEWTON_STEPS)),
        )

    def move(self, point: Point, request: Request, solution: Iterate, units: Units) -> Trial:
        """Searches from the point towards the model's solution, on the true functions."""
        problem, prox, polishing = self.problem, request.prox, request.active_set
        target, smoothing = solution.point, solution.smoothing
        dx = target.x - point.x
        # A failed polish still tries the old x with its slack rows' multipliers at 0.
        y = jnp.where(polishing & ~problem.is_equality & (point.y < -units.metric_y * point.rows), 0.0, point.y)
        # Exact and smoothed steps are both judged by a Psi: against the centre, or against the point itself.
        def judge(trial: Point) -> Prox:
            return choose(polishing, Prox(trial.x, trial.y, units.metric_x, units.metric_y), prox)

        old_psi, old_phi = psi(problem, judge(point), point), phi_without_objective(problem, prox, point, smoothing)
        slope = inner(point.lagrangian_gradient, dx)

        def attempt(search: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
            kept, length, record = search
            x = jnp.where(length == 1, target.x, point.x + length * dx)
            # Exact steps aim at walls, and round-off must not leave them a hair short.
            near = polishing & (problem.box.distance(x) <= 2 * epsilon(x) * jnp.abs(point.x))
            x = jnp.where(near.any(axis=0), jnp.min(jnp.where(near, problem.box.limits, jnp.inf), axis=0, initial=jnp.inf), x)
            trial = problem.evaluate(problem.box.clip(x), problem.project_dual(y + jnp.minimum(length, 1.0) * (target.y - y)))
            error, distance = psi(problem, judge(trial), trial), prox.distance_squared(trial)
            # A large constant in f hides its change; convexity bounds that change by the new gradient.
            change = trial.value - point.value
            bound = inner(trial.gradient, trial.x - point.x)
            blurred = jnp.abs(change) <= 1e2 * epsilon(x) * jnp.abs(point.value)
            change = jnp.where(blurred, (bound + inner(point.gradient, trial.x - point.x)) / 2, change)
            change += phi_without_objective(problem, prox, trial, smoothing) - old_phi
            close = error <= _SIGMA**2 * distance
            smoothed_ok = close | (error <= 0.25 * old_psi) | (change <= 10 * epsilon(x) * jnp.abs(old_phi))
            polished_ok = solution.solved & (length == 1) & (error <= jnp.maximum(0.5 * old_psi, 1e3 * epsilon(x) * units.value * x.size))
            inside = jnp.all(~problem.box.walls | (problem.box.distance(x) > 0))
            ok = trial.is_finite & jnp.where(length > 1, (change < record) & inside, jnp.where(polishing, polished_ok, smoothed_ok))
            # Far out on exp(x) or x**4 the model stops short, and the slope is still steep where it lands.
            steep = inner(trial.lagrangian_gradient, dx) < 0.25 * slope / length**K("steepp", 30)
            further = ok & ~polishing & ~close & steep & (slope < 0) & (length >= 1) & (length < _LONGEST_SEARCH)
            shorter = ~ok & (length <= 1) & (length > _SHORTEST_SEARCH)
            following = jnp.where(further, 2 * length, jnp.where(shorter, jnp.where(polishing, 0.0, length * jnp.where(length > 0.1, 0.5, 0.1)), -1.0))
            new = Trial(trial, length, ok, close & ok, distance)
            return choose(ok | (polishing & trial.is_finite), new, kept), following, change

        zero, no = jnp.zeros_like(smoothing), jnp.array(False)
        first = jnp.where(jnp.isnan(solution.psi), -1.0, jnp.where(polishing & ~solution.solved, 0.0, 1.0)).astype(zero.dtype)
        return while_loop(lambda search: search[1] >= 0, attempt, (Trial(point, zero, no, no, zero), first, zero))[0]

    def conclude(
        self, state: AdaptiveState, point: Point, request: Request, solution: Iterate, trial: Trial, units: Units, assessment: Assessment
    ) -> tuple[AdaptiveState, Outcome]:
        problem, polishing = self.problem, state.polishing
        point = choose(trial.accepted, trial.point, point)
        work, solves = state.newton_steps + solution.steps, state.model_solves + 1
        moves_centre = trial.close & ~polishing

        grown = jnp.minimum(state.step * jnp.where(work <= 9, K("grow", 10.0), 3.0), _largest_step(state.step))
        centre_x, centre_y = extragradient(problem, request.prox, point)
        after_a_step = state._replace(
            centre_x=centre_x,
            centre_y=centre_y,
            step=grown,
            smoothing=solution.smoothing * jnp.minimum(state.step / grown, K("mucut", 1.0)) * jnp.where(work <= 2, K("easy", 0.01), 1.0),
            smoothing_ceiling=3 * GAP_SHARE * trial.distance_squared / (2 * pair_count(problem)),
            newton_steps=count(),
            model_solves=count(),
        )
        trouble = ~trial.accepted | ~solution.solved | (solves % 8 == 0)
        after_b_step = state._replace(
            step=jnp.where(trouble, 0.3 * state.step, state.step),
            smoothing=jnp.where(jnp.isnan(solution.psi), request.smoothing, solution.smoothing),
            newton_steps=work,
            model_solves=solves,
        )
        smoothed = choose(moves_centre, after_a_step, after_b_step)
        walls = jnp.where(trial.accepted & (trial.length >= 1), solution.wall_multipliers, state.wall_multipliers)
        merit = _kkt_merit(problem, point, units) / point.x.size
        converged = assessment.strict_error <= 1
        ripe = converged | (moves_centre & (merit <= state.polish_from) & ~assessment.stale_units)
        if K("debug", 0):
            import jax
            jax.debug.print("   merit={:.2e} F={:.2e} len=[{:.1e},{:.1e}] row=[{:.1e},{:.1e}] f={:.8e}", merit, units.value, units.length.min(), units.length.max(), units.row.min(initial=1e30), units.row.max(initial=0), point.value)
        smoothed = smoothed._replace(
            wall_multipliers=walls,
            polishing=ripe,
            polish_from=jnp.where(ripe, K("polcut", 0.01) * jnp.minimum(merit, state.polish_from), state.polish_from),
        )
        going_well = trial.accepted & (assessment.strict_error < 0.7 * state.polished_error)
        polished = state._replace(
            polishing=going_well, polished_error=jnp.where(going_well, assessment.strict_error, jnp.inf), wall_multipliers=jnp.where(trial.accepted, 0.0, state.wall_multipliers)
        )
        outcome = Outcome(
            point=point,
            extragradient=moves_centre,
            solved_model=solution.steps > 0,
            step=request.prox.step_x[0] / units.metric_x[0],
            stuck=jnp.array(False),
            may_stop=polishing & (converged | ~going_well),
        )
        return choose(polishing, polished, smoothed), outcome

    def certificates(self, state: AdaptiveState, point: Point, y_bounds: Array) -> list[Certificate]:
        return [_certificate.with_box(self.problem, point, y_bounds)]

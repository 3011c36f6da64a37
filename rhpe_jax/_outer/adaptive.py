"""The default step rule. It measures the error that the paper bounds, so it needs no constants.

Lambda and mu are given in the problem's own scales, in which x, y and the Lagrangian are all of order 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, first_that_holds, inner, largest
from rhpe_jax._core.control_flow import when
from rhpe_jax._core.layout import Layout, flatten
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.parameters import PARAMETERS
from rhpe_jax._inner.subproblem import Exit, Iterate, Phase, Prox, Request, extragradient, merit_prox, pair_count, psi
from rhpe_jax._measures.scales import Scales, dwarfing
from rhpe_jax._outer import certificate
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.search import search
from rhpe_jax._outer.step_rule import BStep, Opening, Outcome, Trial, saved_size

_THOROUGH = 1e-3  # Of the tolerances. An exact model's polish can go on to round-off without a new one.


class Interior(NamedTuple):
    """Where the interior-point steps have got to."""

    point: Point
    slacks: Array
    bound_multipliers: Array
    phase: Array  # In which they go on from there.


class AdaptiveState(NamedTuple):
    phase: Array
    centre_x: Array
    centre_y: Array
    step: Array
    ergodic: Certificate
    weight: Array  # The sum of lambda over the A-steps in that mean.
    is_cautious: Array  # Once a step has failed, lambda grows only between B-steps.
    first_barrier: Array  # In scales of value. It serves until the first interior-point step,
    barrier: Array  # when this one becomes finite.
    barrier_ceiling: Array  # So that one new model after another cannot keep the barrier up.
    interior: Interior
    regularisation: Array
    way: Array | None  # Over which the losses' curvature is averaged. None if the objective has none.
    model_solves: Array  # Since the centre last moved.
    polish_from: Array
    error_to_beat: Array  # Or the polish ends.


class AdaptiveRule:
    """Interior-point B-steps with an A-step whenever Psi allows one, then active-set steps that polish the answer."""

    patience, retries = 20, True

    def __init__(self, problem: Problem):
        self.problem = problem
        self._largest_step = epsilon(problem.limits) ** PARAMETERS.largest_step_power
        self._usual_step = epsilon(problem.limits) ** -PARAMETERS.delta_power

    def start(self, point: Point, opening: Opening) -> AdaptiveState:
        one = jnp.ones_like(point.value)
        step = min(PARAMETERS.first_step, 0.1 * self._usual_step)
        phase = jnp.where(opening.after_stall, Phase.RECENTRED, Phase.COLD)
        return AdaptiveState(
            phase=count(jnp.where(opening.warm | opening.after_audit, Phase.ACTIVE_SET, phase)),
            centre_x=point.x,
            centre_y=point.y,
            step=jnp.where(opening.after_stall, min(step, PARAMETERS.cautious_step), step) * one,
            ergodic=certificate.with_box(self.problem, point, point.y, point.x),
            weight=0 * one,
            is_cautious=jnp.array(opening.after_stall),
            first_barrier=jnp.where(opening.warm, PARAMETERS.warm_barrier, PARAMETERS.cold_barrier) * one,
            barrier=jnp.inf * one,
            barrier_ceiling=jnp.inf * one,
            interior=Interior(point, point.y, jnp.zeros_like(self.problem.box.limits), count(Phase.RECENTRED)),
            regularisation=one / self._usual_step,
            way=jnp.zeros_like(point.x) if self.problem.structure.objective.averaged() else None,
            model_solves=count(),
            polish_from=PARAMETERS.polish_from * one,
            error_to_beat=jnp.inf * one,
        )

    def saved(self, state: AdaptiveState) -> Array:
        """Not the centre, the slacks or the mean, which would be stale if the data changed."""
        phase = jnp.where(state.phase == Phase.RESUMED, Phase.RECENTRED, state.phase)
        flat = flatten(list(_carried(state._replace(phase=phase, weight=0 * state.weight)).values()), state.step.dtype)
        return jnp.pad(flat, (0, saved_size(state.centre_x.size) - flat.size))

    def resumed(self, fresh: AdaptiveState, saved: Array) -> AdaptiveState:
        own = _carried(fresh)
        values = Layout.of(list(own.values())).unflatten(saved)
        return fresh._replace(**{name: new.astype(own[name].dtype) for name, new in zip(own, values, strict=True)})

    def rescaled(self, state: AdaptiveState, point: Point, old: Scales, new: Scales) -> AdaptiveState:
        """The paper's bounds hold in one norm, so the ergodic mean starts anew.

        In a shorter scale the centre would pull the point off its path, so it comes nearer in proportion.
        But where the model is not exact, the pull on x is what brings it back from the edge of a domain.
        """
        x, y = state.centre_x, state.centre_y
        if self.problem.structure.is_quadratic:
            x += jnp.fmax(1 - new.metric_x / old.metric_x, 0.0) * (point.x - x)
        y += jnp.fmax(1 - new.metric_y / old.metric_y, 0.0) * (point.y - y)
        return state._replace(weight=jnp.zeros_like(state.weight), centre_x=x, centre_y=y)

    def way(self, state: AdaptiveState) -> Array | None:
        return None if state.way is None else jnp.where(state.phase >= Phase.ACTIVE_SET, 0.0, state.way)

    def request(self, state: AdaptiveState, point: Point, scales: Scales) -> Request:
        polishing, proving = state.phase >= Phase.ACTIVE_SET, state.phase == Phase.FARKAS
        step = jnp.where(polishing, self._largest_step, state.step)
        step_y = jnp.where(proving, PARAMETERS.farkas_step, step)
        step = jnp.where(proving, jnp.maximum(state.step, self._usual_step), step)
        # Multipliers that diverge must leave the barrier behind, or they never settle on a proof of infeasibility.
        most = jnp.minimum(
            PARAMETERS.largest_barrier * _objective_size(point, scales, scales.length), 10 * scales.value
        )
        barrier = jnp.where(jnp.isinf(state.barrier), state.first_barrier * scales.value, state.barrier)
        barrier = jnp.maximum(jnp.minimum(barrier, most), epsilon(most) ** 2 * scales.value)
        thorough = polishing & self.problem.structure.is_quadratic
        return Request(
            prox=Prox(state.centre_x, state.centre_y, step * scales.metric_x, step_y * scales.metric_y),
            growth_from=PARAMETERS.step_times_barrier * scales.value / step,
            most_growth=jnp.where(state.is_cautious, 1.0, self._largest_step / step),
            phase=state.phase,
            barrier=jnp.where(polishing, 0.0, barrier),
            barrier_ceiling=jnp.minimum(
                jnp.minimum(PARAMETERS.cold_barrier * scales.value, most), state.barrier_ceiling
            ),
            slacks=state.interior.slacks,
            bound_multipliers=state.interior.bound_multipliers,
            regularisation=state.regularisation,
            relative_error=jnp.where(thorough | proving, 0.0, 0.99 * PARAMETERS.sigma),
            good_enough=jnp.where(thorough, _THOROUGH, PARAMETERS.good_enough),
            cut=self._cut(state),
            max_steps=count(jnp.where(polishing, PARAMETERS.polish_steps, PARAMETERS.newton_steps)),
        )

    def _cut(self, state: AdaptiveState) -> Array:
        """An exact model is left early only once, to try active-set steps. The more pairs, the later they can work."""
        if not self.problem.structure.is_quadratic:
            return jnp.where(state.is_cautious, 0.0, PARAMETERS.model_cut)
        return jnp.where(jnp.isinf(state.barrier), 1 / pair_count(self.problem) ** 2, 0.0)

    def move(self, point: Point, request: Request, solution: Iterate, scales: Scales) -> Trial:
        return search(self.problem, point, request, solution, scales, PARAMETERS.sigma)

    def conclude(self, state: AdaptiveState, b_step: BStep, scales: Scales) -> tuple[AdaptiveState, Outcome]:
        start, request, solution, trial, assessment = b_step
        point, polishing = choose(trial.accepted, trial.point, start), request.active_set
        prox, step = request.prox.grown(solution.growth), state.step * solution.growth
        # The large-step condition: lambda |z~ - z| >= eta, where the squared distance is lambda times the prox's.
        is_large = step * jnp.sqrt(step * (prox.distance_squared(point) / scales.value)) >= PARAMETERS.eta
        moves_centre = trial.close & is_large & ~polishing
        stayed = state.centre_x, state.centre_y, state.ergodic, state.weight
        x, y, ergodic, weight = when(moves_centre, lambda: self._a_step(state, prox, step, point), stayed)
        moved = state._replace(
            centre_x=x, centre_y=y, ergodic=ergodic, weight=weight, regularisation=solution.regularisation
        )
        followed, polished = self._after_interior(moved, b_step, point, scales), _after_active_set(moved, b_step)

        may_stop = polishing & ((assessment.strict_error <= 1) | (polished.phase < Phase.ACTIVE_SET))
        # Active-set steps that were tried, and left, would fail again.
        may_stop |= ~polishing & (state.polish_from < PARAMETERS.polish_from) & (assessment.error <= 1)
        point = choose(polishing & (polished.phase == Phase.RESUMED), state.interior.point, point)
        outcome = Outcome(point, moves_centre, solution.steps > 0, step, may_stop, stuck=jnp.array(False))
        return choose(polishing, polished, followed), outcome

    def _after_interior(self, state: AdaptiveState, b_step: BStep, point: Point, scales: Scales) -> AdaptiveState:
        """With what the model solve and the search have shown."""
        solution, trial, is_exact = b_step.solution, b_step.trial, self.problem.structure.is_quadratic
        whole, solved = trial.accepted & (trial.length >= 1), solution.exit == Exit.SOLVED
        # Round-off can hide Psi, and an extragradient step would magnify it. Then the centre moves to the point itself.
        at_round_off = is_exact & (solution.exit == Exit.NO_GAIN) & trial.accepted & ~trial.close
        phase = first_that_holds(
            (is_exact & (solution.exit == Exit.BLOCKED), Phase.COLD),
            (is_exact & whole & ~at_round_off, Phase.RESUMED),
            otherwise=Phase.RECENTRED,
        )
        pushes = jnp.where(whole, solution.bound_multipliers, state.interior.bound_multipliers)
        interior = Interior(point, solution.slacks, pushes, phase)
        barrier = jnp.where(jnp.isnan(solution.psi), b_step.request.barrier, solution.barrier)
        # Steps that are blocked show that mu was too low for the residuals, so one model's cut may be undone.
        ceiling = PARAMETERS.regrowth * barrier / jnp.where(solution.exit == Exit.BLOCKED, PARAMETERS.model_cut, 1.0)
        state = state._replace(
            phase=interior.phase,
            centre_x=jnp.where(at_round_off, point.x, state.centre_x),
            centre_y=jnp.where(at_round_off, point.y, state.centre_y),
            weight=jnp.where(at_round_off | (solution.exit == Exit.SHIFTED), 0.0, state.weight),
            barrier=jnp.where(solution.exit == Exit.SHIFTED, jnp.inf, barrier),
            barrier_ceiling=state.barrier_ceiling if is_exact else ceiling,
            interior=interior,
            way=None if state.way is None else _next_way(state.way, b_step, scales),
            model_solves=jnp.where(trial.close, 0, state.model_solves + 1),
        )
        state = self._with_next_step(state, b_step, at_round_off | (solution.exit == Exit.SHIFTED))
        settled = trial.close | at_round_off | solved
        return self._polishing_if_ripe(state, b_step, point, scales, settled & (trial.length == 1))

    def _with_next_step(self, state: AdaptiveState, b_step: BStep, is_excused: Array) -> AdaptiveState:
        """Lambda grows after a subproblem is solved, and shrinks only after one fails the error test."""
        solution, trial = b_step.solution, b_step.trial
        step, is_cut_short = state.step * solution.growth, ~(trial.accepted & (trial.length >= 1))
        is_slow = state.model_solves % PARAMETERS.hard_solves == 0
        is_too_hard = (~trial.accepted | (solution.exit != Exit.SOLVED) | is_slow) & ~is_excused & ~trial.close
        if state.way is not None and not self.problem.structure.curved_rows:
            # A loss's bends are as sharp for any lambda. The mean curvature deals with them.
            is_own = jnp.all(state.way == 0)
            is_too_hard, is_cut_short = is_too_hard & (is_own | ~trial.accepted), is_cut_short & is_own
        kept = jnp.where(is_cut_short & ~state.is_cautious, jnp.minimum(step, PARAMETERS.cautious_step), step)
        kept = jnp.where(is_too_hard, PARAMETERS.retreat * jnp.minimum(kept, self._usual_step), kept)
        return state._replace(
            step=jnp.where(trial.close, jnp.minimum(PARAMETERS.growth * kept, self._largest_step), kept),
            is_cautious=state.is_cautious | is_cut_short,
        )

    def _a_step(
        self, state: AdaptiveState, prox: Prox, step: Array, point: Point
    ) -> tuple[Array, Array, Certificate, Array]:
        """A full extragradient step. Its triple joins the ergodic mean with the weight lambda, by eq:d.eg."""
        x, y = extragradient(self.problem, prox, point)
        y_bounds = (prox.centre_x - prox.step_x * point.lagrangian_gradient - x) / prox.step_x
        triple = certificate.with_box(self.problem, point, (y - prox.shifted_rows(point.rows)) / prox.step_y, y_bounds)
        weight = state.weight + step
        ergodic = choose(state.weight > 0, certificate.merge(state.ergodic, triple, step / weight), triple)
        return x, y, ergodic, weight

    def _polishing_if_ripe(
        self, state: AdaptiveState, b_step: BStep, point: Point, scales: Scales, settled: Array
    ) -> AdaptiveState:
        """Near an answer the active set shows, and its steps finish sooner. A try that fails delays the next."""
        assessment, counted = b_step.assessment, min(point.x.size, PARAMETERS.polish_variables)
        merit = psi(self.problem, merit_prox(point, scales), point) / (scales.value * counted)
        ripe = (assessment.strict_error <= 1) | (settled & (merit <= state.polish_from))
        later = jnp.where(ripe, PARAMETERS.polish_retry * jnp.minimum(merit, state.polish_from), state.polish_from)
        proving = (b_step.solution.exit == Exit.SOLVED) & _nears_proof(point, assessment.y_bounds, scales)
        phase = first_that_holds((proving, Phase.FARKAS), (ripe, Phase.ACTIVE_SET), otherwise=state.phase)
        to_beat = jnp.where(proving, jnp.inf, assessment.strict_error)
        return state._replace(phase=phase, polish_from=later, error_to_beat=to_beat)

    def certificates(self, state: AdaptiveState, last: Point, best: Point, y_bounds: Array) -> list[Certificate]:
        triple = certificate.with_box(self.problem, best, self.problem.cones.project(best.rows) - best.rows, y_bounds)
        return [triple, choose(state.weight > 0, state.ergodic, triple)]


def _carried(state: AdaptiveState) -> dict[str, Any]:
    """The scalars, and then the way."""
    scalars = {name: value for name, value in state._asdict().items() if getattr(value, "ndim", None) == 0}
    return scalars if state.way is None else scalars | {"way": state.way}


def _next_way(way: Array, b_step: BStep, scales: Scales) -> Array:
    trial, kept = b_step.trial, PARAMETERS.way_kept * way
    step = trial.point.x - b_step.start.x
    is_due = jnp.any(way != 0) | (trial.accepted & (trial.length < PARAMETERS.averaged_below))
    return jnp.where(is_due & (largest(step / scales.length) > largest(kept / scales.length)), step, kept)


def _after_active_set(state: AdaptiveState, b_step: BStep) -> AdaptiveState:
    """The polish goes on while each pass cuts its error fast."""
    assessment, accepted, interior = b_step.assessment, b_step.trial.accepted, state.interior
    error = jnp.where(state.phase == Phase.FARKAS, assessment.residuals.stationarity, assessment.strict_error)
    going_well = accepted & (error < state.error_to_beat)
    is_stale = accepted & (interior.phase != Phase.RESUMED)
    return state._replace(
        phase=jnp.where(going_well, state.phase, interior.phase),
        error_to_beat=error / 4,
        interior=interior._replace(bound_multipliers=jnp.where(is_stale, 0.0, interior.bound_multipliers)),
    )


def _objective_size(point: Point, scales: Scales, lengths: Array) -> Array:
    usual = jnp.where(scales.least_value > 0, 1e-4, 1.0) * scales.first_value
    return jnp.maximum(usual, inner(jnp.abs(point.gradient), lengths))


def _nears_proof(point: Point, y_bounds: Array, scales: Scales) -> Array:
    """Whether y'g dwarfs f and its own slopes. Active-set steps then make those cancel, as others never quite do."""
    slopes = inner(jnp.abs(point.lagrangian_gradient + y_bounds), scales.length)
    objective = dwarfing(_objective_size(point, scales, scales.first_length))
    return inner(point.y, point.rows) > jnp.maximum(slopes, objective)

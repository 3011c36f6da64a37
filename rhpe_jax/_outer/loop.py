"""The outer loop. One `lax.while_loop` serves every step rule and back end."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import choose, count
from rhpe_jax._core.control_flow import when, while_loop
from rhpe_jax._core.lifting import Lifting
from rhpe_jax._core.problem import Data, Point, Problem, Structure
from rhpe_jax._inner.newton import solve_model
from rhpe_jax._inner.subproblem import Exit
from rhpe_jax._linalg.model import Backend, Model, ModelAt
from rhpe_jax._measures.residuals import Allowance, Residuals, rough_allowance
from rhpe_jax._measures.scales import Scales, balanced, dwarfing, grown, measure, stretched, unmeasured
from rhpe_jax._native import clock
from rhpe_jax._outer import history
from rhpe_jax._outer.adaptive import AdaptiveRule
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.certified import CertifiedRule
from rhpe_jax._outer.controls import Controls
from rhpe_jax._outer.history import History, Stats
from rhpe_jax._outer.methods import Certified, Method
from rhpe_jax._outer.start import anchored, finite_start
from rhpe_jax._outer.step_rule import BStep, Opening, Outcome, StepRule
from rhpe_jax._outer.warm import Progress, with_floor_of_start, without_stale_multipliers
from rhpe_jax._verdict import audit, farkas, monitor
from rhpe_jax._verdict.monitor import Monitor, Pass
from rhpe_jax._verdict.status import AFTER_AUDIT, AFTER_STALL, RUNNING, UNSTARTED, Status
from rhpe_jax._verdict.stopping import Tolerances, assess, is_plainly_stationary

SKIPPED = -1  # As `max_steps`, for a solve whose result will not be used.
_FOLDED_BOUNDS = 4096  # XLA would compute with constant bounds while it compiles, which is slow for more than this.
_DEFLATION = (
    1e-3  # Dependent rows can have huge multipliers that cancel and fail audits. Active-set steps regrow the rest.
)
_DEFLATE_EVERY = 3  # Failed audits. Most failures have other causes, which sound multipliers help to mend.


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is fixed at trace time."""

    structure: Structure
    backend: Backend
    history_length: int | None
    progress: bool
    lifting: Lifting | None
    could_lift_more: bool  # Then an answer that may be on an apex is left to the solve that lifts it.


class Result(NamedTuple):
    x: Array
    y: Array
    y_bounds: Array
    value: Array
    status: Array
    residuals: Residuals
    stats: Stats
    direction: Array
    certificates: list[Certificate]
    history: History | None
    scales: Scales
    progress: Progress


class State(NamedTuple):
    point: Point
    rule: Any
    scales: Scales
    stale_scales: Array
    allowance: Allowance
    monitor: Monitor
    is_warm: Array  # Whether the attempts so far stem from a warm start.
    passes: Array
    deadline: Array | None
    is_late: Array | None  # Whether it had passed after the last pass.
    stats: Stats
    history: History | None


def run(plan: Plan, data: Data, controls: Controls) -> Result:
    return proceed(plan, data, controls, None)[1]


def proceed(plan: Plan, data: Data, controls: Controls, state: State | None) -> tuple[State, Result]:
    """Goes on from a state, or from the start, until there is a verdict or `max_steps` passes in all."""
    if data.limits.size > _FOLDED_BOUNDS:
        data = data._replace(limits=lax.optimization_barrier(data.limits))
    anchor, controls = anchored(plan.structure, data, controls)
    problem = Problem(plan.structure, data, anchor)
    rule, may_have_domain = _rule(problem, controls.method), not plan.structure.constant_hessian
    deadline = None if controls.time_limit is None else clock.deadline(controls.time_limit, (data, controls))
    first = _unstarted(plan, rule, controls, deadline)

    def attempt(old: State) -> State:
        # Most solves make one. Another follows a failed audit or a stall, or settles whether a feasible point exists.
        ignored = monitor.ignores_objective(old.monitor, may_have_domain)
        return _attempt(plan, problem.frozen(ignored, old.monitor.best.point.x), controls, old, state is not None)

    def unsettled(state: State) -> Array:
        is_new = (state.monitor.status == UNSTARTED) & (state.passes == 0) & (controls.max_steps != SKIPPED)
        return is_new | (is_open(state) & _has_room(state, controls))

    last = while_loop(unsettled, attempt, first if state is None else choose(state.passes > 0, state, first))
    result = _result(plan, problem, rule, last, controls.tolerances)
    as_written = Problem(plan.structure, data).objective
    return last, result._replace(value=when(result.status != Status.SOLVED, lambda: as_written(result.x), result.value))


def _has_room(state: State, controls: Controls) -> Array:
    """For another pass."""
    has_steps = state.passes < controls.max_steps
    return has_steps if state.is_late is None else has_steps & ~state.is_late


def _or_cold(state: State) -> State:
    """A warm start that has failed gives way to the user's own start."""
    failed = state.is_warm & monitor.has_failed(state.monitor)
    return choose(failed, state._replace(monitor=monitor.reset(state.monitor), is_warm=jnp.array(False)), state)


def _rule(problem: Problem, method: Method) -> StepRule:
    return CertifiedRule(problem, method) if isinstance(method, Certified) else AdaptiveRule(problem)


def _attempt(plan: Plan, problem: Problem, controls: Controls, old: State, may_resume: bool) -> State:
    rule = _rule(problem, controls.method)
    model_at = plan.backend.models(problem, problem.box.clip(controls.first_point()[0]))

    def iteration(state: State) -> State:
        model = model_at(state.point.x, state.scales.length, rule.way(state.rule))
        state, already_solved = _measured(model, state, controls, rule)
        point, scales = state.point, state.scales

        # The B-step: solve the quadratic model of the proximal subproblem, and move towards its solution.
        request = rule.request(state.rule, point, scales)
        max_steps = jnp.where(already_solved, 0, request.max_steps)
        request = request._replace(max_steps=max_steps, steps_so_far=state.stats.newton_steps, deadline=state.deadline)
        solution = solve_model(model, point, request, scales, state.allowance)
        trial = rule.move(point, request, solution, scales)
        b_step = BStep(point, request, solution, trial, assess(model, trial.point, scales, controls.tolerances))

        # The A-step: if the point is close enough to the subproblem's solution, move the centre.
        rule_state, outcome = rule.conclude(state.rule, b_step, scales)

        # The verdict: stop with an answer or a proof, or go on.
        verdict = monitor.update(state.monitor, _pass(model, state, b_step, outcome), rule.patience)
        state = state._replace(point=outcome.point, rule=rule_state, monitor=monitor.accept(verdict, already_solved))
        return _audited(model_at, model, trial.point, _recorded(plan, state, b_step, outcome), controls)

    def running(state: State) -> Array:
        return (state.monitor.status == RUNNING) & _has_room(state, controls)

    fresh = _started(problem, rule, controls, old)
    last = while_loop(running, iteration, choose(running(old), old, fresh) if may_resume else fresh)
    return _or_cold(last) if controls.warm is not None and rule.retries else last


def is_open(state: State) -> Array:
    """Whether more passes could change the verdict."""
    return (state.monitor.status < 0) | monitor.needs_feasible_point(state.monitor)


def _measured(model: Model, state: State, controls: Controls, rule: StepRule) -> tuple[State, Array]:
    """The state with fresh scales if its own are stale, and whether its point is a warm start that needs no step."""
    first, point = ~state.scales.measured, state.point
    is_warm, adapts = first & state.is_warm, controls.warm is not None and rule.retries

    def measured() -> Scales:
        cold = with_floor_of_start(model, controls.x, controls.y, state.scales) if adapts else state.scales
        is_guess = first & ~is_warm & rule.retries
        new = measure(model, point, choose(is_warm, cold, state.scales), is_guess)
        return when(is_guess, lambda: balanced(model, point, new), new) if rule.retries else new

    scales = when(state.stale_scales, measured, state.scales)
    kept = choose(is_warm, without_stale_multipliers(model, point, scales), point) if adapts else point
    allowance = choose(first, rough_allowance(scales), state.allowance)
    rule_state = choose(state.stale_scales, rule.rescaled(state.rule, kept, state.scales, scales), state.rule)
    state = state._replace(point=kept, rule=rule_state, scales=scales, allowance=allowance)
    return state, _is_answer(model, kept, scales, controls, is_warm)


def _pass(model: Model, state: State, b_step: BStep, outcome: Outcome) -> Pass:
    return Pass(
        number=state.passes,
        model=model,
        scales=state.scales,
        remeasured=state.stale_scales,
        start=b_step.start,
        solution=b_step.solution,
        trial=b_step.trial.point,
        assessment=b_step.assessment,
        overshot=b_step.trial.length > 1,
        step=outcome.point.x - b_step.start.x,
        may_stop=outcome.may_stop,
        stuck=outcome.stuck,
    )


def _recorded(plan: Plan, state: State, b_step: BStep, outcome: Outcome) -> State:
    assessment, work = b_step.assessment, Stats(outcome.extragradient, outcome.solved_model, b_step.solution.steps)
    solution, wanted = b_step.solution, jnp.minimum(b_step.trial.length, 1.0) * b_step.solution.wanted
    shifted, blocked = solution.exit == Exit.SHIFTED, solution.exit == Exit.BLOCKED
    entry = History(*assessment.residuals, outcome.step, *work)
    if plan.progress:
        history.show(state.passes, entry)
    return state._replace(
        stale_scales=(assessment.stale_scales | blocked) & ~shifted,
        scales=choose(shifted, grown(state.scales, *solution.shifts), stretched(state.scales, wanted, blocked)),
        allowance=assessment.strict,
        passes=state.passes + 1,
        is_late=None if state.deadline is None else clock.has_passed(state.deadline, assessment.error),
        stats=Stats(*(so_far + count(more) for so_far, more in zip(state.stats, work, strict=True))),
        history=None if state.history is None else history.record(state.history, state.passes, entry),
    )


def _audited(model_at: ModelAt, model: Model, trial: Point, state: State, controls: Controls) -> State:
    """A solve that is about to claim SOLVED goes on if its value can still fall."""
    best, due = state.monitor.best, monitor.claims_solved(state.monitor, ~_has_room(state, controls))
    claim = best.point, best.y_bounds, state.scales, controls.tolerances
    # This pass's model cannot vouch for the point of an earlier one.
    due = when(due, lambda: jnp.any(best.point.x != trial.x) | audit.is_needed(model, *claim), due)
    found = audit.audit(model_at, *claim, due)
    return state._replace(monitor=monitor.audited(state.monitor, found))


def _is_answer(model: Model, point: Point, scales: Scales, controls: Controls, is_due: Array) -> Array:
    """Whether a warm start is within the tolerances before any step."""
    if controls.warm is None:
        return jnp.array(False)
    tolerances = controls.tolerances
    return when(is_due, lambda: assess(model, point, scales, tolerances).error <= 1, jnp.array(False))


def _started(problem: Problem, rule: StepRule, controls: Controls, state: State) -> State:
    """From the user's start, from the audit's better point, or from the best point of an attempt that stalled."""
    verdict, best = state.monitor, state.monitor.best.point
    first, after_audit, after_stall = (verdict.status == status for status in (UNSTARTED, AFTER_AUDIT, AFTER_STALL))
    kept = jnp.where(after_stall, 0.0, jnp.where(verdict.failed_audits % _DEFLATE_EVERY == 0, _DEFLATION, 1.0))
    resumed = jnp.where(after_audit, verdict.better_x, best.x), kept * best.y
    point = finite_start(problem, *choose(after_audit | after_stall, resumed, controls.first_point(state.is_warm)))
    # A search for a feasible point is an attempt in whose scales the objective is negligible.
    least_value = jnp.where(first, 0.0, dwarfing(state.scales.first_value))
    fresh = rule.start(point, Opening(first & state.is_warm, after_audit, after_stall))
    if (warm := controls.warm) is not None:
        fresh = choose(first & state.is_warm & warm.was_cut_off, rule.resumed(fresh, warm.rule), fresh)
    return state._replace(
        point=point,
        rule=fresh,
        scales=choose(after_audit | after_stall, state.scales, unmeasured(point, least_value)),
        stale_scales=jnp.array(True),
        monitor=monitor.opened(verdict, problem, point),
    )


def _unstarted(plan: Plan, rule: StepRule, controls: Controls, deadline: Array | None) -> State:
    x, y = controls.first_point()
    start = Point(x, y, jnp.zeros_like(x[0]), jnp.zeros_like(x), jnp.zeros_like(y), jnp.zeros_like(x))
    scales = unmeasured(start)
    return State(
        point=start,
        rule=rule.start(start, Opening()),
        scales=scales,
        stale_scales=jnp.array(True),
        allowance=rough_allowance(scales),
        monitor=monitor.unstarted(start, rule.retries),
        is_warm=jnp.array(False) if controls.warm is None else controls.warm.is_usable,
        passes=count(),
        deadline=deadline,
        is_late=None if deadline is None else jnp.array(False),
        stats=Stats(count(), count(), count()),
        history=None if plan.history_length is None else history.blank(plan.history_length, start.x.dtype),
    )


def _result(plan: Plan, problem: Problem, rule: StepRule, state: State, tolerances: Tolerances) -> Result:
    verdict, status = state.monitor, monitor.final_status(state.monitor)
    point, y_bounds, residuals, holds, _ = verdict.best
    holds &= is_plainly_stationary(point, residuals, tolerances) if plan.could_lift_more else True
    status = count(jnp.where((status == Status.SOLVED) & ~holds, Status.STALLED, status))
    if state.is_late is not None:
        status = count(jnp.where((status == Status.MAX_STEPS) & state.is_late, Status.TIME_LIMIT, status))
    proof = verdict.farkas, farkas.bound_forces(problem, point.x, verdict.farkas)
    y, proven_y_bounds = choose(status == Status.INFEASIBLE, proof, (point.y, y_bounds))
    return Result(
        x=point.x,
        y=y,
        y_bounds=proven_y_bounds,
        value=point.value,
        status=status,
        residuals=residuals,
        stats=state.stats,
        direction=jnp.where(status == Status.UNBOUNDED, verdict.ray, 0.0),
        certificates=rule.certificates(state.rule, state.point, point, y_bounds),
        history=state.history,
        scales=state.scales,
        progress=Progress(state.point.x - point.x, state.point.y - point.y, rule.saved(state.rule)),
    )

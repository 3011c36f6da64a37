"""The outer loop. One `lax.while_loop` serves every step rule and back end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax import _backend, _diagnosis, _units
from rhpe_jax._adaptive import AdaptiveRule
from rhpe_jax._arrays import choose, count, largest, finite_or
from rhpe_jax._newton import solve_model
from rhpe_jax._optimality import Allowance, Tolerances, assess
from rhpe_jax._problem import Point, Problem
from rhpe_jax._start import finite_start
from rhpe_jax._status import RUNNING, Status
from rhpe_jax._units import Units
from rhpe_jax._tune import K


class Best(NamedTuple):
    point: Point
    y_bounds: Array
    residuals: Array
    error: Array
    rank: Array


class State(NamedTuple):
    point: Point
    rule: Any
    units: Units
    stale_units: Array
    allowance: Allowance
    best: Best
    record: Array
    last_error: Array
    idle: Array
    passes: Array
    counts: Array
    status: Array
    seen_feasible: Array
    first_lengths: Array
    ray: Array


def run(problem, x0, y0, tolerances, max_steps, warm=False):
    point = finite_start(problem, x0, y0)
    backend = _backend.build("dense", problem, point.x)
    rule = AdaptiveRule(problem)

    def one_pass(state: State) -> State:
        point, first = state.point, state.passes == 0
        model = backend.model(point.x)
        units = lax.cond(state.stale_units, lambda: _units.measure(model, point, state.units, first), lambda: state.units)
        convex = lax.cond(first | (problem.structure.objective.degree > 2), lambda: model.objective_is_convex(1 / units.metric_x, _diagnosis.convexity_allowance(point.x)), lambda: jnp.array(True))
        request = rule.request(state.rule, point, units)
        solution = solve_model(model, point, request, units, state.allowance)
        convex &= _diagnosis.rows_are_convex(model, point, solution, units)
        trial = rule.move(point, request, solution, units)
        assessment = assess(model, trial.point, units, tolerances)
        improved = assessment.strict_error < 0.7 * state.last_error
        rule_state, outcome = rule.conclude(state.rule, point, request, solution, trial, units, assessment, improved)

        trusted = (trial.length <= 1) & (~assessment.stale_units | state.stale_units)
        strict = jnp.where(trusted, assessment.strict_error, jnp.maximum(assessment.strict_error, 2.0))
        error = jnp.where(trusted, assessment.error, jnp.inf)
        rank = jnp.where(error <= 1, -1 / jnp.maximum(strict, 1.0), assessment.residuals.max())
        best = choose(rank <= state.best.rank, Best(trial.point, assessment.y_bounds, assessment.residuals, error, rank), state.best)
        step = outcome.point.x - point.x
        progress = (strict < 0.9 * state.record) | state.stale_units
        idle = jnp.where(progress | ((largest(step / units.length) > 1e-2) & (best.error > 1)), 0, state.idle + 1)
        first_lengths = jnp.where(first, units.length, state.first_lengths)
        seen_feasible = state.seen_feasible | jnp.all(jnp.abs(problem.project_dual(trial.point.rows)) <= 1e-8)

        def proofs():
            return _diagnosis.infeasibility(model, outcome.point, units, assessment.strict), _diagnosis.unboundedness(model, outcome.point, step, first_lengths)
        no = jnp.array(False)
        infeasible, unbounded = lax.cond(state.passes >= 5, proofs, lambda: (_diagnosis.Proof(no, point.y), _diagnosis.Proof(no, step)))
        status = jnp.select(
            [~convex, (best.rank == -1) & outcome.may_stop, infeasible.holds & ~seen_feasible, unbounded.holds & seen_feasible, idle >= jnp.where(best.error <= 1, 8, rule.patience)],
            [Status.NONCONVEX, Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.STALLED], RUNNING).astype(jnp.int32)
        if K("debug", 0):
            jax.debug.print("pass {} A={} lam={:.1e} mu={:.1e} N={} ok={} t={:.1e} err={:.2e} strict={:.2e} res={} refreshed={}", state.passes, outcome.extragradient, outcome.step, solution.smoothing, solution.steps, solution.solved, trial.length, assessment.error, assessment.strict_error, assessment.residuals, state.stale_units)
        return State(outcome.point, rule_state, units, assessment.stale_units, assessment.strict, best,
            jnp.where(progress, strict, state.record), jnp.where(request.active_set, assessment.strict_error, jnp.inf), idle, state.passes + 1,
            state.counts + jnp.stack([outcome.extragradient, outcome.solved_model, solution.steps]).astype(jnp.int32), status, seen_feasible, first_lengths, unbounded.vector)

    inf = jnp.full_like(point.value, jnp.inf)
    state = State(point, rule.start(point, jnp.array(warm)), _units.unmeasured(point), jnp.array(True), Allowance(0 * x0, 0 * y0, jnp.zeros_like(inf)),
        Best(point, 0 * x0, jnp.stack([inf] * 3), inf, inf), inf, inf, count(), count(), count([0, 0, 0]), count(jnp.where(point.is_finite, RUNNING, Status.NON_FINITE)), jnp.array(False), x0, x0)
    state = lax.while_loop(lambda s: (s.status == RUNNING) & (s.passes < max_steps), one_pass, state)
    status = jnp.where(state.status == RUNNING, Status.MAX_STEPS, state.status)
    status = jnp.where(((status == Status.MAX_STEPS) | (status == Status.STALLED)) & (state.best.error <= 1), Status.SOLVED, status)
    return state.best, status, state.counts

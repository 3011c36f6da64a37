"""The outer loop. One `lax.while_loop` serves every step rule and back end."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _diagnosis, _history, _monitor, _optimality, _units
from rhpe_jax._adaptive import AdaptiveRule
from rhpe_jax._arrays import choose, count, epsilon
from rhpe_jax._certificate import Certificate
from rhpe_jax._certified import CertifiedRule
from rhpe_jax._control import when, while_loop
from rhpe_jax._history import History
from rhpe_jax._methods import Certified, Method
from rhpe_jax._model import Backend, Model, Models
from rhpe_jax._monitor import Monitor
from rhpe_jax._newton import solve_model
from rhpe_jax._optimality import Allowance, Tolerances
from rhpe_jax._problem import Data, Point, Problem, Structure
from rhpe_jax._rule import Rule
from rhpe_jax._start import finite_start
from rhpe_jax._status import RUNNING, Status
from rhpe_jax._units import Units


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is fixed at trace time."""

    structure: Structure
    backend: Backend
    history_length: int | None
    progress: bool


class Controls(NamedTuple):
    """What steers a solve without changing its answer."""

    x: Array
    y: Array
    warm: Array | None  # Whether (x, y) is an earlier answer; None if no warm start was given.
    method: Method
    tolerances: Tolerances
    max_steps: Array


class Result(NamedTuple):
    x: Array
    y: Array
    y_bounds: Array
    value: Array
    status: Array
    residuals: Array
    counts: Array  # A-steps, B-steps and Newton steps.
    direction: Array
    certificates: list[Certificate]
    history: History | None
    units: Units


class State(NamedTuple):
    point: Point
    rule: Any
    units: Units
    stale_units: Array
    allowance: Allowance
    monitor: Monitor
    passes: Array
    counts: Array
    history: History | None


def run(plan: Plan, data: Data, controls: Controls) -> Result:
    problem, method = Problem(plan.structure, data), controls.method
    rule: Rule = CertifiedRule(problem, method) if isinstance(method, Certified) else AdaptiveRule(problem)
    start = finite_start(problem, controls.x, controls.y)
    models = Models(plan.backend, problem, start.x)

    def one_pass(state: State) -> State:
        point, first = state.point, ~state.units.measured
        model = models.at(point.x, state.units.length)
        units = when(state.stale_units, lambda: _units.measure(model, point, state.units), state.units)
        allowance = choose(first, _optimality.rough_allowance(units), state.allowance)
        already_solved = _is_answer(model, point, units, controls, first)

        # The B-step: solve the quadratic model of the proximal subproblem, and move towards its solution.
        request = rule.request(state.rule, point, units)
        request = request._replace(max_steps=jnp.where(already_solved, 0, request.max_steps))
        solution = solve_model(model, point, request, units, allowance)
        trial = rule.move(point, request, solution, units)
        assessment = _optimality.assess(model, trial.point, units, controls.tolerances)

        # The A-step: if the point is close enough to the subproblem's solution, move the centre.
        rule_state, outcome = rule.conclude(state.rule, point, request, solution, trial, units, assessment)

        decisive = (assessment.error <= 1) | (state.passes >= _monitor.FIRST_DIAGNOSIS)
        convex = _diagnosis.is_convex(model, point, solution, units, first, decisive)
        monitor = _monitor.update(
            state.monitor, rule, model, point, trial, outcome, assessment, units,
            remeasured=state.stale_units, convex=convex, passes=state.passes,
        )  # fmt: skip
        work = outcome.extragradient, outcome.solved_model, solution.steps
        entry = History._make([*assessment.residuals, outcome.step, *work])
        if plan.progress:
            _history.show(state.passes, entry)
        return State(
            point=outcome.point,
            rule=rule_state,
            units=units,
            stale_units=assessment.stale_units,
            allowance=assessment.strict,
            monitor=_monitor.accept(monitor, already_solved),
            passes=state.passes + 1,
            counts=state.counts + count(work),
            history=None if state.history is None else _history.record(state.history, state.passes, entry),
        )

    def running(state: State) -> Array:
        return (state.monitor.status == RUNNING) & (state.passes < controls.max_steps)

    def attempt(state: State) -> State:
        """The second attempt, if there is one, only settles whether a feasible point exists."""
        state = while_loop(running, one_pass, state)
        return when(_monitor.needs_feasible_point(state.monitor), lambda: _seek_feasibility(rule, start, state), state)

    return _result(problem, rule, while_loop(running, attempt, _first_state(plan, problem, rule, start, controls)))


def _is_answer(model: Model, point: Point, units: Units, controls: Controls, first: Array) -> Array:
    """Whether a warm start is within the tolerances before any step."""
    if controls.warm is None:
        return jnp.array(False)
    tolerances = controls.tolerances
    return when(
        first & controls.warm, lambda: _optimality.assess(model, point, units, tolerances).error <= 1, jnp.array(False)
    )


def _seek_feasibility(rule: Rule, start: Point, state: State) -> State:
    """Starts again in units where the objective is negligible."""
    return state._replace(
        point=start,
        rule=rule.start(start, jnp.array(False)),
        units=_units.unmeasured(start, state.units.first_value * epsilon(start.x) ** -0.7),
        stale_units=jnp.array(True),
        monitor=_monitor.suspend(state.monitor),
    )


def _first_state(plan: Plan, problem: Problem, rule: Rule, start: Point, controls: Controls) -> State:
    units = _units.unmeasured(start)
    return State(
        point=start,
        rule=rule.start(start, jnp.array(False) if controls.warm is None else controls.warm),
        units=units,
        stale_units=jnp.array(True),
        allowance=_optimality.rough_allowance(units),
        monitor=_monitor.start(problem, start),
        passes=count(),
        counts=count([0, 0, 0]),
        history=None if plan.history_length is None else _history.blank(plan.history_length, start.x.dtype),
    )


def _result(problem: Problem, rule: Rule, state: State) -> Result:
    monitor, status = state.monitor, _monitor.final_status(state.monitor)
    point, y_bounds, residuals, _ = monitor.best
    proof = monitor.farkas, _diagnosis.bound_forces(problem, point.x, monitor.farkas)
    y, proven_y_bounds = choose(status == Status.INFEASIBLE, proof, (point.y, y_bounds))
    return Result(
        x=point.x,
        y=y,
        y_bounds=proven_y_bounds,
        value=point.value,
        status=status,
        residuals=residuals,
        counts=state.counts,
        direction=jnp.where(status == Status.UNBOUNDED, monitor.ray, 0.0),
        certificates=rule.certificates(state.rule, point, y_bounds),
        history=state.history,
        units=state.units,
    )

"""Watches the passes: keeps the best point, and decides when and how the solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _diagnosis
from rhpe_jax._arrays import choose, count, largest
from rhpe_jax._backend import Model
from rhpe_jax._control import when
from rhpe_jax._optimality import Assessment, default_tolerance
from rhpe_jax._problem import Point, Problem
from rhpe_jax._rule import Outcome, Rule, Trial
from rhpe_jax._status import RUNNING, Status
from rhpe_jax._units import Units

_FIRST_DIAGNOSIS = 5  # Most solves end before this pass, and so pay nothing for proofs.
_PATIENCE_ONCE_SOLVED = 8


class Candidate(NamedTuple):
    point: Point
    y_bounds: Array
    residuals: Array
    rank: Array  # Negative if within the tolerances, and -1 if within the strict ones.


class Monitor(NamedTuple):
    status: Array
    best: Candidate
    record: Array  # The strict error at the last real progress,
    idle: Array  # and the passes since.
    seen_feasible: Array
    first_units: Units
    farkas: Array
    ray: Array


def start(problem: Problem, point: Point, units: Units) -> Monitor:
    limits, outward = problem.bounds.limits, problem.bounds.outward
    crossed = jnp.any(problem.bounds.width < 0) | jnp.any(outward * limits == -jnp.inf)
    status = jnp.where(crossed, Status.INFEASIBLE, jnp.where(point.is_finite, RUNNING, Status.NON_FINITE))
    status = jnp.where(jnp.isnan(limits).any(), Status.NON_FINITE, status)
    zeros, unknown = jnp.zeros_like(point.x), jnp.full_like(point.value, jnp.inf)
    best = Candidate(point, zeros, jnp.stack([unknown] * 3), unknown)
    return Monitor(count(status), best, unknown, count(), jnp.array(False), units, jnp.zeros_like(point.y), zeros)


def update(
    monitor: Monitor, rule: Rule, model: Model, old: Point, trial: Trial, outcome: Outcome, assessment: Assessment,
    units: Units, remeasured: Array, convex: Array, passes: Array,
) -> Monitor:  # fmt: skip
    problem, step = model.problem, outcome.point.x - old.x
    # The allowances rest on the units, and on a model that was built at the old point.
    trusted = (trial.length <= 1) & (remeasured | ~assessment.stale_units)
    passed = trusted & (assessment.error <= 1)
    strict = jnp.where(trusted, assessment.strict_error, jnp.maximum(assessment.strict_error, 2.0))
    rank = jnp.where(passed, -1 / jnp.maximum(strict, 1.0), assessment.residuals.max())
    candidate = Candidate(trial.point, assessment.y_bounds, assessment.residuals, rank)

    first_units = choose(passes == 0, units, monitor.first_units)
    leeway = jnp.minimum(assessment.strict.rows + default_tolerance(step.dtype) * units.row, 10 * default_tolerance(step.dtype) * first_units.row)
    seen_feasible = monitor.seen_feasible | jnp.all(jnp.abs(problem.project_dual(trial.point.rows)) <= leeway)
    farkas, ray = when(
        passes >= _FIRST_DIAGNOSIS,
        lambda: (
            _diagnosis.infeasibility(model, trial.point, units, assessment.strict),
            _diagnosis.unboundedness(model, trial.point, step, first_units.length),
        ),
        (_diagnosis.Proof(jnp.array(False), monitor.farkas), _diagnosis.Proof(jnp.array(False), monitor.ray)),
    )
    infeasible, unbounded = farkas.holds, ray.holds & seen_feasible
    best = choose((rank <= monitor.best.rank) | infeasible | unbounded | (not rule.returns_best), candidate, monitor.best)

    progress = (strict < 0.9 * monitor.record) | remeasured
    travelling = (largest(step / units.length) > 1e-2) & (best.rank >= 0)
    idle = jnp.where(progress | travelling, 0, monitor.idle + 1)
    patience = jnp.where(rule.returns_best & (best.rank < 0), _PATIENCE_ONCE_SOLVED, rule.patience)
    status = jnp.select(
        [~convex, (best.rank == -1) & outcome.may_stop, infeasible, unbounded, (idle >= patience) | outcome.stuck],
        [Status.NONCONVEX, Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.STALLED],
        RUNNING,
    )
    record = jnp.where(progress, strict, monitor.record)
    return Monitor(count(status), best, record, idle, seen_feasible, first_units, farkas.vector, ray.vector)


def final_status(monitor: Monitor) -> Array:
    """A solve that fell short of the strict goal is still solved if its best point keeps the promise."""
    status = jnp.where(monitor.status == RUNNING, Status.MAX_STEPS, monitor.status)
    unfinished = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    return count(jnp.where(unfinished & (monitor.best.rank < 0), Status.SOLVED, status))

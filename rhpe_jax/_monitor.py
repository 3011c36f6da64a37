"""Watches the passes: keeps the best point, and decides when and how the solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax import _diagnosis
from rhpe_jax._arrays import choose, count, largest
from rhpe_jax._control import when
from rhpe_jax._diagnosis import Proof
from rhpe_jax._model import Model
from rhpe_jax._optimality import Assessment
from rhpe_jax._problem import Point, Problem
from rhpe_jax._rule import Outcome, Rule, Trial
from rhpe_jax._status import RUNNING, Status
from rhpe_jax._units import Units

FIRST_DIAGNOSIS = 7  # Most solves end before this pass, and so pay nothing for proofs.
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
    suspicion: Array  # RUNNING, or the status that will hold if a feasible point turns up.
    farkas: Array
    ray: Array


def start(problem: Problem, point: Point) -> Monitor:
    bounds = problem.bounds
    crossed = jnp.any(bounds.width < 0) | jnp.any(bounds.outward * bounds.limits == -jnp.inf)
    status = jnp.where(crossed, Status.INFEASIBLE, jnp.where(point.is_finite, RUNNING, Status.NON_FINITE))
    status = jnp.where(jnp.isnan(bounds.limits).any(), Status.NON_FINITE, status)
    zeros, unknown = jnp.zeros_like(point.x), jnp.full_like(point.value, jnp.inf)
    best = Candidate(point, zeros, jnp.stack([unknown] * 3), unknown)
    idle, farkas = jnp.zeros_like(unknown), jnp.zeros_like(point.y)
    return Monitor(count(status), best, unknown, idle, jnp.array(False), count(RUNNING), farkas, zeros)


def update(
    monitor: Monitor, rule: Rule, model: Model, old: Point, trial: Trial, outcome: Outcome, assessment: Assessment,
    units: Units, remeasured: Array, convex: Array, passes: Array,
) -> Monitor:  # fmt: skip
    step, suspicious = outcome.point.x - old.x, monitor.suspicion != RUNNING
    # The allowances rest on the units, and on a model that was built at the old point.
    moved = largest(step / units.length) > 1e-2
    trusted = (trial.length <= 1) & (~assessment.stale_units | (remeasured & ~moved)) & ~suspicious
    strict = jnp.where(trusted, assessment.strict_error, jnp.maximum(assessment.strict_error, 2.0))
    rank = jnp.where(trusted & (assessment.error <= 1), -1 / jnp.maximum(strict, 1.0), assessment.residuals.max())

    farkas, ray = when(
        (passes >= FIRST_DIAGNOSIS) | (remeasured & assessment.stale_units & (passes > 0)),
        lambda: (
            _diagnosis.infeasibility(model, trial.point, units, assessment.strict),
            _diagnosis.unboundedness(model, trial.point, step, units),
        ),
        (Proof(jnp.array(False), monitor.farkas), Proof(jnp.array(False), monitor.ray)),
    )
    infeasible, confirmed = farkas.holds & ~monitor.seen_feasible, suspicious & assessment.feasible
    witness = infeasible | (confirmed & (monitor.suspicion == Status.UNBOUNDED))
    better = (rank <= monitor.best.rank) | witness | (not rule.returns_best)
    best = choose(better, Candidate(trial.point, assessment.y_bounds, assessment.residuals, rank), monitor.best)

    progress = (strict < 0.9 * monitor.record) | ((rank > 0) & (rank < monitor.best.rank / 2))
    travelling = remeasured | (moved & (best.rank >= 0))
    idle = jnp.where(progress, 0.0, monitor.idle + jnp.where(travelling, 0.2, 1.0))
    patience = jnp.where(rule.returns_best & (best.rank < 0), _PATIENCE_ONCE_SOLVED, rule.patience)
    verdicts: list[tuple[Array, Array | int]] = [
        (~convex, Status.NONCONVEX),
        ((best.rank == -1) & outcome.may_stop, Status.SOLVED),
        (infeasible, Status.INFEASIBLE),
        (confirmed, monitor.suspicion),
        (ray.holds & ~suspicious, Status.UNBOUNDED),
        ((idle >= patience) | outcome.stuck, Status.STALLED),
    ]
    status: Array | int = RUNNING
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, verdict, status)
    return Monitor(
        status=count(status),
        best=best,
        record=jnp.where(progress, jnp.minimum(strict, monitor.record), monitor.record),
        idle=idle,
        seen_feasible=monitor.seen_feasible | assessment.feasible,
        suspicion=monitor.suspicion,
        farkas=farkas.vector,
        ray=jnp.where(suspicious, monitor.ray, ray.vector),
    )


def needs_feasible_point(monitor: Monitor) -> Array:
    """A ray proves nothing about an empty set, and an objective that runs away can hide that the set is empty."""
    lost = (monitor.status == Status.STALLED) & ~monitor.seen_feasible & (monitor.best.rank >= 0)
    return (monitor.suspicion == RUNNING) & (lost | (monitor.status == Status.UNBOUNDED))


def suspend(monitor: Monitor) -> Monitor:
    """Holds the verdict back until a feasible point is found."""
    record, idle = jnp.full_like(monitor.record, jnp.inf), jnp.zeros_like(monitor.idle)
    return monitor._replace(status=count(RUNNING), suspicion=monitor.status, record=record, idle=idle)


def accept(monitor: Monitor, already_solved: Array) -> Monitor:
    """A warm start that is within the tolerances as it stands needs no polish."""
    accepted = already_solved & (monitor.status == RUNNING) & (monitor.best.rank < 0)
    return monitor._replace(status=jnp.where(accepted, Status.SOLVED, monitor.status))


def final_status(monitor: Monitor) -> Array:
    """A solve that fell short of the strict goal is still solved if its best point keeps the promise."""
    status = jnp.where(monitor.status == RUNNING, Status.MAX_STEPS, monitor.status)
    unfinished = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    return count(jnp.where(unfinished & (monitor.best.rank < 0), Status.SOLVED, status))

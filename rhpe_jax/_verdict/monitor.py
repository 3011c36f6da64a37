"""Watches the passes: keeps the best point, and decides when and how the solve ends."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, first_that_holds, largest
from rhpe_jax._core.control_flow import when
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.subproblem import Iterate
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import Residuals
from rhpe_jax._measures.scales import Scales
from rhpe_jax._verdict import convexity, farkas, rays
from rhpe_jax._verdict.audit import Audit
from rhpe_jax._verdict.proofs import Proof
from rhpe_jax._verdict.status import AFTER_AUDIT, AFTER_STALL, RUNNING, UNSTARTED, Status
from rhpe_jax._verdict.stopping import Assessment

_FIRST_DIAGNOSIS = 7  # Most solves end before this pass, and so pay nothing for proofs.
_PATIENCE_ONCE_SOLVED = 0.4  # The share of it that is spent on the strict goal once the promise is kept.
_AUDITS = 12  # A solve that fails this many has met the limit of its precision.
_NOTABLE_MOVE = 1e-2  # In lengths. After a longer step, the model of the old point no longer sizes the new one.
_PROGRESS = 0.9  # The share of the record that a new error must beat.
_TRAVELLING = 0.2  # A pass that is still on its way counts as this much of an idle one.


class Pass(NamedTuple):
    """What one pass of the loop did and saw."""

    number: Array  # From 0.
    model: Model
    scales: Scales
    remeasured: Array
    start: Point
    solution: Iterate  # Of the model.
    trial: Point  # On the true functions,
    assessment: Assessment  # and its verdict.
    overshot: Array  # Whether the trial lies beyond the model's solution.
    step: Array  # The change in x that was kept.
    may_stop: Array  # False while a point within the tolerances still waits for its polish.
    stuck: Array

    @property
    def moved(self) -> Array:
        return largest(self.step / self.scales.length) > _NOTABLE_MOVE

    @property
    def descended(self) -> Array | bool:
        """Between the bends of a nearly linear loss, the value falls for many passes before the residuals do."""
        if self.model.problem.structure.constant_hessian:
            return False
        return self.start.value - self.trial.value > epsilon(self.step) ** 0.5 * jnp.abs(self.start.value)


class Candidate(NamedTuple):
    point: Point
    y_bounds: Array
    residuals: Residuals
    is_resolved: Array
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
    ray_origin: Array  # The way from here is tested as a ray once it is long.
    failed_audits: Array
    better_x: Array  # Where the last audit pointed.
    may_retry: Array


def unstarted(point: Point, may_retry: bool) -> Monitor:
    zeros, unknown = jnp.zeros_like(point.x), jnp.full_like(point.value, jnp.inf)
    return Monitor(
        status=count(UNSTARTED),
        best=Candidate(point, zeros, Residuals(unknown, unknown, unknown), jnp.array(False), unknown),
        record=unknown,
        idle=jnp.zeros_like(unknown),
        seen_feasible=jnp.array(False),
        suspicion=count(RUNNING),
        farkas=jnp.zeros_like(point.y),
        ray=zeros,
        ray_origin=point.x,
        failed_audits=count(),
        better_x=zeros,
        may_retry=jnp.array(may_retry),
    )


def update(monitor: Monitor, this: Pass, patience: int) -> Monitor:
    assessment, suspicious = this.assessment, monitor.suspicion != RUNNING
    strict, rank = _standing(this, suspicious)
    conflict, ray, ray_origin = _proofs(monitor, this)
    infeasible, confirmed = conflict.holds & ~monitor.seen_feasible, suspicious & assessment.feasible

    witness = infeasible | (confirmed & (monitor.suspicion == Status.UNBOUNDED))
    better = ((rank <= monitor.best.rank) & (monitor.suspicion != Status.STALLED)) | witness
    candidate = Candidate(this.trial, assessment.y_bounds, assessment.residuals, assessment.is_resolved, rank)
    best = choose(better, candidate, monitor.best)
    best = best._replace(rank=jnp.where(ray.holds & (best.rank < 0), jnp.inf, best.rank))  # A ray refutes it.

    progress = (strict < _PROGRESS * monitor.record) | ((rank > 0) & (rank < monitor.best.rank / 2))
    travelling = this.remeasured | ((this.moved | this.descended) & (best.rank >= 0))
    idle = jnp.where(progress, 0.0, monitor.idle + jnp.where(travelling, _TRAVELLING, 1.0))
    limit = jnp.where(best.rank < 0, _PATIENCE_ONCE_SOLVED * patience, patience)
    # In a curved cone the last digits come slowly. Where active-set steps fail too, the promise must do.
    is_enough = best.rank == -1 if this.model.problem.cones.pace.ends_exactly else best.rank < 0
    status = first_that_holds(
        (~_is_convex(this), Status.NONCONVEX),
        (is_enough & this.may_stop, Status.SOLVED),
        (infeasible, Status.INFEASIBLE),
        (confirmed, monitor.suspicion),
        (ray.holds, Status.UNBOUNDED),
        ((idle >= limit) & monitor.may_retry & monitor.seen_feasible & ~suspicious & (best.rank > 0), AFTER_STALL),
        ((idle >= limit) | this.stuck, Status.STALLED),
        otherwise=RUNNING,
    )
    return monitor._replace(
        status=status,
        best=best,
        record=jnp.where(progress, jnp.minimum(strict, monitor.record), monitor.record),
        idle=idle,
        seen_feasible=monitor.seen_feasible | assessment.feasible,
        farkas=conflict.vector,
        ray=jnp.where(suspicious, monitor.ray, ray.vector),
        ray_origin=ray_origin,
    )


def _standing(this: Pass, suspicious: Array) -> tuple[Array, Array]:
    """The trial's strict error and its rank. It passes no test unless the scales and the model that sized it fit."""
    assessment = this.assessment
    trusted = ~this.overshot & (~assessment.stale_scales | (this.remeasured & ~this.moved)) & ~suspicious
    strict = jnp.where(trusted, assessment.strict_error, jnp.maximum(assessment.strict_error, 2.0))
    worst = functools.reduce(jnp.maximum, assessment.residuals, assessment.gap)
    return strict, jnp.where(trusted & (assessment.error <= 1), -1 / jnp.maximum(strict, 1.0), worst)


def _proofs(monitor: Monitor, this: Pass) -> tuple[Proof, Proof, Array]:
    """They are tried late, after a failed audit, or when the iterates outrun their scales."""
    model, trial, scales, origin = this.model, this.trial, this.scales, monitor.ray_origin

    def tried() -> tuple[Proof, Proof, Array]:
        way = jnp.where(monitor.suspicion == RUNNING, trial.x - origin, 0.0)
        return (
            farkas.infeasibility(model, trial, scales, this.assessment.strict),
            rays.unboundedness(model, trial, way, scales),
            jnp.where(rays.has_run_away(way, scales), trial.x, origin),
        )

    outrunning = this.remeasured & this.assessment.stale_scales & (this.number > 0)
    untried = Proof(jnp.array(False), monitor.farkas), Proof(jnp.array(False), monitor.ray), origin
    return when((this.number >= _FIRST_DIAGNOSIS) | outrunning | (monitor.failed_audits > 0), tried, untried)


def _is_convex(this: Pass) -> Array:
    decisive = (this.assessment.error <= 1) | (this.number >= _FIRST_DIAGNOSIS)
    objective = convexity.objective_is_convex(this.model, this.start, this.scales, this.number == 0, decisive)
    return objective & convexity.rows_are_convex(this.model, this.start, this.solution, this.trial, this.scales)


def needs_feasible_point(monitor: Monitor) -> Array:
    """A ray proves nothing about an empty set, and an objective that runs away can hide that the set is empty."""
    lost = (monitor.status == Status.STALLED) & ~monitor.seen_feasible & (monitor.best.rank >= 0)
    return (monitor.suspicion == RUNNING) & (lost | (monitor.status == Status.UNBOUNDED))


def has_failed(monitor: Monitor) -> Array:
    """Whether an attempt has ended with no claim to make."""
    status = monitor.status
    ended = (status == AFTER_STALL) | (status == Status.STALLED) | (status == Status.NON_FINITE)
    return ended & (monitor.best.rank >= 0) & (monitor.suspicion == RUNNING)


def reset(monitor: Monitor) -> Monitor:
    """As before the first attempt, but with the best point kept."""
    return unstarted(monitor.best.point, True)._replace(best=monitor.best, seen_feasible=monitor.seen_feasible)


def ignores_objective(monitor: Monitor, may_have_domain: bool) -> Array:
    """Whether the next attempt asks only if the constraints conflict. A ray needs a point in f's domain too."""
    return _suspicion(monitor) == Status.STALLED if may_have_domain else _suspicion(monitor) != RUNNING


def _suspicion(monitor: Monitor) -> Array:
    """In the next attempt."""
    return jnp.where(monitor.status < 0, monitor.suspicion, monitor.status)


def opened(monitor: Monitor, problem: Problem, point: Point) -> Monitor:
    """For an attempt from this point. A search for a feasible point holds the verdict back until it has found one."""
    bounds, first = problem.bounds, (monitor.status == UNSTARTED) & (monitor.best.rank == jnp.inf)
    status = first_that_holds(
        (jnp.isnan(bounds.limits).any(), Status.NON_FINITE),
        (bounds.is_empty, Status.INFEASIBLE),
        (~point.is_finite, jnp.where(first, Status.NON_FINITE, Status.STALLED)),
        otherwise=RUNNING,
    )
    return monitor._replace(
        status=status,
        best=monitor.best._replace(point=choose(first, point, monitor.best.point)),
        suspicion=_suspicion(monitor),
        may_retry=monitor.may_retry & (monitor.status != AFTER_STALL),
        record=jnp.full_like(monitor.record, jnp.inf),
        idle=jnp.zeros_like(monitor.idle),
    )


def accept(monitor: Monitor, already_solved: Array) -> Monitor:
    """A warm start that is within the tolerances as it stands needs no polish."""
    accepted = already_solved & (monitor.status == RUNNING) & (monitor.best.rank < 0)
    return monitor._replace(status=jnp.where(accepted, Status.SOLVED, monitor.status))


def claims_solved(monitor: Monitor, last_pass: Array) -> Array:
    """Whether the solve is about to end in SOLVED."""
    return ((monitor.status != RUNNING) | last_pass) & (final_status(monitor) == Status.SOLVED)


def audited(monitor: Monitor, found: Audit) -> Monitor:
    """After a failed audit, the best point stays only until the next attempt brings another."""
    # A lucky miss must not end a run of failures.
    passed = found.passed & (found.is_sure | (monitor.failed_audits == 0))
    failed = monitor.failed_audits + ~passed
    return monitor._replace(
        status=count(jnp.where(passed, monitor.status, jnp.where(failed < _AUDITS, AFTER_AUDIT, Status.STALLED))),
        best=monitor.best._replace(rank=jnp.where(passed, monitor.best.rank, jnp.inf)),
        seen_feasible=monitor.seen_feasible | ~passed,
        failed_audits=failed,
        better_x=found.x,
    )


def final_status(monitor: Monitor) -> Array:
    """A solve that fell short of the strict goal is still solved if its best point keeps the promise."""
    is_open = (monitor.status < 0) | ((monitor.status == Status.UNBOUNDED) & (monitor.suspicion == RUNNING))
    status = jnp.where(is_open, Status.MAX_STEPS, monitor.status)
    unfinished = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    return count(jnp.where(unfinished & (monitor.best.rank < 0), Status.SOLVED, status))

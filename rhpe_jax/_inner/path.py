"""Interior-point steps: they follow the central path, on which each multiplier times its slack is mu, as mu falls.

A first solve aims at mu = 0. How far it gets sets mu for the second, which also corrects for what the first left out.
This is S. Mehrotra's predictor-corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, largest, tiny, total
from rhpe_jax._core.control_flow import when, while_loop
from rhpe_jax._core.problem import Problem
from rhpe_jax._inner.direction import Direction, Errors, NewtonSystem, Targets
from rhpe_jax._inner.parameters import PARAMETERS
from rhpe_jax._inner.subproblem import Iterate, Phase, Request, pair_count
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.scales import Scales

_ROUNDINGS = 30  # Of a cone's largest eigenvalue, in its smallest.


class Step(NamedTuple):
    direction: Direction
    length: Array
    dual_length: Array

    @property
    def shorter(self) -> Array:
        return jnp.minimum(self.length, self.dual_length)


class _Round(NamedTuple):
    step: Step
    targets: Targets
    errors: Errors
    number: Array


def predicted_and_corrected(
    model: Model, system: NewtonSystem, iterate: Iterate, request: Request, scales: Scales, allowance: Allowance
) -> tuple[Step, Errors, Array]:
    """The step, its errors if they were measured, and whether it is only the predictor of a cold start.

    That is so if the start lies too near the boundary. An active-set step has no targets, so its second solve only
    refines the first.
    """
    problem, point, now = model.problem, iterate.point, iterate.barrier
    may_shift = (request.phase == Phase.COLD) & (iterate.steps == 0) & problem.structure.is_quadratic
    none = Errors(jnp.zeros_like(now), jnp.zeros_like(now))
    is_checked = iterate.steps + request.steps_so_far >= PARAMETERS.unchecked_steps
    allowed = PARAMETERS.refined_share * jnp.maximum(now * pair_count(problem), allowance.gap)
    least = _resolved_barrier(problem, iterate, allowance) if problem.cones.is_turned.any() else None

    def targets_at(mu: Array) -> Targets:
        mu = jnp.maximum(mu, jnp.minimum(now, epsilon(mu) ** 2 * scales.value))  # Or it could underflow.
        by_row = mu if least is None else jnp.maximum(mu, least)
        return Targets(by_row * system.scaling.centre, mu + jnp.zeros_like(system.slack), jnp.zeros_like(point.y))

    def corrected(predictor: Step) -> Targets:
        (direction, length, dual_length), closing = predictor, -problem.box.outward * predictor.direction.x
        by_row = (point.y + dual_length * direction.y) * (iterate.slacks + length * direction.slacks)
        pushes = iterate.bound_multipliers + dual_length * direction.bound_multipliers
        by_bound = pushes * (system.slack + length * closing)
        then = total(jnp.where(system.paired, by_row, 0.0), jnp.where(system.is_bound, by_bound, 0.0))
        centred = targets_at(now * jnp.minimum(then / pair_count(problem) / (now + tiny(now)), 1.0) ** 3)
        # A short predictor says little about what it left out.
        trust = jnp.minimum(1.0, length * dual_length / problem.cones.pace.trusted_from)
        return Targets(
            slacks=centred.slacks - trust * system.scaling.correction(direction.y, direction.slacks),
            bounds=centred.bounds - trust * direction.bound_multipliers * closing,
            second_order=length**2 / 2 * direction.row_curvature,
        )

    def solve(old: _Round) -> _Round:
        step = _longest(problem, system, iterate, system.refined(old.step.direction, old.targets))
        targets = when(old.number == 0, lambda: corrected(_taken(problem, step)), old.targets)
        errors = when((old.number > 0) & is_checked, lambda: system.errors(old.step.direction, step.direction), none)
        return _Round(step, targets, errors, old.number + 1)

    def unfinished(old: _Round) -> Array:
        is_blocked = may_shift & (old.number == 1) & (old.step.shorter < PARAMETERS.blocked_start)
        return (old.number < jnp.where(old.errors.rows + old.errors.dual > allowed, PARAMETERS.solves, 2)) & ~is_blocked

    guess = system.first_guess()
    if not model.solves_again_cheaply:  # Then the last steps' lengths stand in for the predictor.
        targets = targets_at(now * jnp.maximum((1 - iterate.mean_length) ** 2, PARAMETERS.short_step))
        return (
            _taken(problem, _longest(problem, system, iterate, system.refined(guess, targets))),
            none,
            jnp.array(False),
        )
    first = _Round(Step(guess, now, now), jax.tree.map(jnp.zeros_like, targets_at(now)), none, count())
    last = while_loop(unfinished, solve, first)
    lengths = choose(last.number == 1, last.step[1:], _taken(problem, last.step)[1:])
    return Step(last.step.direction, *lengths), last.errors, last.number == 1


def _resolved_barrier(problem: Problem, iterate: Iterate, allowance: Allowance) -> Array:
    """The least mu at which round-off leaves each cone its smallest eigenvalues, if the duality gap can afford it."""
    cones = problem.cones
    sizes = cones.is_turned * cones.pooled(jnp.abs(iterate.point.y)) * cones.pooled(jnp.abs(iterate.slacks))
    affordable = 2 / 3 * PARAMETERS.good_enough * allowance.gap / total(sizes * cones.identity.astype(sizes.dtype) ** 2)
    return jnp.fmin(_ROUNDINGS * epsilon(sizes), affordable) * sizes


def _longest(problem: Problem, system: NewtonSystem, iterate: Iterate, direction: Direction) -> Step:
    """The lengths that keep the slacks and the multipliers inside their cones."""
    share = problem.cones.pace.to_boundary

    def length(of_rows: Array, of_bounds: Array) -> Array:
        falls = (
            jnp.where(system.paired, jnp.minimum(of_rows, 0.0), 0.0),
            jnp.where(system.is_bound, jnp.minimum(of_bounds, 0.0), 0.0),
        )
        return share / jnp.maximum(largest(*falls), share)

    of_y, of_slacks = system.scaling.shrinkage(direction.y, direction.slacks)
    primal = length(of_slacks, -problem.box.outward * direction.x / system.slack)
    return Step(direction, primal, length(of_y, direction.bound_multipliers / iterate.bound_multipliers))


def _taken(problem: Problem, step: Step) -> Step:
    return step if problem.cones.pace.steps_apart else Step(step.direction, step.shorter, step.shorter)

"""The model solve: Newton's method on the natural residual of the quadratic saddle-point model.

Interior-point steps round off the residual's kinks with a barrier, and stay inside the box and the cones. Active-set
steps guess a face, meet it exactly and are taken whole: fast and accurate near an answer, and of no use elsewhere.
Searched steps are the plain semismooth ones with a line search, which solve the model to round-off.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, every, finite_or, first_that_holds, largest
from rhpe_jax._core.control_flow import when, while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.direction import Direction, NewtonSystem, Targets, advance, rebalanced
from rhpe_jax._inner.interior import first_iterate, mean_product, shifted_inwards
from rhpe_jax._inner.line_search import step_length
from rhpe_jax._inner.parameters import PARAMETERS
from rhpe_jax._inner.path import Step, predicted_and_corrected
from rhpe_jax._inner.subproblem import Exit, Iterate, Phase, Prox, Request, psi
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures import residuals
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.scales import Scales
from rhpe_jax._native import clock

_ROUNDINGS = 1e3  # A step this short, in lengths, is round-off.


def solve_model(model: Model, start: Point, request: Request, scales: Scales, allowance: Allowance) -> Iterate:
    problem, active_set, is_exact = model.problem, request.active_set, model.problem.structure.is_quadratic

    def prox_at(iterate: Iterate) -> Prox:
        prox = request.prox.grown(iterate.growth)
        # Active-set steps centre on the iterate, so that the proximal term only regularises.
        return choose(active_set, prox._replace(centre_x=iterate.point.x, centre_y=iterate.point.y), prox)

    # Multipliers that start from overstated rows are too small, and cut the first steps short.
    boost = jnp.where(request.phase == Phase.COLD, scales.overstatement, 1.0)
    first = first_iterate(model, start, request, scales, boost)
    good_enough = _good_enough(problem, start, request, scales, allowance)
    # An exact model is left to try active-set steps, which a boost brings no nearer.
    usual = jnp.where(request.phase == Phase.RESUMED, PARAMETERS.cold_barrier * scales.value, first.barrier / boost)
    low_barrier = request.cut * (usual if is_exact else first.barrier)

    def errors(prox: Prox, new: Iterate) -> tuple[Array, Array]:
        def given(slacks: Array | None) -> tuple[Array, Array]:
            return psi(problem, prox, new.point, slacks), residuals.error(problem, new.point, scales, allowance, slacks)

        return given(None) if request.searched else problem.cones.measured(given, new.slacks, active_set)

    def newton_step(old: Iterate) -> Iterate:
        if request.searched:
            prox, step, shifts = request.prox, _searched_step(model, old, request, scales), jnp.array(False)
        else:
            growth = finite_or(request.growth_from / old.barrier, 1.0)
            prox = prox_at(old := old._replace(growth=jnp.clip(growth, old.growth, request.most_growth)))
            system = _system(model, old, prox, request, scales)
            step, inaccuracy, shifts = predicted_and_corrected(model, system, old, request, scales, allowance)
            old = old._replace(regularisation=rebalanced(old.regularisation, inaccuracy))
        new = advance(model, old, step.direction, *(jnp.where(shifts, 1.0, length) for length in step[1:]))
        barrier = jnp.where(old.barrier > 0, mean_product(problem, new), 0.0)
        error, kkt_error = errors(prox, new)

        is_long, gain = step.shorter > PARAMETERS.long_step, PARAMETERS.long_step
        good = error <= request.relative_error**2 * prox.distance_squared(new.point)
        good |= kkt_error <= good_enough(new.point)
        # The active set of an exact model shows when mu starts to fall fast.
        good |= (barrier < low_barrier) & is_long & ((barrier < PARAMETERS.short_step * old.barrier) | (not is_exact))
        good |= (barrier < first.barrier / problem.cones.pace.greatest_fall) & is_long
        is_still = every(jnp.abs(step.direction.x) <= _ROUNDINGS * epsilon(error) * scales.length)
        solved = jnp.where(
            active_set, good & _is_valid(problem, old.point, new.point), good | (is_still & (error >= old.psi))
        )
        is_spent = (barrier >= gain * old.barrier) | (barrier < epsilon(barrier) * scales.value)
        is_idle = is_long & (error > gain * old.psi) & is_spent
        mean = old.mean_length + PARAMETERS.latest_weight * (jnp.where(is_idle, 0.0, step.shorter) - old.mean_length)
        is_stuck = (mean < PARAMETERS.short_step) & (not request.searched)
        reason = first_that_holds(
            (shifts, Exit.SHIFTED),
            (solved, Exit.SOLVED),
            (is_stuck & (step.shorter < PARAMETERS.short_step), Exit.BLOCKED),
            (is_stuck | _is_wild(step.direction, request, scales), Exit.NO_GAIN),
            otherwise=Exit.NONE,
        )
        new = new._replace(
            barrier=barrier,
            psi=error,
            mean_length=mean,
            wanted=step.direction.x,
            shifts=jnp.stack(step[1:]),
            steps=old.steps + 1,
            exit=reason,
        )
        # Round-off can take a point out of its cone. That must not cost the steps before it.
        is_lost = (old.barrier > 0) & (~(barrier > 0) | jnp.isnan(error))
        return choose(is_lost & ~shifts & (old.steps > 0), old._replace(exit=count(Exit.NO_GAIN)), new)

    def unfinished(iterate: Iterate) -> Array:
        goes_on = (iterate.exit == Exit.NONE) & (iterate.steps < request.max_steps) & ~jnp.isnan(iterate.psi)
        return goes_on if request.deadline is None else goes_on & ~clock.has_passed(request.deadline, iterate.psi)

    last = while_loop(unfinished, newton_step, first)
    if request.searched:
        return last
    if is_exact:
        return when(last.exit == Exit.SHIFTED, lambda: shifted_inwards(problem, first, last), last)
    # A model that lacks the function's curvature runs far off, and its barrier grows. The search must not follow.
    return last._replace(barrier=jnp.minimum(last.barrier, first.barrier))


def _good_enough(
    problem: Problem, start: Point, request: Request, scales: Scales, allowance: Allowance
) -> Callable[[Point], Array | float]:
    """The model's error at which a point will do. Active-set steps need not solve a model better than it fits."""
    if problem.structure.is_quadratic or request.searched:
        return lambda _: request.good_enough
    first_error = jnp.where(request.phase == Phase.ACTIVE_SET, residuals.error(problem, start, scales, allowance), 0.0)

    def at(point: Point) -> Array:
        misfit = PARAMETERS.misfit * jnp.minimum(largest((point.x - start.x) / scales.length), 1 / 3)
        return jnp.fmax(request.good_enough, misfit * first_error)

    return at


def _system(model: Model, iterate: Iterate, prox: Prox, request: Request, scales: Scales) -> NewtonSystem:
    problem, point, proving = model.problem, iterate.point, request.phase == Phase.FARKAS
    # A proof accepts the rows as they are. Its steps move x and y only to cancel the slope of y'g.
    rows = problem.cones.if_needed(proving, lambda: point.rows - problem.project_dual(point.rows), point.rows)
    iterate = iterate._replace(point=point._replace(rows=jnp.where(proving, 0.0, point.rows)))
    return NewtonSystem(model, iterate, prox, request.active_set, point.y + scales.metric_y * rows, scales)


def _searched_step(model: Model, iterate: Iterate, request: Request, scales: Scales) -> Step:
    prox, zero = request.prox, jnp.zeros_like(iterate.barrier)
    system = NewtonSystem(model, iterate, prox, jnp.array(True), prox.shifted_rows(iterate.point.rows), scales)
    direction = system.refined(system.first_guess(), Targets(zero, zero, zero))
    length = step_length(model, iterate, request, direction)
    return Step(direction, length, length)


def _is_wild(direction: Direction, request: Request, scales: Scales) -> Array:
    """An active-set step that goes this far has chosen rows that cannot all be met, or too few."""
    in_x, in_y = PARAMETERS.wild_step
    is_far = largest(direction.x / scales.length / in_x, direction.y * scales.row / scales.value / in_y) > 1
    return is_far & (request.phase == Phase.ACTIVE_SET)


def _is_valid(problem: Problem, old: Point, new: Point) -> Array:
    """A step with a wrong active set leaves the box, or gives a row a negative multiplier."""
    inside = problem.box.distance(new.x) >= -epsilon(new.x) * (jnp.abs(old.x) + jnp.abs(new.x))
    return every(~problem.released(~(new.y >= 0)), inside)

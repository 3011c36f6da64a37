"""The first iterate of a model solve, which must lie well inside the cones and the box."""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import choose, count, largest, total
from rhpe_jax._core.cones.plain import split
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.subproblem import Exit, Iterate, Phase, Request, pair_count
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import conditions
from rhpe_jax._measures.scales import Scales


def mean_product(problem: Problem, iterate: Iterate) -> Array:
    """The barrier parameter that the iterate has, on average."""
    return _products(problem, iterate, iterate) / pair_count(problem)


def _products(problem: Problem, primal: Iterate, dual: Iterate, bound_slacks: Array | None = None) -> Array:
    slacks = problem.box.slack(primal.point.x) if bound_slacks is None else bound_slacks
    by_bound = jnp.where(problem.box.is_bound, dual.bound_multipliers * slacks, 0.0)
    return total(jnp.where(problem.is_equality, 0.0, dual.point.y * primal.slacks), by_bound)


def first_iterate(model: Model, start: Point, request: Request, scales: Scales, boost: Array) -> Iterate:
    """Moves the start inwards, the more so the further it is from solving the model, or steps would stay short."""
    problem, jacobian, prox, box = model.problem, model.jacobian, request.prox, model.problem.box
    slacks = (start.y - prox.centre_y) / prox.step_y - start.rows
    in_subproblem = start._replace(rows=-slacks, lagrangian_gradient=start.lagrangian_gradient + prox.pull(start.x))
    found = conditions(problem, in_subproblem, scales)
    error = largest(found.stationarity * scales.length / scales.value, found.violations / scales.row)
    gap = total(jnp.abs(start.y * found.violations), jnp.abs(found.stationarity) * scales.length) / pair_count(problem)
    wanted = jnp.minimum(jnp.maximum(gap, scales.value * error**2), request.barrier_ceiling)
    barrier = jnp.where(request.active_set, 0.0, jnp.maximum(request.barrier, wanted))

    stays = request.active_set | (request.phase == Phase.RESUMED)
    y, slacks = problem.cones.if_needed(
        ~stays,
        lambda: problem.cones.centred(start.y - scales.metric_y * slacks, scales.metric_y, barrier)[:2],
        (start.y, slacks),
    )
    point = start._replace(y=jnp.where(problem.is_equality | stays | request.searched, start.y, boost * y))
    dj, pushes = jacobian.zero_derivative(), jnp.zeros_like(box.limits)
    if box.sides:
        step = jnp.where(stays, 0.0, _off_the_bounds(problem, start.x, request.bound_multipliers, barrier, scales))
        dj = jacobian.derivative(step)
        rows = start.rows + jacobian.times(step) + jacobian.curvature(dj, step) / 2
        point = point._replace(x=start.x + step, gradient=start.gradient + model.hessian.times(step), rows=rows)
        pushes = box.is_bound * barrier / box.slack(point.x)
    resumed = request.slacks, request.bound_multipliers
    slacks, pushes = choose(request.phase == Phase.RESUMED, resumed, (slacks, pushes))
    first = Iterate(
        point=point,
        dj=dj,
        multipliers=point.y,
        slacks=slacks,
        bound_multipliers=pushes,
        barrier=barrier,
        growth=jnp.ones_like(barrier),
        regularisation=request.regularisation,
        psi=jnp.full_like(barrier, jnp.inf),
        mean_length=jnp.ones_like(barrier),
        wanted=jnp.zeros_like(start.x),
        shifts=jnp.ones_like(barrier, shape=2),
        steps=count(),
        exit=count(Exit.NONE),
    )
    return first._replace(barrier=jnp.where(barrier > 0, mean_product(problem, first), 0.0))


def _off_the_bounds(problem: Problem, x: Array, pushes: Array, barrier: Array, scales: Scales) -> Array:
    """The step that gives each bound the slack which the barrier needs."""
    box = problem.box
    distance = jnp.where(box.is_bound, box.distance(x), 0.0)
    _, slack = split(pushes - distance / scales.metric_x, 1 / scales.metric_x, barrier)
    slack = jnp.minimum(slack, jnp.minimum(box.width, scales.length) / 4)
    return -box.net(jnp.where(box.is_bound, jnp.maximum(slack - distance, 0.0), 0.0))


def shifted_inwards(problem: Problem, first: Iterate, predicted: Iterate) -> Iterate:
    """Mehrotra's starting point: the whole predictor, plus enough of the first slacks and multipliers to be inside.

    The predictor's `shifts` are its greatest lengths, and the result's are the factors by which the scales have grown.
    """
    box = problem.box
    # Both of a variable's slacks gain alike. Gains in proportion to them would leave it as near its bound as it was.
    old_slack = jnp.min(jnp.where(box.is_bound, box.slack(first.point.x), jnp.inf), 0, initial=jnp.inf)

    def shifted(primal: Array, dual: Array) -> tuple[Iterate, Array]:
        y = predicted.point.y + jnp.where(problem.is_equality, 0.0, dual * first.point.y)
        new = predicted._replace(
            point=predicted.point._replace(y=y),
            slacks=predicted.slacks + primal * first.slacks,
            bound_multipliers=predicted.bound_multipliers + dual * first.bound_multipliers,
        )
        return new, jnp.where(box.is_bound, box.distance(predicted.point.x) + primal * old_slack, 1.0)

    primal, dual = 1.5 * jnp.maximum(1 / predicted.shifts - 1, 0.0)
    inside, slack = shifted(primal, dual)
    gap = _products(problem, inside, inside, slack) / 2
    primal, dual = (
        primal + gap / _products(problem, first, inside, old_slack),
        dual + gap / _products(problem, inside, first, slack),
    )
    inside, slack = shifted(primal, dual)
    x = predicted.point.x - box.net(jnp.where(box.is_bound, primal * old_slack, 0.0))
    if len(box.sides) == 2:  # Two bounds share their width in proportion.
        x = jnp.where(box.is_bound.all(0), box.limits[0] + box.width * (slack[0] / box.both(slack)), x)
    inside = inside._replace(point=inside.point._replace(x=x), shifts=1 + jnp.stack([primal, dual]))
    return inside._replace(barrier=mean_product(problem, inside))

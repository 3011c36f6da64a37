"""The proof that the objective has no lower bound: a ray along which it keeps falling and no constraint tightens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._core.arrays import appended, count, epsilon, finite_or, inner, largest, scramble
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.control_flow import alike, when, while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model, stiff_solver
from rhpe_jax._linalg.solvers import conjugate_gradients
from rhpe_jax._measures.scales import Scales
from rhpe_jax._verdict.proofs import Proof, cancellation, leading

_RUNAWAY = 10  # A way of this many first lengths may be a ray.
_PROJECTIONS, _ITERATIONS = 6, 20  # The second are of conjugate gradients, in each of the first.
_RESOLUTION = 1.6  # Curvature below epsilon to this power, beside the diagonal, stays in a projection.
_DISTANCES = np.array([1e2, 1e5, 1e8, 1e12, np.inf])  # At which a ray is tested, in multiples of the way travelled.
_LAPS = 6  # Of that test. Round-off could pass for a falling slope in one, but hardly in all.
_AGREEMENT = 3e-3  # Two slopes that are rounded differently, and agree to this share, are not round-off.


class _Projection(NamedTuple):
    ray: Array
    still: Array  # The variables that have met a bound,
    along: Array  # and the rows that have tightened.
    remaining: Array


class _Test(NamedTuple):
    tries: Array
    passed: Array
    is_steady: Array  # Whether two roundings agreed on the nearest slope of f.


def has_run_away(way: Array, scales: Scales) -> Array:
    return largest(way / scales.first_length) > _RUNAWAY


def unboundedness(model: Model, point: Point, way: Array, scales: Scales) -> Proof:
    """Seeks a ray near the way that led to the point."""
    far = model.problem.far
    # A row whose right-hand side is infinite never stops a ray. Far enough out, any row can be as slack as that.
    binding = (point.rows > -far) | (model.jacobian.row_sizes(jnp.abs(point.x)) > far / 2)
    unproven = Proof(jnp.array(False), jnp.zeros_like(way))

    def attempt() -> Proof:
        ray = _inwards(model, point, _straightened(model, point, way, binding, scales), scales)
        return _test_ray(model, point, ray, binding, scales)

    return when((inner(point.gradient, way) < 0) & has_run_away(way, scales), attempt, unproven)


def _inwards(model: Model, point: Point, ray: Array, scales: Scales) -> Array:
    """A ray on a curved face leaves it by round-off. A feasible point that has run away shows one from inside."""
    if not (problem := model.problem).structure.is_quadratic:
        return ray
    own = leading(point.x, jnp.where(problem.box.blocks(point.x), 0.0, jnp.abs(point.x) / scales.first_length))
    allowed = cancellation(ray) * problem.cones.pooled(model.jacobian.row_sizes(jnp.abs(own)))
    is_inside = jnp.all(jnp.abs(problem.project_dual(model.jacobian.times(own))) <= allowed)
    return jnp.where(is_inside & (inner(point.gradient, own) < 0) & ~jnp.any(model.hessian.times(own) != 0), own, ray)


def _straightened(model: Model, point: Point, way: Array, binding: Array, scales: Scales) -> Array:
    """Removes the part that meets curvature or a constraint. That can turn the rest into further constraints.

    The functions' own Hessian products resolve what a formed matrix rounds away, so that is only the preconditioner.
    """
    problem, jacobian, lengths, noise = model.problem, model.jacobian, scales.first_length, epsilon(way)
    y, unit = problem.hessian_weights(scales.first_value / scales.first_row), scales.first_value / lengths**2
    curvature = problem.linearize(lambda x: problem.evaluate(x, y).lagrangian_gradient, point.x)
    flat = noise**_RESOLUTION * (unit + model.hessian.diagonal())

    def project(old: _Projection) -> _Projection:
        still = old.still | problem.box.blocks(old.ray)
        margin = noise**0.5 * problem.cones.pooled(jacobian.row_sizes(jnp.abs(old.ray)))
        gives, basis = problem.cones.face(jacobian.times(old.ray) + margin * problem.cones.identity.astype(way.dtype))
        along = problem.is_equality | (binding & (gives == 0)) | problem.released(old.along)
        weights = Weights(jnp.where(along, scales.first_value / scales.first_row**2, 0.0), basis)
        solve = stiff_solver(model, y, weights, unit * jnp.where(still, noise**-2, 10 * noise), still)

        def resistance(ray: Array) -> Array:
            force = finite_or(curvature(ray), 0.0) + jacobian.transposed_times(weights.times(jacobian.times(ray)))
            return jnp.where(still, 0.0, force)

        ray = jnp.where(still, 0.0, old.ray)
        ray -= conjugate_gradients(
            lambda step: resistance(step) + flat * step, solve, resistance(ray), _ITERATIONS, noise**0.5, compact=True
        ).answer
        size = largest(ray / lengths)
        ray = leading(ray, jnp.abs(ray) / lengths)
        ray /= largest(ray / lengths)
        goes_on = (size > noise**0.25) & (largest((ray - old.ray) / lengths) > noise)
        return _Projection(ray, still, along, jnp.where(goes_on, old.remaining - 1, 0))

    free = jnp.zeros(way.shape, bool), jnp.zeros(y.shape, bool)
    first = _Projection(way / largest(way / lengths), *free, count(_PROJECTIONS))
    ray = while_loop(lambda old: old.remaining > 0, project, first).ray
    return jnp.where(problem.box.blocks(ray), 0.0, ray / largest(ray))


def _test_ray(model: Model, point: Point, ray: Array, binding: Array, scales: Scales) -> Proof:
    problem, tolerance = model.problem, cancellation(ray)
    horizon = float(jnp.finfo(ray.dtype).max) ** 0.45
    # The slope far out is the same from any start, but only a start well inside the horizon can see where it turns.
    start = jnp.clip(point.x, -(inside := epsilon(ray) ** 0.5 * horizon), inside)
    slope, travelled = inner(point.gradient, ray), largest(start * (ray != 0))
    noise = inner(scales.slope_noise, jnp.abs(ray))
    falls = slope < -(tolerance**0.5) * inner(jnp.abs(point.gradient), jnp.abs(ray))
    # An entry that is lost in the rows' round-off could be all that makes f fall.
    lost = tolerance**0.75 * largest(ray / scales.first_length) * scales.first_length
    falls &= slope < -inner(jnp.abs(point.gradient), jnp.where(ray != 0, lost, 0.0))
    is_clear = slope < -noise
    allowed = tolerance * problem.cones.pooled(model.jacobian.row_sizes(jnp.abs(ray)))

    # The slope of a convex function only grows along a ray, so the slopes far out speak for all of it.
    def test(old: _Test) -> _Test:
        lap, place = lax.div(old.tries, count(len(_DISTANCES))), lax.rem(old.tries, count(len(_DISTANCES)))
        stretch = jnp.sqrt(1 + lap.astype(ray.dtype) / 3)
        distance = jnp.minimum(stretch * travelled * jnp.asarray(_DISTANCES, ray.dtype)[place], horizon)
        slopes, blur, agree = _slopes_along(problem, start, ray, distance, stretch)
        squared = 16 * epsilon(ray) * blur  # The round-off of a sum of squares, along a ray on which it is flat.
        is_steady = jnp.where(place == 0, agree[0] & (squared[0] < -0.25 * slope), old.is_steady)
        blur = jnp.where(agree | (is_steady & ~is_clear), squared, blur)
        # The slope must stand clear of round-off, until that has grown enough to hide a slope that was clear at first.
        hidden = (place > 0) & (blur[0] > -0.25 * slope) & (is_clear | is_steady)
        doubt = jnp.where(hidden, -blur[0], jnp.minimum(blur[0], noise))
        # Each doubling of the distance must gain as much as it does here: true of -log(x), but not of 1 / x.
        still_falls = slopes[0] + doubt < 0.5 * slope * travelled / (travelled + distance)
        tightening = jnp.where(binding & (lap == 0), jnp.abs(problem.project_dual(slopes[1:])) - blur[1:], 0.0)
        return _Test(old.tries + 1, still_falls & jnp.all(tightening <= allowed), is_steady)

    first = alike(_Test(count(), falls, falls), ray)
    return Proof(while_loop(lambda old: old.passed & (old.tries < _LAPS * len(_DISTANCES)), test, first).passed, ray)


def _slopes_along(problem: Problem, x: Array, ray: Array, distance: Array, stretch: Array) -> tuple[Array, ...]:
    """The slopes of f and the rows at a distance, their round-off, and whether a second rounding agrees with them.

    Round-off is judged by a ray that nothing cancels on. That misses terms which cancel within one variable's slope.
    But they round differently for each `stretch`.
    """

    def slopes(direction: Array, stretch: Array) -> Array:
        # A ray that came out as NaN proves nothing, but the functions must not see it.
        far_out = problem.box.clip(finite_or(x + distance * direction, x))
        rates = problem.linearize(lambda x: appended(problem.objective(x), problem.rows(x)), far_out)
        return rates(stretch * direction) / stretch

    scrambled = ray * scramble(ray)
    directions = ray, (1 + _AGREEMENT / 10) * ray, jnp.where(problem.box.blocks(scrambled), -scrambled, scrambled)
    true, again, other = jax.vmap(slopes)(jnp.stack(directions), jnp.stack([stretch, 1.3 * stretch, stretch]))
    blur = 4 * epsilon(x) * finite_or(jnp.abs(other), 0.0)
    return true, blur, jnp.abs(true - again) < _AGREEMENT * jnp.abs(true)

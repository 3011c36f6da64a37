"""Evidence that a problem has no answer.

The tests are componentwise: a sum counts as 0 only if its terms cancel, never because they are small. So a far answer
or odd units cannot pass for a proof.
"""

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
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.scales import Scales

_INVERSE_ITERATIONS, _ROW_REFINEMENTS = 3, 2
_CORRECTIONS, _FREE_CORRECTIONS = 8, 3  # Of the multipliers in a proof. After the first few, each must help.
_RUNAWAY = 10  # A step of this many first lengths may be a ray.
_DISTANCES = np.array([1e2, 1e5, 1e8, 1e12, np.inf])  # At which a ray is tested, in multiples of the way travelled.
_LAPS = 6  # Of that test. Round-off could pass for a falling slope in one, but hardly in all.


class Proof(NamedTuple):
    holds: Array
    vector: Array


class _Farkas(NamedTuple):
    y: Array
    slope: Array  # Of y'g.
    holds: Array
    is_near: Array  # Whether y'g stays positive as far as x is from 0, and the last correction helped.
    loose: Array  # How many slopes neither cancel nor meet a bound.
    tries: Array


class _Test(NamedTuple):
    tries: Array
    passed: Array


def _cancellation(like: Array) -> float:
    return max(1e-13, 8 * epsilon(like))


def _leading(vector: Array, sizes: Array) -> Array:
    """Drops the entries that have stayed behind while the others diverged, and scales the largest to 1."""
    kept = jnp.where(sizes > 0.1 * _cancellation(vector) * largest(sizes), vector, 0.0)
    return kept / largest(kept)


def infeasibility(model: Model, point: Point, scales: Scales, allowance: Allowance) -> Proof:
    """Multipliers y with y'g > 0 at a point that minimises y'g over the box, and so everywhere in it."""
    problem, box, extent = model.problem, model.problem.box, scales.extent(point.x)
    row_terms = model.jacobian.row_sizes(extent)
    sizes = problem.cones.pooled(row_terms + jnp.abs(problem.project_dual(point.rows)))

    def attempt(old: _Farkas) -> _Farkas:
        y = when(old.tries > 0, lambda: _rebalanced(model, old, scales), old.y)
        y = _leading(y, problem.cones.pooled(jnp.abs(y)) * sizes)
        slope = problem.pull_back(point.x, y)
        terms = model.jacobian.column_sizes(problem.cones.pooled(jnp.abs(y))) + model.row_hessian_diagonal(y) * extent
        # How far y'g can fall by each variable: to the bound that stops it, or by round-off if its slope cancels.
        downhill = box.outward * slope < 0
        to_bound = jnp.min(jnp.where(downhill, box.distance(point.x), jnp.inf), axis=0, initial=jnp.inf)
        reach = jnp.minimum(to_bound, jnp.where(jnp.abs(slope) <= _cancellation(y) * terms, 10 * extent, jnp.inf))
        lead = inner(y, point.rows) - inner(jnp.abs(y), allowance.rows + 10 * epsilon(y) * row_terms)
        # A row's value stops at -far, and so does not say how much it takes from y'g.
        lead = jnp.where(jnp.any((y != 0) & (point.rows == -problem.far)), -jnp.inf, lead)
        holds, is_near = (
            lead > inner(jnp.abs(slope), reach),
            lead > inner(jnp.abs(slope), jnp.minimum(to_bound, extent)),
        )
        loose = count(jnp.sum(jnp.isinf(reach)))
        return _Farkas(
            y, slope, holds, is_near & ((old.tries < _FREE_CORRECTIONS) | (loose < old.loose)), loose, old.tries + 1
        )

    first = _Farkas(point.y, point.x, jnp.array(False), jnp.array(True), count(), count())
    last = while_loop(lambda old: ~old.holds & old.is_near & (old.tries <= _CORRECTIONS), attempt, first)
    return Proof(last.holds, last.y)


def _rebalanced(model: Model, old: _Farkas, scales: Scales) -> Array:
    """An affine-scaling step towards multipliers whose slopes cancel. Each moves in proportion to its size.

    With W those sizes, and D those of the bounds' multipliers z, it solves (J'WJ + D) d = J'y + z and takes y - WJd.
    """
    problem, box, stiffness = model.problem, model.problem.box, epsilon(old.y) ** -0.75
    (sizes, basis), most = problem.cones.sizes(old.y), largest(old.y * scales.row)
    # A slope that points away from the only bound aims for as much on the bound's side.
    forces = jnp.where(box.blocks(-old.slope), -old.slope, jnp.where(box.blocks(old.slope), old.slope, 0.0))
    weights = Weights(stiffness * scales.metric_y * (sizes * scales.row / most), basis)
    diagonal = (1 + stiffness * jnp.abs(forces) * scales.length / most) / scales.metric_x
    step = model.newton_solver(jnp.zeros_like(old.y), weights, diagonal)(old.slope + forces)
    return problem.project_dual(old.y - weights.times(model.jacobian.times(step)))


def bound_forces(problem: Problem, x: Array, y: Array) -> Array:
    """The multipliers of the bounds in a proof of infeasibility: they cancel the slope of y'g."""
    box = problem.box
    if not box.sides:
        return jnp.zeros_like(x)
    force = -problem.pull_back(x, y)
    return jnp.where(box.blocks(force), force, 0.0)


def unboundedness(model: Model, point: Point, step: Array, scales: Scales) -> Proof:
    """A ray along which f keeps falling and no constraint tightens."""
    running_away = (inner(point.gradient, step) < 0) & (largest(step / scales.first_length) > _RUNAWAY)
    far = model.problem.far
    # A row whose right-hand side is infinite never stops a ray. Far enough out, any row can be as slack as that.
    binding = (point.rows > -far) | (model.jacobian.row_sizes(jnp.abs(point.x)) > far / 2)
    unproven = Proof(jnp.array(False), jnp.zeros_like(step))

    def attempt() -> Proof:
        ray = _inwards(model, point, _straighten(model, step, binding, scales), scales)
        return _test_ray(model, point, ray, binding, scales)

    return when(running_away, attempt, unproven)


def _inwards(model: Model, point: Point, ray: Array, scales: Scales) -> Array:
    """A ray on a curved face leaves it by round-off. A feasible point that has run away shows one from inside."""
    if not (problem := model.problem).structure.is_quadratic:
        return ray
    own = _leading(point.x, jnp.where(problem.box.blocks(point.x), 0.0, jnp.abs(point.x) / scales.first_length))
    allowed = _cancellation(ray) * problem.cones.pooled(model.jacobian.row_sizes(jnp.abs(own)))
    is_inside = jnp.all(jnp.abs(problem.project_dual(model.jacobian.times(own))) <= allowed)
    return jnp.where(is_inside & (inner(point.gradient, own) < 0) & ~jnp.any(model.hessian.times(own) != 0), own, ray)


def _straighten(model: Model, step: Array, binding: Array, scales: Scales) -> Array:
    """Removes the part of a step that meets curvature or moves the rows it runs along, by inverse iteration."""
    problem, box, lengths = model.problem, model.problem.box, scales.first_length
    slight, stiff = epsilon(step) ** 0.25, 0.1 * epsilon(step) ** -0.5
    ray = step / largest(step / lengths)
    still = box.blocks(ray) | (jnp.abs(ray) < slight**2 * lengths)
    margin = slight * problem.cones.pooled(model.jacobian.row_sizes(jnp.abs(ray)))
    gives, basis = problem.cones.face(model.jacobian.times(ray) + margin * problem.cones.identity.astype(ray.dtype))
    along = problem.is_equality | (binding & (gives == 0))
    diagonal = scales.first_value / lengths**2 * jnp.where(still, epsilon(step) ** -2, 1 / stiff)
    weights = Weights(jnp.where(along, stiff * scales.first_value / scales.first_row**2, 0.0), basis)
    solve = stiff_solver(model, scales.first_value / scales.first_row, weights, diagonal, still)

    def improve(index: Array, ray: Array) -> Array:
        # The last rounds only refine the rows, whose residuals can be computed more exactly than the matrix.
        early, drift = (
            index < _INVERSE_ITERATIONS,
            model.jacobian.transposed_times(weights.times(model.jacobian.times(ray))),
        )
        change = solve(jnp.where(early, diagonal * ray, drift))
        return jnp.where(early, change, ray - change)

    ray = lax.fori_loop(0, _INVERSE_ITERATIONS + _ROW_REFINEMENTS, improve, ray)
    return _leading(ray, jnp.where(still | box.blocks(ray), 0.0, jnp.abs(ray) / lengths))


def _test_ray(model: Model, point: Point, ray: Array, binding: Array, scales: Scales) -> Proof:
    problem, tolerance = model.problem, _cancellation(ray)
    horizon = float(jnp.finfo(ray.dtype).max) ** 0.45
    # The slope far out is the same from any start, but only a start well inside the horizon can see where it turns.
    start = jnp.clip(point.x, -(inside := epsilon(ray) ** 0.5 * horizon), inside)
    slope, travelled = inner(point.gradient, ray), largest(start * (ray != 0))
    noise = inner(scales.slope_noise, jnp.abs(ray))
    falls = slope < -(tolerance**0.5) * inner(jnp.abs(point.gradient), jnp.abs(ray))
    # An entry that is lost in the rows' round-off could be all that makes f fall.
    lost = tolerance**0.75 * largest(ray / scales.first_length) * scales.first_length
    falls &= slope < -inner(jnp.abs(point.gradient), jnp.where(ray != 0, lost, 0.0))
    allowed = tolerance * problem.cones.pooled(model.jacobian.row_sizes(jnp.abs(ray)))

    # The slope of a convex function only grows along a ray, so the slopes far out speak for all of it.
    def test(old: _Test) -> _Test:
        lap, place = lax.div(old.tries, count(len(_DISTANCES))), lax.rem(old.tries, count(len(_DISTANCES)))
        stretch = jnp.sqrt(1 + lap.astype(ray.dtype) / 3)
        distance = jnp.minimum(stretch * travelled * jnp.asarray(_DISTANCES, ray.dtype)[place], horizon)
        slopes, blur = _slopes_along(problem, start, ray, distance, stretch)
        # The slope must stand clear of round-off, until that has grown enough to hide a slope that was clear at first.
        hidden = (place > 0) & (blur[0] > -0.25 * slope) & (slope < -noise)
        doubt = jnp.where(hidden, -blur[0], jnp.minimum(blur[0], noise))
        # Each doubling of the distance must gain as much as it does here: true of -log(x), but not of 1 / x.
        still_falls = slopes[0] + doubt < 0.5 * slope * travelled / (travelled + distance)
        tightening = jnp.where(binding & (lap == 0), jnp.abs(problem.project_dual(slopes[1:])) - blur[1:], 0.0)
        return _Test(old.tries + 1, still_falls & jnp.all(tightening <= allowed))

    first = alike(_Test(count(), falls), ray)
    return Proof(while_loop(lambda old: old.passed & (old.tries < _LAPS * len(_DISTANCES)), test, first).passed, ray)


def _slopes_along(problem: Problem, x: Array, ray: Array, distance: Array, stretch: Array) -> tuple[Array, Array]:
    """The slopes of f and the rows at a distance, and their round-off, judged by a ray that nothing cancels on.

    That misses terms which cancel within one variable's slope. But they round differently for each `stretch`.
    """

    def slopes(direction: Array) -> Array:
        # A ray that came out as NaN proves nothing, but the functions must not see it.
        far_out = problem.box.clip(finite_or(x + distance * direction, x))
        rates = problem.linearize(lambda x: appended(problem.objective(x), problem.rows(x)), far_out)
        return rates(stretch * direction) / stretch

    scrambled = ray * scramble(ray)
    true, other = jax.vmap(slopes)(jnp.stack([ray, jnp.where(problem.box.blocks(scrambled), -scrambled, scrambled)]))
    return true, 4 * epsilon(x) * finite_or(jnp.abs(other), 0.0)

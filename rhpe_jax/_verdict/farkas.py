"""The proof that no point is feasible, by Farkas's lemma."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import count, epsilon, inner, largest
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.control_flow import when, while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import Allowance
from rhpe_jax._measures.scales import Scales
from rhpe_jax._verdict.proofs import Proof, cancellation, leading

_CORRECTIONS, _FREE_CORRECTIONS = 8, 3  # Of the multipliers in a proof. After the first few, each must help.


class _Farkas(NamedTuple):
    y: Array
    slope: Array  # Of y'g.
    holds: Array
    is_near: Array  # Whether y'g stays positive as far as x is from 0, and the last correction helped.
    loose: Array  # How many slopes neither cancel nor meet a bound.
    tries: Array


def infeasibility(model: Model, point: Point, scales: Scales, allowance: Allowance) -> Proof:
    """Multipliers y with y'g > 0 at a point that minimises y'g over the box, and so everywhere in it."""
    problem, box, extent = model.problem, model.problem.box, scales.extent(point.x)
    row_terms = model.jacobian.row_sizes(extent)
    sizes = problem.cones.pooled(row_terms + jnp.abs(problem.project_dual(point.rows)))

    def attempt(old: _Farkas) -> _Farkas:
        y = when(old.tries > 0, lambda: _rebalanced(model, old, scales), old.y)
        y = leading(y, problem.cones.pooled(jnp.abs(y)) * sizes)
        slope = problem.pull_back(point.x, y)
        terms = model.jacobian.column_sizes(problem.cones.pooled(jnp.abs(y))) + model.row_hessian_diagonal(y) * extent
        # How far y'g can fall by each variable: to the bound that stops it, or by round-off if its slope cancels.
        downhill = box.outward * slope < 0
        to_bound = jnp.min(jnp.where(downhill, box.distance(point.x), jnp.inf), axis=0, initial=jnp.inf)
        reach = jnp.minimum(to_bound, jnp.where(jnp.abs(slope) <= cancellation(y) * terms, 10 * extent, jnp.inf))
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

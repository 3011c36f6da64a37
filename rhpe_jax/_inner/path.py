"""Smoothed steps: they follow the path on which each multiplier times its slack is mu, as mu falls.

A first solve aims at mu = 0. How far it gets sets mu for the second, which also corrects for what the first left out.
This is S. Mehrotra's predictor-corrector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import count, largest, tiny, total
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._inner.direction import Direction, NewtonSystem, Targets
from rhpe_jax._inner.subproblem import Iterate, Request, pair_count, split
from rhpe_jax._linalg.model import Model
from rhpe_jax._measures.residuals import conditions
from rhpe_jax._measures.units import Units

_TO_BOUNDARY = 0.995  # The share of the way to 0 that a multiplier or a slack may go.
_BEND = 10  # The most that a row's curvature may add in one step, in the row's own size.
_TRUST = 10  # A first solve that got less than one over this of the way says little about what it left out.
_BLIND_CUT = 0.1  # The most that a step with no first solve may take off mu.
_KEPT_PUSH = 100  # How far above the path a wall's old multiplier may start.


class Step(NamedTuple):
    direction: Direction
    length: Array
    dual_length: Array


class _Round(NamedTuple):
    step: Step
    targets: Targets
    remaining: Array


def smoothed_step(
    model: Model, system: NewtonSystem, iterate: Iterate, exact: Array, floor: Array, units: Units
) -> Step:
    """Mu goes no lower than `floor`. An exact step is the first solve alone, taken whole."""
    problem, point, now = model.problem, iterate.point, iterate.smoothing

    def solve(old: _Round) -> _Round:
        step = _longest(problem, system, iterate, system.direction(old.targets), exact, units)
        direction, closing = step.direction, -problem.box.outward * step.direction.x
        by_row = (point.y + step.dual_length * direction.y) * (iterate.slacks + step.length * direction.slacks)
        by_wall = (iterate.wall_multipliers + step.dual_length * direction.wall_multipliers) * (
            system.room + step.length * closing
        )
        then = total(jnp.where(system.paired, by_row, 0.0), jnp.where(system.walls, by_wall, 0.0)) / pair_count(problem)
        mu = jnp.maximum(now * jnp.minimum(then / (now + tiny(now)), 1.0) ** 3, jnp.minimum(floor, now))
        trust = jnp.minimum(1.0, _TRUST * step.length * step.dual_length)
        targets = Targets(
            rows=mu * problem.cones.identity.astype(mu.dtype)
            - trust * system.scaling.cross(direction.y, direction.slacks),
            walls=mu - trust * direction.wall_multipliers * closing,
            bend=step.length**2 / 2 * direction.row_curvature,
        )
        return _Round(step, targets, old.remaining - 1)

    placeholder = Direction(point.x, point.y, point.y, iterate.wall_multipliers, point.y, point.y, iterate.tilt)
    zeros = jax.tree.map(jnp.zeros_like, Targets(point.y, iterate.wall_multipliers, point.y))
    if not model.solves_again_cheaply:  # Then the last steps' lengths stand in for the first solve.
        mu = jnp.maximum(now * jnp.maximum((1 - iterate.pace) ** 2, _BLIND_CUT), jnp.minimum(floor, now))
        targets = Targets(mu * problem.cones.identity.astype(mu.dtype), mu + zeros.walls, zeros.bend)
        return _longest(problem, system, iterate, system.direction(targets), exact, units)
    first = _Round(Step(placeholder, now, now), zeros, count(jnp.where(exact, 1, 2)))
    if problem.is_equality.all() and not problem.box.sides:
        return solve(first).step
    return while_loop(lambda round: round.remaining > 0, solve, first).step


def _longest(
    problem: Problem, system: NewtonSystem, iterate: Iterate, direction: Direction, exact: Array, units: Units
) -> Step:
    """The lengths that keep the slacks and the multipliers inside their cones."""

    def length(of_rows: Array, of_walls: Array) -> Array:
        falls = (
            jnp.where(system.paired, jnp.minimum(of_rows, 0.0), 0.0),
            jnp.where(system.walls, jnp.minimum(of_walls, 0.0), 0.0),
        )
        return _TO_BOUNDARY / jnp.maximum(largest(*falls), _TO_BOUNDARY)

    of_y, of_slacks = system.scaling.shrinkage(direction.y, direction.slacks)
    primal = length(of_slacks, -problem.box.outward * direction.x / system.room)
    if problem.structure.curved_rows:
        bent = jnp.where(exact, 0.0, direction.row_curvature / (units.row + jnp.abs(iterate.point.rows)))
        primal = jnp.minimum(primal, jnp.sqrt(_BEND / largest(bent)))
    return Step(direction, primal, length(of_y, direction.wall_multipliers / iterate.wall_multipliers))


def mean_product(problem: Problem, iterate: Iterate) -> Array:
    """The smoothing that the iterate has, on average."""
    by_wall = jnp.where(problem.box.walls, iterate.wall_multipliers * problem.box.room(iterate.point.x), 0.0)
    return total(jnp.where(problem.is_equality, 0.0, iterate.point.y * iterate.slacks), by_wall) / pair_count(problem)


def first_iterate(model: Model, start: Point, request: Request, units: Units, boost: Array) -> Iterate:
    """Smooths the start, and the more so the further it is from solving the model: near the edge, steps stay short."""
    problem, jacobian, prox, box = model.problem, model.jacobian, request.prox, model.problem.box
    slacks = (start.y - prox.centre_y) / prox.step_y - start.rows
    in_subproblem = start._replace(rows=-slacks, lagrangian_gradient=start.lagrangian_gradient + prox.pull(start.x))
    found = conditions(problem, in_subproblem, units)
    error = largest(found.stationarity * units.length / units.value, found.violations / units.row)
    gap = total(jnp.abs(start.y * found.violations), jnp.abs(found.stationarity) * units.length) / pair_count(problem)
    wanted = jnp.minimum(jnp.maximum(gap, units.value * error**2), request.smoothing_ceiling)
    smoothing = jnp.where(request.exact, 0.0, jnp.maximum(request.smoothing, wanted))

    frame = problem.cones.frame(start.y - units.metric_y * slacks)
    y, slacks = (problem.cones.assemble(frame, part) for part in split(frame.first, units.metric_y, smoothing))
    point = start._replace(y=jnp.where(problem.is_equality | request.exact | request.searched, start.y, boost * y))
    tilt, walls = jacobian.no_tilt(), jnp.zeros_like(box.limits)
    if box.sides:
        step = jnp.where(
            request.exact, 0.0, _off_the_walls(problem, start.x, request.wall_multipliers, smoothing, units)
        )
        tilt = jacobian.tilt(step)
        rows = start.rows + jacobian.times(step) + jacobian.curvature(tilt, step) / 2
        point = point._replace(x=start.x + step, gradient=start.gradient + model.hessian.times(step), rows=rows)
        on_path = box.walls * smoothing / box.room(point.x)
        walls = jnp.clip(request.wall_multipliers, on_path, _KEPT_PUSH * on_path)
    first = Iterate(
        point=point,
        tilt=tilt,
        prices=point.y,
        slacks=slacks,
        wall_multipliers=walls,
        smoothing=smoothing,
        psi=jnp.full_like(smoothing, jnp.inf),
        pace=jnp.ones_like(smoothing),
        wanted=jnp.zeros_like(start.x),
        futile=jnp.array(False),
        jammed=jnp.array(False),
        steps=count(),
        solved=jnp.array(False),
    )
    return first._replace(smoothing=jnp.where(smoothing > 0, mean_product(problem, first), 0.0))


def _off_the_walls(problem: Problem, x: Array, pushes: Array, smoothing: Array, units: Units) -> Array:
    """The step that gives each wall the room which the smoothing needs."""
    box = problem.box
    distance = jnp.where(box.walls, box.distance(x), 0.0)
    _, room = split(pushes - distance / units.metric_x, 1 / units.metric_x, smoothing)
    room = jnp.minimum(room, jnp.minimum(box.width, units.length) / 4)
    return -box.net(jnp.where(box.walls, jnp.maximum(room - distance, 0.0), 0.0))

"""Derivatives of the answer, by the implicit function theorem on the KKT system."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rhpe_jax._arrays import count, epsilon, largest
from rhpe_jax._control import alike, varying_axes, while_loop
from rhpe_jax._loop import Controls, Plan, Result
from rhpe_jax._model import Models
from rhpe_jax._problem import Data, Problem
from rhpe_jax._status import Status
from rhpe_jax._units import Units

Pair = tuple[Array, Array]
Solver = Callable[[Data, Controls], Result]

_REFINEMENTS = 200


def differentiable(plan: Plan, solve: Solver) -> Solver:
    wrapped = jax.custom_jvp(solve)

    def rule(primals: tuple[Data, Controls], tangents: tuple[Data, Controls]) -> tuple[Result, Result]:
        result = wrapped(*primals)
        with jax.default_matmul_precision("highest"):
            return result, _tangent(plan, primals[0], tangents[0], result)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return lambda data, controls: wrapped(data, lax.stop_gradient(controls))


def _tangent(plan: Plan, data: Data, data_tangent: Data, result: Result) -> Result:
    leaves, tree = jax.tree.flatten(data)
    moving = {
        i: t
        for i, t in enumerate(jax.tree.leaves(data_tangent))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }
    solved, problem = result.status == Status.SOLVED, Problem(plan.structure, data)
    units = lax.stop_gradient(result.units)
    active, pinned, wall = _active_set(problem, lax.stop_gradient(result), units)

    def conditions(problem: Problem, x: Array, y: Array) -> tuple[Array, Array, Array]:
        value, gradient = jax.value_and_grad(problem.objective)(x)
        return gradient + problem.pull_back(x, y), problem.rows(x), value

    # A hair inside the box, where x log x and x**1.5 have finite second derivatives.
    box = problem.box
    inward = -jnp.sum(
        box.outward * wall * lax.stop_gradient(box.room(result.x) - jnp.maximum(box.distance(result.x), 0)), axis=0
    )
    x, y = result.x + jnp.where(pinned, jnp.nan_to_num(inward, posinf=0, neginf=0), 0.0), result.y

    def of_data(changed: dict[int, Array]) -> tuple[Array, ...]:
        new = Problem(plan.structure, jax.tree.unflatten(tree, [changed.get(i, v) for i, v in enumerate(leaves)]))
        return *conditions(new, x, y), jnp.sum(jnp.where(wall, new.box.limits, 0.0), axis=0)

    # In reverse mode, these selections keep a failed lane's NaNs away from parameters that other lanes share.
    guarded = {i: jnp.where(solved, t, 0) if varying_axes(t) == varying_axes(x) else t for i, t in moving.items()}
    by_data = problem.linearize(of_data, {i: leaves[i] for i in moving})(guarded)
    force, shift, value, carried = (jnp.where(solved, part, 0.0) for part in by_data)
    value += jnp.sum(jnp.where(active, y * shift, 0.0)) - jnp.sum(result.y_bounds * carried)

    by_point = problem.linearize(lambda pair: conditions(problem, *pair)[:2], (x, y))

    def restricted(pair: Pair) -> Pair:
        return jnp.where(pinned, 0.0, pair[0]), jnp.where(active, pair[1], 0.0)

    right_side = force, shift
    if box.sides:
        right_side = jax.tree.map(jnp.add, right_side, by_point((carried, jnp.zeros_like(y))))
    dx, dy = lax.custom_linear_solve(
        lambda pair: restricted(by_point(restricted(pair))),
        restricted((-right_side[0], -right_side[1])),
        functools.partial(_refine, _regularised(plan, *lax.stop_gradient((data, x, y)), units, active, pinned), units),
        symmetric=True,
    )
    dx, dy = restricted((dx, dy))
    d_bounds = -jnp.where(pinned, right_side[0] + by_point((dx, dy))[0], 0.0)

    alarm = sum((jnp.sum(_nan_unless_zero(solved, t)).astype(x.dtype) for t in moving.values()), jnp.zeros_like(value))
    tangents = {"x": dx + carried, "y": dy, "y_bounds": d_bounds, "value": value}
    return jax.tree.map(_zero, result)._replace(**{
        name: jnp.where(solved, t, 0.0) + _nan_unless_zero(solved, jnp.broadcast_to(alarm, t.shape))
        for name, t in tangents.items()
    })  # fmt: skip


def _zero(primal: Array) -> Any:
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())


def _active_set(problem: Problem, result: Result, units: Units) -> tuple[Array, Array, Array]:
    """The rows that hold with a positive price, the variables that are held by a bound, and which bound that is."""
    box = problem.box
    active = problem.is_equality | (result.y > units.metric_y * jnp.abs(problem.rows(result.x)))
    wall = box.outward * result.y_bounds > 0
    wall |= box.fixed & (result.y_bounds == 0) & (box.outward < 0)
    return active, wall.any(axis=0), wall


def _nan_unless_zero(solved: Array, tangent: Array) -> Array:
    """0 in a solved lane. In a failed one it maps 0 to 0 and all else to NaN, and so does its transpose."""
    tangent = alike(tangent, solved)
    return lax.custom_linear_solve(
        lambda t: t, tangent, lambda _, t: jnp.where(solved | (t == 0), jnp.zeros_like(t), jnp.nan), symmetric=True
    )


def _regularised(
    plan: Plan, data: Data, x: Array, y: Array, units: Units, active: Array, pinned: Array
) -> Callable[[Pair], Pair]:
    """Solves the KKT system with the proximal terms added, which make it regular whatever the rank of J or H."""
    problem = Problem(plan.structure, data)
    model = Models(plan.backend, problem, x).at(x, units.length)
    step = 0.1 * epsilon(x) ** -0.5
    weights = jnp.where(active, step * units.metric_y, 0.0)
    diagonal = jnp.where(pinned, epsilon(x) ** -2, 1 / step) / units.metric_x
    solve = model.newton_solver(jnp.where(problem.is_equality, 0.0, y), weights, diagonal)

    def apply(right_side: Pair) -> Pair:
        force, shift = right_side
        dx = solve(jnp.where(pinned, 0.0, force + model.jacobian.transposed_times(weights * shift)))
        dx = jnp.where(pinned, 0.0, dx)
        return dx, weights * (model.jacobian.times(dx) - shift)

    return apply


def _refine(
    approximate: Callable[[Pair], Pair], units: Units, matrix: Callable[[Pair], Pair], right_side: Pair
) -> Pair:
    """Iterative refinement, which here is the proximal point method, for as long as its corrections shrink."""

    def size(pair: Pair) -> Array:
        return jnp.maximum(largest(pair[0] / units.length), largest(pair[1] * units.row / units.value))

    def correct(state: tuple[Pair, Array, Array, Array]) -> tuple[Pair, Array, Array, Array]:
        answer, last, steps, _ = state
        correction = approximate(jax.tree.map(jnp.subtract, right_side, matrix(answer)))
        answer, change = jax.tree.map(jnp.add, answer, correction), size(correction)
        more = (change < 0.99 * last) & (change > epsilon(change) ** 0.7 * size(answer)) & (steps < _REFINEMENTS)
        return answer, change, steps + 1, more

    first = jax.tree.map(jnp.zeros_like, right_side), jnp.full_like(units.value, jnp.inf), count(), jnp.array(True)
    return while_loop(lambda state: state[3], correct, first)[0]

"""Derivatives of the answer, by the implicit function theorem on the KKT system."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rhpe_jax._analysis.meshes import staged
from rhpe_jax._core.arrays import LinearMap, appended, epsilon, finite_or, largest, spread
from rhpe_jax._core.cones.product import Basis, Weights
from rhpe_jax._core.control_flow import shared, varying_axes, when, while_loop
from rhpe_jax._core.problem import Data, Problem
from rhpe_jax._core.settings import own_settings
from rhpe_jax._linalg.model import saddle_solver
from rhpe_jax._measures.scales import Scales
from rhpe_jax._native.call import natively
from rhpe_jax._outer.controls import Controls
from rhpe_jax._outer.loop import Plan, Result
from rhpe_jax._verdict.status import Status

Solver = Callable[[Data, Controls], Result]

_REFINEMENTS = 200
_ROUNDINGS = 16


class _ActiveSet(NamedTuple):
    basis: Basis
    rows: Array  # The coordinates in that basis that hold with a positive multiplier,
    inverse_weights: Array  # and how far they give way. It is 0 but on the curved part of a cone.
    held: Array  # The variables that a bound holds,
    is_bound: Array  # and which bound that is.


class _Refinement(NamedTuple):
    answer: Array
    last_size: Array
    remaining: Array


def differentiable(plan: Plan, solve: Solver) -> Solver:
    wrapped, tangents_of = jax.custom_jvp(solve), staged(functools.partial(_tangents, plan))

    @own_settings()
    def rule(primals: tuple[Data, Controls], tangents: tuple[Data, Controls]) -> tuple[Result, Result]:
        result, leaves = wrapped(*primals), enumerate(jax.tree.leaves(tangents[0]))
        moving = {i: t for i, t in leaves if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0}
        changed = tangents_of(primals[0], moving, result) if moving else {}
        zeros = jax.tree.map(lambda primal: SymbolicZero(jax.typeof(primal).to_tangent_aval()), result)
        return result, zeros._replace(**changed)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _tangents(plan: Plan, data: Data, moving: dict[int, Array], result: Result) -> dict[str, Array]:
    """`moving` maps the position of each leaf of `data` that changes to its tangent."""
    solved = result.status == Status.SOLVED
    # In reverse mode, this selection keeps a failed lane's NaNs away from parameters that other lanes share.
    guarded = {i: jnp.where(solved, t, 0) if varying_axes(t) == varying_axes(solved) else t for i, t in moving.items()}
    alarm = sum(
        shared(lax.psum, jnp.sum(_nan_unless_zero(solved, t)).real.astype(result.x.dtype), solved)
        for t in moving.values()
    )
    return {
        name: jnp.where(solved, t, 0.0) + _nan_unless_zero(solved, jnp.broadcast_to(alarm, t.shape))
        for name, t in _solved_tangents(plan, data, guarded, result).items()
    }


def _nan_unless_zero(solved: Array, tangent: Array) -> Array:
    """0 in a solved lane. In a failed one it maps 0 to 0 and all else to NaN, and so does its transpose."""

    def mark(_: LinearMap, values: Array) -> Array:
        return jnp.where(values == 0, jnp.zeros_like(values), jnp.nan)

    return lax.custom_linear_solve(lambda values: values, jnp.where(solved, 0, tangent), mark, symmetric=True)


def _solved_tangents(plan: Plan, data: Data, moving: dict[int, Array], result: Result) -> dict[str, Array]:
    problem, (leaves, tree), size = Problem(plan.structure, data), jax.tree.flatten(data), result.x.size
    box, fixed = problem.box, lax.stop_gradient(result)
    active = _active_set(problem, result, fixed.scales)
    free = appended(~active.held, active.rows)
    z = appended(result.x + _hair(plan, lax.stop_gradient(data), fixed, active), result.y)

    def conditions(problem: Problem, z: Array) -> Array:
        x, y = jnp.split(z, [size])
        return appended(jax.grad(problem.objective)(x) + problem.pull_back(x, y), problem.rows(x))

    def of_data(changed: dict[int, Array]) -> tuple[Array, Array, Array]:
        new = Problem(plan.structure, jax.tree.unflatten(tree, [changed.get(i, v) for i, v in enumerate(leaves)]))
        return conditions(new, z), new.objective(result.x), box.both(jnp.where(active.is_bound, new.box.limits, 0.0))

    by_point = problem.linearize(functools.partial(conditions, problem), z)
    change, by_value, carried = problem.linearize(of_data, {i: leaves[i] for i in moving})(moving)
    # The envelope theorem: the value needs no linear solve.
    by_value += jnp.sum(jnp.where(result.y != 0, result.y * change[size:], 0.0)) - jnp.sum(result.y_bounds * carried)
    if box.sides:
        change += by_point(appended(carried, jnp.zeros_like(result.y)))

    def restricted(values: Array) -> Array:
        return jnp.where(free, values, 0.0)

    def turned(turn: LinearMap, z: Array) -> Array:
        return appended(z[:size], turn(z[size:]))

    def kkt_matrix(dz: Array) -> Array:
        """With the multipliers in the basis."""
        image = turned(active.basis.into, by_point(turned(active.basis.out_of, restricted(dz))))
        return restricted(image - jnp.pad(active.inverse_weights, (size, 0)) * dz)

    at_answer = lax.stop_gradient((data, z))

    def solve(matrix: LinearMap, right_side: Array) -> Array:
        def refined(right_side: Array) -> Array:
            def answer() -> Array:
                return _refine(_regularised(plan, *at_answer, active, fixed.scales), fixed.scales, matrix, right_side)

            return when(fixed.status == Status.SOLVED, answer, jnp.zeros_like(right_side))

        # Side by side, the columns of a Jacobian share one factorisation.
        return natively(jax.jit(refined), in_turn=False)(right_side)

    dz = restricted(
        lax.custom_linear_solve(kkt_matrix, restricted(turned(active.basis.into, -change)), solve, symmetric=True)
    )
    # It is the same on each device, but its type is that of the data.
    dz = shared(lax.pmean, turned(active.basis.out_of, dz), z)
    tangents = {"x": dz[:size] + carried, "y": dz[size:], "value": by_value}
    return tangents | ({"y_bounds": -jnp.where(active.held, (change + by_point(dz))[:size], 0.0)} if box.sides else {})


def _hair(plan: Plan, data: Data, result: Result, active: _ActiveSet) -> Array:
    """A move of a few roundings, off the points where second derivatives are infinite or jump.

    `x log x` has one on its bound, `abs(u)**1.5` where u is 0, and `maximum(u, 0)**2` likewise.
    """
    problem, x = Problem(plan.structure, data), result.x
    box = problem.box
    inward = -box.net(jnp.where(active.is_bound & box.is_bound, box.slack(x) - box.distance(x), 0.0))
    if plan.structure.is_quadratic:
        return inward
    sizes = jnp.where(x == 0, result.scales.length, jnp.abs(x))
    move = jnp.where(active.held, inward, box.nudged(x, _ROUNDINGS * epsilon(x) * spread(x) * sizes) - x)
    return jnp.where(problem.evaluate(x + move, result.y).is_finite, move, inward)


def _active_set(problem: Problem, result: Result, scales: Scales) -> _ActiveSet:
    box = problem.box
    inverse_weights, basis = problem.face_at_answer(
        result.y, jnp.maximum(problem.rows(result.x), -problem.far), scales.metric_y
    )
    is_bound = (box.outward * result.y_bounds > 0) | (box.fixed & (result.y_bounds == 0) & (box.outward < 0))
    return _ActiveSet(basis, inverse_weights < jnp.inf, finite_or(inverse_weights, 0.0), box.either(is_bound), is_bound)


def _regularised(plan: Plan, data: Data, z: Array, active: _ActiveSet, scales: Scales) -> LinearMap:
    """Solves the KKT system with the proximal terms added, which make it regular whatever the rank of J or H."""
    problem, (x, y) = Problem(plan.structure, data), jnp.split(z, [active.held.size])
    model, step = plan.backend.models(problem, x)(x, scales.length), 0.1 * epsilon(x) ** -0.5
    weights = jnp.where(active.rows, 1 / (1 / (step * scales.metric_y) + active.inverse_weights), 0.0)
    diagonal = jnp.where(active.held, epsilon(x) ** -2, 1 / step) / scales.metric_x
    solve = saddle_solver(model, problem.hessian_weights(y), Weights(weights, active.basis), diagonal, active.held)

    def apply(right_side: Array) -> Array:
        force, shift = jnp.split(right_side, [x.size])
        response = solve(-force, jnp.zeros_like(shift), -shift)
        return appended(response.x, response.y)

    return apply


def _refine(approximate: LinearMap, scales: Scales, matrix: LinearMap, right_side: Array) -> Array:
    """Iterative refinement, which here is the proximal point method, for as long as its corrections shrink."""
    scale = appended(scales.length, scales.value / scales.row)

    def correct(old: _Refinement) -> _Refinement:
        correction = approximate(right_side - matrix(old.answer))
        answer, size = old.answer + correction, largest(correction / scale)
        more = (size < 0.99 * old.last_size) & (size > epsilon(size) ** 0.6 * largest(answer / scale))
        return _Refinement(answer, size, jnp.where(more, old.remaining - 1, 0))

    unknown, remaining = jnp.full_like(scales.value, jnp.inf), jnp.full_like(scales.value, _REFINEMENTS, int)
    first = _Refinement(jnp.zeros_like(right_side), unknown, remaining)
    return while_loop(lambda refinement: refinement.remaining > 0, correct, first).answer

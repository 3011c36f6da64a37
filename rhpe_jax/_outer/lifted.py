"""From the result of a lifted problem to the user's."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import choose, count, epsilon, finite_or, inner, largest
from rhpe_jax._core.box import Box
from rhpe_jax._core.control_flow import when, while_loop
from rhpe_jax._core.domain import pushed_inside
from rhpe_jax._core.problem import Data, Problem
from rhpe_jax._outer import loop
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.controls import Controls
from rhpe_jax._outer.loop import Plan, Result
from rhpe_jax._verdict import kinks
from rhpe_jax._verdict.status import Status, was_cut_off

_CLEARLY = 100  # If the user's functions exceed the lifted ones by this many allowances, round-off is not the cause.
_MARGIN_POWERS = 2.0, 1.0, 0.85, 0.7, 0.6  # Of the precision.


class _Inside(NamedTuple):
    x: Array
    misfit: Array
    tries: Array


def run(plan: Plan, data: Data, controls: Controls) -> Result:
    return judged(plan, data, controls, loop.run(plan, data, controls))


def judged(plan: Plan, data: Data, controls: Controls, result: Result) -> Result:
    """With the value, residuals, status and certificate of the user's own functions. The vectors stay lifted."""
    if (lifting := plan.lifting) is None:
        return result
    problem, size = Problem(plan.structure, data), lifting.variables
    original = kinks.Original(lifting, data.objective, Box(data.limits[:, :size], plan.structure.sides))
    z, y = result.x, lifting.split_rows(result.y)[0]
    status = result.status
    if any(lifting.domains):
        result = result._replace(x=result.x.at[:size].set(_in_domain(original, controls, result)))
    if size < result.x.size:
        result = _restated(problem, original, controls, result)
    if lifting.suspects:
        ended = (status == Status.SOLVED) | (status == Status.STALLED) | was_cut_off(status)
        on_branch = Problem(plan.structure, data, z)
        is_wrong = when(ended, lambda: kinks.bends_down(on_branch, original, z, y), jnp.array(False))
        result = result._replace(status=count(jnp.where(is_wrong, Status.NONCONVEX, result.status)))
    return result


def _in_domain(original: kinks.Original, controls: Controls, result: Result) -> Array:
    """An answer on the edge of a cone may lie just beyond it, or where the user's formula gives 0 / 0.

    It moves inside by as little as brings their value to the lifted one, and never by much more than the tolerance.
    """
    lifting, x, tolerance = original.lifting, result.x[: original.lifting.variables], controls.tolerances.own
    arguments, size = functools.partial(lifting.domain_arguments, original.data), 1 + largest(x)
    margins = jnp.asarray(epsilon(x) ** np.array(_MARGIN_POWERS), x.dtype)

    def misfit(x: Array) -> Array:
        value, rows, _ = original(x)
        excess = jnp.maximum(rows[: lifting.inequalities], 0.0)
        return finite_or(largest((value - result.value) / (1 + jnp.abs(result.value)), excess), jnp.inf)

    def attempt(old: _Inside) -> _Inside:
        new = pushed_inside(arguments, x, original.box, [size * margins[old.tries]] * sum(map(bool, lifting.domains)))
        found = _Inside(
            new, jnp.where(largest(new - x) <= _CLEARLY * tolerance * size, misfit(new), jnp.inf), old.tries
        )
        return choose(found.misfit < old.misfit, found, old)._replace(tries=old.tries + 1)

    def unfinished(old: _Inside) -> Array:
        return (result.status == Status.SOLVED) & (old.misfit > tolerance / 10) & (old.tries < len(margins))

    return while_loop(unfinished, attempt, _Inside(x, misfit(x), count())).x


def _restated(problem: Problem, original: kinks.Original, controls: Controls, result: Result) -> Result:
    lifting, (absolute, relative) = original.lifting, controls.tolerances
    x, y = result.x[: lifting.variables], lifting.split_rows(result.y)[0]
    value, rows, _ = original(x)
    violations = jnp.where(jnp.arange(rows.size) >= lifting.inequalities, rows, jnp.maximum(rows, 0.0))
    if problem.structure.stated_rows:
        added = jnp.zeros_like(rows, shape=result.y.size - rows.size)
        violations = lifting.split_rows(problem.project_dual(lifting.join_rows(rows, added)))[0]
    products = jnp.where((jnp.arange(rows.size) >= lifting.inequalities) | (y == 0), 0.0, y * rows)
    residuals = result.residuals._replace(
        feasibility=largest(violations), complementarity=largest(result.residuals.complementarity, products)
    )

    status = _borne_out(problem, original, controls, result, rows)
    # Many lifted rows that are each within `atol` can add up to one of the user's that is not.
    falls_short = (status == Status.SOLVED) & (relative == 0) & (largest(*residuals) > absolute)
    status = jnp.where(falls_short, Status.STALLED, status)
    certificate = _certificate(problem, original, result, value, violations)
    # The lifted problem's mean says nothing of the user's functions, so the pointwise triple stands in for it.
    return result._replace(value=value, residuals=residuals, status=count(status), certificates=[certificate] * 2)


def _borne_out(problem: Problem, original: kinks.Original, controls: Controls, result: Result, rows: Array) -> Array:
    """The lifted problem's status if the user's own functions show the same. `rows` has their values."""
    z, status, size = result.x, result.status, original.lifting.variables
    y, unbounded = original.lifting.split_rows(result.y)[0], status == Status.UNBOUNDED

    def excess(z: Array) -> kinks.Excess:
        return kinks.excess(problem, original, z, result.y, result.scales, controls.tolerances.own)

    def along_ray() -> tuple[Array, Array]:
        far = excess(z + kinks.far_along(z, result.direction))
        return kinks.falls_along(original, z[:size], result.direction[:size]), jnp.maximum(far.value, far.rows)

    here = excess(z)
    above = jnp.maximum(here.value, here.rows)
    falls, far_above = when(unbounded, along_ray, (jnp.array(True), above))
    conflict = inner(y, jnp.where(y == 0, 0.0, rows)) > 0
    holds = jnp.select(
        [status == Status.SOLVED, unbounded, status == Status.INFEASIBLE],
        [(above <= 1) & (here.below <= 1), falls & (here.rows <= 1), conflict | original.box.is_empty],
        True,
    )
    wrong_sign = (status != Status.INFEASIBLE) & (jnp.maximum(above, far_above) > _CLEARLY)
    return jnp.where(holds, status, jnp.where(wrong_sign, Status.NONCONVEX, Status.STALLED))


def _certificate(
    problem: Problem, original: kinks.Original, result: Result, value: Array, broken: Array
) -> Certificate:
    """Its p is a subgradient, to within eps."""
    (lifted, _), lifting, size = result.certificates, original.lifting, original.lifting.variables
    on_rows, on_bounds = jnp.split(lifted.y, [problem.structure.row_count])
    y, pushes = lifting.split_rows(on_rows)[0], on_bounds.reshape(-1, lifted.x.size)[:, :size].ravel()
    eps = lifted.eps + jnp.maximum(value - result.value, 0.0)
    return Certificate(
        lifted.x[:size],
        jnp.concatenate([y, pushes]),
        lifted.p[:size],
        jnp.concatenate([-broken, jnp.zeros_like(pushes)]),
        eps,
    )

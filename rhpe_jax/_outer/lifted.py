"""From the result of a lifted problem to the user's."""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import count, largest
from rhpe_jax._core.box import Box
from rhpe_jax._core.control_flow import when
from rhpe_jax._core.problem import Data, Problem
from rhpe_jax._outer import loop
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.loop import Controls, Plan, Result
from rhpe_jax._verdict import kinks
from rhpe_jax._verdict.status import Status


def run(plan: Plan, data: Data, controls: Controls) -> Result:
    return judged(plan, data, controls, loop.run(plan, data, controls))


def judged(plan: Plan, data: Data, controls: Controls, result: Result) -> Result:
    """With the value, residuals, status and certificate of the user's own functions. The vectors stay lifted."""
    if (lifting := plan.lifting) is None:
        return result
    problem, size = Problem(plan.structure, data), lifting.variables
    original = kinks.Original(lifting, data.objective, Box(data.limits[:, :size], plan.structure.sides))
    x, y = result.x[:size], lifting.split_rows(result.y)[0]
    status = result.status
    if size < result.x.size:
        result = _restated(problem, original, controls, result)
    if lifting.suspects:
        ended = (status == Status.SOLVED) | (status == Status.STALLED) | (status == Status.MAX_STEPS)
        is_wrong = when(ended, lambda: kinks.bends_down(original, x, y), jnp.array(False))
        result = result._replace(status=count(jnp.where(is_wrong, Status.NONCONVEX, result.status)))
    return result


def _restated(problem: Problem, original: kinks.Original, controls: Controls, result: Result) -> Result:
    lifting, (absolute, relative) = original.lifting, controls.tolerances
    x, y = result.x[: lifting.variables], lifting.split_rows(result.y)[0]
    value, rows, _ = original(x)
    is_equality = jnp.arange(rows.size) >= lifting.inequalities
    violations = jnp.where(is_equality, rows, jnp.maximum(rows, 0.0))
    products = jnp.where(is_equality | (y == 0), 0.0, y * rows)
    residuals = result.residuals._replace(
        feasibility=largest(violations), complementarity=largest(result.residuals.complementarity, products)
    )

    same_value, same_rows = kinks.agreement(problem, original, result.x, result.units.length, controls.tolerances.own)
    unbounded = result.status == Status.UNBOUNDED
    falls = when(unbounded, lambda: kinks.falls_along(original, x, result.direction[: x.size]), jnp.array(True))
    is_wrong = ((result.status == Status.SOLVED) & ~(same_value & same_rows)) | (unbounded & ~(falls & same_rows))
    # Many lifted rows that are each within `atol` can add up to one of the user's that is not.
    falls_short = (result.status == Status.SOLVED) & (relative == 0) & (largest(*residuals) > absolute)
    status = jnp.where(is_wrong, Status.NONCONVEX, jnp.where(falls_short, Status.STALLED, result.status))
    certificate = _certificate(problem, original, result, value, rows)
    return result._replace(value=value, residuals=residuals, status=count(status), certificates=[certificate])


def _certificate(problem: Problem, original: kinks.Original, result: Result, value: Array, rows: Array) -> Certificate:
    """Its p is a subgradient, to within eps."""
    (lifted,), lifting, size = result.certificates, original.lifting, original.lifting.variables
    on_rows, on_bounds = jnp.split(lifted.y, [problem.structure.row_count])
    y, pushes = lifting.split_rows(on_rows)[0], on_bounds.reshape(-1, lifted.x.size)[:, :size].ravel()
    broken = jnp.where(jnp.arange(rows.size) >= lifting.inequalities, rows, jnp.maximum(rows, 0.0))
    eps = lifted.eps + jnp.maximum(value - result.value, 0.0)
    return Certificate(
        lifted.x[:size],
        jnp.concatenate([y, pushes]),
        lifted.p[:size],
        jnp.concatenate([-broken, jnp.zeros_like(pushes)]),
        eps,
    )

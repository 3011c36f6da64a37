"""The model solve on a small problem with a quadratic row, against its equations written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rhpe_jax._core.cones.plain import split
from rhpe_jax._inner.direction import NewtonSystem, Targets
from rhpe_jax._inner.interior import first_iterate
from rhpe_jax._inner.newton import solve_model
from rhpe_jax._inner.subproblem import Exit, Phase, Prox, psi
from rhpe_jax._measures.residuals import rough_allowance
from rhpe_jax._measures.scales import unmeasured
from rhpe_jax._outer.adaptive import AdaptiveRule
from rhpe_jax._outer.step_rule import Opening
from tests.helpers import flattened

RNG = np.random.default_rng(0)
H, C, A = np.diag([1.0, 2, 0, 0]), RNG.normal(size=4), RNG.normal(size=(2, 4))
BEND, STEP = np.array([1.0, 0]), 50.0


def setting(total):
    """With scales of 1, so that lambda is STEP for every coordinate."""
    problem, model_at, controls = flattened(
        lambda x: x @ H @ x / 2 + C @ x,
        lambda x: A @ x + BEND * (x @ x) / 2 - total**2,
        np.ones(4),
        eq=lambda x: x.sum() - total,
        bounds=(0.0, None),
    )
    point, rule = problem.evaluate(controls.x, controls.y), AdaptiveRule(problem)
    scales = unmeasured(point)
    request = rule.request(rule.start(point, Opening()), point, scales)
    request = request._replace(prox=Prox(point.x, point.y, STEP, STEP), most_growth=1.0, cut=0.0)
    return model_at(point.x, scales.length), point, request, scales


def test_refinement_reaches_the_newton_direction_however_the_factor_is_regularised():
    @jax.jit
    def directions():
        model, point, request, scales = setting(3.0)
        first = first_iterate(model, point, request._replace(regularisation=0.3), scales, 1.0)
        system = NewtonSystem(model, first, request.prox, jnp.array(False), first.point.y, scales)
        targets = Targets(0.1 * system.scaling.centre, np.full((1, 4), 0.1), np.zeros(3))
        return first, jax.lax.scan(
            lambda d, _: (new := system.refined(d, targets), (new, system.errors(d, new))),
            system.first_guess(),
            length=40,
        )[1]

    first, (found, reported) = jax.device_get(directions())
    (x, y), s, z = first.point[:2], first.slacks[:2], first.bound_multipliers[0]
    jacobian, rows = np.vstack([A + np.outer(BEND, x), np.ones(4)]), np.r_[A @ x + BEND * (x @ x) / 2 - 9, x.sum() - 3]
    matrix = np.block(
        [[H + np.diag(y[0] + z / x + 1 / STEP), jacobian.T], [jacobian, -np.diag(np.r_[s / y[:2], 0] + 1 / STEP)]]
    )
    residual = np.r_[H @ x + C + y @ jacobian + (x - 1) / STEP - 0.1 / x, rows - y / STEP + np.r_[0.1 / y[:2], 0]]
    errors = abs(np.hstack([found.x, found.y]) + np.linalg.solve(matrix, residual)).max(1)
    assert errors[0] > 1e-3 and errors[-1] < 1e-12
    assert reported.rows[0] > 1e-3 and reported.rows[-1] + reported.dual[-1] < 1e-12


@jax.jit
def solved(total, phase):
    model, point, request, scales = setting(total)
    request = request._replace(phase=phase, relative_error=1e-4)
    solution = solve_model(model, point, request, scales, rough_allowance(scales))
    true = model.problem.evaluate(solution.point.x, solution.point.y)
    return solution, psi(model.problem, request.prox, true) / request.prox.distance_squared(true)


def test_a_model_solve_meets_the_relative_error_on_the_true_functions():
    solution, relative = solved(3.0, np.int32(Phase.RECENTRED))
    assert solution.exit == Exit.SOLVED and 0 <= relative <= 1e-8 and solution.steps <= 12


def test_a_cold_start_that_is_far_too_small_is_shifted_in_one_step():
    solution, _ = solved(-1e4, np.int32(Phase.COLD))
    assert solution.exit == Exit.SHIFTED and solution.steps == 1 and solution.shifts.min() > 100
    inside = solution.point.x, solution.slacks[:2], solution.point.y[:2], solution.bound_multipliers[0]
    assert np.concatenate(inside).min() > 0


@pytest.mark.parametrize("barrier", [0.0, 1e-200, 1.0, 1e200])
def test_a_split_keeps_the_product_and_the_difference_without_overflow(barrier):
    shifted = jnp.array([-1e100, -1.0, 1e-3, 1e100])
    multiplier, slack = split(shifted, 7.0, barrier)
    assert_allclose(multiplier * slack, barrier, rtol=1e-14)
    assert np.all(abs(multiplier - 7 * slack - shifted) <= 1e-15 * (multiplier + 7 * slack))

"""Holds `Adaptive` to the paper's theorem on the large-step method, and to its counts on linear programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import kkt
from rhpe_jax._inner.newton import solve_model
from rhpe_jax._inner.parameters import PARAMETERS
from rhpe_jax._measures.residuals import rough_allowance
from rhpe_jax._measures.scales import measure, unmeasured
from rhpe_jax._outer.adaptive import AdaptiveRule
from rhpe_jax._outer.step_rule import BStep, Opening
from rhpe_jax._verdict.stopping import assess
from tests.helpers import flattened, lane
from tests.outer.test_certified import X0, f, g, values

LOWER, SIGMA, ETA = -0.2, PARAMETERS.sigma, PARAMETERS.eta


@jax.jit
def passes(first_step):
    """In fixed scales and with no polish. A small first lambda makes for many A-steps."""
    problem, model_at, controls = flattened(f, g, np.maximum(X0, LOWER), bounds=(LOWER, None))
    start, rule = problem.evaluate(controls.x, controls.y), AdaptiveRule(problem)
    scales = measure(model_at(start.x, jnp.ones(3)), start, unmeasured(start))

    def one(old, _):
        point, state = old
        model, request = model_at(point.x, scales.length), rule.request(state, point, scales)
        solution = solve_model(model, point, request, scales, rough_allowance(scales))
        trial = rule.move(point, request, solution, scales)
        b_step = BStep(point, request, solution, trial, assess(model, trial.point, scales, controls.tolerances))
        new, outcome = rule.conclude(state, b_step, scales)
        return (outcome.point, new), (state, new, outcome)

    state = rule.start(start, Opening())._replace(step=first_step, is_cautious=jnp.array(True), polish_from=0.0)
    return scales, jax.lax.scan(one, (start, state), length=25)[1]


@pytest.mark.parametrize("first_step", [1e-9, 1e-2, 3.0])
def test_the_a_steps_meet_the_large_step_theorem(first_step):
    scales, (before, after, outcome) = jax.device_get(passes(first_step))
    answer, taken = rhpe.solve(f, g, X0, bounds=(LOWER, None), atol=1e-12, rtol=0), outcome.extragradient
    assert kkt.residual(answer, f, g, (), None, (LOWER, None)) < 1e-10 and taken.sum() >= 3
    metric, step, i = np.r_[scales.metric_x, scales.metric_y], outcome.step[taken], 1 + np.arange(taken.sum())

    def norm(z):
        return np.sqrt((z**2 / metric).sum(-1) / scales.value)

    old, new = (np.hstack([state.centre_x, state.centre_y])[taken] for state in (before, after))
    trial, solution = np.hstack(outcome.point[:2])[taken], np.r_[answer.x, answer.y]
    distance, d0 = norm(trial - old), norm(old[0] - solution)
    assert np.all(step * distance >= ETA)
    assert np.all(norm(new - solution) ** 2 + (1 - SIGMA**2) * distance**2 <= norm(old - solution) ** 2 + 1e-18)

    eta, mean = np.minimum.accumulate(step * distance), lane(after.ergodic, taken)  # The theorem allows any valid eta.
    assert np.all(np.minimum.accumulate(norm(new - old) / step) <= d0**2 / (i * (1 - SIGMA) * eta))
    v = metric * np.hstack([mean.p, mean.q[:, :3]])
    assert_allclose(v * np.cumsum(step)[:, None], old[0] - new, rtol=1e-5, atol=1e-6)
    assert np.all(norm(v) <= 2 * d0**2 / (i**1.5 * np.sqrt(1 - SIGMA**2) * eta))
    assert np.all(mean.eps / scales.value <= 2 * d0**3 / (i**1.5 * (1 - SIGMA**2) * eta))

    def lagrangian(x, y):
        return np.append(1, y) @ np.r_[values(x), LOWER - x]

    rng = np.random.default_rng(0)
    for x, y, p, q, eps in zip(*mean, strict=True):
        for spread in np.geomspace(1e-3, 10, 100):
            other_x, other_y = x + spread * rng.normal(size=3), np.maximum(y + spread * rng.normal(size=6), 0)
            assert (
                lagrangian(other_x, y) - lagrangian(x, other_y) >= p @ (other_x - x) + q @ (other_y - y) - eps - 1e-12
            )


def test_a_step_that_is_too_small_only_raises_lambda():
    _, (before, after, outcome) = passes(1e-9)
    assert not outcome.extragradient[0] and after.step[0] > before.step[0]
    assert_allclose(after.centre_x[0], before.centre_x[0], rtol=0)


def standard_form(rng):
    """A degenerate linear program with a planted answer, far from the start, and with many right-hand sides of 0."""
    A = rng.normal(size=(25, 60)) * (rng.random((25, 60)) < 0.15) * 10 ** rng.uniform(-1, 1, (25, 60))
    x = (rng.random(60) < 0.35) * 10 ** rng.uniform(1, 5, 60)
    A[:15] -= np.outer(A[:15] @ x, np.arange(60) == x.argmax()) / x.max()
    c = rng.normal(size=25) @ A + (x == 0) * rng.uniform(0, 2, 60)
    return A, np.r_[np.zeros(15), A[15:] @ x], c, c @ x


@jax.jit
def linear_program(A, b, c, atol=1e-8, rtol=1e-8, start=0.0):
    return rhpe.solve(
        lambda x: c @ x,
        None,
        start * np.linspace(1, 2, 60),
        eq=lambda x: A @ x - b,
        bounds=(0, None),
        atol=atol,
        rtol=rtol,
    )


@pytest.mark.parametrize("start", [0.0, 1e-9, 1e-4])
def test_linear_programs_far_from_the_start_take_few_steps(start):
    steps = []
    for *data, value in (standard_form(np.random.default_rng(seed)) for seed in range(20)):
        sol = linear_program(*data, 1e-8, 1e-8, start)
        assert sol.success and abs(sol.value - value) <= 1e-7 * abs(value)
        steps.append(int(sol.stats.newton_steps))
    assert np.median(steps) <= 25 and max(steps) <= 40


@pytest.mark.parametrize(("cost", "status"), [(1.0, rhpe.Status.SOLVED), (1e8, rhpe.Status.STALLED)])
def test_an_absolute_tolerance_covers_the_duality_gap_unless_round_off_forbids_it(cost, status):
    A, b, c, value = standard_form(np.random.default_rng(0))
    sol = linear_program(A, b, cost * c, 1e-6, 0.0)
    assert sol.status == status and abs(sol.value / cost - value) <= 1e-9 * abs(value)
    assert (abs(sol.value + b @ sol.y_eq) <= 1e-6) or not sol.success

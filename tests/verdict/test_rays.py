"""The proof of unboundedness and the audit, at points to which the iterates may have run off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rhpe_jax import Status, solve
from rhpe_jax._measures.scales import measure, unmeasured
from rhpe_jax._verdict.audit import audit, is_needed
from rhpe_jax._verdict.rays import _test_ray, unboundedness
from rhpe_jax._verdict.stopping import assess
from tests.helpers import flattened


def seen_from_afar(f, g, x, limit):
    """The models and the point at x, with the units and controls of a start at 0."""
    problem, model_at, controls = flattened(f, g, np.zeros(x.size), (limit,))
    origin = problem.evaluate(controls.x, controls.y)
    scales = measure(model_at(origin.x, jnp.ones(x.size)), origin, unmeasured(origin))
    return model_at, problem.evaluate(x, controls.y), scales, controls


@jax.jit(static_argnums=(0, 1))
def proves_a_ray(f, g, far, limit):
    model_at, point, scales, _ = seen_from_afar(f, g, jnp.full(1, far), limit)
    return unboundedness(model_at(point.x, scales.length), point, -point.x, scales).holds


@jax.jit(static_argnums=0)
def audited(f, x):
    model_at, point, scales, controls = seen_from_afar(f, None, jnp.atleast_1d(x), 1.0)
    claim = point, jnp.zeros_like(point.x), scales, controls.tolerances
    return audit(model_at, *claim, is_needed(model_at(point.x, scales.length), *claim))


def softened_hinge(x, slope):
    return jnp.sum(x + slope * jax.nn.softplus(-x))


def linear(x, _):
    return x.sum()


def floor(x, limit):
    return -x - limit


@pytest.mark.parametrize("far", [1e6, 1e100, 1e130, 1e200])
def test_an_objective_that_turns_up_again_has_no_ray(far):
    assert not proves_a_ray(softened_hinge, None, far, 2.0)
    assert proves_a_ray(softened_hinge, None, far, 0.5)


@pytest.mark.parametrize("far", [1e6, 1e100, 1e130, 1e200])
def test_a_row_stops_a_ray_however_slack_it_is(far):
    assert not proves_a_ray(linear, floor, far, 1.0)
    assert far > 1e100 or proves_a_ray(linear, floor, far, np.inf)


def test_round_off_within_one_slope_is_no_ray(float32):
    @jax.jit
    def status(pull, weights, rates):
        def f(x):
            return weights @ jax.nn.softplus(rates @ x) - pull @ x

        return solve(f, lambda x: jnp.append(x[1:], -x[1:]) - 1, jnp.zeros(3)).status

    rng = np.random.default_rng(0)
    for _ in range(300):
        weights, rates = np.float32(rng.uniform(0.1, 1, 6)), np.float32(rng.normal(size=(6, 3)))
        rates[:, 0] = abs(rates[:, 0])
        # Far along x[0], the slope is `level - pull`. Rounding the pull down leaves f bounded, but only just.
        level = np.float64(weights) @ rates[:, 0]
        pull = np.float32([level, *weights @ rates[:, 1:] + rng.normal(size=2)])
        pull[0] = pull[0] if pull[0] <= level else np.nextafter(pull[0], np.float32(0))
        assert status(pull, weights, rates) != Status.UNBOUNDED
        assert status(pull * np.float32(1.1), weights, rates) == Status.UNBOUNDED


def test_a_value_that_is_lost_to_rounding_fails_the_audit():
    def flat_by_cancelling(x, slope):
        return jnp.sum(slope * x + jax.nn.softplus(0.3 - x))

    def flat_outright(x, slope):
        return jnp.sum(0.3 + slope * jax.nn.softplus(x - 0.3))

    for far in (-1e13, -3e15, -1e16):
        found = audited(flat_by_cancelling, far)
        assert not found.passed and abs(found.x[0]) < 10
        assert audited(flat_outright, far).passed
    assert audited(flat_by_cancelling, -1e6).passed
    assert audited(lambda x, _: jax.nn.softplus(1e12 - x).sum(), 1.1e12).passed
    assert audited(lambda x, _: jnp.sum(1e-20 * x - jnp.log1p(x)), 1e20).passed


def test_a_far_answer_stands_though_f_is_lower_beyond_a_pole():
    assert audited(lambda x, _: jnp.sum(1 / (x - 1e7) + 4 * (x - 1e7) + jnp.exp(-x)), 1e7 + 0.5).passed


def test_the_audit_sees_a_slope_beside_sharp_kinks():
    def two_kinks_and_a_slope(x, _):
        sharpness = np.array([1e9, 3e9])
        return jnp.sum(jax.nn.softplus(sharpness * x[:2]) / sharpness - 0.4 * x[:2]) + jnp.exp(x[2]) - 2 * x[2]

    on_the_kinks = np.log(2 / 3) / np.array([1e9, 3e9])
    assert not audited(two_kinks_and_a_slope, np.zeros(3)).passed
    assert audited(two_kinks_and_a_slope, np.append(on_the_kinks, np.log(2))).passed


def test_an_entry_that_is_lost_in_the_rows_round_off_makes_no_ray():
    @jax.jit
    def holds(ray, rate):  # With a rate of 1 the least value is -1. With 0 there is none.
        def rows(x, rate):
            return jnp.stack([rate * x[0] + x[1] - x[2], x[2] - x[1] - 1])

        model_at, point, scales, _ = seen_from_afar(lambda x, _: -x[0], rows, 1e3 * ray, rate)
        return _test_ray(model_at(point.x, scales.length), point, ray, np.ones(2, bool), scales).holds

    assert not holds(jnp.array([5e-14, 1, 1]), 1.0)
    assert holds(jnp.array([1e-6, 1, 1]), 0.0)


@pytest.mark.parametrize("stiffness", [1.0, 1e4, 1e7])
def test_slight_curvature_beside_a_stiff_sum_of_squares_stops_a_ray(stiffness):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]

    def status(slight):
        factor = np.array([[stiffness], [1], [slight]]) * turn
        return solve(lambda x, F: jnp.sum((F @ x) ** 2) - turn[2] @ x, None, np.ones(3), (factor,)).status

    assert status(0.0) == Status.UNBOUNDED
    assert all(status(slight) != Status.UNBOUNDED for slight in stiffness * np.logspace(-14, -4, 21))


def test_a_multiplier_on_a_row_that_is_too_slack_to_measure_opens_the_gap(float32):
    problem, model_at, controls = flattened(linear, floor, np.zeros(1), (1.0,))
    point = problem.evaluate(jnp.full(1, 1e25), jnp.ones(1))
    model = model_at(point.x, point.x)
    assert assess(model, point, measure(model, point, unmeasured(point)), controls.tolerances).gap >= 0.99e25


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_the_curvature_beside_a_pole_does_not_widen_the_audits_tolerance(unit):
    problem, model_at, controls = flattened(lambda x, w: w * jnp.sum(x**2 - jnp.log(1 - x)), None, np.zeros(1), (unit,))
    start, point = (problem.evaluate(jnp.full(1, x), controls.y) for x in (0.0, 1 - 1e-10))
    first = measure(model_at(start.x, point.x), start, unmeasured(start))
    scales = measure(model_at(point.x, point.x), point, first)
    assert not audit(model_at, point, 0 * point.x, scales, controls.tolerances, jnp.array(True)).passed

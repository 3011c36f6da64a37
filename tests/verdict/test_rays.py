"""The proof of unboundedness and the audit, at points to which the iterates may have run off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rhpe_jax import Adaptive
from rhpe_jax._api.preparation import Settings, flat_inputs, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._core.problem import Problem
from rhpe_jax._measures.units import measure, unmeasured
from rhpe_jax._verdict.audit import audit
from rhpe_jax._verdict.proofs import unboundedness


def seen_from_afar(f, g, far, limit):
    """The model and the point at x = far, with the units and controls of a start at 0."""
    plan, layouts, inputs, *_ = prepare(Statement(f, g, None, (limit,), np.zeros(1), None), Settings(Adaptive()))
    data, controls = flat_inputs(plan, layouts, inputs)
    problem, x = Problem(plan.structure, data), jnp.full(1, far)
    model_at, origin = plan.backend.models(problem, x), problem.evaluate(controls.x, controls.y)
    units = measure(model_at(origin.x, jnp.ones(1)), origin, unmeasured(origin))
    return model_at(x, units.length), problem.evaluate(x, controls.y), units, controls


@jax.jit(static_argnums=(0, 1))
def proves_a_ray(f, g, far, limit):
    model, point, units, _ = seen_from_afar(f, g, far, limit)
    return unboundedness(model, point, -point.x, units).holds


@jax.jit(static_argnums=0)
def audited(f, far):
    model, point, units, controls = seen_from_afar(f, None, far, 1.0)
    return audit(model, point, jnp.zeros(1), units, controls.tolerances, jnp.array(True))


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

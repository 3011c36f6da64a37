"""The proof of unboundedness, at points to which the iterates may have run off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rhpe_jax import Adaptive
from rhpe_jax._api.preparation import Settings, flat_inputs, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._core.problem import Problem
from rhpe_jax._measures.units import measure, unmeasured
from rhpe_jax._verdict.proofs import unboundedness


@jax.jit(static_argnums=(0, 1))
def proves_a_ray(f, g, far, limit):
    """At x = far, heading back towards 0."""
    plan, layouts, inputs, *_ = prepare(Statement(f, g, None, (limit,), np.zeros(1), None), Settings(Adaptive()))
    data, controls = flat_inputs(plan, layouts, inputs)
    problem, x = Problem(plan.structure, data), jnp.full(1, far)
    model_at, origin = plan.backend.models(problem, x), problem.evaluate(controls.x, controls.y)
    units = measure(model_at(origin.x, jnp.ones(1)), origin, unmeasured(origin))
    return unboundedness(model_at(x, units.length), problem.evaluate(x, controls.y), -x, units).holds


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

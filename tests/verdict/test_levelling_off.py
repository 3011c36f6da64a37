"""Convex functions that level off. Far out, their gradients are differences of equal terms, and so all round-off."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import logsumexp, softplus

from rhpe_jax import Status, solve

UNSETTLED = {Status.STALLED, Status.MAX_STEPS}


def separable_logistic(features, truth):
    signed = features * jnp.sign(features @ truth[:, :1])
    return solve(lambda w: softplus(-signed @ w).sum(), lambda w: w[1] - 500, jnp.zeros(4)), 0.0


def separable_softmax(features, truth):
    labels = jax.nn.one_hot(jnp.argmax(features @ truth, axis=1), 3)

    def loss(weights):
        return logsumexp(features @ weights, axis=1).sum() - jnp.vdot(labels, features @ weights)

    return solve(loss, None, jnp.zeros((4, 3))), 0.0


def row_with_an_asymptote(features, truth):
    weights, centre = 0.2 + jnp.abs(features[0, :3]), truth[0]

    def row(x):
        return weights @ (jnp.sqrt(1 + (x[:3] - centre) ** 2) - x[:3]) - x[3]

    return solve(lambda x: x[3], row, features[1]), -weights @ centre


def outcomes(family, count):
    rng, solved = np.random.default_rng(0), jax.jit(lambda *data: family(*data))
    for _ in range(count):
        sol, infimum = solved(rng.normal(size=(8, 4)), rng.normal(size=(4, 3)))
        yield Status(int(sol.status)), abs(float(sol.value - infimum)) / (1 + abs(float(infimum)))


@pytest.mark.parametrize(
    ("family", "least_solved"), [(separable_logistic, 900), (separable_softmax, 80), (row_with_an_asymptote, 600)]
)
def test_an_infimum_is_reached_or_left_open(family, least_solved):
    found = list(outcomes(family, 1000))
    assert {status for status, _ in found} - UNSETTLED == {Status.SOLVED}
    assert max(error for status, error in found if status == Status.SOLVED) < 1e-6
    assert sum(status == Status.SOLVED for status, _ in found) >= least_solved
    assert np.median([error for _, error in found]) < 1e-6


def test_a_softmax_fit_is_convex_in_float32(float32):
    statuses, errors = zip(*outcomes(separable_softmax, 50), strict=True)
    assert set(statuses) <= UNSETTLED | {Status.SOLVED} and np.median(errors) < 1e-3


@pytest.mark.parametrize("far", [1e130, 1e150, 1e200])
def test_a_huge_slack_is_not_excused_by_its_own_size(far):
    problem = (lambda x: x), (lambda x: 1 - x), 0.0
    sol = solve(*problem, warm_start=dataclasses.replace(solve(*problem), x=jnp.array(far)))
    assert Status(int(sol.status)) in UNSETTLED or (sol.status == Status.SOLVED and abs(sol.x - 1) < 1e-7)

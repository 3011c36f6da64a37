"""What the rules of composition prove, and what they say where they fail."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr, logsumexp, rel_entr

import rhpe_jax as rhpe
from rhpe_jax._api.preparation import Settings, prepare
from rhpe_jax._api.tracing import Statement

A = np.random.default_rng(0).normal(size=(4, 4))
PROVED = [
    lambda x: jnp.sum((A @ x - 1) ** 2) + 2 * jnp.abs(x).sum(),
    lambda x: x @ (A.T @ A) @ x / 2,
    lambda x: logsumexp(A @ x) + jax.nn.softplus(x).sum() + jnp.log1p(jnp.exp(x)).sum(),
    lambda x: -jnp.log(jnp.minimum(x, 1)).sum() - entr(x).sum() + jnp.sum(1 / x),
    lambda x: jnp.linalg.norm(x, 3) + jnp.std(x) + rel_entr(x[0], x[1]) - jnp.prod(x) ** 0.25,
    lambda x: jnp.sum(jnp.maximum(A @ x, 0) ** 2) + jnp.linalg.eigvalsh(A * x)[-1],
]
FAULTS = [
    (lambda x: x @ (A + A.T) @ x, "no rule shows"),
    (lambda x: jnp.sin(x).sum(), "no rule shows"),
    (lambda x: jnp.sum(x**3), "no rule shows"),
    (lambda x: -jnp.abs(x).sum(), "sign"),
    (lambda x: jnp.log(x).sum(), "sign"),
    (lambda x: jnp.log(jnp.exp(x).sum() - 1), "sign"),
    (lambda x: -jnp.exp(x).sum(), "sign"),
    (lambda x: jnp.sum((x**2 - 1) ** 2), "sign"),
    (lambda x: jnp.sign(x).sum(), "not recognised"),
    (lambda x: jnp.sort(x)[1], "not recognised"),
    (lambda x: x[0] * x[1] + x[2] / x[3], "logarithms"),
]


def diagnosis(f, g=None, eq=None):
    return prepare(Statement(f, g, eq, (), np.ones(4), None), Settings(rhpe.Adaptive())).note.diagnosis


@pytest.mark.parametrize("f", PROVED)
def test_convex_terms_are_proved_and_their_negatives_are_not(f):
    assert diagnosis(f) == diagnosis(jnp.sum, f, jnp.sum) == (True, ())
    assert not diagnosis(lambda x: -f(x)).is_proved and not diagnosis(jnp.sum, jnp.sum, f).is_proved


@pytest.mark.parametrize(("f", "advice"), FAULTS)
def test_a_broken_rule_is_named(f, advice):
    found = diagnosis(f)
    assert not found.is_proved and advice in found.faults[0]


def test_a_traced_weight_leaves_the_proof_open():
    sol = jax.jit(lambda weight: rhpe.solve(lambda x: weight * (x - 1) ** 2, None, 0.0))(2.0)
    assert sol.structure.convexity == pickle.loads(pickle.dumps(sol)).structure.convexity == "checked"


def test_a_failure_names_the_line_and_does_not_advise_the_precision_in_use():
    def f(x):
        return jnp.sum((x - A[0]) ** 2) + 9 * jnp.abs(x - jnp.median(x)).sum()

    limit = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", 10)
    try:
        printed = repr(rhpe.solve(f, None, np.arange(4.0)))
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
    assert "STALLED" in printed and f"test_convexity.py:{f.__code__.co_firstlineno + 1}" in printed
    assert "float64" not in printed

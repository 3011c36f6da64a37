"""The degree that is read from a jaxpr may be too high, but never too low."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rhpe_jax._analysis.constants import with_arrays_as_inputs
from rhpe_jax._analysis.degree import degree
from rhpe_jax._analysis.fingerprint import fingerprint
from rhpe_jax._analysis.rewriting import split
from rhpe_jax._core.problem import AFFINE, CONSTANT, GENERAL, QUADRATIC

M = np.arange(9.0).reshape(3, 3)


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(3))
    ref[...] = x**4
    return ref[...] + x


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.exp(M).sum(), CONSTANT),
        (lambda x: jnp.cumsum(M @ x)[::-1] / 3 - jnp.mean(x), AFFINE),
        (lambda x: jnp.where(M[0] > 0, x, 0).at[1].add(x[2]), AFFINE),
        (lambda x: jax.lax.scan(lambda state, u: (2 * state + u, state), 0.0, x)[1], AFFINE),
        (lambda x: jax.jit(lambda x: x @ M @ x)(x) + jnp.sum(x**2), QUADRATIC),
        (lambda x: jax.lax.scan(lambda state, u: (state * u, state), 1.0, x)[0], GENERAL),
        (lambda x: x * x * x, GENERAL),
        (lambda x: 1 / x, GENERAL),
        (through_a_ref, GENERAL),
        (lambda x: jax.pure_callback(np.copy, x, x), GENERAL),
        (lambda x: jnp.where(x > 0, x, 0), GENERAL),
        (lambda x: x[jnp.argmax(x)], GENERAL),
        (lambda x: x.astype(int).astype(float), GENERAL),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: 2 * x), GENERAL),
        (lambda x: x.at[0].multiply(x[1]) * x, GENERAL),
    ],
)
def test_degree(function, expected):
    assert degree(with_arrays_as_inputs(jax.make_jaxpr(function)(jnp.ones(3))).jaxpr) == expected


def test_work_that_does_not_depend_on_x_leaves_the_loop():
    prelude, body = split(jax.make_jaxpr(lambda a, x: (a.T @ a) @ x)(M, np.ones(3)).jaxpr)
    assert len(body.eqns) == 1
    (product,) = jax.core.eval_jaxpr(body, [], *jax.core.eval_jaxpr(prelude, [], M), np.ones(3))
    np.testing.assert_allclose(product, (M.T @ M).sum(axis=1))


def test_fingerprints_tell_programs_apart():
    def key(function):
        closed = jax.make_jaxpr(function)(jnp.ones(3))
        return fingerprint(with_arrays_as_inputs(closed).jaxpr)

    assert key(lambda x: M @ x) == key(lambda x: (2 * M) @ x)
    different = [
        lambda x: 2 * x,
        lambda x: 3 * x,
        lambda x: x**3,
        jax.jit(lambda x: M @ x),
        jax.jit(lambda x: (2 * M) @ x),
    ]
    assert len(set(map(key, different))) == len(different)

"""Functions that are written with Python's loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._analysis.rolling import rolled
from tests.helpers import compilations

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(300, 12)), RNG.uniform(1, 2, 300)


def mixed(x, count):
    table = x.reshape(3, 4)
    rows = [[jnp.exp(x[i % 12]) - float(B[i]), table[i % 3, ::2] * A[i, :2], x[0] * 2] for i in range(count)]
    return jnp.hstack([part for row in rows for part in row])


LOOPS = {
    "rows": lambda x, count: jnp.stack([A[i] @ x - B[i] for i in range(count)]),
    "an array": lambda x, count: jnp.array([[x[i % 12] - x[i % 5] * i, x[i % 7] ** 2] for i in range(count)]),
    "norms": lambda x, count: jnp.stack([jnp.linalg.norm(x - A[i]) - B[i] for i in range(count)]),
    "a sum": lambda x, count: sum(jax.nn.softplus(A[i] @ x) + jnp.sum(x[i % 9 : i % 9 + 3] ** 2) for i in range(count)),
    "sums in rows": lambda x, count: jnp.stack([sum(A[i, j] * x[j] for j in range(10)) for i in range(count)], -1),
    "mixed": mixed,
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_values_stay_and_the_equations_do_not_grow_with_the_loop(name):
    x = RNG.normal(size=12)
    short, long = (rolled(jax.make_jaxpr(lambda x, count=count: LOOPS[name](x, count))(x)) for count in (120, 240))
    assert_allclose(jax.extend.core.jaxpr_as_fun(long)(x)[0], LOOPS[name](jnp.asarray(x), 240), 1e-13, 1e-13)
    assert len(long.eqns) < len(short.eqns) + 40 < 240


def test_a_recurrence_and_partial_sums_that_are_read_keep_their_values():
    def function(x):
        states, totals = [x], [0.0]
        for i in range(100):
            states.append(jnp.tanh(states[-1] + A[i]))
            totals.append(totals[-1] + states[-1][0])
        return jnp.stack(totals[::10])

    x = RNG.normal(size=12)
    assert_allclose(jax.extend.core.jaxpr_as_fun(rolled(jax.make_jaxpr(function)(x)))(x)[0], function(x), 1e-13)


def test_a_list_of_constraints_has_the_answer_multipliers_and_derivative_of_its_array():
    def answer(scale, as_list):
        def g(x):
            return [jnp.abs(A[i] @ x) - scale * B[i] for i in range(300)] if as_list else jnp.abs(A @ x) - scale * B

        sol = rhpe.solve(lambda x: jnp.sum((x - 1) ** 2), g, np.zeros(12))
        return sol.value, jnp.append(sol.x, jnp.array(sol.y))

    found, expected = (jax.value_and_grad(answer, has_aux=True)(1.0, flag) for flag in (True, False))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, expected)


@jax.custom_vjp
def on_the_host(u):
    return jax.pure_callback(np.square, u, u)


on_the_host.defvjp(lambda u: (u * u, u), lambda u, cotangent: (2 * u * cotangent,))


def test_terms_that_cannot_be_batched_still_solve_and_new_numbers_compile_nothing():
    def solve(shift):
        def f(x):
            return sum((A[i] @ x - shift * float(B[i])) ** 2 for i in range(60)) + sum(
                on_the_host(x[i]) for i in range(9)
            )

        return rhpe.solve(f, None, np.zeros(12)).x

    solve(1.0)
    with compilations() as seen:
        x = solve(2.0)
    assert not seen
    assert_allclose(x, np.linalg.solve(A[:60].T @ A[:60] + np.diag(np.arange(12) < 9), 2 * B[:60] @ A[:60]), atol=1e-8)

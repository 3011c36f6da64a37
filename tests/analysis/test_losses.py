"""The mean curvature of entrywise losses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import nearly_linear
from tests.helpers import flattened

A = np.random.default_rng(0).normal(size=(6, 3))
X, WAY = np.array([9.0, -4.0, 2.0]), np.array([3.0, 1.0, -2.0])
LOSSES = {
    "huber": optax.huber_loss,
    "log-cosh": optax.log_cosh,
    "pseudo-Huber": lambda r: jnp.sqrt(1 + r**2),
    "softplus": jax.nn.softplus,
    "written out": lambda r: jnp.log(1 + jnp.exp(r)),
}


def hessian(f, way):
    problem = flattened(lambda x, _: f(x), None, X, (1.0,))[0]
    return jax.jit(lambda way: jax.vmap(problem.objective_hessian(X, way))(np.eye(3)))(way)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_secants_of_its_slope(name):
    def f(x):
        return 2 * LOSSES[name](A @ x - 1).sum() + x @ x

    slope, r, change = jax.vmap(jax.grad(LOSSES[name])), A @ X - 1, np.sqrt(np.mean((A @ WAY) ** 2))
    secants = [(slope(r + k * change) - slope(r - k * change)) / (2 * k * change) for k in (0.5, 2, 8)]
    mean = np.average(secants, 0, [16, 4, 1])
    assert_allclose(hessian(f, WAY), 2 * (A.T * mean) @ A + 2 * np.eye(3), rtol=1e-10)
    assert_allclose(hessian(f, 0 * WAY), jax.hessian(f)(X), atol=1e-12)


@pytest.mark.parametrize(
    "term", [jnp.exp, jax.nn.logsumexp, lambda r: r**4, lambda r: 1 / r, lambda r: jnp.log(99 - r)]
)
def test_other_terms_keep_their_own_curvature(term):
    def f(x):
        return jnp.sum(term(A @ x))

    assert_allclose(hessian(f, WAY), jax.hessian(f)(X), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("linear_solver", ["sparse", "cg"])
def test_each_linear_solver_takes_few_models(linear_solver):
    A, b, _ = nearly_linear.draw(0, 0, 1000)
    sol = rhpe.solve(lambda x: optax.log_cosh(A @ x - b).sum(), None, np.zeros(20), method=rhpe.Adaptive(linear_solver))
    assert sol.success and abs(A.T @ np.tanh(A @ sol.x - b)).max() < 1e-6 and sol.stats.model_solves <= 35

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._linalg import low_rank

RNG = np.random.default_rng(0)
F, OWN, RETURNS = RNG.normal(size=(300, 7)), RNG.uniform(0.1, 0.5, 300), RNG.normal(size=300)
RISKS = {
    "factors": lambda w: jnp.sum((F.T @ w) ** 2) + OWN @ w**2,
    "no diagonal": lambda w: (w @ F) @ (np.eye(7) + 0.1) @ (F.T @ w) + w.sum() ** 2,
    "curved": lambda w: jnp.sum(jnp.cosh(F.T @ w)) + jnp.sum(w**4),
}


@pytest.mark.parametrize("name", RISKS)
def test_a_hessian_of_low_rank_is_never_formed(name):
    def solve(solver):
        def f(w):
            return RISKS[name](w) - RETURNS @ w

        return rhpe.solve(
            f, None, np.zeros(300), eq=lambda w: w.sum() - 1, bounds=(0, None), method=rhpe.Adaptive(solver)
        )

    sol, dense = solve("auto"), solve("dense")
    assert sol.success and sol.structure.backend == "cg" and sol.stats.newton_steps <= dense.stats.newton_steps + 3
    assert_allclose(sol.x, dense.x, atol=1e-6)


def test_the_parts_add_up_to_the_hessian():
    x = jnp.full(300, 0.01)
    diagonal, root = low_rank.parts(jax.linearize(jax.grad(RISKS["curved"]), x)[1], jnp.asarray(OWN), 7)
    assert_allclose(diagonal, 12 * x**2)
    assert_allclose(np.diag(diagonal) + root.T @ root, jax.hessian(RISKS["curved"])(x), atol=1e-7)

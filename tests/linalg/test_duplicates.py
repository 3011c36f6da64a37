import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._api.preparation import Settings, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._linalg.duplicates import DuplicateColumns

ORDER = 14
TARGET, WEIGHTS = (
    np.random.default_rng(0).normal(size=(ORDER, ORDER)),
    np.random.default_rng(1).uniform(1, 3, (ORDER, ORDER)),
)
UPPER = np.where(np.tri(ORDER, k=-1), 0.3, np.inf)  # It holds one twin of some pairs.


def distance(X, target):
    return jnp.sum(WEIGHTS * (X - target) ** 2)


def semidefinite(X, _):
    return -jnp.linalg.eigvalsh(X * (1 + np.tri(ORDER)))[0]


def test_merged_columns_give_the_dense_back_ends_answer_and_derivative():
    def answer(solver):
        def solve(target):
            sol = rhpe.solve(
                distance, semidefinite, np.eye(ORDER), (target,), bounds=(None, UPPER), method=rhpe.Adaptive(solver)
            )
            return sol.x, sol.success

        return jax.jvp(solve, (TARGET,), (WEIGHTS,), has_aux=True)

    statement = Statement(distance, semidefinite, None, (TARGET,), np.eye(ORDER), (None, UPPER))
    assert isinstance(prepare(statement, Settings(rhpe.Adaptive())).plan.backend, DuplicateColumns)
    (x, slope, solved), (dense_x, dense_slope, dense_solved) = answer("auto"), answer("dense")
    assert solved and dense_solved and np.any(x == UPPER)
    assert_allclose(x, dense_x, atol=1e-7)
    assert_allclose(slope, dense_slope, atol=1e-6)

"""The two Schur complements solve the Newton system that the dense back end does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._linalg.dense import Dense
from rhpe_jax._linalg.model import saddle_solver
from rhpe_jax._linalg.sparse.matrix_variable import Eliminated
from rhpe_jax._linalg.sparse.schur import Schur
from rhpe_jax._native.call import natively
from tests.helpers import flattened

RNG, ORDER = np.random.default_rng(0), 14
C, IDENTITY = RNG.normal(size=(ORDER, ORDER)), np.eye(ORDER)
WEIGHTS, ROWS, COLUMNS = 1 + RNG.random(C.shape), *RNG.integers(ORDER, size=(2, 12))


def least(X):
    return -jnp.linalg.eigvalsh(X)[0]


def few_variables(x):
    large = jnp.diag(x[:50]).at[ROWS, COLUMNS].add(x[38:50]) + x[50] + np.eye(50)
    small = jnp.stack([jnp.diag(x[k : k + 3]) + x[51] * (k > 0) for k in range(3)])
    return rhpe.Cone.semidefinite(large), rhpe.Cone.semidefinite(small), rhpe.Cone.second_order(x[0], x[5:8]), x.sum()


CASES = {
    "few variables": (Schur, lambda x: x[0] * x[1] + x @ x, few_variables, np.ones(52), None),
    "symmetry stated": (Eliminated, lambda X: jnp.vdot(C, X), least, IDENTITY, lambda X: [jnp.diag(X) - 1, X - X.T]),
    "uneven curvature, and another cone": (
        Eliminated,
        lambda X: jnp.sum(WEIGHTS * (X - C) ** 2),
        lambda X: [rhpe.Cone.semidefinite(X), rhpe.Cone.second_order(X[0, 0], X[1, 2:5]), X[3, 4] + X[0, 1]],
        IDENTITY,
        None,
    ),
    "some entries bent, and some constant": (
        Eliminated,
        lambda X: jnp.sum((X - C)[ROWS, COLUMNS] ** 2),
        lambda X: rhpe.Cone.semidefinite(jnp.pad(X, (0, 1), constant_values=0.1)),
        IDENTITY,
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_newton_step_is_that_of_the_dense_back_end(name):
    kind, f, g, x0, eq = CASES[name]
    problem, models, controls = flattened(f, g, x0, eq=eq)
    x, rng = controls.x, np.random.default_rng(1)
    shifted, weights, residuals = rng.normal(size=(3, controls.y.size))
    slope, model = rng.normal(size=x.size), models(x, jnp.ones_like(x))

    def step(model):
        in_basis = Weights(jnp.exp(weights), problem.cones.face(jnp.asarray(shifted)).basis)
        solve = saddle_solver(model, controls.y, in_basis, jnp.full_like(x, 0.3), jnp.zeros(x.size, bool))
        return solve(jnp.asarray(slope), controls.y, jnp.asarray(residuals))

    assert isinstance(model.plan.factorisation, kind)
    if name == "symmetry stated":
        assert len(model.plan.factorisation.others) == ORDER + 1
    ours, dense = jax.jit(natively(lambda: (step(model), step(Dense().models(problem, x)(x, None)))))()
    for a, b in zip(ours, dense, strict=True):
        assert_allclose(a, b, atol=1e-3 if "uneven" in name else 1e-9)


def test_the_nearest_semidefinite_matrix_and_its_derivative():
    def nearest(C):
        return rhpe.solve(lambda X: jnp.sum((X - C) ** 2), least, IDENTITY, eq=lambda X: X - X.T)

    def clipped(C):
        values, vectors = jnp.linalg.eigh(C)
        return vectors * jnp.maximum(values, 0) @ vectors.T

    (sol, slope), expected = (jax.jvp(jax.jit(function), (C,), (WEIGHTS,)) for function in (nearest, clipped))
    assert sol.success and sol.structure.factorisation == "schur"
    assert_allclose([sol.x, slope.x], expected, atol=1e-6)

"""The identities that the solver relies on, for each kind of cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import kinked_families
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.product import Cones
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._core.cones.semidefinite import Semidefinite, to_rows

CONES = Cones((Plain(3), SecondOrder(4, 5), SecondOrder(1, 2), Semidefinite(2, 3)))
A, B, C = np.random.default_rng(0).normal(size=(3, CONES.owners.size))


def test_a_frame_is_orthonormal_and_holds_its_vector_as_eigenvalues():
    @jax.jit
    def turned(vector):
        basis, identity = CONES.basis(vector), np.eye(A.size)
        return basis.into(identity), basis.out_of(identity), basis.first

    for vector in (A, 0 * A, CONES.identity):
        into, out_of, eigenvalues = turned(vector)
        assert_allclose([into @ into.T, into @ out_of], [np.eye(A.size)] * 2, atol=1e-14)
        assert_allclose(into @ vector, eigenvalues * CONES.is_eigenvalue, atol=1e-14)
    assert_allclose(eigenvalues, 1)


def test_a_vector_splits_into_orthogonal_parts_in_the_cone_and_its_negative():
    inside, outside = jax.jit(jax.vmap(CONES.project))(np.stack([A, -A]))
    assert_allclose(inside - outside, A, atol=1e-14)
    assert_allclose(np.bincount(CONES.owners, inside * outside), 0, atol=1e-14)


def test_the_scaling_maps_y_to_s_and_knows_the_boundary():
    @jax.jit
    def measured():
        y, s = (CONES.project(vector) + 0.1 * CONES.identity for vector in (A, B))
        scaling = CONES.scaling(y, s)
        basis, longest = CONES.basis(scaling.point), -1 / scaling.shrinkage(C, C)[0].min()
        image = basis.out_of(scaling.inverse_weights(basis.first, basis.second) * basis.into(y))
        return image - s, scaling.slack_for(scaling.cross(y, s)) - s, CONES.basis(y + longest * C).first.min()

    for residual in measured():
        assert_allclose(residual, 0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "eigenvalues", [[-3, -1, 0, 9], [-2, -2, -2, -2], [-5, -5, 1, 100], [0, 0, 0, 0], [1, 2, 3, 4]]
)
def test_a_step_stays_in_a_semidefinite_cone_and_nearly_reaches_its_boundary(eigenvalues, dtype):
    cone, vectors = Semidefinite(1, 4), np.linalg.qr(A[:16].reshape(4, 4))[0]
    change, inside = to_rows(vectors * eigenvalues @ vectors.T).astype(dtype), cone.identity.astype(dtype)
    for found in jax.jit(lambda: cone.scaling(inside, inside).shrinkage(change, change))():
        assert -2e-4 <= found.min() - min(eigenvalues) <= 200 * np.finfo(dtype).eps


def test_multipliers_that_round_off_has_taken_out_of_the_cone_still_have_a_scaling():
    cone = Semidefinite(2, 3)
    y = to_rows(np.stack([np.diag([1, 1e-3, -1e-13]), np.diag([1.0, 4, 16])], -1)).ravel()
    point = jax.jit(lambda: cone.scaling(y, cone.identity).point)().reshape(-1, 2)
    assert_allclose(point[:, 1], to_rows(np.diag([1, 0.5, 0.25])))
    assert_allclose(point[[0, 2], 0], [1, 1e-3**-0.5])
    assert np.isfinite(point).all()


def test_a_newton_step_decomposes_a_semidefinite_cone_twice(monkeypatch):
    calls, eigh = [], jnp.linalg.eigh

    def counted(matrices, **options):
        jax.debug.callback(calls.append, matrices)
        return eigh(matrices, **options)

    monkeypatch.setattr(jnp.linalg, "eigh", counted)
    jax.clear_caches()
    sol = jax.block_until_ready(kinked_families.fastest_mixing(np.random.default_rng(3))[0].solve())
    jax.effects_barrier()
    jax.clear_caches()
    steps, passes = sol.stats.newton_steps, sol.stats.model_solves
    assert sol.success and steps >= 5 * passes and 2 * steps <= len(calls) <= 2 * steps + 14 * passes

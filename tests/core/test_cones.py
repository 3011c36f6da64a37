"""The identities that the solver relies on, for each kind of cone."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.product import Cones
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._core.cones.semidefinite import Semidefinite

CONES = Cones((Plain(3), SecondOrder(4, 5), SecondOrder(1, 2), Semidefinite(2, 3)))
A, B, C = np.random.default_rng(0).normal(size=(3, CONES.owners.size))


def test_a_frame_is_orthonormal_and_holds_its_vector_as_eigenvalues():
    @jax.jit
    def turned(vector):
        frame, identity = CONES.frame(vector), np.eye(A.size)
        return frame.into(identity), frame.out_of(identity), frame.first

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
        frame, longest = CONES.frame(scaling.point), -1 / scaling.shrinkage(C, C)[0].min()
        image = frame.out_of(scaling.compliance * frame.into(y))
        return image - s, scaling.slack_for(scaling.cross(y, s)) - s, CONES.frame(y + longest * C).first.min()

    for residual in measured():
        assert_allclose(residual, 0, atol=1e-12)

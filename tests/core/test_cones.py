"""The identities that the solver relies on, for each kind of cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import kinked_families
from rhpe_jax._core.cones.exponential import Exponential
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.power import Power
from rhpe_jax._core.cones.product import Cones, Weights
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._core.cones.semidefinite import Semidefinite, to_rows

EXPONENTS = 0.02, 0.3, 0.5, 0.95
CONES = Cones(
    (Plain(3), SecondOrder(4, 5), SecondOrder(1, 2), Semidefinite(2, 3), Exponential(12), Power(EXPONENTS * 3))
)
A, B, C = np.random.default_rng(0).normal(size=(3, CONES.owners.size))
ONES = np.ones_like(A)


def by_cone(values):
    return np.bincount(CONES.owners, values)


def test_a_face_has_an_orthonormal_basis_and_gives_the_derivative_of_the_projection():
    @jax.jit
    def measured(vector):
        (inverse_weights, basis), identity = CONES.face(vector), np.eye(A.size)
        differences = (CONES.project(vector + 1e-6 * C) - CONES.project(vector - 1e-6 * C)) / 2e-6
        return (
            basis.into(identity),
            basis.out_of(identity),
            basis.out_of(basis.into(C) / (1 + inverse_weights)),
            differences,
        )

    for vector in (A, B, CONES.identity, -CONES.identity):
        into, out_of, derivative, differences = measured(vector)
        assert_allclose([into @ into.T, into @ out_of], [np.eye(A.size)] * 2, atol=1e-14)
        assert_allclose(derivative, differences, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cone", [Exponential(4000), Power(EXPONENTS * 1000)], ids=["exponential", "power"])
def test_a_vector_splits_into_orthogonal_parts_in_the_two_cones_at_any_scale(cone, dtype):
    rng, noise = np.random.default_rng(0), 200 * np.finfo(dtype).eps
    vector = rng.normal(size=cone.size) * 10.0 ** rng.integers(-10, 3, cone.size) * (rng.random(cone.size) < 0.9)
    vector = vector.astype(dtype)
    y = np.asarray(cone.project(vector), float)
    size = np.abs(vector).reshape(3, -1).max(0) + 1e-30
    for on_boundary, projection in (y, y), (vector - y, 0):
        assert np.abs((cone.project(on_boundary.astype(dtype)) - projection).reshape(3, -1) / size).max() < noise
    y, s = (part.reshape(3, -1) / size for part in (y, y - vector))
    assert np.abs((y * s).sum(0)).max() < noise
    (u, v, w), (a, b, c) = (part + noise * cone.identity.reshape(3, -1) for part in (y, s))
    if isinstance(cone, Exponential):
        assert np.all(a < b * np.log(c / b)) and np.all(u - v < -u * np.log(w / -u)) and np.all((b > 0) & (u < 0))
    else:
        p = np.array(cone.exponents)
        assert np.all(abs(c) < a**p * b ** (1 - p)) and np.all(abs(w) < (u / p) ** p * (v / (1 - p)) ** (1 - p))


def test_a_centred_pair_has_the_barriers_product_and_tends_to_the_projection():
    centred = jax.jit(CONES.centred)
    y, s, _ = centred(A, 3 * ONES, 0.1)
    assert_allclose(y - 3 * s, A, atol=1e-12)
    assert_allclose(by_cone(y * s), 0.1 * by_cone(CONES.identity**2))
    assert_allclose(centred(A, ONES, 1e-20).y, CONES.project(A), atol=1e-9)
    assert_allclose(centred(0 * A, ONES, 1.0)[:2], [CONES.identity] * 2, atol=1e-14)

    def potential(shifted):
        y, _, logarithms = centred(shifted, 3 * ONES, 0.1)
        return np.sum(y**2 / 6 + 0.1 * logarithms)

    assert_allclose((potential(A + 1e-5 * C) - potential(A - 1e-5 * C)) / 2e-5, y @ C / 3, rtol=1e-7)


def test_the_scaling_maps_y_to_s_and_linearises_the_central_path_to_second_order():
    @jax.jit
    def measured(y, s, dy, ds):
        frame, inverse_weights, centre, correction, shrinkage = CONES.scaling(y, s)
        times, longest = Weights(inverse_weights, frame).times, -1 / shrinkage(C, 0 * C)[0].min()
        beyond = [CONES.project(v) - v for v in (y + 0.999 * longest * C, y + 2 * longest * C)]
        return times(y), centre, correction(y, s), ds + times(dy) + correction(dy, ds), *beyond

    (y, s, _), (other_y, other_s, _) = (CONES.centred(vector, ONES, 1.0) for vector in (A, A + 1e-3 * B))
    _, centre, _, left, within, beyond = measured(y, s, other_y - y, other_s - s)
    assert_allclose(centre, s, rtol=1e-9, atol=1e-12)
    assert np.abs(left).max() < 1e-8 and np.abs(within).max() < 1e-14 < np.abs(beyond).max()
    s = CONES.centred(B, ONES, 0.3).slacks
    image, off_path, *_ = measured(y, s, y, s)
    assert_allclose(image, s, atol=1e-11)
    assert_allclose(off_path, centre, atol=1e-11)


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
    inverse_weights = jax.jit(lambda: cone.scaling(y, cone.identity).inverse_weights)().reshape(-1, 2)
    assert_allclose(inverse_weights[[0, 2, 5], 1], [1 / 16, 1 / 4, 1])
    assert_allclose(inverse_weights[[0, 2], 0], [1, 1e3])
    assert np.isfinite(inverse_weights).all()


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
    assert sol.success and steps >= 4 * passes and 2 * steps <= len(calls) <= 2 * steps + 14 * passes

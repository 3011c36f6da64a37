"""Kinks and cones as written, against CVXPY and closed forms."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import kinked_families as families
from benchmarks.problem import Problem
from rhpe_jax import Status
from rhpe_jax._api.preparation import Settings, prepare
from rhpe_jax._api.tracing import Statement
from tests.helpers import compilations


def check(problem, twin, tolerance=1e-6):
    sol = problem.solve()
    assert sol.success and problem.error(sol.x, twin.solve("CLARABEL")) <= tolerance
    assert_allclose(sol.value, problem.f(sol.x, *problem.args), rtol=tolerance / 10, atol=tolerance / 10)
    return sol


@pytest.mark.parametrize("family", families.PIECEWISE + families.CONIC, ids=lambda family: family.__name__)
def test_families(family):
    assert check(*family(np.random.default_rng(0))).stats.newton_steps <= 40


@pytest.mark.parametrize("family", [families.worst_days, families.group_lasso, families.nearest_correlation])
def test_each_kind_of_cone_under_xla(family, without_interpreter):
    test_families(family)


@pytest.mark.parametrize(
    "family", [families.lasso, families.support_vectors, families.group_lasso, families.completion]
)
def test_float32(float32, family):
    check(*family(np.random.default_rng(0)), tolerance=1e-3)


# Each is a function of a vector of six entries in JAX, and then in CVXPY. The first few rise with each entry.
RISING = [
    (lambda u: jnp.max(u), cp.max),
    (lambda u: -jnp.min(-u.reshape(2, 3), axis=0).sum(), lambda u: cp.sum(cp.maximum(u[:3], u[3:]))),
    (lambda u: jnp.where(u > 1, u - 1, 0).sum(), lambda u: cp.sum(cp.pos(u - 1))),
    (lambda u: jax.jit(jax.vmap(jax.nn.relu))(u).mean(), lambda u: cp.mean(cp.pos(u))),
    (lambda u: jnp.sort(u)[-2:].sum(), lambda u: cp.sum_largest(u, 2)),
    (lambda u: lax.top_k(u, 3)[0].mean(), lambda u: cp.sum_largest(u, 3) / 3),
    (lambda u: lax.scan(lambda most, entry: (jnp.maximum(most, entry), None), u[0], u[1:])[0], cp.max),
    (jax.nn.logsumexp, cp.log_sum_exp),
]
GENERAL = [
    (lambda u: jnp.linalg.norm(u, 1), cp.norm1),
    (lambda u: jnp.linalg.norm(u, np.inf), cp.norm_inf),
    (lambda u: jnp.sqrt(jnp.sum(u * u)), cp.norm),
    (lambda u: jnp.hypot(u[:3], u[3:]).sum(), lambda u: cp.sum(cp.norm(cp.vstack([u[:3], u[3:]]), axis=0))),
    (lambda u: jnp.linalg.norm(u.reshape(2, 3), 2), lambda u: cp.sigma_max(cp.vstack([u[:3], u[3:]]))),
    (lambda u: jnp.linalg.norm(u.reshape(2, 3), "nuc"), lambda u: cp.normNuc(cp.vstack([u[:3], u[3:]]))),
    (
        lambda u: jnp.linalg.eigvalsh(u[SYMMETRIC])[-1],
        lambda u: cp.lambda_max(u[SYMMETRIC.ravel()].reshape((3, 3), "C")),
    ),
]
INNER = [
    (jnp.abs, cp.abs),
    (jnp.square, cp.square),
    (lambda u: jnp.clip(u, min=-0.5), lambda u: cp.maximum(u, -0.5)),
    (lambda u: u,) * 2,
]
SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def random_term(rng):
    A, b, weight = rng.normal(size=(6, 4)), rng.normal(size=6), rng.uniform(0.5, 2)
    nested = rng.random() < 0.5
    outer = (RISING if nested else GENERAL)[rng.integers(len(RISING if nested else GENERAL))]
    inner = INNER[rng.integers(len(INNER)) if nested else -1]
    return [lambda x, side=side: weight * outer[side](inner[side](A @ x - b)) for side in (0, 1)]


@pytest.mark.parametrize("seed", range(16))
def test_random_expressions_agree_with_cvxpy(seed):
    rng, v = np.random.default_rng(seed), cp.Variable(4)
    (a, twin_a), (b, twin_b), (c, twin_c) = (random_term(rng) for _ in range(3))
    cap = float(c(rng.normal(size=4) / 3)) + 0.01
    problem = Problem(lambda x: a(x) + b(x) + x @ x / 10, lambda x: c(x) - cap, np.zeros(4))
    check(problem, families.least(twin_a(v) + twin_b(v) + cp.sum_squares(v) / 10, twin_c(v) <= cap))


@pytest.mark.parametrize("seed", range(8))
def test_a_flipped_sign_is_never_solved_at_a_wrong_point(seed):
    rng = np.random.default_rng(100 + seed)
    (a, _), (b, _), starts = random_term(rng), random_term(rng), 3 * rng.normal(size=(12, 4))

    def solve(x0, sign=-1):
        return rhpe.solve(lambda x: a(x) + sign * b(x) + 9 * x @ x, None, x0)

    if seed % 4 == 1:  # The sign is traced.
        sol = jax.vmap(solve)(starts, -np.ones(12))
    else:
        sol = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, starts))
    cloud = jax.vmap(lambda x: a(x) - b(x) + 9 * x @ x)(jnp.vstack([sol.x, rng.normal(size=(20_000, 4)) / 3]))
    assert np.all(sol.value[sol.success] <= np.nanmin(cloud) + 1e-6) and Status.INFEASIBLE not in sol.status.tolist()


@pytest.mark.parametrize(("size", "x0"), [(jnp.abs, -2.0), (jnp.linalg.norm, [-2.0, 0.0])])
def test_a_wrong_sign_is_named(size, x0):
    sol = rhpe.solve(lambda x: jnp.sum((x - np.array([0.1, 0])[: x.size]) ** 2), lambda x: 1 - size(x), x0)
    assert sol.status == Status.NONCONVEX and re.search(r"test_kinks.py:\d+", str(sol))


@pytest.mark.parametrize(
    ("f", "bounds", "answer"),
    [
        (lambda x: (x - 3) ** 2 + jnp.abs(x - 1) - jnp.abs(1 - x) / 2, None, 2.75),
        (lambda x: (x - 3) ** 2 - jnp.abs(x), (0, None), 3.5),
        (lambda x: (x + 3) ** 2 + jnp.maximum(x**3, 0), None, -3),
        (lambda x: x - 2 * jnp.log(jnp.maximum(x, 1e-30)), (0, None), 2),
    ],
)
def test_problems_that_are_convex_only_as_a_whole(f, bounds, answer):
    sol = jax.jit(lambda x0: rhpe.solve(f, None, x0, bounds=bounds))(0.5)
    assert sol.success
    assert_allclose(sol.x, answer, atol=1e-6)


A, B = families.draw_regression(np.random.default_rng(0), 40, 8)


def lasso(weight, **settings):
    return rhpe.solve(
        lambda x: jnp.sum((A @ x - B) ** 2) / 2 + weight * jnp.abs(x).sum(),
        lambda x: jnp.abs(x).max() - 9,
        np.zeros(8),
        **settings,
    )


def test_the_solution_is_in_the_users_terms_and_new_weights_compile_nothing():
    lasso(1.0)
    with compilations() as seen:
        sol = jax.device_get(lasso(8.0))
    support, slope = abs(sol.x) > 1e-12, A.T @ (A @ sol.x - B)
    assert not seen and 0 < support.sum() < 8 and sol.y.shape == () and sol.y == 0
    assert_allclose(slope[support], -8 * np.sign(sol.x[support]), atol=1e-8)
    assert np.all(abs(slope[~support]) < 8) and max(sol.residuals) < 1e-8
    assert [part.size for part in sol.certificate] == [8, 1, 8, 1, 1]


def test_the_lassos_derivative_by_its_weight_and_a_warm_start():
    @jax.jit
    def run(weight):
        cold = lasso(weight)
        return cold, jax.jacrev(lambda weight: lasso(weight).x)(weight), lasso(1.01 * weight, warm_start=cold)

    cold, slope, warm = run(8.0)
    support, expected = abs(cold.x) > 1e-12, np.zeros(8)
    expected[support] = -np.linalg.solve(A[:, support].T @ A[:, support], np.sign(cold.x[support]))
    assert_allclose(slope, expected, atol=1e-8)
    assert warm.success and warm.stats.model_solves == 1 and warm.stats.newton_steps < cold.stats.newton_steps


def test_a_traced_weight_with_the_wrong_sign_under_shard_map():
    mesh, lanes = jax.sharding.Mesh(jax.devices()[:2], ("d",)), PartitionSpec("d")
    sol = jax.jit(jax.shard_map(jax.vmap(lasso), mesh=mesh, in_specs=lanes, out_specs=lanes))(
        jnp.array([8.0, -1, 0, 1])
    )
    assert sol.status.tolist() == [Status.SOLVED, Status.NONCONVEX, Status.SOLVED, Status.SOLVED]
    assert_allclose(sol.x[2], np.linalg.lstsq(A, B)[0], atol=1e-7)


def test_minimize_and_projection():
    target = np.array([3.0, -0.5, 2.5])
    inside = {"type": "ineq", "fun": lambda x: 1.5 - jnp.abs(x).sum()}
    assert_allclose(
        rhpe.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), constraints=inside).x, [1, 0, 0.5], atol=1e-8
    )
    projection = rhpe.projection(lambda w: jnp.abs(w).sum() - 1.5)
    updates, _ = jax.jit(projection.update)(target, projection.init(jnp.zeros(3)), jnp.zeros(3))
    assert_allclose(updates, optax.projections.projection_l1_ball(target, 1.5), atol=1e-8)


def test_lifted_variables_are_eliminated():
    def found(family, *size):
        return jax.eval_shape(family(np.random.default_rng(0), *size)[0].solve).structure

    hinge, chain = found(families.support_vectors, 5000, 29), found(families.total_variation, 5000)
    assert (hinge.bandwidth, hinge.dense_columns) == (0, 30) and chain.bandwidth <= 4 and not chain.dense_columns


def shrunk_groups(C):
    return C * jnp.maximum(1 - 1 / jnp.linalg.norm(C, axis=1, keepdims=True), 0)


def semidefinite_part(C):
    values, vectors = np.linalg.eigh((C + C.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T + (C - C.T) / 2


def shrunk_singular_values(C):
    left, values, right = np.linalg.svd(C)
    return left * np.maximum(values - 1, 0) @ right


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


@pytest.mark.parametrize(
    ("penalty", "g", "closed_form", "C"),
    [
        (lambda X: jnp.linalg.norm(X, axis=1).sum(), None, shrunk_groups, TURN * np.array([[2], [0.5], [3], [0.1]])),
        (lambda X: 0.0, lambda X: -jnp.linalg.eigvalsh(X), semidefinite_part, TURN * [2, 2, -1, -1] @ TURN.T),
        (lambda X: jnp.linalg.norm(X, "nuc"), None, shrunk_singular_values, TURN * [3, 3, 0.5, 0.5] @ TURN),
    ],
    ids=["apex", "repeated eigenvalues", "repeated singular values"],
)
def test_derivatives_on_cones(penalty, g, closed_form, C):
    def answer(C):
        return rhpe.solve(lambda X: jnp.sum((X - C) ** 2) / 2 + penalty(X), g, np.zeros((4, 4))).x

    change = np.random.default_rng(1).normal(size=(4, 4))
    X, pulled = jax.jit(lambda C: (answer(C), jax.grad(lambda C: jnp.sum(answer(C) * change))(C)))(C)
    assert_allclose(X, closed_form(C), atol=1e-7)
    # Each closed form is the gradient of a function, so its derivative is symmetric.
    assert_allclose(pulled, (closed_form(C + 1e-5 * change) - closed_form(C - 1e-5 * change)) / 2e-5, atol=1e-6)


@pytest.mark.parametrize(
    "size",
    [lambda x: jnp.linalg.norm(x[:2]), lambda x: jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))[-1]],
)
def test_conic_problems_with_no_answer(size):
    def solve(gain, cap):
        return rhpe.solve(lambda x: x[2] - gain * x[0], lambda x: [size(x) - x[2], 1 - x[0], x[2] - cap], np.zeros(3))

    sol = jax.vmap(solve)(np.array([0.5, 0.5, 2.0]), np.array([9, 0.5, np.inf]))
    assert sol.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    assert_allclose([y[1] / sol.y[0][1] for y in sol.y][2], 1, atol=1e-6)
    assert size(sol.direction[2]) <= sol.direction[2, 2] + 1e-12 < 2 * sol.direction[2, 0]


def test_a_long_norm_forms_no_dense_block():
    target = np.random.default_rng(0).normal(size=20_000)
    solve = jax.jit(
        lambda target: rhpe.solve(lambda x: jnp.sum((x - target) ** 2) / 2 + 50 * jnp.linalg.norm(x), None, 0 * target)
    )
    compiled = solve.lower(target).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2000 * target.nbytes
    assert_allclose(compiled(target).x, target * (1 - 50 / np.linalg.norm(target)), atol=1e-7)


def test_cones_lower_for_cuda():
    def loss(C):
        return rhpe.solve(lambda X: jnp.linalg.norm(X - C) + jnp.linalg.norm(X, 2), None, 0 * C).x.sum()

    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(TURN).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|lapack", text)


def test_a_spectral_norm_in_float32(float32):
    """JAX puts a floor of 0 under this norm. Left over the lifted variable, it would be a kink that nothing lifts."""

    def f(w):
        return jnp.linalg.norm(jnp.diag(jnp.array([1.0, 2, 6]) - w), 2)

    sol = rhpe.solve(f, None, 0.0)
    assert prepare(Statement(f, None, None, (), 0.0, None), Settings(rhpe.Adaptive())).plan.structure.is_quadratic
    assert sol.success
    assert_allclose([sol.x, sol.value], [3.5, 2.5], atol=1e-4)

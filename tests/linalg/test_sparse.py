"""The sparse back end, through `solve`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import sparse_families as families
from rhpe_jax import Status
from tests.helpers import compilations
from tests.native.helpers import run

SPARSE = rhpe.Adaptive("sparse")
FOUND = {  # The size, and then the factorisation, the bandwidth and the dense columns and rows.
    families.mpc: (20, ("band", 29, 0, 0)),
    families.curved_mpc: (20, ("band", 29, 0, 0)),
    families.convex_fit: (500, ("band", 2, 0, 1)),
    families.obstacle: (20, ("band", 20, 0, 0)),
    families.traffic: (24, ("general", None, 0, 0)),
    families.scenarios: (500, ("band", 0, 31, 1)),
}


@pytest.mark.parametrize("family", FOUND, ids=lambda family: family.__name__)
def test_families(family):
    problem = family(np.random.default_rng(0), FOUND[family][0]).problem
    sol = problem.solve()
    found = sol.structure
    assert sol.success and problem.residual(sol) <= 1e-6 and sol.stats.newton_steps <= 45
    assert (found.factorisation, found.bandwidth, found.dense_columns, found.dense_rows) == FOUND[family][1]
    assert f"sparse, factorisation {found.factorisation}" in str(sol)


def test_mu_recovers_when_a_new_model_blocks_the_steps():
    problems = [families.traffic(np.random.default_rng(seed), 12).problem for seed in range(60)]
    solve = jax.jit(problems[0].solve)
    solutions = [solve(problem.args) for problem in problems]
    assert all(sol.success for sol in solutions) and max(sol.stats.newton_steps for sol in solutions) <= 70


@pytest.mark.parametrize("family", [families.curved_mpc, families.traffic, families.scenarios])
def test_each_factorisation_under_xla(family, without_interpreter):
    test_families(family)


def test_a_program_that_xla_compiles_calls_the_interpreter_for_its_factors():
    sol, called = run(lambda target: nearest("general", target, progress=True), TARGET)
    assert called and sol.success
    assert_allclose(sol.x, nearest("general", TARGET).x, atol=1e-8)


def test_a_long_cone_leaves_its_rows_sparse(request):
    def fit(target, method=SPARSE):
        def f(x):
            return (
                jnp.linalg.norm(x - target) + jnp.linalg.norm(KINDS["general"](x) - 1) + jnp.abs(jnp.diff(x)).sum() / 30
            )

        sol = rhpe.solve(f, None, np.zeros(300), method=method)
        return sol.x @ TARGET, sol

    (slopes, sol), (expected, dense) = (
        jax.grad(fit, has_aux=True)(TARGET, way) for way in (SPARSE, rhpe.Adaptive("dense"))
    )
    assert sol.success and sol.structure.factorisation == "general" and sol.structure.jacobian_entries < 3000
    assert_allclose(sol.x, dense.x, atol=1e-6)
    assert_allclose(slopes, expected, atol=1e-4)
    request.getfixturevalue("as_on_accelerators")
    by_products = fit(TARGET)[1]
    assert by_products.success and abs(by_products.value - dense.value) < 1e-6


def network(size=150):
    """Random rows, which no order makes a band."""
    rng = np.random.default_rng(0)
    return scipy.sparse.random_array(
        (size, 2 * size), density=2 / size, rng=rng, data_sampler=rng.standard_normal
    ).tocsr()


ROWS = network()
ENTRIES = ROWS.tocoo()
KINDS = {
    "band": lambda x: jnp.append(jnp.diff(x), x.mean()),
    "general": lambda x: jax.ops.segment_sum(ENTRIES.data.copy() * x[ENTRIES.col], ENTRIES.row, 150),
}
TARGET = np.random.default_rng(1).normal(size=300)


def nearest(kind, target, method=SPARSE, **settings):
    return rhpe.solve(
        lambda x: jnp.sum(jnp.cosh(x - target)), lambda x: KINDS[kind](x) - 0.1, np.zeros(300), bounds=(-1.5, None),
        method=method, **settings,
    )  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_in_both_modes_and_a_batch_agree_with_the_dense_back_end(kind):
    def both(method):
        def answer(target):
            return nearest(kind, target, method).x

        def derivatives(target):
            return jax.jvp(answer, (target,), (TARGET[::-1],)), jax.grad(lambda t: answer(t) @ TARGET)(target)

        return jax.tree.leaves(jax.jit(jax.vmap(derivatives))(np.stack([TARGET, -TARGET])))

    assert jax.eval_shape(lambda: nearest(kind, TARGET)).structure.factorisation == kind
    assert_allclose(both(SPARSE), both(rhpe.Adaptive("dense")), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_shard_map_warm_starts_and_float32(kind):
    def twice(target):
        cold = nearest(kind, target[0])
        return jax.tree.map(lambda leaf: leaf[None], (cold, nearest(kind, 1.001 * target[0], warm_start=cold)))

    exact, lanes = nearest(kind, TARGET), PartitionSpec("d")
    with jax.enable_x64(False):
        sharded = jax.shard_map(
            twice, mesh=jax.sharding.Mesh(jax.devices()[:2], ("d",)), in_specs=lanes, out_specs=lanes
        )
        cold, warm = jax.device_get(jax.jit(sharded)(np.stack([TARGET, -TARGET])))
    assert cold.success.all() and warm.success.all() and np.all(warm.stats.newton_steps < cold.stats.newton_steps)
    assert_allclose(cold.x[0], exact.x, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_proofs_and_convexity(kind):
    def status(sign, curvature, floor):
        def g(x):
            return jnp.append(rows := KINDS[kind](x[:300]), floor - rows[0])

        return rhpe.solve(lambda x: curvature * x @ x + sign * x[-1] - x[-2], g, np.zeros(302), method=SPARSE).status

    found = jax.vmap(status)(*np.array([[1, 1, -1], [1, 1, 1], [1, 0, -1], [1, -1, -1]], float).T)
    assert found.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX]


@pytest.mark.parametrize(("kind", "platform"), [("general", "cpu"), ("band", "cuda"), ("general", "cuda")])
def test_export_stays_on_the_device(kind, platform):
    gradient = jax.jit(jax.vmap(jax.grad(lambda target: nearest(kind, target).x[0])))
    assert not re.search(
        "callback", jax.export.export(gradient, platforms=[platform])(np.stack([TARGET] * 2)).mlir_module()
    )


def test_a_pattern_is_never_reused_for_other_values():
    points = np.random.default_rng(0).normal(size=400)

    def solve(order, scale=1.0):
        steps = scale * np.diff(np.eye(400)[order], axis=0)
        sol = rhpe.solve(lambda x, _: jnp.sum((x - points) ** 2), lambda x, steps: -steps @ x, 0 * points, (steps,))
        assert sol.structure.bandwidth == 1
        assert_allclose(np.asarray(sol.x)[order], scipy.optimize.isotonic_regression(points[order]).x, atol=1e-7)

    solve(np.arange(400))
    with compilations() as seen:
        solve(np.arange(400), scale=3.0)
    assert not seen
    solve(np.random.default_rng(1).permutation(400))


@pytest.mark.parametrize("convert", [BCOO.from_scipy_sparse, scipy.sparse.csc_matrix])
def test_sparse_matrices_in_args(convert):
    sol = rhpe.solve(
        lambda x, _: jnp.sum((x - TARGET) ** 2), None, np.zeros(300), (convert(ROWS),), eq=lambda x, A: A @ x
    )
    assert sol.success and sol.structure.jacobian_entries == ROWS.nnz
    assert_allclose(sol.x, TARGET - np.linalg.pinv(ROWS.toarray(), 1e-10) @ (ROWS @ TARGET), atol=1e-7)


def test_the_size_of_the_program_and_of_its_workspace(without_interpreter):
    def measured(horizon):
        problem = families.mpc(np.random.default_rng(0), horizon, masses=2).problem
        lowered = jax.jit(problem.solve).lower(problem.args)
        return len(lowered.as_text().splitlines()), lowered.compile().memory_analysis().temp_size_in_bytes

    (lines, memory), (more_lines, more_memory) = measured(300), measured(3000)
    assert more_lines < 1.2 * lines and more_memory < 12 * memory


def test_a_problem_with_no_sparsity_is_refused_with_the_cure():
    with pytest.raises(ValueError, match=r'too large for the sparse.*limit.*linear_solver="cg"'):
        rhpe.solve(jax.nn.logsumexp, None, np.zeros(50_000), method=SPARSE)


@pytest.mark.parametrize("size", [1.0, 10.0])
def test_a_long_rotated_cone_takes_as_few_steps_as_with_a_dense_factor(size):
    def least_square(target, method):  # As CVXPY states t >= |u - target|^2.
        def cone(x):
            return rhpe.Cone.second_order(x[0] + 1, jnp.append(x[0] - 1, 2 * (x[1:] - target)))

        lower = np.append(-np.inf, 0 * TARGET)
        return rhpe.solve(lambda x: x[0], cone, np.zeros(lower.size), bounds=(lower, None), method=method)

    sol, dense = (least_square(size * TARGET, way) for way in (SPARSE, rhpe.Adaptive("dense")))
    assert sol.success and sol.structure.factorisation == "general"
    assert_allclose(sol.value, np.sum(np.minimum(size * TARGET, 0) ** 2), rtol=1e-7)
    assert sol.stats.newton_steps <= 1.2 * dense.stats.newton_steps

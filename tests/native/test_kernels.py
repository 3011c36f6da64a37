"""Batches of solves as CUDA kernels: under emulation, and on a card if there is one."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import rhpe_jax as rhpe
from benchmarks import kinked_families, kkt, sparse_families
from benchmarks.families import BATCHED, Case
from benchmarks.problem import Problem
from rhpe_jax import Status
from rhpe_jax._native.call import natively
from rhpe_jax._native.cuda import kernel, source
from tests.helpers import ball, lane
from tests.native import emulator
from tests.native.helpers import run

RNG = np.random.default_rng(0)


def projected(target, radius=1.0, **settings):
    return rhpe.solve(lambda x: jnp.sum((x - target) ** 2), lambda x: x @ x - radius, np.zeros(2), **settings)


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("case", BATCHED, ids=str)
def test_a_batch_of_each_family(case, x64, kernels):
    batch = case.batch(3 if kernels == "emulated" else 500)
    with jax.enable_x64(x64):
        sol, called = run(jax.vmap(case.solve), batch)
    assert called and sol.success.all()
    assert jax.vmap(kkt.case_residual, (None, 0, 0))(case, batch, sol).max() <= (1e-7 if x64 else 1e-3)


def _with_a_linear_term(problem):
    """A loss on the answers to a batch, as a function of a term that differs by lane."""

    def loss(shifts):
        def one(shift):
            return problem._replace(f=lambda x, *args: problem.f(x, *args) + shift * jnp.sum(x)).solve()

        sol = jax.vmap(one)(shifts)
        return jnp.sum(jnp.sin(sol.x)), sol

    return jax.grad(loss, has_aux=True)


def _dense(rng):
    case = Case("qcqp", 10, 5)
    return Problem(case.family.f, case.family.g, case.x0, (case.data(0),)), None


KINDS = {
    "dense": _dense,
    "second-order": kinked_families.group_lasso,
    "semidefinite": kinked_families.completion,
    "banded": lambda rng: (sparse_families.mpc(rng, 30).problem, None),
    "general": lambda rng: (sparse_families.traffic(rng, 12).problem, None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_solves_and_their_gradients_match_xla(kind, kernels):
    gradient, shifts = _with_a_linear_term(KINDS[kind](np.random.default_rng(0))[0]), np.array([0.0, 0.01])
    assert "stablehlo.while" not in jax.jit(gradient).lower(shifts).as_text()
    (slopes, sol), called = run(gradient, shifts)
    assert called and sol.success.all()
    assert kind not in ("banded", "general") or kind.startswith(sol.structure.factorisation)
    in_xla = jax.export.export(jax.jit(lambda shifts: ((found := gradient(shifts))[0], found[1].x)), platforms=["cpu"])
    expected, twin = in_xla(shifts).call(jax.device_put(shifts, jax.devices("cpu")[0]))
    assert_allclose(sol.x, twin, atol=1e-7)
    assert_allclose(slopes, expected, rtol=1e-6, atol=1e-7)


def test_a_problem_from_cvxpy_with_exponential_and_power_cones_and_its_gradient(kernels):
    x, w, returns = cp.Variable(3), cp.Variable(2), cp.Parameter(3)
    gain = returns @ x + cp.sum(cp.entr(x)) + returns[0] * w[0] - w[1]
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, cp.PowCone3D(w[1], 1, w[0], 1 / 3)])
    solve, values = rhpe.from_cvxpy(problem, [returns], [x, w]), np.array([[1.0, 0, 2], [3, 1, 0]])

    def loss(values):
        (x, w), status = solve(values)
        return x[0] + w[0], status

    (slopes, status), called = run(jax.vmap(jax.grad(loss, has_aux=True)), values)
    assert called and (status == Status.SOLVED).all()
    assert_allclose(slopes, jax.vmap(jax.grad(lambda v: jax.nn.softmax(v)[0] + jnp.sqrt(v[0] / 3)))(values), atol=1e-7)


def test_each_lane_has_its_own_verdict_and_a_warm_start_needs_no_step(kernels):
    targets, radii = np.array([[3.0, 4], [1, 1], [np.nan, 0], [0.1, 0.2]]), np.array([1.0, -1, 1, 1])
    cold, _ = run(jax.vmap(projected), targets, radii)
    warm, called = run(jax.vmap(lambda t, r, old: projected(t, r, warm_start=old)), targets, radii, cold)
    assert called and cold.status.tolist() == warm.status.tolist() == [0, Status.INFEASIBLE, Status.NON_FINITE, 0]
    assert_allclose(warm.x[::3], [[0.6, 0.8], [0.1, 0.2]], atol=1e-8)
    assert cold.stats.newton_steps[::3].all() and not warm.stats.newton_steps[::3].any()


def test_a_lane_has_the_same_bits_in_any_batch_and_in_any_block(kernels, monkeypatch):
    case = Case("qp", 50, 100)
    batch, solve = case.batch(5), lambda data: jax.vmap(case.solve)(data).x
    whole, _ = run(solve, batch)
    assert_array_equal(run(solve, lane(batch, slice(3, 4)))[0], whole[3:4])
    monkeypatch.setattr(kernel, "_WORKSPACE_BYTES", 1)  # So one block takes every lane.
    assert_array_equal(run(solve, lane(batch, slice(None, 0, -1)))[0], whole[:0:-1])


def test_nested_batches_are_one_launch_and_copy_no_shared_data(kernels):
    matrix, targets, radii = RNG.normal(size=(7, 2)), RNG.normal(size=(3, 7)), np.array([0.01, 0.04, 9, 16])

    def fit(matrix, target, radius):
        return rhpe.solve(lambda x: jnp.sum((matrix @ x - target) ** 2), lambda x: x @ x - radius, np.zeros(2))

    grid = jax.vmap(jax.vmap(fit, (None, None, 0)), (None, 0, None))
    text = jax.jit(grid).lower(matrix, targets, radii).as_text()
    assert text.count("custom_call @rhpe_launcher") == 1 and "x7x2xf64" not in text and "3x4x7xf64" not in text
    sol, _ = run(grid, matrix, targets, radii)
    forces = 2 * (sol.x @ matrix.T - targets[:, None]) @ matrix + 2 * sol.y[..., None] * sol.x
    assert_allclose([abs(forces).max(), abs(sol.y * ((sol.x**2).sum(2) - radii)).max()], 0, atol=1e-7)
    assert (sol.y[:, 0] > 0).any()


def test_one_solve_and_its_jacobian(kernels):
    target = np.array([3.0, 4.0])
    for differentiate in (jax.jacfwd, jax.jacrev):
        jacobian, called = run(differentiate(lambda target: projected(target).x), target)
        assert called
        assert_allclose(jacobian, (np.eye(2) - np.outer(target, target) / 25) / 5, atol=1e-8)


def test_an_empty_batch(kernels):
    sol, _ = run(jax.vmap(projected), np.zeros((0, 2)))
    assert sol.x.shape == (0, 2)


def test_each_shard_is_a_kernel():
    targets, mesh = np.arange(2.0, 18).reshape(8, 2), jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    solve = jax.jit(jax.vmap(lambda t: rhpe.solve(lambda x: jnp.sum((x - t) ** 2), ball, jnp.zeros(2)).x))
    with emulator.emulated_card():
        before = emulator.launches()
        x = jax.block_until_ready(solve(jax.device_put(targets, NamedSharding(mesh, PartitionSpec("d")))))
        assert emulator.launches() - before in (4, 8)  # Shared work is a launch of its own.
    assert_allclose(x, targets / np.linalg.norm(targets, axis=1, keepdims=True), atol=1e-8)


def test_the_emulation_shows_a_missing_barrier(monkeypatch):
    headers = source._headers()
    monkeypatch.setattr(source, "_headers", lambda: headers + "\n#define barrier()\n")
    with emulator.emulated_card(), pytest.raises(AssertionError, match="not equal"):
        run(natively(lambda x: jnp.cumsum(jnp.exp(x))[::-1] * x), RNG.normal(size=50))

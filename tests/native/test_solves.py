"""Which solves run on the interpreter, and that the others still run."""

import logging
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import rhpe_jax as rhpe
from benchmarks import kkt, sparse_families
from benchmarks.families import FAMILIES, Case
from rhpe_jax._native import build
from rhpe_jax._native.call import natively
from rhpe_jax._native.cpu import library
from tests.helpers import HALF, ball, lane, to_twos
from tests.native.helpers import run


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_takes_the_same_steps_on_the_interpreter_as_under_xla(name, request):
    case = Case(name, 9, 27 if name == "lp" else 6)
    sol, called = run(case.solve, case.data(0))
    assert called and sol.success and kkt.case_residual(case, case.data(0), sol) <= 1e-7
    request.getfixturevalue("without_interpreter")
    twin, called = run(case.solve, case.data(0))
    assert not called and twin.success and twin.stats == sol.stats
    assert_allclose(sol.x, twin.x, atol=1e-9)


@pytest.mark.parametrize("case", [Case("qp", 128, 256), Case("qcqp", 45, 30), Case("entropy", 200, 60)], ids=str)
def test_a_solve_of_middle_size_runs_on_the_interpreter(case):
    sol, called = run(case.solve, case.data(0))
    assert called and sol.success and kkt.case_residual(case, case.data(0), sol) <= 1e-7


def test_a_band_runs_on_the_interpreter():
    problem = sparse_families.mpc(np.random.default_rng(0), 50).problem
    sol, called = run(problem.solve, problem.args)
    assert called and sol.success and sol.structure.factorisation == "band" and problem.residual(sol) <= 1e-6


@pytest.mark.parametrize(("case", "lanes"), [(Case("geometric", 10, 10), 200), (Case("logistic", 130, 5), 3)], ids=str)
def test_a_solve_gets_the_same_bits_whichever_threads_run_it(case, lanes):
    solve, batch = jax.jit(jax.vmap(case.solve)), case.batch(lanes)
    with ThreadPoolExecutor(4) as pool:
        first, *others = [solve(batch), *pool.map(solve, [batch] * 8)]
    assert "rhpe_interpreter" in solve.lower(batch).as_text() and first.success.all()
    assert jax.vmap(kkt.case_residual, (None, 0, 0))(case, batch, first).max() <= 1e-7
    for other in others:
        assert_array_equal(other.x, first.x)
    assert_array_equal(case.solve(lane(batch, -1)).x, first.x[-1])


def test_an_empty_batch():
    sol = jax.vmap(lambda x0: rhpe.solve(to_twos, ball, x0))(np.zeros((0, 2)))
    assert sol.x.shape == (0, 2)


def test_a_solve_runs_on_the_interpreter_unless_devices_share_its_data():
    def mean(points):
        return rhpe.solve(lambda x: jnp.sum((points - x) ** 2), None, np.zeros(2)).x

    points = np.random.default_rng(0).normal(size=(8, 2))
    split = NamedSharding(jax.make_mesh((4,), ("points",), axis_types=(AxisType.Auto,)), PartitionSpec("points"))
    for given, expected in [(points, True), (jax.device_put(points, split), False)]:
        x, called = run(mean, given)
        assert called == expected
        assert_allclose(x, points.mean(0))
    assert_allclose(jax.jit(mean, in_shardings=split)(points), points.mean(0))


@pytest.mark.parametrize("checked", [True, False])
def test_each_shard_runs_on_the_interpreter(checked):
    def scaled(target):
        return rhpe.solve(lambda x: jnp.sum((x - target) ** 2), ball, jnp.zeros(2)).x

    lanes, targets = PartitionSpec("d"), np.arange(2.0, 18).reshape(8, 2)
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    sharded = jax.shard_map(jax.vmap(scaled), mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=checked)
    x, called = run(sharded, jax.device_put(targets, NamedSharding(mesh, lanes)))
    assert called
    assert_allclose(x, targets / np.linalg.norm(targets, axis=1, keepdims=True), atol=1e-8)


def test_a_program_that_is_exported_for_cpu_does_not_need_the_interpreter():
    solve = jax.jit(lambda x0: rhpe.solve(to_twos, ball, x0).x)
    assert run(solve, np.zeros(2))[1]
    exported = jax.export.export(solve, platforms=["cpu"])(np.zeros(2))
    assert "rhpe_interpreter" not in exported.mlir_module()
    assert_allclose(exported.call(np.zeros(2)), HALF, atol=1e-8)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_one_line_says_so_and_xla_does_the_work(compiler, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(build, "_FOLDER", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    library.interpreters.cache_clear()
    try:
        with caplog.at_level(logging.WARNING, "rhpe_jax"):
            results = [run(natively(function), np.ones(2)) for function in (lambda x: x * x, lambda x: 1 / x)]
    finally:
        library.interpreters.cache_clear()
    assert [(list(result), called) for result, called in results] == [([1, 1], False)] * 2
    assert ["GCC or Clang" in record.message for record in caplog.records] == [True]

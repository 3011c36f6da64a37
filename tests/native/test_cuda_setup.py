"""Compiling kernels with NVRTC, keeping them, and doing without them. None of this needs a card."""

import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.families import BATCHED
from rhpe_jax._linalg.sparse import band
from rhpe_jax._linalg.sparse.matrix import _padded_rows_times
from rhpe_jax._native.call import natively
from rhpe_jax._native.cuda import compiler, driver, source
from tests.linalg import test_ldl
from tests.native import emulator, test_rules

needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed only on Linux")


@pytest.fixture(autouse=True)
def _afresh(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    emulator.forget()
    yield
    emulator.forget()


@pytest.fixture
def sources(monkeypatch):
    """Gains the text of each kernel that is lowered, and compiles none."""
    texts = []
    monkeypatch.setattr(driver, "cards", list)
    monkeypatch.setattr(compiler, "compiled", lambda text, _: texts.append(text) or b"code")
    return texts


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def machine_code(text, architecture):
    code = compiler._from_nvrtc(text, (*compiler._OPTIONS, f"--gpu-architecture={architecture}"))
    assert code.startswith(b"\x7fELF")
    return code


@pytest.mark.parametrize("case", BATCHED, ids=str)
def test_a_batch_and_its_gradient_leave_no_loop_to_xla_and_any_size_has_the_same_source(case, sources):
    gradient = jax.grad(lambda batch: jax.vmap(case.solve)(batch).x.sum())
    for lanes in (2, 3):
        assert "stablehlo.while" not in for_cuda(gradient, case.batch(lanes))
    assert len(sources) == 4 and len(set(sources)) == 2


@needs_nvrtc
def test_nvrtc_compiles_a_solve(sources):
    with jax.enable_x64(False):
        for_cuda(jax.vmap(lambda data: BATCHED[0].solve(data, time_limit=1.0)), BATCHED[0].batch(2))
    assert b"lanes" in machine_code(*sources, "sm_80")


@needs_nvrtc
def test_nvrtc_compiles_the_sparse_routines(sources):
    def solves(matrix, places, force):
        factor = band.factor(band.add_gram(matrix, matrix, force, places, places[:, 0]))
        force = band.backward(factor, band.forward(factor, force[:, None])[:, 0])
        return test_ldl.solver(test_ldl.MATRICES["a forest"])(1.0, _padded_rows_times(matrix.T, places.T, force))

    for_cuda(natively(solves), np.ones((80, 4)), np.zeros((80, 4), np.int32), np.ones(80))
    assert b"lanes" in machine_code(*sources, "sm_90")


@needs_nvrtc
@pytest.mark.parametrize(
    ("function", "precision", "architecture"),
    [
        (case, *[("float32", "sm_90"), ("float64", "sm_80")][place % 2])
        for place, case in enumerate(test_rules.CASES, 1)
    ],
)
def test_nvrtc_compiles_every_rule(function, precision, architecture, sources):
    with jax.enable_x64(precision == "float64"):
        for_cuda(natively(function), *test_rules.arguments_of(function, precision))
    assert b"lanes" in machine_code(*sources, architecture)


def cubes(x):
    return natively(lambda x: x**3)(x)


@needs_nvrtc
def test_code_is_kept_on_disk_and_a_damaged_file_is_replaced(tmp_path, monkeypatch):
    runs, nvrtc = [], compiler._from_nvrtc
    monkeypatch.setattr(driver, "cards", list)
    monkeypatch.setattr(compiler, "_from_nvrtc", lambda *given: runs.append(given) or nvrtc(*given))
    for lanes in (2, 3):
        assert "rhpe_launcher" in for_cuda(jax.vmap(cubes), np.ones((lanes, 5)))
    (file,) = (tmp_path / "rhpe_jax").iterdir()
    assert len(runs) == 1
    file.write_bytes(file.read_bytes()[:-9])
    for lanes in (4, 5):
        assert "rhpe_launcher" in for_cuda(jax.vmap(cubes), np.ones((lanes, 5)))
    assert len(runs) == 2


@needs_nvrtc
def test_code_lies_beside_the_cache_of_jax_and_a_folder_that_cannot_be_written_does_no_harm(tmp_path):
    text, before = 'extern "C" __global__ void lanes() {}', jax.config.jax_compilation_cache_dir
    (tmp_path / "rhpe_jax").touch()
    code = compiler.compiled(text, "sm_90")
    try:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path / "chosen"))
        assert compiler.compiled(text, "sm_90") == code
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert len(list((tmp_path / "chosen" / "rhpe_jax").iterdir())) == 1


def _without_nvrtc(patch):
    patch.setitem(sys.modules, "cuda.pathfinder", None)
    patch.setattr(compiler, "_nvrtc", compiler._nvrtc.__wrapped__)
    patch.setattr(compiler, "compiled", lambda text, _: compiler._from_nvrtc.__wrapped__(text, ()))


def _with_headers_that(change):
    def alter(patch):
        headers = source._headers()
        patch.setattr(source, "_headers", lambda: headers + change)

    return alter


OBSTACLES = {
    "NVRTC was not found": _without_nvrtc,
    "the driver was not found": lambda patch: patch.setattr(driver, "_DRIVER", "no-such-driver.so"),
    "refused the code (invalid image)": lambda patch: patch.setattr(compiler, "compiled", lambda *_: b"no-image\0"),
    "for each lane": lambda patch: patch.setattr(source, "_MOST_BYTES", -1),
    "answer to a known problem was wrong": _with_headers_that("\n#define op_exp op_expm1\n"),
    "failed on a known problem": _with_headers_that("\n#define op_exp(a) (thread() ? a : (barrier(), a))\n"),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_xla_takes_over_with_one_warning(cause, caplog):
    with emulator.emulated_card(checks=True), pytest.MonkeyPatch.context() as patch:
        OBSTACLES[cause](patch)
        with caplog.at_level(logging.WARNING, "rhpe_jax"):
            for size in (2, 3):
                lowered = jax.jit(jax.vmap(lambda x: cubes(x))).lower(x := np.full((2, size), 2.0))
                assert "rhpe_launcher" not in lowered.as_text()
                assert_allclose(lowered.compile()(x), 8)
    assert [cause in record.message for record in caplog.records if record.name == "rhpe_jax"] == [True]


def test_the_first_kernel_is_checked_once():
    with emulator.emulated_card(checks=True):
        counts = [emulator.launches()]
        for size in (2, 3):
            assert "rhpe_launcher" in jax.jit(lambda x: cubes(x)).lower(jnp.ones(size)).as_text()
            counts.append(emulator.launches())
    assert counts[0] < counts[1] == counts[2]

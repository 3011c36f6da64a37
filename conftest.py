"""Settings for the tests and the docstring examples."""

import gc
import os
from importlib.metadata import version

# Before JAX loads: several CPU devices for the sharding tests, and less time spent optimising code that runs once.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else "")
)
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest

gc.set_threshold(200_000, 50, 1000)  # Tracing makes so many objects that collecting them took a fifth of the time.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platform_name", "cpu")  # The tests marked `gpu` choose a card for themselves.
jax.config.update("jax_traceback_in_locations_limit", 0)  # Under pytest the stacks are deep, and slow to lower.


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def without_interpreter(monkeypatch):
    """XLA compiles every solve, as it does where there is no C compiler."""
    from rhpe_jax._native.cpu import encoding

    monkeypatch.setattr(encoding, "interpreters", dict)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(params=["interpreter", "xla"])
def each_engine(request):
    if request.param == "xla":
        request.getfixturevalue("without_interpreter")


@pytest.fixture(autouse=True)
def _no_translation_fails(caplog):
    """XLA takes over from a translation that raises, which would hide the fault from a test."""
    yield
    assert not [
        record.exc_text for record in caplog.get_records("call") if record.name == "rhpe_jax" and record.exc_info
    ]


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory mappings, and a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def as_on_accelerators():
    """XLA compiles for the CPU what it would be given for a TPU, or for a problem too large for one CUDA kernel."""
    from jax.interpreters import mlir

    from rhpe_jax._linalg.sparse import by_platform
    from rhpe_jax._native import call

    def lower_by(of_solves, of_bands):
        mlir.register_lowering(call._call, of_solves, platform="cpu")
        mlir.register_lowering(by_platform._either, mlir.lower_fun(of_bands), platform="cpu")
        jax.clear_caches()

    lower_by(call._lower_elsewhere, by_platform._parallel)
    yield
    lower_by(call._lower_on_cpu, by_platform._sequential)

"""What is compiled, and when."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from tests.helpers import HALF, ball, to_twos

WITH_A_CACHE = """
import sys
import jax
import jax.numpy as jnp
import rhpe_jax as rhpe

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
solve = lambda x0: rhpe.solve(lambda x: jnp.sum((x - 2) ** 2) + jnp.abs(x).sum(), lambda x: x @ x - 1, x0)
assert solve(jnp.zeros(2)).success and jax.jit(solve)(jnp.zeros(2)).success
"""


def test_a_second_process_with_the_persistent_cache_compiles_nothing(tmp_path):
    def events(seed):
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", WITH_A_CACHE, tmp_path], env=environment, text=True)

    first, second = events("1"), events("2")
    assert "cache_misses" in first and "cache_misses" not in second
    assert second.count("cache_hits") == second.count("compile_requests_use_cache") > 0


def test_a_mask_hides_an_infinity_as_it_does_under_jit():
    sol = rhpe.solve(lambda x: to_twos(x) + jnp.sum((x > 9) * np.inf), ball, np.zeros(2))
    assert sol.success
    assert_allclose(sol.x, HALF, atol=1e-8)


def test_a_plain_call_leaves_its_answer_where_its_data_are():
    device = jax.devices()[2]
    with jax.default_device(device):
        free = rhpe.solve(to_twos, ball, np.zeros(2))
    placed = rhpe.solve(to_twos, ball, jax.device_put(np.zeros(2), device))
    assert [(sol.x.device, sol.x.committed) for sol in (free, placed)] == [(device, False), (device, True)]


def test_garbage_collection_is_left_as_it_was_found():
    for power, was_enabled in ((4, False), (6, True)):
        (gc.enable if was_enabled else gc.disable)()
        assert rhpe.solve(lambda x, power=power: jnp.sum(x**power + (x - 1) ** 2), None, np.zeros(2)).success
        assert gc.isenabled() == was_enabled

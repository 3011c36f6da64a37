"""What is compiled, and when."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._kernel import call
from tests.helpers import HALF, ball, compilations, to_twos

WITH_A_CACHE = """
import sys
import jax
import jax.numpy as jnp
import rhpe_jax as rhpe

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
assert rhpe.solve(lambda x: jnp.sum((x - 2) ** 2) + jnp.abs(x).sum(), lambda x: x @ x - 1, jnp.zeros(2)).success
"""


def test_a_second_process_with_the_persistent_cache_compiles_nothing(tmp_path):
    def events(seed):
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", WITH_A_CACHE, tmp_path], env=environment, text=True)

    first, second = events("1"), events("2")
    assert "cache_misses" in first and "cache_misses" not in second
    assert second.count("cache_hits") == second.count("compile_requests_use_cache") > 0


def test_a_small_solver_that_is_called_often_is_compiled_once_more(monkeypatch):
    monkeypatch.setattr(call, "_QUICK_CALLS", 2)
    compiled = []
    for _ in range(4):
        with compilations() as seen:
            sol = rhpe.solve(lambda x: to_twos(x) + to_twos(x[::-1]), ball, np.zeros(2))
        compiled.append(bool(seen))
        assert_allclose(sol.x, HALF, atol=1e-8)
    assert compiled == [True, False, True, False]

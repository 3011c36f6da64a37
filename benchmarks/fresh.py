"""Measurements that need a process of their own: the first call, and large problems with their peak memory."""

import functools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import rhpe_jax as rhpe
from benchmarks import kkt
from benchmarks.families import Case, draw_logistic
from benchmarks.timing import figure, print_header, print_row, timed
from rhpe_jax._native.cpu import encoding

MEBIBYTE = 2**20
SAMPLES = 2000  # For logistic regression with 10,000 features.
LARGE = [Case("entropy", 10_000, 20), Case("entropy", 100_000, 20), Case("logistic", 10_000, 20)]
TENFOLD = [
    Case("qcqp", 500, 250), Case("logistic", 2000, 200), Case("geometric", 1000, 1000), Case("entropy", 2000, 500),
    Case("qp", 1000, 2000), Case("lp", 500, 1500),
]  # fmt: skip


def in_new_process(function, *args):
    settings = {"initializer": _use_float64, "mp_context": multiprocessing.get_context("spawn")}
    with ProcessPoolExecutor(1, **settings) as pool:
        return pool.submit(function, *args).result()


def peak_mebibytes():
    """Of this process, on Linux. `getrusage` would count its parent's peak too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _use_float64():
    jax.config.update("jax_enable_x64", True)


def _first_call(solver, jitted, cache, calls=1, has_interpreter=True):
    from benchmarks import peers

    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    case = Case("qp", 10, 20)
    solve = case.solve if solver == "rhpe" else functools.partial(peers.qpax_solve, solver_tol=1e-6)
    if not has_interpreter:
        encoding.interpreters = dict
    solve, data = jax.jit(solve) if jitted else solve, jax.device_put(case.data(0))
    return [timed(solve, data)[1] for _ in range(calls)][-1]


def first_calls():
    print_header("First call on qp (10, 20), in seconds", "call", "rhpe", "qpax", "ratio")
    with tempfile.TemporaryDirectory() as cache:
        ways = {
            "plain": (False, None),
            "plain, the second time": (False, None, 2),
            "under `jit`": (True, None),
            "under `jit`, from the cache": (True, cache),
            "under `jit`, without the interpreter": (True, None, 1, False),
        }
        for name, way in ways.items():
            # The median leaves out the run that fills the cache.
            runs = [[in_new_process(_first_call, solver, *way) for solver in ("rhpe", "qpax")] for _ in range(3)]
            ours, theirs = np.median(runs, axis=0)
            print_row(name, figure(ours), figure(theirs), f"{ours / theirs:.2f}")


def _large(case):
    data = draw_logistic(np.random.default_rng(0), case.n, case.m, SAMPLES) if case.name == "logistic" else case.data(0)
    data = jax.device_put(data)
    solve = jax.jit(case.solve).lower(data).compile()
    sol, seconds = min((timed(solve, data) for _ in range(3)), key=lambda run: run[1])
    peak = peak_mebibytes()
    status, residual = rhpe.Status(int(sol.status)).name, kkt.case_residual(case, data, sol)
    return status, f"{residual:.0e}", int(sol.stats.newton_steps), figure(seconds), figure(peak)


def _workspace(case):
    data = case.data(0)
    solve = jax.jit(functools.partial(case.solve, method=rhpe.Adaptive("dense")))
    used = solve.lower(data).compile().memory_analysis().temp_size_in_bytes
    given = sum(array.nbytes for array in data.values())
    return figure(given / MEBIBYTE), figure(used / MEBIBYTE), f"{used / (8 * case.n * (case.n + case.m)):.1f}"


def main():
    first_calls()
    print_header(
        "Large problems", "problem (n, m)", "status", "residual", "Newton steps", "seconds", "process peak, MiB"
    )
    for case in LARGE:
        print_row(case, *in_new_process(_large, case))
    print_header(
        "Workspace of the dense solver", "problem (n, m)", "data, MiB", "workspace, MiB", "in units of n (n + m)"
    )
    for case in TENFOLD:
        print_row(case, *in_new_process(_workspace, case))


if __name__ == "__main__":
    main()

"""What it costs to share the cores with other processes, beside PIQP, which has one thread and so never waits."""

import contextlib
import functools
import os
import subprocess
import sys

import jax

from benchmarks import kkt, peers
from benchmarks.families import Case
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

CASES = [Case("lp", 150, 450), Case("qp", 300, 600), Case("qp", 1000, 2000)]


@contextlib.contextmanager
def other_work():
    """A process for each core, which never rests."""
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def main():
    print_header("Milliseconds, alone and beside other work", "problem (n, m)", "rhpe", "busy", "PIQP", "busy")
    for case in CASES:
        data = case.data(0)
        ours = functools.partial(timed, jax.jit(case.solve), jax.device_put(data))
        runs, sol = {"rhpe": ours, "PIQP": peers.dense_piqp(case, data)}, ours()[0]
        assert sol.success and kkt.case_residual(case, data, sol) <= 1e-6
        alone = interleaved(runs, burst=0.3)[1]
        with other_work():
            busy = interleaved(runs, burst=0.3)[1]
        print_row(case, *(figure(1e3 * seconds[name]) for name in runs for seconds in (alone, busy)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

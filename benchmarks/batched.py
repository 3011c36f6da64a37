"""Plain `jit(vmap(solve))` beside qpax and a loop of IPOPT."""

import functools
import operator

import jax
import numpy as np

from benchmarks import kkt, peers
from benchmarks.families import BATCHED
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

IPOPT_LANES = 32  # A loop costs the same for each lane, so a sample gives its rate.
QPAX = {"qpax, default at 1e-6": {"solver_tol": 1e-6}, 'qpax, "i" at 1e-8': {"backend": "i", "solver_tol": 1e-8}}


def _compiled(function, batch):
    run = functools.partial(timed, jax.jit(jax.vmap(function)), batch)
    run()
    return run


def _ipopt_loop(case):
    solvers = [peers.ipopt(case, case.data(seed)) for seed in range(IPOPT_LANES)]

    def run():
        answers, seconds = zip(*(solver() for solver in solvers), strict=True)
        return np.stack(answers), sum(seconds)

    return run


def main():
    print_header(
        "Batches, in microseconds for each lane",
        "problem (n, m)",
        "lanes",
        "rhpe",
        "peer",
        "its time",
        "speed-up",
        "failed lanes: rhpe, peer",
    )
    for case in BATCHED:
        lanes = 128 if case.n == 50 else 1024
        batch = jax.device_put(case.batch(lanes))
        if case.name == "qp":
            runs = {
                name: _compiled(functools.partial(peers.qpax_solve, **settings), batch)
                for name, settings in QPAX.items()
            }
        else:
            runs = {"IPOPT in a loop": _ipopt_loop(case)}
        results, seconds = interleaved({"rhpe": _compiled(case.solve, batch), **runs}, rounds=7)
        sol, ours = results.pop("rhpe"), seconds["rhpe"] / lanes
        failed = np.sum(~(sol.success & (jax.vmap(kkt.case_residual, (None, 0, 0))(case, batch, sol) <= 1e-6)))
        for name, answers in results.items():
            data, optima = jax.tree.map(operator.itemgetter(slice(len(answers))), (batch, sol.value))
            errors, theirs = (
                jax.vmap(kkt.primal_error, (None, 0, 0, 0))(case, data, answers, optima),
                seconds[name] / len(answers),
            )
            print_row(
                case,
                lanes,
                figure(1e6 * ours),
                name,
                figure(1e6 * theirs),
                f"{theirs / ours:.1f}",
                f"{failed}, {np.sum(~(errors <= 1e-6))}",
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

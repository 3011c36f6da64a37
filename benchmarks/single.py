"""One jitted solve of each size, beside the peers."""

import argparse
import collections
import functools

import jax
import numpy as np

from benchmarks import kkt, peers
from benchmarks.families import SINGLE
from benchmarks.timing import figure, geometric_mean, interleaved, print_header, print_row, timed
from rhpe_jax._native.cpu import encoding

SEEDS = 3
PEERS = peers.GENERAL | {"slsqp-jax": peers.slsqp_in_jax} | peers.QUADRATIC


def measure(case, set_ups):
    """The median seconds to solve, NaN for a solver that failed any instance; and the seconds to set up."""
    solve, seconds, first = jax.jit(case.solve), collections.defaultdict(list), {}
    for seed in range(SEEDS):
        data = case.data(seed)
        runs = {"rhpe": functools.partial(timed, solve, jax.device_put(data))}
        first.setdefault("rhpe", runs["rhpe"]()[1])
        for name, set_up in set_ups.items():
            runs[name], took = timed(set_up, case, data)
            first.setdefault(name, took)
        results, medians = interleaved(runs)
        sol = results.pop("rhpe")
        right = {name: kkt.primal_error(case, data, x, sol.value) <= 1e-6 for name, x in results.items()}
        right["rhpe"] = sol.success and kkt.case_residual(case, data, sol) <= 1e-6
        for name, median in medians.items():
            seconds[name].append(median if right[name] else np.nan)
    return {name: np.median(taken) for name, taken in seconds.items()}, first


def main(names=()):
    """Returns the speed-up on each case over the fastest of IPOPT, Clarabel and SLSQP."""
    print_header("One solve, in milliseconds", "problem (n, m)", "rhpe", *PEERS, "speed-up")
    speed_ups, set_up_times = {}, {}
    for case in [case for case in SINGLE if not names or case.name in names]:
        able = {name: peer for name, peer in PEERS.items() if case.name in ("qp", "lp") or name not in peers.QUADRATIC}
        if case.m > 100:  # It is too slow to wait for with this many rows.
            del able["slsqp-jax"]
        seconds, set_up_times[case] = measure(case, able)
        speed_ups[case] = np.nanmin([seconds[name] for name in peers.GENERAL]) / seconds["rhpe"]
        cells = {name: "failed" if np.isnan(taken) else figure(1e3 * taken) for name, taken in seconds.items()}
        print_row(case, *(cells.get(name, "") for name in ["rhpe", *PEERS]), f"{speed_ups[case]:.1f}")
    print(f"\nGeometric mean of the speed-ups: {geometric_mean(speed_ups.values()):.1f}")

    print_header("Set-up and compilation, in seconds", "problem (n, m)", "rhpe", *PEERS)
    for case, seconds in set_up_times.items():
        print_row(case, *(f"{seconds[name]:.2f}" if name in seconds else "" for name in ["rhpe", *PEERS]))
    return speed_ups


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--without-interpreter", action="store_true", help="as if there were no C compiler")
    options = parser.parse_args()
    if options.without_interpreter:
        encoding.interpreters = dict
    jax.config.update("jax_enable_x64", True)
    main(options.families)

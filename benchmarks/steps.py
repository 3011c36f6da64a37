"""Steps, accuracy, warm starts and the cost of a gradient, on each family."""

import functools

import jax
import numpy as np

from benchmarks import kkt
from benchmarks.families import SINGLE, perturbed
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

SEEDS = range(10)


def accuracy(case):
    """The solutions, and their worst residual from outside, which is NaN if any is not solved."""
    solve = jax.jit(case.solve)
    solutions = [solve(case.data(seed)) for seed in SEEDS]
    residuals = [
        kkt.case_residual(case, case.data(s), sol) if sol.success else np.nan for s, sol in enumerate(solutions)
    ]
    return solutions, np.max(residuals)


def warm_share(case, solutions):
    """Warm over cold Newton steps after a 1% change of the data."""
    solve, shares = jax.jit(case.solve), []
    for seed, earlier in enumerate(solutions):
        data = perturbed(case.data(seed), seed)
        shares.append(solve(data, warm_start=earlier).stats.newton_steps / solve(data).stats.newton_steps)
    return np.median(shares)


def seconds(case):
    """For a solve, and for a solve with its gradient by all the data."""

    def loss(data):
        x = case.solve(data).x
        return x @ x

    data = jax.device_put(case.data(0))
    runs = {name: functools.partial(timed, jax.jit(f), data) for name, f in (("solve", loss), ("grad", jax.grad(loss)))}
    for run in runs.values():
        run()
    return interleaved(runs, rounds=10)[1]


def main():
    print_header(
        "Steps and accuracy", "problem (n, m)", "model solves", "Newton steps", "worst residual", "in float32",
        "warm / cold steps", "solve, ms", "gradient / solve",
    )  # fmt: skip
    for case in SINGLE:
        (solutions, worst), taken = accuracy(case), seconds(case)
        with jax.enable_x64(False):
            worst_in_float32 = accuracy(case)[1]
        _, solves, steps = np.median([sol.stats for sol in solutions], axis=0)
        print_row(
            case, f"{solves:g}", f"{steps:g}", f"{worst:.0e}", f"{worst_in_float32:.0e}",
            f"{warm_share(case, solutions):.2f}", figure(1e3 * taken["solve"]), f"{taken['grad'] / taken['solve']:.2f}",
        )  # fmt: skip
        jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

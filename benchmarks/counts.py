"""The factorisations and products in one solve of a dense quadratic program, beside PIQP's iterations."""

import collections
import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks import peers
from benchmarks.families import SINGLE
from benchmarks.timing import print_header, print_row
from rhpe_jax._linalg import dense, solvers

SEEDS = range(10)
COUNTED = {
    "factorisations": [(solvers, "_shifted_cholesky")],
    "Gram products": [(dense.JacobianMatrix, "gram")],
    "products with the rows": [
        (dense.JacobianMatrix, name) for name in ("times", "transposed_times", "row_sizes", "column_sizes")
    ],
}


@contextlib.contextmanager
def counting(tally):
    """Each of those calls back to the host when it runs."""

    def counted(kind, function):
        def call(*arguments):
            jax.debug.callback(lambda: tally.update([kind]))
            return function(*arguments)

        return call

    with contextlib.ExitStack() as patches:
        for kind, places in COUNTED.items():
            for owner, name in places:
                patches.enter_context(mock.patch.object(owner, name, counted(kind, getattr(owner, name))))
        jax.clear_caches()
        yield
    jax.clear_caches()


def main():
    print_header("Work in one solve, as a median", "problem (n, m)", "Newton steps", *COUNTED, "PIQP's iterations")
    with counting(tally := collections.Counter()):
        for case in (case for case in SINGLE if case.name in ("qp", "lp")):
            solve, rows = jax.jit(case.solve), []
            for data in map(case.data, SEEDS):
                tally.clear()
                steps = int(solve(data).raise_unless_solved().stats.newton_steps)
                jax.effects_barrier()
                rows.append([steps, *map(tally.get, COUNTED), peers.piqp_result(peers.for_piqp(case, data))[1]])
            print_row(case, *(f"{median:g}" for median in np.median(rows, axis=0)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

"""Public linear and conic programs, beside Clarabel: the verdicts, the values, the iterations and the times.

Pass a folder of NPZ files. Each states: minimise c'x with lower <= x <= upper and A x + b in a product of cones. It has
`c`, `b`, `lower`, `upper`, A's `data`, `indices` and `indptr` by rows, the known `status` and `value`, and the cones in
the order of the rows: the counts `zero` and `nonnegative`, the sizes `second_order`, and the orders `semidefinite`,
whose matrices are stored whole. Files with exponential or power cones are left out.
"""

import argparse
import functools
import types
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy.sparse import csr_array

import rhpe_jax as rhpe
from benchmarks.timing import figure, geometric_mean, interleaved, print_header, print_row, timed

TOLERANCE = 1e-6
VERDICTS = {cp.OPTIMAL: "SOLVED", cp.INFEASIBLE: "INFEASIBLE", cp.UNBOUNDED: "UNBOUNDED"}


def load(path):
    p = types.SimpleNamespace(**{name: array[()] for name, array in np.load(path).items()})
    A, p.blocks, first = csr_array((p.data, p.indices, p.indptr), (p.b.size, p.c.size)), [], 0
    runs = [(p.zero,), (p.nonnegative,)]
    runs += [(count, size) for size, count in zip(*np.unique_counts(p.second_order), strict=True)]
    runs += [(count, order, order) for order, count in zip(*np.unique_counts(p.semidefinite), strict=True)]
    for shape in runs:
        rows = slice(first, first := first + np.prod(shape))
        p.blocks.append((A[rows], p.b[rows], tuple(map(int, shape))))
    return p


def _shortfall(u, xp):
    """By how much each member of a batch misses its cone."""
    if u.ndim == 3:
        return -xp.linalg.eigvalsh(u)[:, 0]
    return -u if u.ndim == 1 else xp.linalg.norm(u[:, 1:], axis=1) - u[:, 0]


def solver(p):
    """A function of the start. Its sparse matrices are made outside it, so that `jit` leaves their patterns known."""

    def affine(A, b, shape):
        matrix = BCOO.from_scipy_sparse(A)
        return lambda x: (matrix @ x + b).reshape(shape)

    eq, *cones = (affine(*block) if block[1].size else None for block in p.blocks)
    return lambda x0, **settings: rhpe.solve(
        lambda x: p.c @ x,
        lambda x: [_shortfall(cone(x), jnp) for cone in cones if cone],
        x0,
        eq=eq,
        bounds=(p.lower, p.upper) if np.isfinite([p.lower, p.upper]).any() else None,
        **settings,
    )


def error(p, x):
    """In the value, and in feasibility beside the size of the rows' terms."""
    (A, b, _), *cones = p.blocks
    broken = [abs(A @ x + b), p.lower - x, x - p.upper]
    broken += [_shortfall((A @ x + b).reshape(shape), np) for A, b, shape in cones]
    terms = max(np.max(abs(A) @ abs(x), initial=0) for A, _, _ in p.blocks)
    return max(abs(p.c @ x - p.value) / (1 + abs(p.value)), np.concatenate(broken).max() / (1 + terms))


def clarabel(p):
    """A run that gives its verdict with its iterations, and the seconds that it reports."""
    x, (low, high) = cp.Variable(p.c.size), np.isfinite([p.lower, p.upper])
    constraints = [x[low] >= p.lower[low]] * int(low.any()) + [x[high] <= p.upper[high]] * int(high.any())
    for place, (A, b, shape) in enumerate(p.blocks):
        u = cp.reshape(A @ x + b, (shape[0], -1), order="C") if b.size else None
        if len(shape) == 3:
            constraints += [cp.reshape(u[k], shape[1:], order="C") >> 0 for k in range(shape[0])]
        elif u is not None:
            constraints.append(cp.SOC(u[:, 0], u[:, 1:], axis=1) if len(shape) == 2 else u >= 0 if place else u == 0)
    twin = cp.Problem(cp.Minimize(p.c @ x), constraints)

    def run():
        try:
            twin.solve(cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            return ("failed", np.nan), np.nan
        return (VERDICTS.get(twin.status, twin.status), twin.solver_stats.num_iters), twin.solver_stats.solve_time

    return run


def main(folder, pattern):
    columns = "known", "rhpe", "error", "Newton steps", "Clarabel", "its iterations", "ms", "speed-up", "first call, s"
    print_header("Conic programs", "problem", *columns)
    ratios, right, total = [], 0, 0
    for path in sorted(Path(folder).glob(f"{pattern}.npz")):
        if (p := load(path)).exponential or p.power.size:
            continue
        ours = functools.partial(timed, jax.jit(solver(p)), np.zeros(p.c.size))
        first, (results, seconds) = ours()[1], interleaved({"rhpe": ours, "Clarabel": clarabel(p)}, rounds=2)
        sol, (theirs, iterations), speed_up = *results.values(), seconds["Clarabel"] / seconds["rhpe"]
        status, steps = rhpe.Status(int(sol.status)).name, int(sol.stats.newton_steps)
        missed = error(p, np.asarray(sol.x)) if p.status == "SOLVED" else 0.0
        times = figure(1e3 * seconds["rhpe"]), f"{speed_up:.2f}", f"{first:.1f}"
        print_row(path.stem, p.status, status, f"{missed:.0e}", steps, theirs, iterations, *times)
        right, total = right + (status == p.status and missed <= TOLERANCE), total + 1
        ratios += [(steps / iterations, speed_up)] * (status == theirs == p.status)
        jax.clear_caches()
    steps, speed_ups = map(geometric_mean, zip(*ratios, strict=True))
    print(f"\n{right} of {total} are right, at {steps:.2f} of Clarabel's iterations and {speed_ups:.2f} of its speed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("pattern", nargs="?", default="*", help="of the files' names, such as 'lp-*'")
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))

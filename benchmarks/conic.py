"""Public linear and conic programs, beside Clarabel: the verdicts, the values, the iterations and the times.

Pass a folder of NPZ files. Each states: minimise c'x with lower <= x <= upper and A x + b in a product of cones. It has
`c`, `b`, `lower`, `upper`, A's `data`, `indices` and `indptr` by rows, the known `status` and `value`, and the cones in
the order of the rows: the counts `zero` and `nonnegative`, the sizes `second_order`, the orders `semidefinite`, whose
matrices are stored whole, the count `exponential`, and the exponents `power`.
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
    runs = [("zero", p.zero), ("nonnegative", p.nonnegative)]
    runs += [("second_order", count, size) for size, count in zip(*np.unique_counts(p.second_order), strict=True)]
    runs += [("semidefinite", count, n, n) for n, count in zip(*np.unique_counts(p.semidefinite), strict=True)]
    for kind, *shape in [*runs, ("exponential", p.exponential, 3), ("power", p.power.size, 3)]:
        if size := np.prod(shape):
            rows = slice(first, first := first + size)
            p.blocks.append((kind, A[rows], p.b[rows], tuple(map(int, shape))))
    return p


def _shortfall(p, kind, u):
    """By how much each member of a batch misses its cone. The last two kinds are moved inwards until they meet it."""
    if kind in ("zero", "nonnegative"):
        return abs(u) if kind == "zero" else -u
    if kind in ("second_order", "semidefinite"):
        return np.linalg.norm(u[:, 1:], axis=1) - u[:, 0] if kind == "second_order" else -np.linalg.eigvalsh(u)[:, 0]
    moves = np.r_[0, np.logspace(-16, 4, 201)][:, None]
    with np.errstate(all="ignore"):
        if kind == "power":
            inside = (u[:, 0] + moves) ** p.power * (u[:, 1] + moves) ** (1 - p.power) >= abs(u[:, 2])
        else:
            x, y, z = u[:, 0] - moves, u[:, 1] + moves, u[:, 2] + moves
            inside = (y > 0) & (x <= y * np.log(z / y))
    return np.where(inside, moves, np.inf).min(0)


def solver(p):
    """A function of the start. Its sparse matrices are made outside it, so that `jit` leaves their patterns known."""

    def affine(A, b, shape):
        matrix = BCOO.from_scipy_sparse(A)
        return lambda x: (matrix @ x + b).reshape(shape)

    stated = {
        "nonnegative": jnp.negative,
        "second_order": lambda u: rhpe.Cone.second_order(u[:, 0], u[:, 1:]),
        "semidefinite": rhpe.Cone.semidefinite,
        "exponential": lambda u: rhpe.Cone.exponential(*u.T),
        "power": lambda u: rhpe.Cone.power(*u.T, p.power),
    }
    blocks = [(kind, affine(*block)) for kind, *block in p.blocks]
    eq = next((rows for kind, rows in blocks if kind == "zero"), None)
    return lambda x0, **settings: rhpe.solve(
        lambda x: p.c @ x,
        lambda x: [stated[kind](rows(x)) for kind, rows in blocks if kind != "zero"],
        x0,
        eq=eq,
        bounds=(p.lower, p.upper) if np.isfinite([p.lower, p.upper]).any() else None,
        **settings,
    )


def error(p, x):
    """In the value, and in feasibility beside the size of the rows' terms."""
    broken = [p.lower - x, x - p.upper]
    broken += [_shortfall(p, kind, (A @ x + b).reshape(shape)) for kind, A, b, shape in p.blocks]
    terms = max(np.max(abs(A) @ abs(x)) for _, A, _, _ in p.blocks)
    return max(abs(p.c @ x - p.value) / (1 + abs(p.value)), np.concatenate(broken).max() / (1 + terms))


def clarabel(p):
    """A run that gives its verdict with its iterations, and the seconds that it reports."""
    x, (low, high) = cp.Variable(p.c.size), np.isfinite([p.lower, p.upper])
    constraints = [x[low] >= p.lower[low]] * int(low.any()) + [x[high] <= p.upper[high]] * int(high.any())
    stated = {
        "zero": lambda u, _: [u == 0],
        "nonnegative": lambda u, _: [u >= 0],
        "second_order": lambda u, _: [cp.SOC(u[:, 0], u[:, 1:], axis=1)],
        "semidefinite": lambda u, shape: [cp.reshape(u[k], shape[1:], order="C") >> 0 for k in range(shape[0])],
        "exponential": lambda u, _: [cp.ExpCone(u[:, 0], u[:, 1], u[:, 2])],
        "power": lambda u, _: [cp.PowCone3D(u[:, 0], u[:, 1], u[:, 2], p.power)],
    }
    for kind, A, b, shape in p.blocks:
        constraints += stated[kind](cp.reshape(A @ x + b, (shape[0], -1), order="C"), shape)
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
        p = load(path)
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

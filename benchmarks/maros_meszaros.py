"""I. Maros and C. Meszaros's convex quadratic programs, beside PIQP.

Pass a folder of the MAT files from github.com/qpsolvers/maros_meszaros_qpbenchmark. A problem counts as solved if the
primal residual, the dual residual and the duality gap, recomputed here, are each within the tolerance.
"""

import argparse
import collections
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import piqp
import scipy.io
from jax.experimental.sparse import BCOO
from scipy.sparse import csc_matrix, csr_array, vstack

import rhpe_jax as rhpe
from benchmarks.timing import figure, geometric_mean, print_header, print_row, timed

DENSE_VARIABLES = 1000  # Smaller problems are passed as plain arrays, and the others as BCOO.


class Program(NamedTuple):
    """Minimise x'Px / 2 + q'x with Gx <= h, Ex = b and lower <= x <= upper."""

    P: csr_array
    q: np.ndarray
    G: csr_array
    h: np.ndarray
    E: csr_array
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def load(path):
    stored = scipy.io.loadmat(path, spmatrix=True)
    P, A = (csr_array(stored[name], dtype=float) for name in "PA")
    q, low, high = (stored[name].ravel().astype(float) for name in "qlu")
    low[low < -9e19], high[high > 9e19] = -np.inf, np.inf
    A, ((low, lower), (high, upper)) = A[: -q.size], (np.split(array, [-q.size]) for array in (low, high))
    equal = high - low < 1e-10
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    return Program(
        P,
        q,
        vstack([A[above], -A[below]], "csr"),
        np.append(high[above], -low[below]),
        A[equal],
        high[equal],
        lower,
        upper,
    )


def error(p, x, y, y_eq, y_bounds):
    primal = np.concatenate([p.G @ x - p.h, abs(p.E @ x - p.b), p.lower - x, x - p.upper, -y]).max()
    dual = abs(p.P @ x + p.q + p.G.T @ y + p.E.T @ y_eq + y_bounds).max()
    walls = np.select([y_bounds > 0, y_bounds < 0], [p.upper, p.lower])
    return np.max([primal, dual, abs(x @ p.P @ x + p.q @ x + p.h @ y + p.b @ y_eq + walls @ y_bounds)])


def solver(p):
    """A function of the tolerance. Its matrices are made outside it, so that `jit` leaves their patterns known."""
    P, G, E = map(csr_array.toarray if p.q.size < DENSE_VARIABLES else BCOO.from_scipy_sparse, (p.P, p.G, p.E))
    return lambda tolerance, **settings: rhpe.solve(
        lambda x: x @ (P @ x) / 2 + p.q @ x,
        lambda x: G @ x - p.h,
        np.zeros(p.q.size),
        eq=lambda x: E @ x - p.b,
        bounds=(p.lower, p.upper),
        atol=tolerance,
        rtol=0,
        **settings,
    )


def with_rhpe(solve, tolerance):
    sol = solve(tolerance)
    return rhpe.Status(int(sol.status)).name, jax.device_get((sol.x, sol.y, sol.y_eq, sol.y_bounds))


def with_piqp(p, tolerance):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    solver.setup(csc_matrix(p.P), p.q, csc_matrix(p.E), p.b, csc_matrix(p.G), None, p.h, p.lower, p.upper)
    status, result = solver.solve(), solver.result
    return status.name.removeprefix("PIQP_"), (result.x, result.z_u, result.y, result.z_bu - result.z_bl)


def main(folder, tolerances):
    runs = list(itertools.product(tolerances, ("rhpe", "PIQP")))
    columns = (f"{name} at {tolerance:.0e}" for tolerance, name in runs)
    print_header("Maros-Meszaros: the worst residual, in bold if it misses", "problem", "first call, s", *columns)
    paths, solved, claimed = sorted(Path(folder).glob("*.mat")), collections.Counter(), collections.defaultdict(dict)
    for path in paths:
        program, cells = load(path), []
        first = timed(solve := jax.jit(solver(program)), tolerances[0])[1]
        solvers = {"rhpe": functools.partial(with_rhpe, solve), "PIQP": functools.partial(with_piqp, program)}
        for tolerance, name in runs:
            (status, answer), seconds = timed(solvers[name], tolerance)
            solved[tolerance, name] += (is_within := (worst := error(program, *answer)) <= tolerance)
            claimed[tolerance, name] |= {path: seconds} if is_within and status == "SOLVED" else {}
            cells.append(
                (f"{worst:.0e}" if is_within else f"**{worst:.0e}**") + f" {status}, {figure(1e3 * seconds)} ms"
            )
        print_row(path.stem, f"{first:.1f}", *cells)
        jax.clear_caches()
    print_row(f"within the tolerance, of {len(paths)}", "", *(solved[run] for run in runs))
    print_row("and reported as solved", "", *(len(claimed[run]) for run in runs))
    ours, theirs = (claimed[run] for run in runs[:2])
    speed_up = geometric_mean(theirs[path] / ours[path] for path in ours.keys() & theirs.keys())
    print(
        f"\nWhere both solve it at {tolerances[0]:.0e}, the speed-up over PIQP is {speed_up:.2f} in the geometric mean."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("tolerances", nargs="*", type=float, default=[1e-6, 1e-9])
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))

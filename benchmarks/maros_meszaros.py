"""I. Maros and C. Meszaros's convex quadratic programs, beside PIQP.

Pass a folder of the MAT files from github.com/qpsolvers/maros_meszaros_qpbenchmark. A problem counts as solved if the
primal residual, the dual residual and the duality gap, recomputed here, are each within the tolerance.
"""

import argparse
import collections
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import piqp
import scipy.io
from jax.experimental.sparse import BCOO
from scipy.sparse import csc_matrix, csr_array, vstack

import rhpe_jax as rhpe
from benchmarks.timing import print_header, print_row, timed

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


def solve(p, tolerance, **settings):
    convert = csr_array.toarray if p.q.size < DENSE_VARIABLES else BCOO.from_scipy_sparse
    return rhpe.solve(
        lambda x, P, G, E: x @ (P @ x) / 2 + p.q @ x,
        lambda x, P, G, E: G @ x - p.h,
        np.zeros(p.q.size),
        tuple(map(convert, (p.P, p.G, p.E))),
        eq=lambda x, P, G, E: E @ x - p.b,
        bounds=(p.lower, p.upper),
        atol=tolerance,
        rtol=0,
        **settings,
    )


def with_rhpe(p, tolerance):
    sol = solve(p, tolerance)
    return rhpe.Status(int(sol.status)).name, jax.device_get((sol.x, sol.y, sol.y_eq, sol.y_bounds))


def with_piqp(p, tolerance):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    solver.setup(csc_matrix(p.P), p.q, csc_matrix(p.E), p.b, csc_matrix(p.G), None, p.h, p.lower, p.upper)
    status, result = solver.solve(), solver.result
    return status.name.removeprefix("PIQP_"), (result.x, result.z_u, result.y, result.z_bu - result.z_bl)


def main(folder, tolerances):
    runs = {
        f"{name} at {tolerance:.0e}": (solver, tolerance)
        for tolerance in tolerances
        for name, solver in (("rhpe", with_rhpe), ("PIQP", with_piqp))
    }
    print_header("Maros-Meszaros: the worst residual, in bold if it misses", "problem", *runs)
    paths, solved, claimed = sorted(Path(folder).glob("*.mat")), collections.Counter(), collections.Counter()
    for path in paths:
        program, cells = load(path), []
        for name, (solver, tolerance) in runs.items():
            (status, answer), seconds = timed(solver, program, tolerance)
            worst = error(program, *answer)
            solved[name] += int(worst <= tolerance)
            claimed[name] += int(worst <= tolerance and status == "SOLVED")
            cells.append((f"{worst:.0e}" if worst <= tolerance else f"**{worst:.0e}**") + f" {status}, {seconds:.1f} s")
        print_row(path.stem, *cells)
        jax.clear_caches()
    print_row(f"within the tolerance, of {len(paths)}", *(solved[name] for name in runs))
    print_row("and reported as solved", *(claimed[name] for name in runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("tolerances", nargs="*", type=float, default=[1e-6, 1e-9])
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))

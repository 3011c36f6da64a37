"""The sparse families beside IPOPT, Clarabel and PIQP, and how a banded problem scales."""

import functools
import sys
import warnings
from types import SimpleNamespace

import casadi
import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.optimize
import scipy.sparse

import rhpe_jax as rhpe
from benchmarks import sparse_families as families
from benchmarks.fresh import in_new_process, peak_mebibytes
from benchmarks.timing import figure, geometric_mean, interleaved, print_header, print_row, timed

CASADI = SimpleNamespace(
    times=lambda matrix, x: casadi.DM(scipy.sparse.csc_matrix(matrix)) @ x,
    total=casadi.sum1,
    squares=casadi.sumsqr,
    hypot=lambda *parts: casadi.sqrt(sum(part**2 for part in parts)),
    in_ball=lambda parts, radius: sum(part**2 for part in parts) - radius**2,
)
CVXPY = SimpleNamespace(
    times=lambda matrix, x: matrix @ x,
    total=cvxpy.sum,
    squares=cvxpy.sum_squares,
    hypot=lambda *parts: cvxpy.norm(cvxpy.vstack(parts), axis=0),
    in_ball=lambda parts, radius: cvxpy.norm(cvxpy.vstack(parts), axis=0) - radius,
)
QPAX_LANES = 4  # Each takes about a second, so a sample gives its rate.


def _limits(problem):
    return [np.broadcast_to(limit, problem.x0.shape) for limit in problem.bounds or (-np.inf, np.inf)]


def ipopt(problem, twin):
    """Sparse, with exact Hessians."""
    x = casadi.MX.sym("x", problem.x0.size)
    f, g, eq = twin(CASADI, x)
    rows, (lower, upper) = casadi.vertcat(*g, *eq), _limits(problem)
    floor = np.where(np.arange(rows.numel()) < sum(part.numel() for part in g), -np.inf, 0.0)
    options = {"print_time": False, "expand": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": f, "g": rows}, options)

    def run():
        result, seconds = timed(lambda: solver(x0=problem.x0, lbx=lower, ubx=upper, lbg=floor, ubg=0))
        return result["x"].full().ravel(), seconds

    return run


def through_cvxpy(solver, problem, twin):
    """Counts only the time that the solver reports."""
    x = cvxpy.Variable(problem.x0.size)
    (f, g, eq), sides = twin(CVXPY, x), zip((-1, 1), _limits(problem), strict=True)
    walls = [
        side * (x - np.nan_to_num(limit, posinf=0, neginf=0))[finite]
        for side, limit in sides
        if (finite := np.isfinite(limit)).any()
    ]
    model = cvxpy.Problem(cvxpy.Minimize(f), [rows <= 0 for rows in g + walls] + [rows == 0 for rows in eq])

    def run():
        with warnings.catch_warnings(action="ignore"):  # Accuracy is judged from outside.
            model.solve(solver, warm_start=False, **({"compute_timings": True} if solver == "PIQP" else {}))
        return x.value, model.solver_stats.solve_time

    return run


PEERS = {
    "IPOPT": ipopt,
    "Clarabel": functools.partial(through_cvxpy, "CLARABEL"),
    "PIQP": functools.partial(through_cvxpy, "PIQP"),
}


def compare(names):
    print_header(
        "Sparse problems, in milliseconds", "problem", "variables", "found", "rhpe", *PEERS, "speed-up", "first call, s"
    )
    speed_ups = []
    for family, size in [
        (f, size) for f, sizes in families.SIZES.items() for size in sizes if not names or f.__name__ in names
    ]:
        problem, twin = family(np.random.default_rng(0), size)
        ours = functools.partial(timed, jax.jit(problem.solve), jax.device_put(problem.args))
        first = ours()[1]
        peers = {
            name: peer(problem, twin) for name, peer in PEERS.items() if name != "PIQP" or family in families.QUADRATIC
        }
        results, seconds = interleaved({"rhpe": ours, **peers})
        sol = results.pop("rhpe")
        assert sol.success and problem.residual(sol) <= 1e-6
        # A peer that stops short keeps its time, which can only count against us.
        marks = {name: "" if problem.error(x, sol.value) <= 1e-6 else "*" for name, x in results.items()} | {"rhpe": ""}
        speed_ups.append(min(seconds["IPOPT"], seconds["Clarabel"]) / seconds["rhpe"])
        cells = [figure(1e3 * seconds[name]) + marks[name] if name in seconds else "" for name in ("rhpe", *PEERS)]
        found = sol.structure.factorisation or sol.structure.backend
        print_row(f"{family.__name__} ({size})", problem.x0.size, found, *cells, f"{speed_ups[-1]:.1f}", f"{first:.1f}")
        jax.clear_caches()
    print(f"\nGeometric mean of the speed-ups: {geometric_mean(speed_ups):.1f}. A * marks an error above 1e-6.")


def _long_horizon(horizon):
    problem = families.mpc(np.random.default_rng(0), horizon).problem
    solve = jax.jit(problem.solve)
    (sol, first), peak = timed(solve, problem.args), peak_mebibytes()
    again = timed(solve, problem.args)[1]
    assert sol.success
    return f"{problem.x0.size:,}", f"{problem.residual(sol):.0e}", figure(again), figure(first), figure(peak)


def scaling():
    print_header(
        "A band, each size in a new process", "variables", "residual", "solve, s", "first call, s", "process peak, MiB"
    )
    for horizon in (500, 5000, 55_556):
        print_row(*in_new_process(_long_horizon, horizon))


def batch(lanes=256, horizon=50):
    problems = [families.mpc(np.random.default_rng(seed), horizon).problem for seed in range(lanes)]
    plants = jax.tree.map(lambda *arrays: np.stack(arrays), *(problem.args for problem in problems))
    one, (_, limit) = np.eye(problems[0].x0.size), problems[0].bounds
    matrices, offsets = zip(
        *(families.motion_matrix(*problem.args, horizon) for problem in problems[:QPAX_LANES]), strict=True
    )

    def dense(rows, offset):
        return qpax.solve_qp(2 * one, 0 * limit, rows, -offset, np.r_[one, -one], np.tile(limit, 2), solver_tol=1e-6)[0]

    runs = {
        "rhpe": functools.partial(timed, jax.jit(jax.vmap(problems[0].solve)), plants),
        "qpax": functools.partial(
            timed, jax.jit(jax.vmap(dense)), np.stack([m.toarray() for m in matrices]), np.stack(offsets)
        ),
    }
    for run in runs.values():
        run()
    results, seconds = interleaved(runs)
    sol, ours, theirs = results["rhpe"], seconds["rhpe"] / lanes, seconds["qpax"] / QPAX_LANES
    lane = [jax.tree.map(lambda leaf, i=i: leaf[i], sol) for i in np.flatnonzero(sol.success)]
    assert max(problems[i].residual(each) for i, each in zip(np.flatnonzero(sol.success), lane, strict=True)) <= 1e-6
    print_header(
        f"{lanes} of mpc ({horizon}) under vmap, in milliseconds for each", "rhpe", "qpax", "speed-up", "solved"
    )
    print_row(figure(1e3 * ours), figure(1e3 * theirs), f"{theirs / ours:.0f}", len(lane))


def isotonic(points=4000):
    y, steps = np.linspace(0, 3, points) + np.random.default_rng(0).normal(size=points), np.diff(np.eye(points), axis=0)
    sol, seconds = timed(lambda: rhpe.solve(lambda x: jnp.sum((x - y) ** 2), lambda x: -steps @ x, np.zeros(points)))
    print_header(
        "Isotonic regression through a dense array", "seconds with compilation", "distance from SciPy's answer"
    )
    print_row(figure(seconds), f"{abs(sol.x - scipy.optimize.isotonic_regression(y).x).max():.0e}")


def main(names=()):
    parts = {"scaling": scaling, "batch": batch, "isotonic": isotonic}
    if not names or set(names) - set(parts):
        compare(names)
    for name, part in parts.items():
        if not names or name in names:
            part()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])

"""Problems with kinks and cones beside Clarabel, the lasso beside scikit-learn, and gradients beside cvxpylayers."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

import rhpe_jax as rhpe
from benchmarks import kinked_families as families
from benchmarks.timing import figure, geometric_mean, interleaved, print_header, print_row, timed


def _clarabel(twin):
    return twin.solve("CLARABEL", warm_start=False), twin.solver_stats.solve_time


def _coordinate_descent(A, b, weight):
    return Lasso(weight / len(b), fit_intercept=False, tol=1e-8).fit(A, b).coef_


def compare():
    print_header(
        "Kinks and cones, in milliseconds", "problem", "rhpe", "Clarabel", "speed-up", "scikit-learn", "first call, s"
    )
    speed_ups = {}
    for family, size in families.LARGE.items():
        problem, twin = family(np.random.default_rng(0), *size)
        runs = {"rhpe": functools.partial(timed, jax.jit(problem.solve), jax.device_put(problem.args))}
        first, runs["Clarabel"] = runs["rhpe"]()[1], functools.partial(_clarabel, twin)
        if family is families.lasso:
            runs["scikit-learn"] = functools.partial(timed, _coordinate_descent, *problem.args)
        results, seconds = interleaved(runs)
        assert results["rhpe"].success and problem.error(results["rhpe"].x, twin.value) <= 1e-6
        speed_ups[family] = seconds["Clarabel"] / seconds["rhpe"]
        ours, theirs, other = (
            figure(1e3 * seconds[name]) if name in seconds else "" for name in ("rhpe", "Clarabel", "scikit-learn")
        )
        print_row(
            f"{family.__name__} ({', '.join(map(str, size))})",
            ours,
            theirs,
            f"{speed_ups[family]:.2f}",
            other,
            f"{first:.1f}",
        )
        jax.clear_caches()
    piecewise = geometric_mean(ratio for family, ratio in speed_ups.items() if family in families.PIECEWISE)
    print(f"\nGeometric mean: {geometric_mean(speed_ups.values()):.1f}, and {piecewise:.1f} on the piecewise problems")


def gradients(lanes=128):
    """Of a loss on the answers to small group lassos, by their targets."""
    from cvxpylayers.jax import CvxpyLayer

    rng = np.random.default_rng(0)
    A, targets = rng.normal(size=(15, 10)), jnp.asarray(rng.normal(size=(lanes, 15)))

    def answer(b):
        def f(x):
            return jnp.sum((A @ x - b) ** 2) + 5 * jnp.linalg.norm(x.reshape(5, 2), axis=1).sum()

        return rhpe.solve(f, None, np.zeros(10)).x

    v, b = cvxpy.Variable(10), cvxpy.Parameter(15)
    layer = CvxpyLayer(
        families.least(
            cvxpy.sum_squares(A @ v - b) + 5 * cvxpy.sum(cvxpy.norm(cvxpy.vstack([v[::2], v[1::2]]), axis=0))
        ),
        [b],
        [v],
    )
    losses = {
        "rhpe": jax.jit(jax.grad(lambda targets: jnp.sum(jax.vmap(answer)(targets) ** 2))),
        "cvxpylayers": jax.grad(lambda targets: jnp.sum(layer(targets, solver_args={"eps": 1e-8})[0] ** 2)),
    }
    runs = {name: functools.partial(timed, loss, targets) for name, loss in losses.items()}
    for run in runs.values():
        run()
    results, seconds = interleaved(runs)
    print_header(
        f"{lanes} group lassos with gradients, in milliseconds", *runs, "speed-up", "median difference of the gradients"
    )
    difference = np.median(abs(results["rhpe"] - results["cvxpylayers"]).max(axis=1))
    print_row(
        *(figure(1e3 * seconds[name]) for name in runs),
        f"{seconds['cvxpylayers'] / seconds['rhpe']:.1f}",
        f"{difference:.0e}",
    )


def main():
    compare()
    gradients()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

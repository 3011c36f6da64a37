"""Semidefinite programs whose variable is the matrix, beside Clarabel."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import rhpe_jax as rhpe
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

OBJECTIVES = {
    "max-cut": (30, jnp.vdot, lambda C, V: cp.trace(C @ V)),
    "nearest correlation": (40, lambda C, X: jnp.sum((X - C) ** 2), lambda C, V: cp.sum_squares(V - C)),
}


def solve(objective, states_symmetry, C):
    def equalities(X):
        return jnp.diag(X) - 1, X - X.T if states_symmetry else None

    return rhpe.solve(
        functools.partial(objective, C), lambda X: -jnp.linalg.eigvalsh(X)[0], np.eye(len(C)), eq=equalities
    )


def main():
    print_header(
        "A matrix as the variable, in milliseconds", "problem", "symmetry stated", "rhpe", "Clarabel", "speed-up"
    )
    for name, (order, objective, theirs) in OBJECTIVES.items():
        C, V = np.random.default_rng(0).uniform(-1, 1, (order, order)), cp.Variable((order, order), PSD=True)
        twin = cp.Problem(cp.Minimize(theirs(C := (C + C.T) / 2, V)), [cp.diag(V) == 1])

        def clarabel(twin=twin):
            return twin.solve(cp.CLARABEL, warm_start=False), twin.solver_stats.solve_time

        for states_symmetry in (False, True):
            ours = functools.partial(timed, jax.jit(functools.partial(solve, objective, states_symmetry)), C)
            ours()
            results, seconds = interleaved({"rhpe": ours, "Clarabel": clarabel})
            assert results["rhpe"].success and np.isclose(results["rhpe"].value, results["Clarabel"], rtol=1e-6)
            times = (figure(1e3 * each) for each in seconds.values())
            print_row(f"{name} ({order})", states_symmetry, *times, f"{seconds['Clarabel'] / seconds['rhpe']:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

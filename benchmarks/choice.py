"""The linear solver that `"auto"` chooses, beside each that can be asked for."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import rhpe_jax as rhpe
from benchmarks import kinked_families, sparse_families
from benchmarks.families import Case
from benchmarks.problem import Problem
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

SOLVERS = "auto", "dense", "sparse", "cg"
TIME_LIMIT = 1.0  # Seconds. A solver that needs more is far from the best on each of these.
CASES = [
    Case("qcqp", 50, 25), Case("logistic", 200, 20), Case("geometric", 100, 100), Case("entropy", 200, 50),
    Case("qp", 100, 200), Case("lp", 50, 150),
]  # fmt: skip


def transport(rng, side=60):
    def margins(plan, _):
        return plan.reshape(side, side).sum(0) - 1, plan.reshape(side, side).sum(1) - 1

    return Problem(jnp.dot, None, np.zeros(side**2), (rng.random(side**2),), eq=margins, bounds=(0.0, np.inf))


def chain_of_cones(rng, links=2000):
    """The shortest path through a row of discs."""

    def length(x, _):
        return jnp.linalg.norm(jnp.diff(x.reshape(-1, 2), axis=0), axis=1).sum()

    def outside(x, centres):
        return jnp.sum((x.reshape(-1, 2) - centres) ** 2, 1) - 0.1

    return Problem(length, outside, np.zeros(2 * links), (np.c_[np.arange(links), rng.normal(size=links)],))


def factor_model(rng, assets=2000, factors=20):
    """A portfolio whose risk is of low rank, but for a diagonal."""
    data = rng.normal(size=(assets, factors)) / 5, rng.uniform(0.1, 0.5, assets), rng.normal(size=assets) / 10

    def loss(w, loadings, own, returns):
        return jnp.sum((loadings.T @ w) ** 2) + own @ w**2 - returns @ w

    return Problem(loss, None, np.zeros(assets), data, eq=lambda w, *_: w.sum() - 1, bounds=(0.0, np.inf))


def problems():
    rng = np.random.default_rng(0)
    yield from ((case, Problem(case.family.f, case.family.g, case.x0, (case.data(0),))) for case in CASES)
    for family, (size, _) in sparse_families.SIZES.items():
        yield f"{family.__name__} ({size})", family(rng, size).problem
    for family in kinked_families.lasso, kinked_families.support_vectors, kinked_families.total_variation:
        yield family.__name__, family(rng)[0]
    yield from ((family.__name__, family(rng)) for family in (transport, chain_of_cones, factor_model))


def main():
    print_header("The choice of a linear solver, in milliseconds", "problem", "chosen", *SOLVERS, "over the best")
    ratios = []
    for name, problem in problems():
        runs, chosen = {}, jax.eval_shape(problem.solve, problem.args).structure
        for solver in SOLVERS:
            solve = functools.partial(problem.solve, method=rhpe.Adaptive(solver), time_limit=TIME_LIMIT)
            run = functools.partial(timed, jax.jit(solve), jax.device_put(problem.args))
            if solver != "dense" or sum(map(np.size, jax.tree.leaves(problem.x0))) <= 2000:
                runs |= {solver: run} if run()[0].success else {}
        seconds = interleaved(runs, rounds=2)[1]
        ratios.append(seconds.get("auto", math.inf) / min(seconds.values()))
        cells = (figure(1e3 * seconds[solver]) if solver in seconds else "" for solver in SOLVERS)
        print_row(name, chosen.factorisation or chosen.backend, *cells, f"{ratios[-1]:.2f}")
        jax.clear_caches()
    print(f"\nThe choice is within 1.5 times the best on {np.sum(np.array(ratios) <= 1.5)} of {len(ratios)}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

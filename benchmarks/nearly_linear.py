"""Robust regressions whose residuals dwarf the threshold of their loss, so that its Hessian shows few of its bends."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rhpe_jax as rhpe
from benchmarks.kinked_families import draw_regression
from benchmarks.timing import print_header, print_row

LOSSES = (functools.partial(optax.huber_loss, delta=0.5), optax.log_cosh, lambda r: jnp.sqrt(1 + r * r))
SCALES = (1, 10, 100, 1000)  # Of the targets.
SEEDS = range(1000, 1020)  # The solver's constants were chosen on small seeds.
WEIGHT = 2.0


def misfit(x, A, b, chosen):
    """`chosen` has a weight for each loss, so that they all share one program."""
    return sum(weight * loss(A @ x - b).sum() for weight, loss in zip(chosen, LOSSES, strict=True))


def _with_l1(x, *data):
    return misfit(x, *data) + WEIGHT * jnp.abs(x).sum()


# The objective, the bounds, and the proximal map of all but the misfit.
FORMS = {
    "free": (misfit, None, lambda x: x),
    "positive": (misfit, (0, None), lambda x: jnp.maximum(x, 0)),
    "sparse": (_with_l1, None, lambda x: x - jnp.clip(x, -WEIGHT, WEIGHT)),
}


def draw(seed, loss, scale):
    A, b = draw_regression(np.random.default_rng(seed))
    return A, scale * b, np.eye(len(LOSSES))[loss]


def fit(form, data):
    """The solution, and how far a proximal gradient step moves it, which is 0 at the answer."""
    objective, bounds, proximal = FORMS[form]
    sol = rhpe.solve(objective, None, np.zeros(data[0].shape[1]), data, bounds=bounds)
    return sol, jnp.abs(sol.x - proximal(sol.x - jax.grad(misfit)(sol.x, *data))).max()


def main():
    print_header("Nearly linear losses", "scale", "problems", "SOLVED", "their worst residual", "median model solves")
    compiled = jax.jit(fit, static_argnums=0)
    for scale in SCALES:
        cases = itertools.product(FORMS, range(len(LOSSES)), SEEDS)
        fits = [compiled(form, draw(seed, loss, scale)) for form, loss, seed in cases]
        residuals = [residual for sol, residual in fits if sol.success]
        solves = np.median([sol.stats.model_solves for sol, _ in fits])
        print_row(scale, len(fits), len(residuals), f"{max(residuals):.0e}", f"{solves:.0f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

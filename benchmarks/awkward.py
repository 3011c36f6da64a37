"""Problems that have an answer which is hard to reach, and its value: by construction, in extended precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rhpe_jax as rhpe


class Awkward(NamedTuple):
    f: object
    g: object
    data: dict
    answer: np.ndarray
    bounds: tuple | None = None


def _linear(x, d):
    return d["q"] @ x


def _rows(x, d):
    return d["A"] @ x - d["b"]


def _distance(x, d):
    return ((x - d["target"]) ** 2).sum()


def _balls(x, d):
    return ((x - d["centres"]) ** 2).sum(axis=1) - d["radii"] ** 2


def far_balls(rng, n=6):
    """Two small balls that overlap, 1e2 to 1e7 of their radii from the start."""
    centre, radius = rng.normal(size=n) * 10 ** rng.uniform(0, 4), 10 ** rng.uniform(-3, -1)
    outward = rng.normal(size=n) if rng.random() < 0.5 else -centre
    outward /= np.linalg.norm(outward)
    answer = centre + radius * outward
    centres = np.stack([centre, answer + radius * rng.normal(size=n) / n])
    target = answer + outward * np.linalg.norm(centre) * 10 ** rng.uniform(-2, 0)
    radii = np.array([radius, 2 * np.linalg.norm(centres[1] - answer)])
    return Awkward(_distance, _balls, {"centres": centres, "radii": radii, "target": target}, answer)


def far_polytope(rng, n=6, m=20):
    """A small polytope, 1e2 to 1e8 of its widths from the start."""
    answer, A = rng.normal(size=n) * 10 ** rng.uniform(0, 4), rng.normal(size=(m, n))
    inward = rng.normal(size=n)
    active = (A @ inward < 0) & (rng.random(m) < 0.5)
    slack = ~active * 10 ** rng.uniform(-4, -2) * rng.uniform(0.1, 1, m)
    target = answer + (active * rng.random(m)) @ A * np.linalg.norm(answer) * 10 ** rng.uniform(-2, 0)
    return Awkward(_distance, _rows, {"A": A, "b": A @ answer + slack, "target": target}, answer)


def degenerate_program(rng, n=15, m=40):
    """A linear program with far more rows through its vertex than it needs, and entries from 1e-4 to 1e4."""
    # Powers of two and small integers, so that the rows meet at the vertex exactly.
    A = rng.integers(-7, 8, (m, n)) * (rng.random((m, n)) < 0.3) * 2.0 ** rng.integers(-13, 11, (m, n))
    answer, active = rng.integers(0, 8, n) * (rng.random(n) < 0.6) * 1.0, rng.random(m) < 0.8
    y = active * (rng.random(m) < 0.3) * 2.0 ** rng.integers(-6, 6, m)
    pushes = (answer == 0) * (rng.random(n) < 0.5) * 2.0 ** rng.integers(-6, 6, n)
    data = {"A": A, "b": A @ answer + ~active * 2.0 ** rng.integers(-6, 6, m), "q": pushes - y @ A}
    return Awkward(_linear, _rows, data, answer, (0.0, None))


FAMILIES = (far_balls, far_polytope, degenerate_program)


@jax.jit(static_argnums=(0, 1, 2))
def _solve(f, g, bounds, data, x0):
    return rhpe.solve(f, g, x0, (data,), bounds=bounds)


def solve(problem):
    return _solve(problem.f, problem.g, problem.bounds, problem.data, jnp.zeros(problem.answer.size))


def judge(problem, sol):
    """As for the planted problems."""
    status = rhpe.Status(int(sol.status)).name
    if status != "SOLVED":
        return status if status in ("MAX_STEPS", "STALLED") else "wrong"
    d = {name: np.asarray(array, np.longdouble) for name, array in problem.data.items()}
    x, least = np.asarray(sol.x, np.longdouble), problem.f(problem.answer, d)
    return "right" if max(*problem.g(x, d), (problem.f(x, d) - least) / (1 + abs(least))) <= 1e-5 else "wrong"

"""Random convex problems whose outcome is known by construction, then disguised by a change of units and origin.

Each is built in well-scaled variables u. The solver sees x = scale * (u + shift), with f and each row scaled too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rhpe_jax as rhpe

VARIABLES, ROWS, EQUALITIES = 8, 12, 3
KINDS = ("linear", "quadratic", "curved")
OUTCOMES = ("SOLVED", "INFEASIBLE", "UNBOUNDED")


class Planted(NamedTuple):
    kind: str
    outcome: str
    data: dict
    x0: np.ndarray
    bounds: tuple
    answer: np.ndarray  # In u, as are the limits.
    limits: tuple
    unique: bool


def objective(kind, u, d, xp=jnp):
    value = d["q"] @ u
    if kind != "linear":
        value += xp.sum((d["F"] @ u) ** 2) / 2
    return value + (d["w"] @ xp.logaddexp(0.0, d["Z"] @ u) if kind == "curved" else 0.0)


def rows(kind, u, d, xp=jnp):
    bend = d["c"] * xp.logaddexp(0.0, d["B"] @ u) + d["e"] * (d["B"] @ u) ** 2 if kind == "curved" else 0.0
    return d["A"] @ u - d["b"] + bend


def natural(x, d):
    return x / d["scale"] - d["shift"]


def _solve(kind, method, data, x0, bounds):
    return rhpe.solve(
        lambda x, d: d["f_scale"] * objective(kind, natural(x, d), d) + d["offset"],
        lambda x, d: d["g_scale"] * rows(kind, natural(x, d), d),
        x0,
        (data,),
        eq=lambda x, d: d["eq_scale"] * (d["E"] @ natural(x, d) - d["h"]),
        bounds=bounds,
        method=method,
    )


_compiled = jax.jit(_solve, static_argnums=0)


def solve(problem, linear_solver="auto"):
    return _compiled(problem.kind, rhpe.Adaptive(linear_solver), problem.data, problem.x0, problem.bounds)


def _slopes(kind, u, d):
    """The gradient and the Jacobian, by hand."""
    gradient, jacobian = d["q"] + (kind != "linear") * d["F"].T @ d["F"] @ u, d["A"]
    if kind == "curved":
        gradient = gradient + d["Z"].T @ (d["w"] / (1 + np.exp(-d["Z"] @ u)))
        jacobian = jacobian + (d["c"] / (1 + np.exp(-d["B"] @ u)) + 2 * d["e"] * (d["B"] @ u))[:, None] * d["B"]
    return gradient, jacobian


def plant(seed, kind, outcome, decades=0.0, degenerate=False):
    """`decades` is the range of the scalings: 9 gives 1e-9 to 1e9."""
    rng, n, m, p = np.random.default_rng(seed), VARIABLES, ROWS, EQUALITIES
    density = rng.choice([0.3, 0.6, 1.0])

    def some(share, *shape):
        return rng.random(shape) < share

    def matrix(height):
        return rng.normal(size=(height, n)) * some(density, height, n)

    u = rng.normal(size=n) * some(0.6 if degenerate else 1.0, n)
    d = {"A": matrix(m), "B": matrix(m), "E": matrix(p) * some(0.6, p, 1), "Z": matrix(n), "F": matrix(n)}
    d |= {"w": rng.random(n), "c": rng.random(m) * some(0.4, m), "e": rng.random(m) * some(0.3, m)}
    d |= {"q": np.zeros(n), "b": np.zeros(m)}
    active, wall = some(0.8 if degenerate else 0.25, m), rng.choice([-1, 0, 1], n, p=[0.12, 0.76, 0.12])
    y, pushes = active * rng.uniform(0.2, 2, m), wall * rng.uniform(0.2, 2, n)
    if degenerate:
        d["F"] *= some(rng.choice([0.3, 1.0]), n, 1)
        y, pushes = y * some(0.6, m), pushes * some(0.6, n)
        for name in "ABce":
            d[name][1] = d[name][0]
        d["E"][2] = d["E"][0] - 2 * d["E"][1]
    lower = np.where(wall < 0, u, np.where(some(0.3, n), u - rng.uniform(0.1, 3, n), -np.inf))
    upper = np.where(wall > 0, u, np.where(some(0.3, n), u + rng.uniform(0.1, 3, n), np.inf))
    if outcome == "UNBOUNDED":
        ray = rng.normal(size=n) * (some(0.5, n) | (np.arange(n) == 0))
        ray /= np.linalg.norm(ray)
        for name in "BEZF":
            d[name] -= np.outer(d[name] @ ray, ray)
        d["A"] -= np.outer((d["A"] @ ray > 0) * (d["A"] @ ray) * rng.choice([1, 2], m), ray)
        for name in "ABEZF":
            d[name][np.abs(d[name]) < 1e-12] = 0.0
        lower, upper = np.where(ray < 0, -np.inf, lower), np.where(ray > 0, np.inf, upper)

    y_eq, slack = rng.normal(size=p), ~active * rng.uniform(0.1, 2, m)
    if outcome == "INFEASIBLE":  # The last row is set so that u minimises y'g, and the minimum is positive.
        y[-1], slack[-1] = 1.0, -(10 ** rng.uniform(-3, 1))
        d["A"][-1] -= y @ _slopes(kind, u, d)[1] + y_eq @ d["E"] + pushes
        d["A"][np.abs(d["A"]) < 1e-12] = 0.0
    d["b"], d["h"] = rows(kind, u, d, np) + slack, d["E"] @ u
    gradient, jacobian = _slopes(kind, u, d)
    d["q"] = -(gradient + y @ jacobian + y_eq @ d["E"] + pushes)
    if outcome == "INFEASIBLE":
        d["q"] += rng.normal(size=n)
    if outcome == "UNBOUNDED":
        d["q"] -= (d["q"] @ ray + rng.uniform(0.1, 2)) * ray

    for name, shape in (("scale", n), ("f_scale", ()), ("g_scale", m), ("eq_scale", p)):
        d[name] = 10 ** (rng.uniform(-decades, decades, shape) * some(0.7))
    d["shift"] = rng.normal(size=n) * rng.choice([0.0, 0.0, 1.0, 10 ** (decades / 3)])
    d["offset"] = np.array(rng.choice([0.0, 1e12]) if decades else 0.0)
    x0 = d["scale"] * rng.normal(size=n) * rng.choice([0.0, 0.0, 1.0, 10.0])
    bounds = d["scale"] * (lower + d["shift"]), d["scale"] * (upper + d["shift"])
    unique = kind != "linear" and np.linalg.svd(d["F"], compute_uv=False)[-1] > 0.1
    return Planted(kind, outcome, d, x0, bounds, u, (lower, upper), unique)


def judge(problem, sol, tolerance=1e-5):
    """ "right", "wrong", or the name of a status that makes no claim. Errors are measured in u, outside the solver."""
    status, kind, d = rhpe.Status(int(sol.status)).name, problem.kind, problem.data
    if status in ("MAX_STEPS", "STALLED"):
        return status
    if status != problem.outcome:
        return "wrong"
    if status != "SOLVED":
        return "right"
    u, (lower, upper) = natural(np.asarray(sol.x, float), d), problem.limits
    errors = [rows(kind, u, d, np), np.abs(d["E"] @ u - d["h"]), lower - u, u - upper]
    errors.append([abs(objective(kind, u, d, np) - objective(kind, problem.answer, d, np))])
    errors.append(np.abs(u - problem.answer) * problem.unique)
    return "right" if np.concatenate(errors).max() <= tolerance else "wrong"

"""Seeded families of convex problems, for the benchmarks and the tests."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rhpe_jax as rhpe


class Family(NamedTuple):
    draw: Callable  # (rng, n, m) -> a dict of arrays
    f: Callable
    g: Callable
    on_simplex: bool = False

    @property
    def eq(self):
        return _total if self.on_simplex else None

    @property
    def bounds(self):
        return (0.0, np.inf) if self.on_simplex else None


class Case(NamedTuple):
    name: str
    n: int
    m: int

    def __str__(self):
        return f"{self.name} ({self.n}, {self.m})"

    @property
    def family(self):
        return FAMILIES[self.name]

    @property
    def x0(self):
        return np.full(self.n, 1 / self.n if self.family.on_simplex else 0.0)

    def data(self, seed):
        return self.family.draw(np.random.default_rng(seed), self.n, self.m)

    def batch(self, lanes):
        return jax.tree.map(lambda *arrays: np.stack(arrays), *map(self.data, range(lanes)))

    def solve(self, data, **settings):
        family = self.family
        return rhpe.solve(family.f, family.g, self.x0, (data,), eq=family.eq, bounds=family.bounds, **settings)


def _gram(rng, rank, n):
    root = rng.normal(size=(rank, n)) / n**0.5
    return root.T @ root


def _draw_qcqp(rng, n, m):
    P, q = _gram(rng, n, n), rng.normal(size=n)
    Q = np.stack([_gram(rng, n // 2, n) for _ in range(m)])
    return {"P": P, "q": q, "Q": Q, "A": rng.normal(size=(m, n)) / n**0.5, "b": rng.uniform(0.5, 1.5, m)}


def draw_logistic(rng, n, m, samples=None):
    samples = samples or 10 * n
    X = rng.normal(size=(samples, n))
    X *= np.sign(X @ rng.normal(size=n) + rng.normal(size=samples))[:, None]
    return {"Z": X, "C": rng.normal(size=(m - 1, n)) / n**0.5}


def _draw_geometric(rng, n, m):
    A0, b0, A = rng.normal(size=(3 * n, n)), rng.normal(size=3 * n), rng.normal(size=(m, 5, n))
    return {"A0": A0, "b0": b0, "A": A, "b": np.log(0.9 * rng.dirichlet(np.ones(5), m))}


def _draw_entropy(rng, n, m):
    feasible, A = rng.dirichlet(np.ones(n)), rng.normal(size=(m, n))
    return {"A": A, "b": A @ feasible}


def _draw_qp(rng, n, m):
    P, q = _gram(rng, n, n) + np.eye(n) / 100, rng.normal(size=n)
    return {"P": P, "q": q, "A": rng.normal(size=(m, n)), "b": rng.uniform(0.5, 1.5, m)}


def _draw_lp(rng, n, m):
    A = rng.normal(size=(m, n))
    return {"q": -(rng.uniform(0, 1, m) @ A), "A": A, "b": rng.uniform(0.5, 1.5, m)}


def _total(x, d):
    return jnp.sum(x) - 1


def _affine(x, d):
    return d["A"] @ x - d["b"]


def _quadratic(x, d):
    return 0.5 * x @ d["P"] @ x + d["q"] @ x


FAMILIES = {
    "qcqp": Family(_draw_qcqp, _quadratic, lambda x, d: 0.5 * (d["Q"] @ x) @ x + _affine(x, d)),
    "logistic": Family(
        draw_logistic,
        lambda x, d: jax.nn.softplus(-d["Z"] @ x).mean(),
        lambda x, d: jnp.append(x @ x - 4, jax.nn.softplus(d["C"] @ x) - 0.7),
    ),
    "geometric": Family(
        _draw_geometric,
        lambda x, d: jax.nn.logsumexp(d["A0"] @ x + d["b0"]),
        lambda x, d: jax.nn.logsumexp(d["A"] @ x + d["b"], axis=1),
    ),
    "entropy": Family(_draw_entropy, lambda x, d: jnp.sum(x * jnp.log(x)), _affine, on_simplex=True),
    "qp": Family(_draw_qp, _quadratic, _affine),
    "lp": Family(_draw_lp, lambda x, d: d["q"] @ x, _affine),
}

_SIZES = {
    "qcqp": [(10, 5), (50, 25), (200, 50)],
    "logistic": [(20, 6), (200, 20)],
    "geometric": [(10, 10), (100, 100)],
    "entropy": [(20, 5), (200, 50)],
    "qp": [(10, 20), (100, 200)],
    "lp": [(50, 150)],
}
SINGLE = [Case(name, *size) for name, sizes in _SIZES.items() for size in sizes]
BATCHED = [
    Case("qp", 10, 20),
    Case("qp", 50, 100),
    Case("qcqp", 10, 5),
    Case("geometric", 10, 10),
    Case("logistic", 20, 6),
]


def perturbed(data, seed, share=0.01):
    """Each entry changed at random by about `share`. A Hessian is scaled as a whole, to stay positive semidefinite."""
    rng = np.random.default_rng(seed)
    return {k: v * (1 + share * rng.normal(size=() if k in "PQ" else v.shape)) for k, v in data.items()}

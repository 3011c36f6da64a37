"""Textbook problems with kinks, norms and eigenvalues, as a JAX user first writes them.

Each function takes a generator, and returns the problem and its twin in CVXPY.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.problem import Problem


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints)


def draw_regression(rng, samples=120, features=20):
    """A sparse truth, and noise with heavy tails."""
    A = rng.normal(size=(samples, features))
    truth = rng.normal(size=features) * (rng.random(features) < 0.3)
    return A, A @ truth + 0.3 * rng.standard_t(3, samples)


def _classes(rng, samples=150, features=10):
    X = rng.normal(size=(samples, features))
    return X, np.sign(X @ rng.normal(size=features) + rng.normal(size=samples))


def _fit(rng, loss, twin_loss, *size):
    """Each loss takes the residuals and the coefficients."""
    A, b = draw_regression(rng, *size)
    v = cp.Variable(A.shape[1])
    return Problem(lambda x, A, b: loss(A @ x - b, x), None, np.zeros(v.size), (A, b)), least(twin_loss(A @ v - b, v))


def lasso(rng, *size):
    A, b = draw_regression(rng, *size)
    weight, v = abs(b @ A).max() / 10, cp.Variable(A.shape[1])

    def f(x, A, b, weight):
        return jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()

    return Problem(f, None, np.zeros(v.size), (A, b, weight)), least(
        cp.sum_squares(A @ v - b) / 2 + weight * cp.norm1(v)
    )


def least_deviations(rng, *size):
    return _fit(rng, lambda r, _: jnp.linalg.norm(r, 1), lambda r, _: cp.norm1(r), *size)


def minimax(rng):
    return _fit(rng, lambda r, _: jnp.abs(r).max(), lambda r, _: cp.norm_inf(r))


def sparse_huber(rng):
    return _fit(
        rng,
        lambda r, x: optax.huber_loss(r, delta=0.5).sum() + 8 * jnp.abs(x).sum(),
        lambda r, x: cp.sum(cp.huber(r, 0.5)) / 2 + 8 * cp.norm1(x),
    )


def support_vectors(rng, *size):
    X, y = _classes(rng, *size)
    w, b = cp.Variable(X.shape[1]), cp.Variable()

    def f(model, X, y):
        return jax.nn.relu(1 - y * (X @ model["w"] + model["b"])).mean() + model["w"] @ model["w"] / 100

    twin = least(cp.mean(cp.pos(1 - cp.multiply(y, X @ w + b))) + cp.sum_squares(w) / 100)
    return Problem(f, None, {"w": np.zeros(w.size), "b": 0.0}, (X, y)), twin


def sparse_logistic(rng):
    (X, y), w = _classes(rng), cp.Variable(10)

    def f(w):
        return optax.sigmoid_binary_cross_entropy(X @ w, y > 0).mean() + jnp.abs(w).sum() / 20

    return Problem(f, None, np.zeros(10)), least(cp.mean(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w) / 20)


def total_variation(rng, points=200):
    y, v = np.repeat(rng.normal(size=points // 20), 20) + 0.3 * rng.normal(size=points), cp.Variable(points)
    problem = Problem(lambda x, y: jnp.sum((x - y) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum(), None, 0 * y, (y,))
    return problem, least(cp.sum_squares(v - y) / 2 + cp.tv(v))


def worst_days(rng):
    losses, v = -0.05 - 0.2 * rng.normal(size=(200, 12)), cp.Variable(12, nonneg=True)
    problem = Problem(
        lambda w: jax.lax.top_k(losses @ w, 10)[0].mean(),
        None,
        np.full(12, 1 / 12),
        (),
        lambda w: w.sum() - 1,
        (0.0, None),
    )
    return problem, least(cp.sum_largest(losses @ v, 10) / 10, cp.sum(v) == 1)


def fair_shares(rng):
    gain, cost, v = rng.uniform(0.5, 3, (6, 9)), rng.uniform(1, 2, 9), cp.Variable(9, nonneg=True)
    problem = Problem(lambda x: -jnp.log1p(gain @ x).min(), lambda x: cost @ x - 1, np.zeros(9), bounds=(0.0, None))
    return problem, least(-cp.min(cp.log1p(gain @ v)), cost @ v <= 1)


def group_lasso(rng, *size):
    A, b = draw_regression(rng, *size)
    weight, v = 0.3 * np.hypot(*(b @ A).reshape(-1, 2).T).max(), cp.Variable(A.shape[1])

    def f(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.linalg.norm(x.reshape(-1, 2), axis=1).sum()

    pairs = cp.norm(cp.vstack([v[::2], v[1::2]]), axis=0)
    return Problem(f, None, np.zeros(v.size), (A, b)), least(cp.sum_squares(A @ v - b) / 2 + weight * cp.sum(pairs))


def denoising(rng, side=12):
    patches = np.kron(rng.normal(size=(2, 2)), np.ones((side // 2, side // 2)))
    image, V = patches + 0.2 * rng.normal(size=(side, side)), cp.Variable((side, side))

    def f(u, image):
        down, across = jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]
        return jnp.sum((u - image) ** 2) / 2 + 0.3 * jnp.sum(jnp.sqrt(down**2 + across**2))

    return Problem(f, None, image, (image,)), least(cp.sum_squares(V - image) / 2 + 0.3 * cp.tv(V))


def landing(rng, steps=20):
    """The least fuel that lands at the tip of a glide cone."""
    start, gravity = np.array([rng.normal([30, 20, 100]), [-3, 2, -5]]), np.array([0, 0, -1.0])

    def fly(state, thrust):
        state = jnp.stack([state[0] + state[1] + (thrust + gravity) / 2, state[1] + thrust + gravity])
        return state, state[0]

    def limits(thrusts):
        places = jax.lax.scan(fly, start, thrusts)[1]
        return jnp.linalg.norm(thrusts, axis=1) - 3, jnp.hypot(places[:, 0], places[:, 1]) - places[:, 2]

    U, ticks = cp.Variable((steps, 3)), np.arange(1, steps + 1)
    push, levers = U + np.tile(gravity, (steps, 1)), np.maximum(ticks[:, None] - ticks + 0.5, 0)
    P = start[0] + np.outer(ticks, start[1]) + levers @ push
    rows = cp.norm(U, axis=1) <= 3, cp.norm(P[:, :2], axis=1) <= P[:, 2], P[-1] == 0, cp.sum(push, axis=0) == -start[1]
    problem = Problem(
        lambda u: jnp.linalg.norm(u, axis=1).sum(),
        limits,
        np.zeros(U.shape),
        (),
        lambda u: jax.lax.scan(fly, start, u)[0],
    )
    return problem, least(cp.sum(cp.norm(U, axis=1)), *rows)


def nearest_correlation(rng, order=8):
    C, V = rng.uniform(-1, 1, (order, order)), cp.Variable((order, order), PSD=True)
    problem = Problem(
        lambda X, C: jnp.sum((X - C) ** 2), lambda X, _: -jnp.linalg.eigvalsh(X)[0], np.eye(order), ((C + C.T) / 2,),
        lambda X, _: jnp.diag(X) - 1,
    )  # fmt: skip
    return problem, least(cp.sum_squares(V - (C + C.T) / 2), cp.diag(V) == 1)


def stability(rng):
    """A Lyapunov function that two linear systems share."""
    systems, P = 0.4 * rng.normal(size=(2, 4, 4)) - 1.5 * np.eye(4), cp.Variable((4, 4), symmetric=True)

    def decay(X):
        return jax.vmap(lambda A: jnp.linalg.eigvalsh(A.T @ (X + X.T) + (X + X.T) @ A).max() / 2 + 1)(systems)

    return Problem(jnp.trace, decay, np.eye(4)), least(cp.trace(P), *(A.T @ P + P @ A << -np.eye(4) for A in systems))


def fastest_mixing(rng):
    ends = np.array([*((i, (i + 1) % 8) for i in range(8)), *(rng.choice(8, 2, replace=False) for _ in range(4))])
    edges, spread, v = np.subtract(*np.eye(8)[ends.T]), np.eye(8) - 1 / 8, cp.Variable(12, nonneg=True)
    problem = Problem(
        lambda w: jnp.linalg.norm(spread - edges.T * w @ edges, 2), None, np.full(12, 0.1), bounds=(0.0, None)
    )
    return problem, least(cp.sigma_max(spread - edges.T @ cp.diag(v) @ edges))


def completion(rng):
    M, seen, V = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 6)), rng.random((8, 6)) < 0.7, cp.Variable((8, 6))
    problem = Problem(lambda X: jnp.sum((seen * (X - M)) ** 2) + jnp.linalg.norm(X, "nuc"), None, 0 * M)
    return problem, least(cp.sum_squares(cp.multiply(seen, V - M)) + cp.normNuc(V))


def sparse_precision(rng):
    S, V = np.cov(rng.normal(size=(6, 30))), cp.Variable((6, 6), symmetric=True)

    def f(X):
        return jnp.sum(S * X) - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(X))).sum() + jnp.abs(X).sum() / 10

    return Problem(f, None, np.eye(6)), least(cp.trace(S @ V) - cp.log_det(V) + cp.sum(cp.abs(V)) / 10)


PIECEWISE = [
    lasso,
    least_deviations,
    minimax,
    sparse_huber,
    support_vectors,
    sparse_logistic,
    total_variation,
    worst_days,
    fair_shares,
]
CONIC = [group_lasso, denoising, landing, nearest_correlation, stability, fastest_mixing, completion, sparse_precision]
LARGE = {
    lasso: (1000, 300),
    least_deviations: (2000, 30),
    support_vectors: (5000, 30),
    total_variation: (5000,),
    group_lasso: (1000, 300),
    denoising: (64,),
    nearest_correlation: (40,),
}

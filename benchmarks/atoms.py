"""Convex functions in many spellings, each added to a square and solved beside its twin in CVXPY.

A large weight puts the answer on the function's kink, on its apex or on the edge of its domain. No domain is stated.
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.linalg import eigvalsh
from jax.scipy.special import entr, kl_div, logsumexp, xlogy

import rhpe_jax as rhpe
from benchmarks.timing import print_header, print_row

WEIGHTS, STARTS, TOLERANCE = (0.1, 1.5, 15.0), (1, 0, -1), 1e-6
VECTOR, MATRIX, COMPLEX = np.ones(6), np.eye(4), np.eye(4, dtype=complex)  # Starts inside every domain.
F = np.random.default_rng(5).normal(size=(9, 6))
S, B, RANKS, SEGMENTS = F.T @ F / 9, F[:4, :2], np.arange(6.0), np.array([0, 0, 1, 1, 1, 2])
SHARES = np.array([0.1, 0.3, 0.05, 0.2, 0.15, 0.2])


def _entropic_risk(v, level):
    bound, terms = cp.Variable(), cp.Variable(5)
    return bound + level * v[0], [cp.ExpCone(v[1:] - bound, cp.promote(v[0], (5,)), terms), cp.sum(terms) <= v[0]]


ATOMS = {
    "sign times x": (VECTOR, lambda x: (jnp.sign(x) * x).sum(), cp.norm1),
    "a shifted sign": (
        VECTOR,
        lambda x: ((x - 1) * (0.3 + jnp.sign(x - 1))).sum(),
        lambda v: cp.sum(cp.abs(v - 1) + 0.3 * (v - 1)),
    ),
    "two masks": (VECTOR, lambda x: ((x > 0) * x - 0.5 * (x <= 0) * x).sum(), lambda v: cp.sum(cp.maximum(v, -v / 2))),
    "a mask in an inner product": (VECTOR, lambda x: x @ (x > 0), lambda v: cp.sum(cp.pos(v))),
    "a mask between arrays": (
        VECTOR,
        lambda x: ((x[:3] > x[3:]) * (x[:3] - x[3:])).sum(),
        lambda v: cp.sum(cp.pos(v[:3] - v[3:])),
    ),
    "masks that pick an array": (
        VECTOR,
        lambda x: ((x[:3] > x[3:]) * x[:3] + (x[:3] <= x[3:]) * x[3:]).sum(),
        lambda v: cp.sum(cp.maximum(v[:3], v[3:])),
    ),
    "a mask on one number against many": (
        VECTOR,
        lambda x: jnp.sum((RANKS - x[0]) * (0.9 - (x[0] > RANKS))),
        lambda v: cp.sum(cp.maximum(0.9 * (RANKS - v[0]), 0.1 * (v[0] - RANKS))),
    ),
    "a mask on a row against many": (
        VECTOR,
        lambda x: jnp.sum((F - x) * (0.9 - (x > F))),
        lambda v: sum(cp.sum(cp.maximum(0.9 * (row - v), 0.1 * (v - row))) for row in F),
    ),
    "heaviside": (VECTOR, lambda x: (x * jnp.heaviside(x, 0.5)).sum(), lambda v: cp.sum(cp.pos(v))),
    "select": (
        VECTOR,
        lambda x: jnp.select([x < 0, x < 1], [-x, x / 2], 2 * x - 1.5).sum(),
        lambda v: cp.sum(cp.maximum(-v, v / 2, 2 * v - 1.5)),
    ),
    "nested where": (
        VECTOR,
        lambda x: jnp.where(x < 0, -x, jnp.where(x < 1, x / 2, 2 * x - 1.5)).sum(),
        lambda v: cp.sum(cp.maximum(-v, v / 2, 2 * v - 1.5)),
    ),
    "piecewise": (
        VECTOR,
        lambda x: jnp.piecewise(x, [x < 0, x > 1], [lambda x: -x, lambda x: 2 * x - 1.5, lambda x: x / 2]).sum(),
        lambda v: cp.sum(cp.maximum(-v, v / 2, 2 * v - 1.5)),
    ),
    "a dead zone by where": (
        VECTOR,
        lambda x: jnp.where(abs(x) > 0.3, abs(x) - 0.3, 0).sum(),
        lambda v: cp.sum(cp.pos(cp.abs(v) - 0.3)),
    ),
    "a dead zone by clip": (
        VECTOR,
        lambda x: jnp.linalg.norm(x - jnp.clip(x, -0.3, 0.3), 1),
        lambda v: cp.sum(cp.pos(cp.abs(v) - 0.3)),
    ),
    "cond under vmap": (
        VECTOR,
        lambda x: jax.vmap(lambda u: lax.cond(u > 0, lambda: u, lambda: -2 * u))(x).sum(),
        lambda v: cp.sum(cp.maximum(v, -2 * v)),
    ),
    "segment_max": (
        VECTOR,
        lambda x: jax.ops.segment_max(x, SEGMENTS, 3).sum(),
        lambda v: cp.max(v[:2]) + cp.max(v[2:5]) + v[5],
    ),
    "drawdown": (VECTOR, lambda x: (lax.cummax(x) - x).max(), lambda v: cp.max(cp.cummax(v) - v)),
    "cummin": (VECTOR, lambda x: -lax.cummin(x, reverse=True).sum(), lambda v: cp.sum(cp.cummax(-v[::-1]))),
    "ordered weights of magnitudes": (
        VECTOR,
        lambda x: (jnp.sort(abs(x))[::-1] * RANKS[::-1]).sum(),
        lambda v: cp.dotsort(cp.abs(v), RANKS),
    ),
    "weights of top_k": (
        VECTOR,
        lambda x: lax.top_k(x, 3)[0] @ np.array([3.0, 2, 1]),
        lambda v: cp.dotsort(v, np.array([3.0, 2, 1])),
    ),
    "Gini's mean difference": (VECTOR, lambda x: jnp.sort(x) @ (RANKS - 2.5), lambda v: cp.dotsort(v, RANKS - 2.5)),
    "the root of a variance": (VECTOR, lambda x: jnp.sqrt(jnp.var(F @ x, ddof=1)), lambda v: cp.std(F @ v, ddof=1)),
    "the root of a form by einsum": (
        VECTOR,
        lambda x: jnp.einsum("i,ij,j", x, S, x) ** 0.5,
        lambda v: cp.norm(F @ v) / 3,
    ),
    "the root of a form in factors": (
        VECTOR,
        lambda x: jnp.sqrt((x * (F.T @ (F @ x))).sum()),
        lambda v: cp.norm(F @ v),
    ),
    "the 4-norm": (VECTOR, lambda x: (x**4).sum() ** 0.25, lambda v: cp.pnorm(v, 4)),
    "a weighted 3-norm": (
        VECTOR,
        lambda x: jnp.cbrt(SHARES @ abs(x) ** 3),
        lambda v: cp.pnorm(cp.multiply(SHARES ** (1 / 3), v), 3),
    ),
    "a norm of positive parts": (
        VECTOR,
        lambda x: jnp.linalg.norm(jnp.maximum(x, 0), 3),
        lambda v: cp.pnorm(cp.pos(v), 3),
    ),
    "a mixed norm": (
        VECTOR,
        lambda x: jnp.linalg.norm(jnp.linalg.norm(x.reshape(2, 3), axis=1), 3),
        lambda v: cp.mixed_norm(cp.reshape(v, (2, 3), order="C"), 2, 3),
    ),
    "harmonic mean": (VECTOR, lambda x: x.sum() / 2 - 6 / (1 / x).sum(), lambda v: cp.sum(v) / 2 - cp.harmonic_mean(v)),
    "the concave half-norm": (
        VECTOR,
        lambda x: 8 * x.sum() - jnp.sqrt(x).sum() ** 2,
        lambda v: 8 * cp.sum(v) - cp.pnorm(v, 0.5),
    ),
    "geometric mean by logarithms": (
        VECTOR,
        lambda x: x.sum() / 2 - jnp.exp(jnp.log(x).mean()),
        lambda v: cp.sum(v) / 2 - cp.geo_mean(v),
    ),
    "weighted geometric mean": (
        VECTOR,
        lambda x: x.sum() / 2 - jnp.prod(x**SHARES),
        lambda v: cp.sum(v) / 2 - cp.geo_mean(v, SHARES),
    ),
    "the root of a product": (
        VECTOR,
        lambda x: x.sum() - jnp.sqrt(x[:3] * x[3:]).sum(),
        lambda v: cp.sum(v) - sum(cp.geo_mean(v[[i, i + 3]]) for i in range(3)),
    ),
    "Cobb and Douglas's product": (
        VECTOR,
        lambda x: x.sum() - x[0] ** 0.3 * x[1] ** 0.7,
        lambda v: cp.sum(v) - cp.geo_mean(v[:2], [3, 7]),
    ),
    "the inverse of a product": (VECTOR, lambda x: 1 / jnp.prod(x[:3]), lambda v: cp.inv_prod(v[:3])),
    "the power 1.5": (VECTOR, lambda x: (x**1.5).sum(), lambda v: cp.sum(v**1.5)),
    "the power -0.5": (VECTOR, lambda x: (x**-0.5).sum(), lambda v: cp.sum(v**-0.5)),
    "a square over a linear term": (
        VECTOR,
        lambda x: x[1:] @ x[1:] / x[0] + x[0],
        lambda v: cp.quad_over_lin(v[1:], v[0]) + v[0],
    ),
    "a squared norm over one": (
        VECTOR,
        lambda x: jnp.linalg.norm(x[1:]) ** 2 / (2 * x[0]) + x[0],
        lambda v: cp.quad_over_lin(v[1:], 2 * v[0]) + v[0],
    ),
    "a fourth power over a cube": (
        VECTOR,
        lambda x: x[1] ** 4 / x[0] ** 3 + x[0],
        lambda v: ((t := cp.Variable()) + v[0], [cp.PowCone3D(t, v[0], v[1], 1 / 4)]),
    ),
    "entropy as an inner product": (
        VECTOR,
        lambda x: x @ jnp.log(x) + 30 * x[0],
        lambda v: -cp.sum(cp.entr(v)) + 30 * v[0],
    ),
    "relative entropy of a quotient": (
        VECTOR,
        lambda x: (x[:3] * jnp.log(x[:3] / x[3:])).sum() + 2 * x.sum(),
        lambda v: cp.sum(cp.rel_entr(v[:3], v[3:])) + 2 * cp.sum(v),
    ),
    "relative entropy of a difference": (
        VECTOR,
        lambda x: x[:3] @ (jnp.log(x[:3]) - jnp.log(x[3:])) + 2 * x.sum(),
        lambda v: cp.sum(cp.rel_entr(v[:3], v[3:])) + 2 * cp.sum(v),
    ),
    "relative entropy by xlogy": (
        VECTOR,
        lambda x: (xlogy(x[:3], x[:3]) - xlogy(x[:3], x[3:])).sum() + 2 * x.sum(),
        lambda v: cp.sum(cp.rel_entr(v[:3], v[3:])) + 2 * cp.sum(v),
    ),
    "a channel's rate": (
        VECTOR,
        lambda x: x.sum() - (x[:3] * jnp.log2(1 + x[3:] / x[:3])).sum(),
        lambda v: cp.sum(cp.rel_entr(v[:3], v[:3] + v[3:])) / np.log(2) + cp.sum(v),
    ),
    "the perspective of exp": (
        VECTOR,
        lambda x: (x[:3] * jnp.exp(x[3:] / x[:3])).sum(),
        lambda v: (cp.sum(t := cp.Variable(3)), [cp.ExpCone(v[3:], v[:3], t)]),
    ),
    "entropic risk by a mean": (
        VECTOR,
        lambda x: x[0] * jnp.log(jnp.exp(x[1:] / x[0]).mean() / 0.1),
        lambda v: _entropic_risk(v, np.log(2)),
    ),
    "entropic risk with weights": (
        VECTOR,
        lambda x: x[0] * logsumexp(x[1:] / x[0], b=np.full(5, 2.0)),
        lambda v: _entropic_risk(v, np.log(2)),
    ),
    "log1p": (VECTOR, lambda x: -jnp.log1p(F[:2] @ x - 5).sum(), lambda v: -cp.sum(cp.log1p(F[:2] @ v - 5))),
    "logarithms of a thin polytope": (
        VECTOR,
        lambda x: -jnp.log(F @ x + F @ np.arange(6.0) + 0.01).sum(),
        lambda v: -cp.sum(cp.log(F @ v + F @ np.arange(6.0) + 0.01)),
    ),
    "the root of a minimum": (VECTOR, lambda x: -jnp.sqrt(x.min()), lambda v: -cp.sqrt(cp.min(v))),
    "log of det": (MATRIX, lambda X: -jnp.log(jnp.linalg.det(X)), lambda V: -cp.log_det(V)),
    "log-determinant by Cholesky": (
        MATRIX,
        lambda X: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(X))).sum(),
        lambda V: -cp.log_det(V),
    ),
    "logarithms of eigenvalues": (MATRIX, lambda X: -jnp.log(eigvalsh(X)).sum(), lambda V: -cp.log_det(V)),
    "inverses of eigenvalues": (MATRIX, lambda X: (1 / eigvalsh(X)).sum(), cp.tr_inv),
    "the root of det": (
        MATRIX,
        lambda X: jnp.trace(X) / 2 - jnp.linalg.det(X) ** 0.25,
        lambda V: (
            cp.trace(V) / 2 - cp.geo_mean(cp.diag(Z := cp.Variable((4, 4)))),
            [cp.upper_tri(Z) == 0, cp.bmat([[V, Z], [Z.T, cp.diag(cp.diag(Z))]]) >> 0],
        ),
    ),
    "a form in inv": (MATRIX, lambda X: B[:, 0] @ jnp.linalg.inv(X) @ B[:, 0], lambda V: cp.matrix_frac(B[:, 0], V)),
    "the trace of a form in solve": (
        MATRIX,
        lambda X: jnp.trace(B.T @ jnp.linalg.solve(X, B)),
        lambda V: cp.matrix_frac(B, V),
    ),
    "a form in solve that varies": (
        MATRIX,
        lambda X: (X[0] - 1) @ jax.scipy.linalg.solve(X, X[0] - 1, assume_a="pos"),
        lambda V: cp.matrix_frac(V[0] - 1, V),
    ),
    "von Neumann entropy": (MATRIX, lambda X: -entr(eigvalsh(X)).sum(), lambda V: -cp.von_neumann_entr(V)),
    "positive eigenvalues": (
        MATRIX,
        lambda X: jnp.maximum(eigvalsh(X), 0).sum(),
        lambda V: (cp.trace(Z := cp.Variable((4, 4), PSD=True)), [Z >> V]),
    ),
    "the three least eigenvalues": (MATRIX, lambda X: -eigvalsh(X)[:3].sum(), lambda V: -cp.lambda_sum_smallest(V, 3)),
    "weighted eigenvalues": (
        MATRIX,
        lambda X: 2 * (e := eigvalsh(X))[-1] + e[-2],
        lambda V: cp.lambda_max(V) + cp.lambda_sum_largest(V, 2),
    ),
    "the spread of eigenvalues": (
        MATRIX,
        lambda X: jnp.ptp(eigvalsh(X)),
        lambda V: cp.lambda_max(V) - cp.lambda_min(V),
    ),
    "two largest singular values": (
        MATRIX,
        lambda X: jnp.linalg.svdvals(X)[:2].sum(),
        lambda V: cp.lambda_sum_largest(cp.bmat([[0 * V, V], [V, 0 * V]]), 2),
    ),
    "two largest Hermitian eigenvalues": (
        COMPLEX,
        lambda X: eigvalsh(X)[-2:].sum(),
        lambda V: cp.lambda_sum_largest(V, 2),
    ),
    "complex spectral norm": (COMPLEX, lambda X: jnp.linalg.norm(X, 2), cp.sigma_max),
    "std": (VECTOR, lambda x: jnp.std(x * RANKS), lambda v: cp.std(cp.multiply(v, RANKS))),
    "interp": (
        VECTOR,
        lambda x: jnp.interp(x, np.array([-50.0, -1, 2, 50]), np.array([98.0, 0, 0, 144])).sum(),
        lambda v: cp.sum(cp.maximum(-2 * v - 2, 0, 3 * v - 6)),
    ),
    "cond": (VECTOR, lambda x: lax.cond(x[0] < x[1], lambda: x[1], lambda: x[0]), lambda v: cp.max(v[:2])),
    "kl_div": (
        VECTOR,
        lambda x: kl_div(x[::2], x[1::2]).sum() + x.sum(),
        lambda v: cp.sum(cp.kl_div(v[::2], v[1::2])) + cp.sum(v),
    ),
    "geometric mean by prod": (
        VECTOR,
        lambda x: x.sum() - jnp.prod(x[:4]) ** 0.25,
        lambda v: cp.sum(v) - cp.geo_mean(v[:4]),
    ),
    "reciprocals": (VECTOR, lambda x: (3 / x).sum(), lambda v: 3 * cp.sum(cp.inv_pos(v))),
    "slogdet": (MATRIX, lambda X: -2 * jnp.linalg.slogdet(X)[1], lambda V: -2 * cp.log_det(V)),
    "complex nuclear norm": (COMPLEX, lambda X: jnp.linalg.svdvals(X[:2]).sum(), lambda V: cp.normNuc(V[:2])),
}


def problem(name):
    """The objective as a function of x and the weight, a start, and a function from the weight to the least value."""
    (start, ours, theirs), rng = ATOMS[name], np.random.default_rng(2)
    centre = 2 * rng.normal(size=start.shape) + (2j * rng.normal(size=start.shape) if start is COMPLEX else 0)
    centre = (centre + centre.conj().T) / 2

    def objective(x, weight):
        return jnp.sum(jnp.abs(x - centre) ** 2) / 2 + weight * ours((x + x.conj().T) / 2 if x.ndim > 1 else x)

    def least(weight):
        v = cp.Variable(start.shape, symmetric=start is MATRIX, hermitian=start is COMPLEX)
        term, rows = found if isinstance(found := theirs(v), tuple) else (found, [])
        twin = cp.Problem(cp.Minimize(cp.sum_squares(v - centre) / 2 + weight * term), rows)
        twin.solve(cp.CLARABEL)
        return twin.solution.opt_val

    return objective, start, least


def main(names=()):
    print_header("Atoms", "term", "right", "wrong", "most Newton steps")
    for name in names or ATOMS:
        (objective, start, least), outcomes = problem(name), []
        for weight in WEIGHTS:
            value = least(weight)
            for sol in (rhpe.solve(objective, None, side * start, (weight,)) for side in STARTS):
                is_near = abs(sol.value - value) <= TOLERANCE * (1 + abs(value))
                outcomes.append((sol.success & is_near, sol.success & ~is_near, sol.stats.newton_steps))
        right, wrong, steps = np.array(outcomes).T
        print_row(name, f"{right.sum()} of {len(right)}", wrong.sum(), steps.max())
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))

"""The dense back end for a separable objective of a matrix whose symmetric part alone meets the rows.

An entry and its mirror image are then duplicate columns: each appears in one row, the same for both. A change of
variables leaves one of each pair out of every row, which halves the order of the Newton matrix.
"""

import dataclasses
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.problem import Problem
from rhpe_jax._linalg.dense import JacobianMatrix
from rhpe_jax._linalg.matrix_free import HessianProducts
from rhpe_jax._linalg.model import ModelAt, Summary
from rhpe_jax._linalg.solvers import cholesky_solver


@dataclasses.dataclass(frozen=True)
class DuplicateColumns:
    """For a diagonal Hessian and affine rows."""

    key: Hashable
    order: np.ndarray = dataclasses.field(compare=False)  # The first of each pair, the second ones, and then the rest.
    rows: np.ndarray = dataclasses.field(compare=False)  # That of each pair.
    summary = Summary("dense")

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "DuplicateColumns":
        columns = pattern.tocsc()
        lone = np.flatnonzero(np.diff(columns.indptr) == 1)
        lone = lone[np.argsort(columns.indices[columns.indptr[lone]], kind="stable")]
        rows, starts, counts = np.unique(columns.indices[columns.indptr[lone]], return_index=True, return_counts=True)
        rows, paired = rows[counts > 1], lone[np.r_[starts[counts > 1], starts[counts > 1] + 1]]
        order = np.r_[paired, np.setdiff1d(np.arange(pattern.shape[1]), paired)]
        return cls((order.tobytes(), rows.tobytes()), order.astype(np.int32), rows.astype(np.int32))

    def split(self, values: Array) -> list[Array]:
        return jnp.split(values[..., self.order], [len(self.rows), 2 * len(self.rows)], axis=-1)

    def models(self, problem: Problem, x: Array) -> ModelAt:
        jacobian = JacobianMatrix(problem, x)
        first, second, rest = self.split(jacobian.matrix())
        a, b = (part[self.rows, np.arange(len(self.rows))] for part in (first, second))
        size = jnp.hypot(a, b)
        cosine, sine = jnp.where(size > 0, a / size, 1.0), jnp.where(size > 0, b / size, 0.0)
        merged = jnp.concatenate([cosine * first + sine * second, rest], axis=1)
        return lambda x, lengths: MergedModel(
            problem,
            HessianProducts(problem, problem.objective_hessian(x), lengths),
            jacobian,
            self,
            cosine,
            sine,
            merged,
        )


@dataclasses.dataclass(frozen=True)
class MergedModel:
    problem: Problem
    hessian: HessianProducts
    jacobian: JacobianMatrix
    duplicates: DuplicateColumns
    cosine: Array  # With `sine`, the direction of each pair's two entries in their row.
    sine: Array
    merged: Array  # The Jacobian with one column for each pair.
    solves_again_cheaply = True

    def row_hessian_diagonal(self, y: Array) -> Array:
        return jnp.zeros_like(self.hessian.diagonal())

    def newton_solver(self, y: Array, weights: Weights, diagonal: Array, dj: Array | None = None) -> LinearMap:
        cosine, sine = self.cosine, self.sine
        first, second, rest = self.duplicates.split(self.hessian.diagonal() + diagonal)
        # A pair moves along (sine, -cosine), which no row sees, and along the direction that is conjugate to that.
        unseen = sine**2 * first + cosine**2 * second
        seen = cosine * (second / unseen), sine * (first / unseen)
        rows = jnp.sqrt(weights.values)[:, None] * weights.basis.into(self.merged)
        solve_merged = cholesky_solver(rows.T @ rows, jnp.append(first * (second / unseen), rest))

        def solve(force: Array) -> Array:
            on_first, on_second, on_rest = self.duplicates.split(force)
            merged = solve_merged(jnp.append(seen[0] * on_first + seen[1] * on_second, on_rest))
            along, across = merged[: len(unseen)], (sine * on_first - cosine * on_second) / unseen
            parts = seen[0] * along + sine * across, seen[1] * along - cosine * across, merged[len(unseen) :]
            return jnp.concatenate(parts)[np.argsort(self.duplicates.order)]

        return solve

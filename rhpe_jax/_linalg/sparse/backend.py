"""The sparse model: derivatives by colouring, and a factorisation that suits the pattern."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from rhpe_jax._analysis.fingerprint import digest
from rhpe_jax._analysis.sparsity.dependence import row_counts
from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.arrays import LinearMap, appended, finite_or
from rhpe_jax._core.cones.product import Cones, Weights
from rhpe_jax._core.problem import Problem
from rhpe_jax._linalg.model import ModelAt, Summary
from rhpe_jax._linalg.sparse.bordered import Bordered
from rhpe_jax._linalg.sparse.general import General
from rhpe_jax._linalg.sparse.long_cones import LongCones
from rhpe_jax._linalg.sparse.matrix import Matrix, Shape, Values, numbered, put, take, without
from rhpe_jax._linalg.sparse.matrix_variable import MatrixVariable
from rhpe_jax._linalg.sparse.ordering import Arrangement
from rhpe_jax._linalg.sparse.schur import FewVariables
from rhpe_jax._linalg.sparse.supernodes import Elimination
from rhpe_jax._linalg.sparse.system import Factorisation, System
from rhpe_jax._linalg.sparse.turning import Turning, turned_rows

Way = Arrangement | Elimination | FewVariables | MatrixVariable


class _Plan(NamedTuple):
    """Index arrays."""

    hessian: Shape
    jacobian: Shape
    diagonal: Array  # The Hessian's scattered entry for each variable, or one past the last.
    factorisation: Factorisation
    turning: Turning | None
    long_cones: LongCones | None


@dataclasses.dataclass(frozen=True)
class Sparse:
    """Two of these are equal if their patterns are."""

    key: Hashable
    summary: Summary
    plan: _Plan = dataclasses.field(compare=False)

    @classmethod
    def of(cls, patterns: Patterns, way: Way, cones: Cones) -> "Sparse":
        """The rows that a band or the general factorisation turns must share their entries in the pattern."""
        is_turned, long = np.zeros(patterns.jacobian.shape[0], bool), None
        if isinstance(way, Arrangement):
            is_turned, border, rows, columns = turned_rows(cones, True), way.border, way.dense_rows, way.border
        else:
            if isinstance(way, Elimination):
                is_turned, long = turned_rows(cones, False), LongCones.of(cones)
            border, rows, columns = _longest_rows(patterns.hessian), _longest_rows(patterns.jacobian), np.zeros(0, int)
            rows = rows[~is_turned[rows]]
        hessian, jacobian = Shape.of(patterns.hessian, border, border), Shape.of(patterns.jacobian, rows, columns)
        entries = numbered(without(patterns.hessian, border, border)).tocoo()
        diagonal, on = np.full(entries.shape[0], entries.nnz, np.int32), entries.row == entries.col
        diagonal[entries.row[on]] = entries.data[on]
        factorisation: Factorisation
        if isinstance(way, Arrangement):
            name, factorisation = "band", Bordered.of(patterns, way)
        elif isinstance(way, Elimination):
            name, factorisation = "general", General.of(patterns, hessian, jacobian, long, way)
        else:
            name, factorisation = "schur", way.factorisation(patterns, cones, hessian, jacobian)
        turning = Turning.of(without(patterns.jacobian, rows, columns), is_turned) if is_turned.any() else None
        summary = Summary(
            backend="sparse",
            factorisation=name,
            jacobian_entries=patterns.jacobian.nnz,
            hessian_entries=patterns.hessian.nnz,
            bandwidth=way.width - 1 if isinstance(way, Arrangement) else None,
            dense_columns=len(border),
            dense_rows=len(rows),
        )
        key = tuple(digest(part) for pattern in patterns for part in (pattern.indptr, pattern.indices))
        key += (digest(way.symmetry),) if isinstance(way, MatrixVariable) else ()
        return cls((summary, type(way), key), summary, _Plan(hessian, jacobian, diagonal, factorisation, turning, long))  # type: ignore[arg-type]

    def models(self, problem: Problem, x: Array) -> ModelAt:
        # The barrier keeps XLA from computing with the indices while it compiles, which is slow.
        plan = jax.tree.map(lambda part: lax.optimization_barrier(part) if part.size else part, self.plan)
        structure = problem.structure

        def hessian_at(x: Array, way: Array | None = None) -> SparseHessian:
            return SparseHessian(plan, _hessian_values(plan, problem, problem.objective_hessian(x, way)))

        hessian = hessian_at(x) if structure.constant_hessian else None
        jacobian = None if structure.curved_rows else SparseJacobian(plan, problem, x)
        return lambda x, _, way=None: SparseModel(
            plan, problem, x, hessian or hessian_at(x, way), jacobian or SparseJacobian(plan, problem, x)
        )


def _longest_rows(pattern: sparse.csr_array) -> np.ndarray:
    """A row needs a colour for each of its entries, or else one product of its own. These make the total least."""
    counts = row_counts(pattern)
    order = np.argsort(-counts, kind="stable")
    return np.sort(order[: np.argmin(2 * np.arange(len(order) + 1) + np.append(counts[order], 0))])


def _hessian_values(plan: _Plan, problem: Problem, product: LinearMap) -> Values:
    values = plan.hessian.values(problem, product, None, problem.structure.variables)
    return jax.tree.map(lambda part: finite_or(part, 0.0), values)


def _jacobian_values(plan: _Plan, problem: Problem, x: Array) -> Values:
    pull = jax.vjp(problem.rows, x)[1]
    return plan.jacobian.values(
        problem, problem.linearize(problem.rows, x), lambda y: pull(y)[0], problem.structure.row_count
    )


class SparseHessian:
    def __init__(self, plan: _Plan, values: Values):
        self._plan, self.matrix = plan, Matrix.of(plan.hessian, values)
        self._sizes, border = self.matrix.map(jnp.abs), plan.hessian.dense_columns
        diagonal = take(appended(values.entries, 0.0), plan.diagonal)
        self._diagonal = jnp.abs(
            put(diagonal, border, jnp.diagonal(take(values.columns, border))) if len(border) else diagonal
        )

    def times(self, step: Array) -> Array:
        return self.matrix.times(step)

    def sizes(self, lengths: Array) -> Array:
        return self._sizes.times(lengths)

    def diagonal(self) -> Array:
        return self._diagonal

    def is_worth_testing(self, decisive: Array) -> Array:
        return decisive

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        shift = allowance * (diagonal + self._diagonal)
        return self._plan.factorisation.is_definite(System(self.matrix, shift, None, shift[:0], None))


class SparseJacobian:
    """A derivative has values like J's, or is None if the rows are affine."""

    def __init__(self, plan: _Plan, problem: Problem, x: Array):
        self._plan, self._curved = plan, problem.structure.curved_rows
        values_at = functools.partial(_jacobian_values, plan, problem)
        self._derivative: Callable[[Array], Values] | None
        values, self._derivative = problem.value_and_linearize(values_at, x) if self._curved else (values_at(x), None)
        self._matrix = Matrix.of(plan.jacobian, values)
        self._sizes, self._prepared = self._matrix.map(jnp.abs), plan.factorisation.prepare(self._matrix)

    def zero_derivative(self) -> Values | None:
        return jax.tree.map(jnp.zeros_like, self._matrix.values) if self._curved else None

    def derivative(self, step: Array) -> Values | None:
        return (
            None
            if self._derivative is None
            else jax.tree.map(lambda part: finite_or(part, 0.0), self._derivative(step))
        )

    def curvature(self, dj: Values | None, step: Array) -> Array:
        if dj is None:
            return jnp.zeros(len(self._matrix.values.columns), step.dtype)
        return Matrix.of(self._plan.jacobian, dj).times(step)

    def matrix(self, dj: Values | None) -> Matrix:
        return self._matrix if dj is None else self._matrix.plus(dj)

    def prepared(self, dj: Values | None) -> Array:
        return self._prepared if dj is None else self._plan.factorisation.prepare(self.matrix(dj))

    def times(self, step: Array, dj: Values | None = None) -> Array:
        return self.matrix(dj).times(step)

    def transposed_times(self, y: Array, dj: Values | None = None) -> Array:
        return self.matrix(dj).transposed_times(y)

    def derivative_transposed_times(self, y: Array, dj: Values) -> Array:
        return Matrix.of(self._plan.jacobian, dj).transposed_times(y)

    def row_sizes(self, lengths: Array) -> Array:
        return self._sizes.times(lengths)

    def column_sizes(self, weights: Array) -> Array:
        return self._sizes.transposed_times(weights)


@dataclasses.dataclass(frozen=True)
class SparseModel:
    plan: _Plan
    problem: Problem
    x: Array
    hessian: SparseHessian
    jacobian: SparseJacobian
    solves_again_cheaply = True

    def _row_hessian(self, y: Array) -> Values:
        return _hessian_values(self.plan, self.problem, self.problem.row_hessian(self.x, y))

    def row_hessian_diagonal(self, y: Array) -> Array:
        if not self.problem.structure.curved_rows:
            return jnp.zeros_like(self.x)
        return SparseHessian(self.plan, self._row_hessian(y)).diagonal()

    def newton_solver(self, y: Array, weights: Weights, diagonal: Array, dj: Values | None = None) -> LinearMap:
        hessian, jacobian = self.hessian.matrix, self.jacobian
        if self.problem.structure.curved_rows:
            hessian = hessian.plus(self._row_hessian(y))
        matrix, prepared, factorisation = jacobian.matrix(dj), jacobian.prepared(dj), self.plan.factorisation
        if self.plan.turning is not None:
            matrix = self.plan.turning.into(weights.basis, matrix)
            prepared = factorisation.prepare(matrix)
        if (long := self.plan.long_cones) is None:
            return factorisation.solver(
                System(hessian, diagonal, matrix, weights.values, prepared, basis=weights.basis)
            )
        values, stretches = long.split(weights)
        return long.in_basis(
            weights, factorisation.solver(System(hessian, diagonal, matrix, values, prepared, stretches))
        )

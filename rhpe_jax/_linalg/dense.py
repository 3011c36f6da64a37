"""The dense back end: Hessians and the Jacobian are matrices, and the Newton matrix is factored by Cholesky."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import LinearMap, finite_or
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.problem import Problem
from rhpe_jax._linalg.linear_maps import images
from rhpe_jax._linalg.model import ModelAt, Summary
from rhpe_jax._linalg.solvers import cholesky, cholesky_solver
from rhpe_jax._native.common.rules.shortcuts import recognised


@dataclasses.dataclass(frozen=True)
class Dense:
    summary = Summary("dense")

    def models(self, problem: Problem, x: Array) -> ModelAt:
        structure = problem.structure

        def hessian_at(x: Array, way: Array | None = None) -> HessianMatrix:
            return HessianMatrix(problem, problem.objective_hessian(x, way))

        hessian = hessian_at(x) if structure.constant_hessian else None
        jacobian = None if structure.curved_rows else JacobianMatrix(problem, x)

        def model_at(x: Array, _: Array, way: Array | None = None) -> DenseModel:
            return DenseModel(problem, x, hessian or hessian_at(x, way), jacobian or JacobianMatrix(problem, x))

        return model_at


@dataclasses.dataclass(frozen=True)
class DenseModel:
    problem: Problem
    x: Array
    hessian: "HessianMatrix"
    jacobian: "JacobianMatrix"
    solves_again_cheaply = True

    def _row_hessians(self, y: Array) -> list["HessianMatrix"]:
        problem = self.problem
        return [HessianMatrix(problem, problem.row_hessian(self.x, y))] if problem.structure.curved_rows else []

    def row_hessian_diagonal(self, y: Array) -> Array:
        return sum((hessian.diagonal() for hessian in self._row_hessians(y)), jnp.zeros_like(self.x))

    def newton_solver(self, y: Array, weights: Weights, diagonal: Array, dj: Array | None = None) -> LinearMap:
        hessians = [self.hessian, *self._row_hessians(y)]
        return cholesky_solver(sum((h.matrix() for h in hessians), self.jacobian.gram(weights, dj)), diagonal)


class HessianMatrix:
    def __init__(self, problem: Problem, product: LinearMap):
        self._matrix = finite_or(images(problem, product, problem.structure.variables), 0.0)

    def matrix(self) -> Array:
        return self._matrix

    def times(self, step: Array) -> Array:
        return self._matrix @ step

    def sizes(self, lengths: Array) -> Array:
        return jnp.abs(self._matrix) @ lengths

    def diagonal(self) -> Array:
        return jnp.abs(jnp.diagonal(self._matrix))

    def is_worth_testing(self, decisive: Array) -> Array:
        return jnp.array(True)

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        return jnp.isfinite(cholesky(self._matrix, allowance * diagonal, allowance)[-1, -1])


def _matrix(problem: Problem, x: Array) -> Array:
    if problem.structure.row_count >= x.size:
        return images(problem, problem.linearize(problem.rows, x), x.size).T
    pull = jax.vjp(problem.rows, x)[1]
    return images(problem, lambda y: pull(y)[0], problem.structure.row_count)


@recognised("upper_gram")
def _upper_gram(matrix: Array, transposed: Array, weights: Array) -> Array:
    """The upper triangle of matrix' diag(weights) matrix. What lies below it must not be read."""
    return (transposed * weights) @ matrix  # A library is fastest when neither side needs transposing.


class JacobianMatrix:
    """A derivative is a matrix like J, or empty if the rows are affine."""

    def __init__(self, problem: Problem, x: Array):
        self._curved, self._matrix = problem.structure.curved_rows, _matrix(problem, x)
        self._sizes, self._transposed = jnp.abs(self._matrix), self._matrix.T
        if self._curved:
            self._derivative = problem.linearize(functools.partial(_matrix, problem), x)

    def zero_derivative(self) -> Array:
        return jnp.zeros_like(self._matrix if self._curved else self._matrix[:0])

    def derivative(self, step: Array) -> Array:
        return finite_or(self._derivative(step), 0.0) if self._curved else self.zero_derivative()

    def curvature(self, dj: Array, step: Array) -> Array:
        return dj @ step if self._curved else jnp.zeros(len(self._matrix), step.dtype)

    def matrix(self, dj: Array | None = None) -> Array:
        return self._matrix + dj if self._curved and dj is not None else self._matrix

    def times(self, step: Array, dj: Array | None = None) -> Array:
        return self.matrix(dj) @ step

    def transposed_times(self, y: Array, dj: Array | None = None) -> Array:
        return y @ self.matrix(dj)

    def gram(self, weights: Weights, dj: Array | None = None) -> Array:
        """The upper triangle of J' weights J, which is all that `cholesky` reads."""
        matrix = weights.basis.into(self.matrix(dj))
        return _upper_gram(matrix, self._transposed if matrix is self._matrix else matrix.T, weights.values)

    def derivative_transposed_times(self, y: Array, dj: Array) -> Array:
        return y @ dj

    def row_sizes(self, lengths: Array) -> Array:
        return self._sizes @ lengths

    def column_sizes(self, weights: Array) -> Array:
        return weights @ self._sizes

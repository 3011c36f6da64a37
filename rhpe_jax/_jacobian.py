"""The rows' Jacobian J at a point, as a matrix or through products.

A `tilt` stands for the change of J along a step. It is linear in the step, so the m x n x n tensor is never built.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import finite_or
from rhpe_jax._control import alike
from rhpe_jax._operators import images, row_norms, times, transposed_times
from rhpe_jax._problem import Problem


def _matrix(problem: Problem, x: Array) -> Array:
    if problem.structure.row_count >= x.size:
        return images(problem, problem.linearize(problem.rows, x), x.size).T
    pull = jax.vjp(problem.rows, x)[1]
    return images(problem, lambda y: pull(y)[0], problem.structure.row_count)


class JacobianMatrix:
    """A tilt is a matrix like J, or empty if the rows are affine."""

    def __init__(self, problem: Problem, x: Array):
        self._curved, self._matrix = problem.structure.curved_rows, _matrix(problem, x)
        self._sizes, self._transposed = jnp.abs(self._matrix), self._matrix.T
        if self._curved:
            self._tilt = problem.linearize(functools.partial(_matrix, problem), x)

    def no_tilt(self) -> Array:
        return jnp.zeros_like(self._matrix if self._curved else self._matrix[:0])

    def tilt(self, step: Array) -> Array:
        return finite_or(self._tilt(step), 0.0) if self._curved else self.no_tilt()

    def curvature(self, tilt: Array, step: Array) -> Array:
        """Each row's second derivative along `step`, given that step's tilt."""
        return times(tilt, step) if self._curved else jnp.zeros(len(self._matrix), step.dtype)

    def matrix(self, tilt: Array | None = None, rows: Array | None = None) -> Array:
        matrix = self._matrix + tilt if self._curved and tilt is not None else self._matrix
        return matrix if rows is None else matrix[rows]

    def times(self, step: Array, tilt: Array | None = None) -> Array:
        return times(self.matrix(tilt), step)

    def transposed_times(self, y: Array, tilt: Array | None = None) -> Array:
        return transposed_times(self.matrix(tilt), y)

    def gram(self, weights: Array, tilt: Array | None = None) -> Array:
        """J' diag(weights) J. The matrix kernels are fastest when neither side needs transposing."""
        matrix = self.matrix(tilt)
        return ((matrix.T if self._curved else self._transposed) * weights) @ matrix

    def row_sizes(self, lengths: Array) -> Array:
        """|J| lengths."""
        return times(self._sizes, lengths)

    def column_sizes(self, weights: Array) -> Array:
        """|J|' weights."""
        return transposed_times(self._sizes, weights)


class JacobianProducts:
    """The same methods, with sizes estimated. A tilt is the step itself."""

    def __init__(self, problem: Problem, x: Array):
        self._problem, self._x, self._curved = problem, x, problem.structure.curved_rows
        self._push, self._pull = problem.linearize(problem.rows, x), jax.vjp(problem.rows, x)[1]

    def no_tilt(self) -> Array:
        return jnp.zeros_like(self._x)

    def tilt(self, step: Array) -> Array:
        return step

    def curvature(self, tilt: Array, step: Array) -> Array:
        problem = self._problem
        if not self._curved:
            return jnp.zeros(problem.structure.row_count, step.dtype)
        return finite_or(problem.linearize(lambda x: problem.linearize(problem.rows, x)(step), self._x)(tilt), 0.0)

    def matrix(self, tilt: Array | None = None, rows: Array | None = None) -> Array:
        return images(self._problem, lambda y: self.transposed_times(y, tilt), self._problem.structure.row_count, rows)

    def times(self, step: Array, tilt: Array | None = None) -> Array:
        return self._push(step) + (0.0 if tilt is None else self.curvature(tilt, step))

    def transposed_times(self, y: Array, tilt: Array | None = None) -> Array:
        y = alike(y, self._x)
        return self._pull(y)[0] + (0.0 if tilt is None else finite_or(self._problem.row_hessian(self._x, y)(tilt), 0.0))

    def row_sizes(self, lengths: Array) -> Array:
        return row_norms(self._push, lengths)

    def column_sizes(self, weights: Array) -> Array:
        return row_norms(self.transposed_times, weights)


Jacobian = JacobianMatrix | JacobianProducts

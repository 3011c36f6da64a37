"""The dense back end: explicit Jacobians and Hessians, and Cholesky on the condensed Newton matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._arrays import LinearMap, epsilon, finite_or
from rhpe_jax._control import alike
from rhpe_jax._jaxprs import AFFINE, QUADRATIC
from rhpe_jax._problem import Problem

_SMALL_MATRIX = 2048  # Entries below which a fused product and sum beats a call to a matrix kernel.
_WORKSPACE = 2**22  # Entries that derivatives may hold at once, on top of O(n^2 + mn).


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=1) if matrix.size <= _SMALL_MATRIX else matrix @ vector


def _transposed_times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[:, None], axis=0) if matrix.size <= _SMALL_MATRIX else vector @ matrix


def _add_diagonal(matrix: Array, diagonal: Array, growth: float) -> Array:
    index = jnp.arange(len(matrix))
    return jnp.where(index[:, None] == index, (1 + growth) * matrix + diagonal, matrix)


class Dense:
    """Builds models. Derivatives that cannot change are computed here, once."""

    def __init__(self, problem: Problem, x: Array):
        self.problem, structure = problem, problem.structure
        self.curved_rows = structure.rows.degree > AFFINE
        self._hessian = self._objective_hessian(x) if structure.objective.degree <= QUADRATIC else None
        self._jacobian = None if self.curved_rows else self.jacobian(x)

    def model(self, x: Array, lengths: Array) -> "DenseModel":
        hessian = self._objective_hessian(x) if self._hessian is None else self._hessian
        if self._jacobian is not None:
            return DenseModel(self, x, hessian, self._jacobian)
        return DenseModel(self, x, hessian, self.jacobian(x))

    def jacobian(self, x: Array) -> Array:
        problem = self.problem
        if problem.structure.row_count >= x.size:
            return self._images(problem.linearize(problem.rows, x), x.size).T
        pull = jax.vjp(problem.rows, x)[1]
        return self._images(lambda y: pull(y)[0], problem.structure.row_count)

    def row_hessian(self, x: Array, y: Array) -> Array:
        return self._hessian_from(lambda x: self.problem.pull_back(x, y), x)

    def _objective_hessian(self, x: Array) -> Array:
        return self._hessian_from(jax.grad(self.problem.objective), x)

    def _hessian_from(self, gradient: LinearMap, x: Array) -> Array:
        # x**1.5 has a gradient at 0 but no Hessian. The search makes up for the missing curvature.
        return finite_or(self._images(self.problem.linearize(gradient, x), x.size), 0.0)

    def _images(self, linear: LinearMap, size: int) -> Array:
        """The images of the unit vectors as rows, in chunks that keep memory at O(n^2 + mn)."""
        structure, basis = self.problem.structure, alike(jnp.eye(size, dtype=self.problem.limits.dtype), self.problem.limits)
        budget = _WORKSPACE + structure.variables * (structure.variables + structure.row_count)
        chunk = max(1, budget // max(structure.objective.widest, structure.rows.widest))
        return jax.vmap(linear)(basis) if size <= chunk else lax.map(linear, basis, batch_size=chunk)


class DenseModel:
    """Second-order models of the objective and the rows at `x`.

    A `tilt` is the change of the Jacobian along a step, and is linear in the step. Here it is a matrix.
    """

    def __init__(self, backend: Dense, x: Array, hessian: Array, jacobian: Array):
        self._backend, self._x, self._hessian, self._jacobian = backend, x, hessian, jacobian
        self.problem, self.curved_rows = backend.problem, backend.curved_rows

    def hessian_times(self, step: Array) -> Array:
        return _times(self._hessian, step)

    def no_tilt(self) -> Array:
        return jnp.zeros_like(self._jacobian if self.curved_rows else self._x[:0])

    def tilt(self, step: Array) -> Array:
        if not self.curved_rows:
            return self.no_tilt()
        return finite_or(self.problem.linearize(self._backend.jacobian, self._x)(step), 0.0)

    def row_curvature(self, tilt: Array, step: Array) -> Array:
        return _times(tilt, step) if self.curved_rows else jnp.zeros(len(self._jacobian), step.dtype)

    def _tilted(self, tilt: Array | None) -> Array:
        return self._jacobian + tilt if self.curved_rows and tilt is not None else self._jacobian

    def jacobian_times(self, step: Array, tilt: Array | None = None) -> Array:
        return _times(self._tilted(tilt), step)

    def jacobian_transposed_times(self, y: Array, tilt: Array | None = None) -> Array:
        return _transposed_times(self._tilted(tilt), y)

    def row_sizes(self, lengths: Array) -> Array:
        return jnp.sum(jnp.abs(self._jacobian) * lengths, axis=1)

    def column_sizes(self, weights: Array) -> Array:
        return jnp.sum(jnp.abs(self._jacobian) * weights[:, None], axis=0)

    def hessian_sizes(self, lengths: Array) -> Array:
        return jnp.sum(jnp.abs(self._hessian) * lengths, axis=1)

    def hessian_diagonal(self) -> Array:
        return jnp.abs(jnp.diagonal(self._hessian))

    def row_hessian_diagonal(self, y: Array) -> Array:
        if not self.curved_rows:
            return jnp.zeros_like(self._x)
        return jnp.abs(jnp.diagonal(self._backend.row_hessian(self._x, y)))

    def objective_is_convex(self, diagonal: Array, allowance: float) -> Array:
        if self.problem.structure.objective.degree <= AFFINE:
            return jnp.array(True)
        shifted = _add_diagonal(self._hessian, allowance * diagonal, allowance)
        return jnp.isfinite(lax.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1])

    def newton_solver(self, y: Array, weights: Array, diagonal: Array, tilt: Array | None = None) -> LinearMap:
        """Solves with `H(y) + J' diag(weights) J + diag(diagonal)`."""
        jacobian, matrix = self._tilted(tilt), self._hessian
        if self.curved_rows:
            matrix += self._backend.row_hessian(self._x, y)
        matrix += jacobian.T @ (weights[:, None] * jacobian)
        # Growing the diagonal by the rounding error of the sum keeps the pivots positive.
        factor = lax.linalg.cholesky(_add_diagonal(matrix, diagonal, 8 * epsilon(matrix)), symmetrize_input=False)
        return lambda right_side: jax.scipy.linalg.cho_solve((factor, True), right_side)

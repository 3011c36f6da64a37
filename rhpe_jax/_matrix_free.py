"""The matrix-free back end: preconditioned conjugate gradients on Hessian-vector and Jacobian-vector products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._arrays import LinearMap, count, epsilon, finite_or, inner
from rhpe_jax._control import alike, while_loop
from rhpe_jax._jaxprs import AFFINE
from rhpe_jax._problem import Problem
from rhpe_jax._tune import K

_PROBES = 6
_EXPLICIT_ROWS = 128  # The stiffest rows are preconditioned exactly: at most this many,
_EXPLICIT_ENTRIES = 2**25  # and at most this many entries.
_ITERATIONS, _CONVEXITY_ITERATIONS = 1000, 5


def _probes(like: Array) -> Array:
    """Fixed random signs with unequal magnitudes, so that the terms of a short row cannot cancel in all of them."""
    draws = jax.random.uniform(jax.random.key(0), (_PROBES, like.size), like.dtype, -0.5, 0.5)
    probes = jnp.where(draws > 0, draws + 0.75, draws - 0.75)
    return alike(probes / jnp.sqrt(jnp.mean(probes**2, axis=0)), like)


def _row_norms(linear: LinearMap, scales: Array) -> Array:
    """Estimates the norm of each row of a matrix whose columns are scaled. It is exact for a row with one entry."""
    images = jnp.abs(jax.vmap(linear)(_probes(scales) * scales))
    peak = jnp.max(images, axis=0)  # Divided out, since the squares could leave float32's range.
    return finite_or(peak * jnp.sqrt(jnp.mean((images / peak) ** 2, axis=0)), 0.0)


class _Search(NamedTuple):
    answer: Array
    residual: Array
    direction: Array
    size: Array
    steps: Array
    definite: Array


def _conjugate_gradients(matrix: LinearMap, precondition: LinearMap, right_side: Array, limit: int) -> _Search:
    def step(old: _Search) -> _Search:
        image = matrix(old.direction)
        curvature = inner(old.direction, image)
        length = jnp.where(curvature > 0, old.size / curvature, 0.0)
        residual = old.residual - length * image
        smoothed = precondition(residual)
        size = inner(residual, smoothed)
        direction = smoothed + size / old.size * old.direction
        return _Search(old.answer + length * old.direction, residual, direction, size, old.steps + 1, curvature > 0)

    direction = precondition(right_side)
    first = _Search(jnp.zeros_like(direction), right_side, direction, inner(right_side, direction), count(), jnp.array(True))
    goal = epsilon(direction) ** K("cgtol", 0.75) * first.size
    return while_loop(lambda search: search.definite & (search.size > goal) & (search.steps < limit), step, first)


class MatrixFree:
    def __init__(self, problem: Problem):
        self.problem = problem

    def model(self, x: Array, lengths: Array) -> "MatrixFreeModel":
        return MatrixFreeModel(self.problem, x, lengths)


class MatrixFreeModel:
    """Second-order models of the objective and the rows at `x`. A `tilt` is the step itself."""

    def __init__(self, problem: Problem, x: Array, lengths: Array):
        self.problem, self._x, self._lengths = problem, x, lengths
        self.curved_rows = problem.structure.rows.degree > AFFINE
        self._hessian, self._jacobian = problem.linearize(jax.grad(problem.objective), x), problem.linearize(problem.rows, x)
        self._pull = jax.vjp(problem.rows, x)[1]
        self._diagonal = self.hessian_sizes(lengths) / lengths

    def hessian_times(self, step: Array) -> Array:
        return finite_or(self._hessian(step), 0.0)

    def no_tilt(self) -> Array:
        return jnp.zeros_like(self._x)

    def tilt(self, step: Array) -> Array:
        return step

    def _change(self, function: Callable[[Array], Array], tilt: Array) -> Array:
        return finite_or(self.problem.linearize(function, self._x)(tilt), 0.0)

    def row_curvature(self, tilt: Array, step: Array) -> Array:
        if not self.curved_rows:
            return jnp.zeros(self.problem.structure.row_count, step.dtype)
        return self._change(lambda x: self.problem.linearize(self.problem.rows, x)(step), tilt)

    def _row_hessian_times(self, y: Array, step: Array) -> Array:
        return self._change(lambda x: self.problem.pull_back(x, y), step) if self.curved_rows else jnp.zeros_like(step)

    def jacobian_times(self, step: Array, tilt: Array | None = None) -> Array:
        return self._jacobian(step) + (0.0 if tilt is None else self.row_curvature(tilt, step))

    def jacobian_transposed_times(self, y: Array, tilt: Array | None = None) -> Array:
        y = alike(y, self._x)
        return self._pull(y)[0] + (0.0 if tilt is None else self._row_hessian_times(y, tilt))

    def row_sizes(self, lengths: Array) -> Array:
        return _row_norms(self._jacobian, lengths)

    def column_sizes(self, weights: Array) -> Array:
        return _row_norms(self.jacobian_transposed_times, weights)

    def hessian_sizes(self, lengths: Array) -> Array:
        return _row_norms(self.hessian_times, lengths)

    def hessian_diagonal(self) -> Array:
        return self._diagonal

    def row_hessian_diagonal(self, y: Array) -> Array:
        if not self.curved_rows:
            return jnp.zeros_like(self._x)
        return _row_norms(lambda step: self._row_hessian_times(y, step), self._lengths) / self._lengths

    def objective_is_convex(self, diagonal: Array, allowance: float) -> Array:
        if self.problem.structure.objective.degree <= AFFINE:
            return jnp.array(True)
        scale = self._diagonal + diagonal
        return _conjugate_gradients(
            lambda step: self.hessian_times(step) + allowance * scale * step,
            lambda residual: residual / scale,
            _probes(scale)[0] * jnp.sqrt(scale),
            _CONVEXITY_ITERATIONS,
        ).definite

    def newton_solver(self, y: Array, weights: Array, diagonal: Array, tilt: Array | None = None) -> LinearMap:
        def matrix(step: Array) -> Array:
            curvature = self.hessian_times(step) + self._row_hessian_times(y, step) + diagonal * step
            return curvature + self.jacobian_transposed_times(weights * self.jacobian_times(step, tilt), tilt)

        precondition = self._preconditioner(self._diagonal + self.row_hessian_diagonal(y) + diagonal, weights, tilt)
        return lambda right_side: _conjugate_gradients(matrix, precondition, right_side, _ITERATIONS).answer

    def _preconditioner(self, diagonal: Array, weights: Array, tilt: Array | None) -> LinearMap:
        """The inverse of a diagonal plus the stiffest rows' terms, by the Woodbury identity."""
        rows, roots = weights.size, jnp.sqrt(weights)
        kept = min(rows, _EXPLICIT_ROWS, _EXPLICIT_ENTRIES // max(diagonal.size, self.problem.structure.rows.widest))
        chosen = jnp.arange(kept)
        if kept < rows:
            stiffness = roots * _row_norms(lambda step: self.jacobian_times(step, tilt), lax.rsqrt(diagonal))
            chosen = lax.top_k(stiffness, kept)[1]
            diagonal += _row_norms(lambda y: self.jacobian_transposed_times(y, tilt), roots.at[chosen].set(0.0)) ** 2
        if not kept:
            return lambda residual: residual / diagonal
        scale = lax.rsqrt(diagonal)
        stiff = jax.vmap(lambda i: scale * self.jacobian_transposed_times(roots * (jnp.arange(rows) == i), tilt))(chosen)
        gram = stiff @ stiff.T
        # The identity subtracts nearly equal terms. Capping each row's stiffness keeps the result positive.
        factor = jnp.linalg.cholesky(gram + jnp.diag(1 + 100 * epsilon(gram) * jnp.diagonal(gram)))

        def precondition(residual: Array) -> Array:
            scaled = scale * residual
            return scale * (scaled - jax.scipy.linalg.cho_solve((factor, True), stiff @ scaled) @ stiff)

        return precondition

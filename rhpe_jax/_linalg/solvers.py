"""Solvers for positive definite systems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import LinearMap, epsilon, inner
from rhpe_jax._core.control_flow import while_loop
from rhpe_jax._linalg.linear_maps import probes
from rhpe_jax._native.common.rules.shortcuts import recognised


def cholesky(matrix: Array, diagonal: Array | float, growth: float) -> Array:
    """Factors the matrix with its diagonal grown by the share `growth`, and with `diagonal` added.

    It reads only the upper triangle.
    """
    shift = jnp.broadcast_to(jnp.asarray(diagonal, matrix.dtype), len(matrix))
    return _shifted_cholesky(matrix, jnp.asarray(1 + growth, matrix.dtype), shift)


@recognised("shifted_cholesky")
def _shifted_cholesky(matrix: Array, scale: Array, shift: Array) -> Array:
    index = jnp.arange(len(matrix))
    shifted = jnp.where(index[:, None] == index, scale * matrix + shift, matrix)
    # The transpose of a symmetric matrix is already in the column order that LAPACK reads.
    return jnp.linalg.cholesky(shifted.T, symmetrize_input=False)


def cholesky_solver(matrix: Array, diagonal: Array | float, rounding: float = 8.0) -> LinearMap:
    # Growing the diagonal by the rounding error of the matrix keeps the pivots positive.
    factor = cholesky(matrix, diagonal, rounding * epsilon(matrix))
    return lambda right_side: jax.scipy.linalg.cho_solve((factor, True), right_side)


def woodbury_solver(diagonal: Array, rows: Array) -> LinearMap:
    """Solves with diag(diagonal) + rows' rows, through a system with one equation for each row."""
    if not len(rows):
        return lambda right_side: right_side / diagonal
    scale = lax.rsqrt(diagonal)
    rows *= scale
    # The identity subtracts nearly equal terms. Generous rounding keeps the result positive.
    small = cholesky_solver(rows @ rows.T, 1.0, rounding=100.0)

    def solve(right_side: Array) -> Array:
        scaled = scale * right_side
        return scale * (scaled - small(rows @ scaled) @ rows)

    return solve


class Search(NamedTuple):
    answer: Array
    residual: Array
    direction: Array  # Of negative curvature, if the search is not `definite`.
    size: Array  # The squared residual in the preconditioner's norm.
    goal: Array
    steps: Array
    definite: Array

    @property
    def converged(self) -> Array:
        return self.size <= self.goal


def conjugate_gradients(
    matrix: LinearMap,
    precondition: LinearMap,
    right_side: Array,
    limit: int,
    tolerance: float = 0.0,
    compact: bool = False,
) -> Search:
    """If `compact`, the preconditioner is compiled once and not twice, at the price of one idle product."""

    def step(old: Search) -> Search:
        image, idle = matrix(old.direction), old.steps < 0
        curvature = inner(old.direction, image)
        length = jnp.where(curvature > 0, old.size / curvature, 0.0)
        answer, residual = old.answer + length * old.direction, old.residual - length * image
        smoothed = precondition(residual)
        size, definite = inner(residual, smoothed), idle | (curvature > 0)
        direction = jnp.where(definite, smoothed + size / old.size * old.direction, old.direction)
        # The first step removes what the preconditioner knows exactly, which can dwarf the rest.
        goal = jnp.where(old.steps == 0, jnp.maximum(tolerance**2 * jnp.minimum(size, old.size), old.goal), old.goal)
        return Search(answer, residual, direction, size, jnp.where(idle, floor * size, goal), old.steps + 1, definite)

    zeros, floor = jnp.zeros_like(right_side), epsilon(right_side) ** 1.5
    direction = zeros if compact else precondition(right_side)
    size = inner(right_side, direction) + compact
    steps = jnp.full_like(size, -compact, jnp.int32)
    first = Search(zeros, right_side, direction, size, floor * size, steps, jnp.ones_like(size, bool))
    return while_loop(lambda search: search.definite & ~search.converged & (search.steps < limit), step, first)


def seek_negative_curvature(matrix: LinearMap, scale: Array, allowance: float, limit: int) -> Search:
    """In the matrix with `allowance * scale` added to its diagonal."""
    start = probes(scale)[0] * jnp.sqrt(scale)
    return conjugate_gradients(lambda v: matrix(v) + allowance * scale * v, lambda r: r / scale, start, limit)

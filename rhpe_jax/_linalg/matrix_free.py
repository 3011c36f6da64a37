"""The matrix-free back end: conjugate gradients on products with the Hessians and the Jacobian."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._analysis.cost import MATRIX_SPEED, work
from rhpe_jax._core.arrays import LinearMap, finite_or
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.control_flow import alike, when
from rhpe_jax._core.problem import Problem, Structure
from rhpe_jax._linalg import low_rank
from rhpe_jax._linalg.dense import Dense, JacobianMatrix
from rhpe_jax._linalg.linear_maps import diagonal, images, row_norms
from rhpe_jax._linalg.model import ModelAt, Summary
from rhpe_jax._linalg.solvers import cholesky_solver, conjugate_gradients, seek_negative_curvature, woodbury_solver

_STIFF_ROWS, _STIFF_ENTRIES = 128, 2**25  # The most rows, and entries, that the preconditioner holds exactly.
_ITERATIONS, _TOLERANCE = 1000, 1e-2  # Newton's next step mends what an inexact solve leaves.
_USUAL_PRODUCTS = 6  # For one solve, on the problems where products beat a factor.
_BLOCK_SPEED = 6  # Forming a Hessian takes n products, but in blocks, which are this much faster.
_CONVEXITY_ITERATIONS = 4


def stiff_row_limit(structure: Structure) -> int:
    return min(_STIFF_ROWS, _STIFF_ENTRIES // structure.variables)


@dataclasses.dataclass(frozen=True)
class MatrixFree:
    may_factor: bool  # Whether the Newton matrix is formed and factored where products converge slowly.
    rank: int = 0  # If the objective's Hessian is a diagonal plus a matrix of this rank, the preconditioner holds both.

    @property
    def summary(self) -> Summary:
        return Summary("cg+dense" if self.may_factor else "cg")

    def models(self, problem: Problem, x: Array) -> ModelAt:
        structure = problem.structure
        if self.may_factor and _factor_is_cheap(problem, x):
            return Dense().models(problem, x)
        few_rows = structure.row_count <= stiff_row_limit(structure)
        jacobian_at = JacobianMatrix if few_rows else JacobianProducts
        jacobian = JacobianMatrix(problem, x) if few_rows and not structure.curved_rows else None

        def model_at(x: Array, lengths: Array, way: Array | None = None) -> MatrixFreeModel:
            product = problem.objective_hessian(x, way)
            hessian = HessianProducts(problem, product, lengths)
            parts = low_rank.parts(product, lengths, self.rank) if self.rank else None
            return MatrixFreeModel(
                problem, x, lengths, hessian, jacobian or jacobian_at(problem, x), self.may_factor, parts
            )

        return model_at


def _factor_is_cheap(problem: Problem, x: Array) -> bool:
    """Whether a new Hessian and its factor cost less than the products that usually replace them."""
    rows = problem.structure.row_count
    products = problem.objective_hessian(x), problem.row_hessian(x, alike(jnp.ones(rows, x.dtype), x))
    by_product = work(jax.make_jaxpr(lambda: [product(x) for product in products])()) + 2 * rows * x.size
    by_matrix = work(jax.make_jaxpr(lambda: [images(problem, product, x.size) for product in products])())
    return by_matrix + x.size**2 * (x.size / 3 + rows) / MATRIX_SPEED < _USUAL_PRODUCTS * by_product


@dataclasses.dataclass(frozen=True)
class MatrixFreeModel:
    problem: Problem
    x: Array
    lengths: Array
    hessian: "HessianProducts"
    jacobian: "JacobianMatrix | JacobianProducts"
    may_factor: bool
    parts: low_rank.Parts | None

    @property
    def solves_again_cheaply(self) -> bool:
        return self.parts is not None

    def _row_hessians(self, y: Array) -> list["HessianProducts"]:
        if not self.problem.structure.curved_rows:
            return []
        return [HessianProducts(self.problem, self.problem.row_hessian(self.x, y), self.lengths)]

    def row_hessian_diagonal(self, y: Array) -> Array:
        return sum((hessian.diagonal() for hessian in self._row_hessians(y)), jnp.zeros_like(self.x))

    def newton_solver(self, y: Array, weights: Weights, diagonal: Array, dj: Array | None = None) -> LinearMap:
        jacobian, hessians = self.jacobian, [self.hessian, *self._row_hessians(y)]
        own = [self.parts.diagonal if self.parts else self.hessian.diagonal(), *(h.diagonal() for h in hessians[1:])]
        precondition = self._preconditioner(sum(own, diagonal), weights, dj)

        def product(step: Array) -> Array:
            stiff = jacobian.transposed_times(weights.times(jacobian.times(step, dj)), dj)
            return sum((hessian.times(step) for hessian in hessians), stiff + diagonal * step)

        def factored() -> LinearMap:
            assert isinstance(jacobian, JacobianMatrix)
            return cholesky_solver(sum((h.matrix() for h in hessians), jacobian.gram(weights, dj)), diagonal)

        def solve(right_side: Array) -> Array:
            limit = diagonal.size // _BLOCK_SPEED if self.may_factor else _ITERATIONS
            search = conjugate_gradients(product, precondition, right_side, limit, _TOLERANCE)
            if not self.may_factor:
                return search.answer
            return when(~search.converged, lambda: factored()(right_side), search.answer)

        return solve

    def _preconditioner(self, diagonal: Array, weights: Weights, dj: Array | None) -> LinearMap:
        """Keeps the stiffest rows exactly, and of everything else the diagonal."""
        jacobian, basis, roots = self.jacobian, weights.basis, jnp.sqrt(weights.values)
        if isinstance(jacobian, JacobianMatrix):
            rows = roots[:, None] * basis.into(jacobian.matrix(dj))
            return woodbury_solver(diagonal, jnp.concatenate([rows, self.parts.root]) if self.parts else rows)

        def pull(y: Array) -> Array:
            return jacobian.transposed_times(basis.out_of(y), dj)

        stiffness = roots * row_norms(lambda step: basis.into(jacobian.times(step, dj)), lax.rsqrt(diagonal))
        kept = lax.top_k(stiffness, stiff_row_limit(self.problem.structure))[1]
        diagonal += row_norms(pull, roots.at[kept].set(0.0)) ** 2
        return woodbury_solver(diagonal, roots[kept, None] * images(self.problem, pull, roots.size, kept))


class HessianProducts:
    """Its sizes are estimates: exact if H is diagonal."""

    def __init__(self, problem: Problem, product: LinearMap, lengths: Array):
        self._problem, self._product = problem, product
        self._diagonal = diagonal(problem, product, lengths)

    def matrix(self) -> Array:
        return finite_or(images(self._problem, self._product, self._diagonal.size), 0.0)

    def times(self, step: Array) -> Array:
        return finite_or(self._product(step), 0.0)

    def sizes(self, lengths: Array) -> Array:
        return self._diagonal * lengths

    def diagonal(self) -> Array:
        return self._diagonal

    def is_worth_testing(self, decisive: Array) -> Array:
        return decisive

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        return seek_negative_curvature(self.times, self._diagonal + diagonal, allowance, _CONVEXITY_ITERATIONS).definite


class JacobianProducts:
    """Its sizes are estimates. A derivative is the step itself."""

    def __init__(self, problem: Problem, x: Array):
        self._problem, self._x, self._curved = problem, x, problem.structure.curved_rows
        self._push, self._pull = problem.linearize(problem.rows, x), jax.vjp(problem.rows, x)[1]

    def zero_derivative(self) -> Array:
        return jnp.zeros_like(self._x)

    def derivative(self, step: Array) -> Array:
        return step

    def curvature(self, dj: Array, step: Array) -> Array:
        problem = self._problem
        if not self._curved:
            return jnp.zeros(problem.structure.row_count, step.dtype)
        return finite_or(problem.linearize(lambda x: problem.linearize(problem.rows, x)(step), self._x)(dj), 0.0)

    def times(self, step: Array, dj: Array | None = None) -> Array:
        return self._push(step) + (0.0 if dj is None else self.curvature(dj, step))

    def transposed_times(self, y: Array, dj: Array | None = None) -> Array:
        return self._pull(alike(y, self._x))[0] + (0.0 if dj is None else self.derivative_transposed_times(y, dj))

    def derivative_transposed_times(self, y: Array, dj: Array) -> Array:
        return finite_or(self._problem.row_hessian(self._x, alike(y, self._x))(dj), 0.0)

    def row_sizes(self, lengths: Array) -> Array:
        return row_norms(self._push, lengths)

    def column_sizes(self, weights: Array) -> Array:
        return row_norms(self.transposed_times, weights)

"""Second-order models of the objective and the rows at a point, and the Newton systems that they give."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._arrays import LinearMap
from rhpe_jax._control import alike, when
from rhpe_jax._hessian import Hessian, HessianMatrix, HessianProducts
from rhpe_jax._jacobian import Jacobian, JacobianMatrix, JacobianProducts
from rhpe_jax._jaxprs import MATRIX_SPEED, QUADRATIC, work
from rhpe_jax._linear import cholesky_solver, conjugate_gradients, woodbury_solver
from rhpe_jax._operators import images, row_norms
from rhpe_jax._problem import Problem, Structure

DENSE_LIMIT = 2**28  # The most entries, n (n + m), that may be formed.
_DENSE_VARIABLES = 3000  # Past this, a factorisation costs more than the products that replace it.
_COSTLY_HESSIAN = 128  # From this many variables, it pays to try products before forming a new Hessian.
_USUAL_PRODUCTS = 6
_STIFF_ROWS, _STIFF_ENTRIES = 128, 2**25  # The most rows, and entries, that conjugate gradients precondition exactly.
_ITERATIONS, _TOLERANCE = 1000, 1e-2


@dataclasses.dataclass(frozen=True)
class Backend:
    """Which derivatives are formed as matrices."""

    hessian_matrix: bool
    jacobian_matrix: bool
    may_factor: bool  # If the Hessian is not formed at first, whether it is formed where products converge slowly.


def choose_backend(linear_solver: str, structure: Structure) -> Backend:
    """Refuses a problem that is too large for the chosen solver, before anything is allocated."""
    variables, rows = structure.variables, structure.row_count
    entries = variables * (variables + rows)
    if linear_solver == "dense" and entries > DENSE_LIMIT:
        raise ValueError(
            f"The problem is too large for the dense linear solver: n = {variables} variables and m = {rows} rows give "
            f"n (n + m) = {entries:.3g}, and the limit is {DENSE_LIMIT:.3g}. "
            'Use method=Adaptive(linear_solver="cg").'
        )
    few_rows = rows <= _stiff_row_limit(structure)
    if linear_solver == "cg" or (linear_solver == "auto" and (variables > _DENSE_VARIABLES or entries > DENSE_LIMIT)):
        return Backend(hessian_matrix=False, jacobian_matrix=few_rows, may_factor=False)
    changing = structure.curved_rows or structure.objective.degree > QUADRATIC
    products_first = linear_solver == "auto" and changing and few_rows and variables >= _COSTLY_HESSIAN
    return Backend(hessian_matrix=not products_first, jacobian_matrix=True, may_factor=True)


def _stiff_row_limit(structure: Structure) -> int:
    return min(_STIFF_ROWS, _STIFF_ENTRIES // structure.variables)


def _factor_is_cheap(problem: Problem, x: Array) -> bool:
    """Whether a new Hessian and its factor cost less than the products that usually replace them."""
    rows = problem.structure.row_count
    products = problem.objective_hessian(x), problem.row_hessian(x, alike(jnp.ones(rows, x.dtype), x))
    by_product = work(jax.make_jaxpr(lambda: [product(x) for product in products])()) + 2 * rows * x.size
    by_matrix = work(jax.make_jaxpr(lambda: [images(problem, product, x.size) for product in products])())
    return by_matrix + x.size**2 * (x.size / 3 + rows) / MATRIX_SPEED < _USUAL_PRODUCTS * by_product


class Models:
    """Builds models. Matrices that cannot change are formed here, once."""

    def __init__(self, backend: Backend, problem: Problem, x: Array):
        if backend.may_factor and not backend.hessian_matrix and _factor_is_cheap(problem, x):
            backend = dataclasses.replace(backend, hessian_matrix=True)
        self.backend, self.problem, structure = backend, problem, problem.structure
        constant = backend.hessian_matrix and structure.objective.degree <= QUADRATIC
        self._hessian = self.hessian(problem.objective_hessian(x), x) if constant else None
        self._jacobian = JacobianMatrix(problem, x) if backend.jacobian_matrix and not structure.curved_rows else None

    def hessian(self, product: LinearMap, lengths: Array) -> Hessian:
        return (HessianMatrix if self.backend.hessian_matrix else HessianProducts)(self.problem, product, lengths)

    def at(self, x: Array, lengths: Array) -> "Model":
        """`lengths` are the variables' scales, for the estimates that stand in for matrices."""
        hessian = self._hessian or self.hessian(self.problem.objective_hessian(x), lengths)
        jacobian = self._jacobian or (JacobianMatrix if self.backend.jacobian_matrix else JacobianProducts)(
            self.problem, x
        )
        return Model(self, x, lengths, hessian, jacobian)


class Model:
    def __init__(self, models: Models, x: Array, lengths: Array, hessian: Hessian, jacobian: Jacobian):
        self._models, self._x, self._lengths = models, x, lengths
        self.problem, self.hessian, self.jacobian = models.problem, hessian, jacobian

    def _row_hessians(self, y: Array) -> list[Hessian]:
        if not self.problem.structure.curved_rows:
            return []
        return [self._models.hessian(self.problem.row_hessian(self._x, y), self._lengths)]

    def row_hessian_diagonal(self, y: Array) -> Array:
        """Of y'g."""
        return sum((hessian.diagonal() for hessian in self._row_hessians(y)), jnp.zeros_like(self._x))

    def newton_solver(self, y: Array, weights: Array, diagonal: Array, tilt: Array | None = None) -> LinearMap:
        """Solves with the Hessian of f + y'g, plus J' diag(weights) J, plus diag(diagonal)."""
        backend, jacobian, hessians = self._models.backend, self.jacobian, [self.hessian, *self._row_hessians(y)]

        def factored() -> LinearMap:
            assert isinstance(jacobian, JacobianMatrix)
            return cholesky_solver(sum((h.matrix() for h in hessians), jacobian.gram(weights, tilt)), diagonal)

        if backend.hessian_matrix:
            return factored()

        def product(step: Array) -> Array:
            stiff = jacobian.transposed_times(weights * jacobian.times(step, tilt), tilt)
            return sum((hessian.times(step) for hessian in hessians), stiff + diagonal * step)

        precondition = self._preconditioner(sum((h.diagonal() for h in hessians), diagonal), weights, tilt)

        def solve(right_side: Array) -> Array:
            # Forming the Hessian takes n products, but in blocks, which are several times faster.
            limit = diagonal.size // 6 if backend.may_factor else _ITERATIONS
            search = conjugate_gradients(product, precondition, right_side, limit, _TOLERANCE)
            if not backend.may_factor:
                return search.answer
            return when(~search.converged, lambda: factored()(right_side), search.answer)

        return solve

    def _preconditioner(self, diagonal: Array, weights: Array, tilt: Array | None) -> LinearMap:
        """Keeps the stiffest rows exactly, and of everything else the diagonal."""
        jacobian, roots, limit = self.jacobian, jnp.sqrt(weights), _stiff_row_limit(self.problem.structure)
        if weights.size <= limit:
            return woodbury_solver(diagonal, roots[:, None] * jacobian.matrix(tilt))
        stiffness = roots * row_norms(lambda step: jacobian.times(step, tilt), lax.rsqrt(diagonal))
        kept = lax.top_k(stiffness, limit)[1]
        diagonal += row_norms(lambda y: jacobian.transposed_times(y, tilt), roots.at[kept].set(0.0)) ** 2
        return woodbury_solver(diagonal, roots[kept, None] * jacobian.matrix(tilt, kept))

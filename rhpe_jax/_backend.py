"""The choice of linear algebra, and what the solver asks of it."""

from typing import Protocol

from jax import Array

from rhpe_jax._arrays import LinearMap
from rhpe_jax._dense import Dense
from rhpe_jax._matrix_free import MatrixFree
from rhpe_jax._problem import Problem

DENSE_LIMIT = 2**28  # The most entries, n (n + m), that the dense back end accepts.
_AUTO_VARIABLES = 3000  # Past this, a factorisation costs more than the products that replace it.


class Model(Protocol):
    """Second-order models of the objective and of the rows at one point.

    H is the objective's Hessian and J the rows' Jacobian. A `tilt` stands for the change of J along a step. It is
    linear in the step, and its form is the back end's own. Sizes and diagonals set scales, so estimates will do.
    """

    problem: Problem
    curved_rows: bool

    def hessian_times(self, step: Array) -> Array: ...

    def no_tilt(self) -> Array: ...

    def tilt(self, step: Array) -> Array: ...

    def row_curvature(self, tilt: Array, step: Array) -> Array:
        """Each row's second derivative along `step`, given that step's tilt."""

    def jacobian_times(self, step: Array, tilt: Array | None = None) -> Array: ...

    def jacobian_transposed_times(self, y: Array, tilt: Array | None = None) -> Array: ...

    def row_sizes(self, lengths: Array) -> Array:
        """|J| lengths."""

    def column_sizes(self, weights: Array) -> Array:
        """|J|' weights."""

    def hessian_sizes(self, lengths: Array) -> Array:
        """|H| lengths."""

    def hessian_diagonal(self) -> Array: ...

    def row_hessian_diagonal(self, y: Array) -> Array: ...

    def objective_is_convex(self, diagonal: Array, allowance: float) -> Array:
        """False if H has a negative direction even with `allowance` times its own and the given diagonal added."""

    def newton_solver(self, y: Array, weights: Array, diagonal: Array, tilt: Array | None = None) -> LinearMap:
        """Solves with the Hessian of f + y'g, plus J' diag(weights) J, plus diag(diagonal)."""


class Backend(Protocol):
    def model(self, x: Array, lengths: Array) -> Model: ...


def resolve(linear_solver: str, variables: int, rows: int) -> str:
    """Turns "auto" into a back end's name, and refuses a problem that is too large for it."""
    entries = variables * (variables + rows)
    if linear_solver == "auto":
        return "dense" if variables <= _AUTO_VARIABLES and entries <= DENSE_LIMIT else "cg"
    if linear_solver == "dense" and entries > DENSE_LIMIT:
        raise ValueError(
            f"The problem is too large for the dense linear solver: n = {variables} variables and m = {rows} rows give "
            f"n (n + m) = {entries:.3g}, and the limit is {DENSE_LIMIT:.3g}. "
            'Use method=Adaptive(linear_solver="cg").'
        )
    return linear_solver


def build(linear_solver: str, problem: Problem, x: Array) -> Backend:
    return Dense(problem, x) if linear_solver == "dense" else MatrixFree(problem)

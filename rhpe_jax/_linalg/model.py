"""What the layers above may ask of a quadratic model. Each back end implements it in its own way."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.cones.product import Weights
from rhpe_jax._core.problem import Problem

JacobianDerivative = Any  # A pytree of arrays.


class Summary(NamedTuple):
    """What the solver found in the problem's code, and how it solves its Newton systems.

    Attributes:
        backend: "dense", "sparse" or "cg". With "cg+dense", the dense solver stands in where it is the faster.
        factorisation: for "sparse", "band", "general" or, with semidefinite cones, "schur".
        jacobian_entries, hessian_entries: how many can be nonzero. They are None unless the back end is "sparse".
        bandwidth: the diagonals below the main one, for "band". With 0, the variables are eliminated by a division.
        dense_columns, dense_rows: how many are treated apart. The former is the order of the dense block of "band".
        convexity: "proved" if the rules of composition show it, or else "checked" where the solver looked.
    """

    backend: str
    factorisation: str | None = None
    jacobian_entries: int | None = None
    hessian_entries: int | None = None
    bandwidth: int | None = None
    dense_columns: int | None = None
    dense_rows: int | None = None
    convexity: str | None = None

    def __str__(self) -> str:
        found = [f"{name.replace('_', ' ')} {value}" for name, value in self._asdict().items() if value]
        return ", ".join([self.backend, *found[1:]])


class Hessian(Protocol):
    """The objective's Hessian H at a point.

    What is not finite counts as 0: x**1.5 has a gradient at 0 but no Hessian. The search makes up for the loss.
    """

    def times(self, step: Array) -> Array: ...

    def sizes(self, lengths: Array) -> Array:
        """|H| lengths, or an estimate."""

    def diagonal(self) -> Array:
        """In magnitude."""

    def is_worth_testing(self, decisive: Array) -> Array:
        """Whether `is_convex` is cheap enough to ask on this pass. It must be on a decisive one."""

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        """False if H has a negative direction even with `allowance` times its own and the given diagonal added."""


class Jacobian(Protocol):
    """The rows' Jacobian J at a point.

    Its derivative along a step is `dj`. It is linear in the step, so no m x n x n tensor is built.
    """

    def zero_derivative(self) -> JacobianDerivative: ...

    def derivative(self, step: Array) -> JacobianDerivative: ...

    def curvature(self, dj: JacobianDerivative, step: Array) -> Array:
        """Each row's second derivative along `step`, given that step's `dj`."""

    def times(self, step: Array, dj: JacobianDerivative = None) -> Array: ...

    def transposed_times(self, y: Array, dj: JacobianDerivative = None) -> Array: ...

    def derivative_transposed_times(self, y: Array, dj: JacobianDerivative) -> Array:
        """The Hessian of y'g times the step that gave `dj`. The rows must be curved."""

    def row_sizes(self, lengths: Array) -> Array:
        """|J| lengths, or an estimate."""

    def column_sizes(self, weights: Array) -> Array:
        """|J|' weights, or an estimate."""


class Model(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def hessian(self) -> Hessian: ...

    @property
    def jacobian(self) -> Jacobian: ...

    @property
    def solves_again_cheaply(self) -> bool:
        """Whether a second right side costs little beside the first."""

    def row_hessian_diagonal(self, y: Array) -> Array:
        """Of y'g."""

    def newton_solver(self, y: Array, weights: Weights, diagonal: Array, dj: JacobianDerivative = None) -> LinearMap:
        """Solves with the Hessian of f + y'g, plus J' weights J, plus diag(diagonal)."""


class ModelAt(Protocol):
    def __call__(self, x: Array, lengths: Array, way: Array | None = None, /) -> Model:
        """The lengths scale any estimate that stands in for a matrix. For the way, see `objective_hessian`."""


class Backend(Protocol):
    """It is part of the compile cache's key, so it must be hashable."""

    @property
    def summary(self) -> Summary: ...

    def models(self, problem: Problem, x: Array) -> ModelAt:
        """Whatever cannot change from point to point is computed here, once, at `x`."""


@dataclasses.dataclass(frozen=True)
class QuasiDefinite:
    """A `newton_solver` that keeps the rows as unknowns. So it need not add their large forces to the small ones."""

    alone: LinearMap
    with_rows: Callable[[Array, Array], tuple[Array, Array]]  # From the force and the rows' residuals, dx and dy.
    is_soft: Array | None = None  # The rows that it holds only roughly, or not as unknowns. Their dy follows from dx.

    def __call__(self, force: Array) -> Array:
        return self.alone(force)


class Response(NamedTuple):
    x: Array
    rows: Array  # J times x.
    y: Array  # In the basis.


def saddle_solver(
    model: Model, y: Array, weights: Weights, diagonal: Array, held: Array, dj: JacobianDerivative = None
) -> Callable[[Array, Array, Array], Response]:
    """From a slope s, multipliers u and residuals r in the basis, solves for x and y with the `held` variables at 0:

    (H + diagonal) x + s + J' (u + y) = 0,    y = weights (J x + r).
    """
    solve, jacobian, (values, basis) = model.newton_solver(y, weights, diagonal, dj), model.jacobian, weights

    def respond(slope: Array, multipliers: Array, residuals: Array) -> Response:
        if isinstance(solve, QuasiDefinite):
            force = jnp.where(held, 0.0, -slope - jacobian.transposed_times(multipliers, dj))
            x, y = solve.with_rows(force, residuals)
            rows = jacobian.times(x := jnp.where(held, 0.0, x), dj)
            if solve.is_soft is not None:
                y = jnp.where(solve.is_soft, values * (residuals + basis.into(rows)), y)
            return Response(x, rows, y)
        slope += jacobian.transposed_times(multipliers + basis.out_of(values * residuals), dj)
        rows = jacobian.times(x := jnp.where(held, 0.0, -solve(jnp.where(held, 0.0, slope))), dj)
        return Response(x, rows, values * (residuals + basis.into(rows)))

    return respond


def stiff_solver(model: Model, y: Array, weights: Weights, diagonal: Array, held: Array) -> LinearMap:
    """The Newton system on a face: rows of large weight hardly move, and the `held` variables do not move at all.

    The caller gives those variables a diagonal so large that they drop out of the others' equations.
    """
    solve = model.newton_solver(model.problem.hessian_weights(y), weights, diagonal)
    return lambda force: jnp.where(held, 0.0, solve(jnp.where(held, 0.0, force)))

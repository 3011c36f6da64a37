"""A sparse Newton system, and what is asked of a way to factor it."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.cones.product import Basis
from rhpe_jax._linalg.sparse.long_cones import Stretches
from rhpe_jax._linalg.sparse.matrix import Matrix

GROWTH = 8  # Roundings added to the diagonal, which keep the pivots positive.


class System(NamedTuple):
    """hessian + J' diag(weights) J + diag(diagonal)."""

    hessian: Matrix
    diagonal: Array
    jacobian: Matrix | None
    weights: Array
    prepared: Any
    stretches: Stretches | None = None  # With these, the weights of long cones are not diagonal.
    basis: Basis | None = None  # That of the weights, for a factorisation that turns the rows itself.

    def times(self, step: Array) -> Array:
        result = self.hessian.times(step) + self.diagonal * step
        if self.jacobian is None:
            return result
        return result + self.jacobian.transposed_times(self.weighted(self.jacobian.times(step)))

    def weighted(self, rows: Array) -> Array:
        return self.stretches.undone(self.weights * rows) if self.stretches else self.weights * rows


class Factorisation(Protocol):
    """A pytree of index arrays."""

    def prepare(self, jacobian: Matrix) -> Any:
        """The Jacobian in the form that `solver` reads. That of affine rows is prepared once."""

    def solver(self, system: System) -> LinearMap: ...

    def is_definite(self, system: System) -> Array:
        """For a system with no Jacobian."""

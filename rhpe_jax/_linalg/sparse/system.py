"""A sparse Newton system, and what is asked of a way to factor it."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._linalg.sparse.matrix import Matrix


class System(NamedTuple):
    """hessian + J' diag(weights) J + diag(diagonal)."""

    hessian: Matrix
    diagonal: Array
    jacobian: Matrix | None
    weights: Array
    prepared: Any

    def times(self, step: Array) -> Array:
        result = self.hessian.times(step) + self.diagonal * step
        if self.jacobian is None:
            return result
        return result + self.jacobian.transposed_times(self.weights * self.jacobian.times(step))


class Factorisation(Protocol):
    """A pytree of index arrays."""

    def prepare(self, jacobian: Matrix) -> Any:
        """The Jacobian in the form that `solver` reads. That of affine rows is prepared once."""

    def solver(self, system: System) -> LinearMap: ...

    def is_definite(self, system: System) -> Array:
        """For a system with no Jacobian."""

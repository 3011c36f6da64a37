"""The atoms that lift to semidefinite cones. A matrix's two axes come first, and it may be complex."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.lifting.atoms import Lifted
from rhpe_jax._analysis.lifting.smooth_atoms import Mean
from rhpe_jax._core.cones.membership import at_most_zero, semidefinite
from rhpe_jax._core.cones.semidefinite import real_form, to_matrices, to_rows


def _last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (0, 1), (-2, -1))


def _first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (-2, -1), (0, 1))


def _real(u: Array) -> tuple[Array, int]:
    """A real matrix with the same eigenvalues and singular values, and how many times it has each."""
    return (real_form(u), 2) if jnp.iscomplexobj(u) else (u, 1)


def _identity(u: Array) -> Array:
    return jnp.eye(len(u), dtype=u.dtype).reshape(u.shape[:2] + (1,) * (u.ndim - 2))


def dilation(u: Array, left: Array | float = 0.0, right: Array | float = 0.0) -> Array:
    """[left, u; u', right]. With no corners, its eigenvalues are plus and minus the singular values of u."""
    left, right = (
        jnp.broadcast_to(corner, (n, n, *u.shape[2:])) for corner, n in zip((left, right), u.shape, strict=False)
    )
    rows = jnp.concatenate([left, u], 1), jnp.concatenate([u.swapaxes(0, 1).conj(), right], 1)
    return jnp.concatenate(rows).astype(u.dtype)


@dataclasses.dataclass(frozen=True)
class LargestEigenvalue:
    def start(self, u: Array) -> Array:
        return jnp.linalg.eigvalsh(_last(_real(u)[0]))[..., -1]

    def lift(self, u: Array, variables: Array) -> Lifted:
        u = _real(u)[0]
        return Lifted(variables, [semidefinite(_identity(u) * variables - u)])

    def switch(self, u: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class SumOfLargestEigenvalues:
    """The least of k s + trace(Z) for which Z and Z + s I - u are semidefinite."""

    k: int

    def start(self, u: Array) -> tuple[Array, Array]:
        u, copies = _real(u)
        values, vectors = jnp.linalg.eigh(_last(u))
        level = values[..., -self.k * copies]
        return level, to_rows(_first(vectors * jnp.maximum(values - level[..., None], 0.0)[..., None, :] @ vectors.mT))

    def lift(self, u: Array, variables: tuple[Array, Array]) -> Lifted:
        u, copies = _real(u)
        level, excess = variables[0], to_matrices(variables[1], len(u))
        rows = [semidefinite(excess), semidefinite(excess + _identity(u) * level - u)]
        return Lifted(self.k * level + jnp.trace(excess) / copies, rows)

    def switch(self, u: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class NuclearNorm:
    """The least of (trace(left) + trace(right)) / 2 for which [left, u; u', right] is semidefinite."""

    def start(self, u: Array) -> list[Array]:
        left, values, right = jnp.linalg.svd(_last(_real(u)[0]), full_matrices=False)
        return [to_rows(_first(side * values[..., None, :] @ side.mT)) for side in (left, right.mT)]

    def lift(self, u: Array, variables: list[Array]) -> Lifted:
        u, copies = _real(u)
        left, right = map(to_matrices, variables, u.shape[:2])
        return Lifted((jnp.trace(left) + jnp.trace(right)) / (2 * copies), [semidefinite(dilation(u, left, right))])

    def switch(self, u: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class Eigenvalues:
    """A vector that majorises them, in the last axis. A symmetric convex function of it is least at them."""

    def _atoms(self, u: Array) -> list[LargestEigenvalue | SumOfLargestEigenvalues]:
        return [LargestEigenvalue(), *map(SumOfLargestEigenvalues, range(2, len(u)))]

    def start(self, u: Array) -> tuple[Array, list]:
        copies = _real(u)[1]
        values = jnp.linalg.eigvalsh(_last(_real(u)[0]))[..., ::copies]
        return values[..., 1:], [atom.start(u) for atom in self._atoms(u)]

    def lift(self, u: Array, variables: tuple[Array, list]) -> Lifted:
        (upper, own), rows = variables, []
        for k, (atom, each) in enumerate(zip(self._atoms(u), own, strict=True), 1):
            value, cones = atom.lift(u, each)
            rows += [*cones, at_most_zero(value - upper[..., -k:].sum(-1))]
        return Lifted(jnp.concatenate([(jnp.trace(u).real - upper.sum(-1))[..., None], upper], -1), rows)


@dataclasses.dataclass(frozen=True)
class MatrixFraction:
    """The trace of B' X^-1 B. It is the least trace of a T for which [X, B; B', T] is semidefinite."""

    def start(self, u: tuple[Array, Array]) -> Array:
        return to_rows(u[1].T @ jnp.linalg.solve(*u))

    def lift(self, u: tuple[Array, Array], variables: Array) -> Lifted:
        bound = to_matrices(variables, u[1].shape[1])
        return Lifted(jnp.trace(bound), [semidefinite(dilation(u[1], (u[0] + u[0].T) / 2, bound))])


@dataclasses.dataclass(frozen=True)
class DeterminantRoot:
    """Minus a power of det(X), of at most 1 / order.

    The determinant is the greatest product of the diagonal of a triangular Z with [X, Z; Z', diag(Z)] semidefinite.
    """

    power: float

    def _mean(self, u: Array) -> Mean:
        return Mean.of(np.full((len(u), *u.shape[2:]), self.power))

    def start(self, u: Array) -> tuple[Array, tuple]:
        factor = jnp.linalg.cholesky(_last(u))
        diagonal = jnp.diagonal(factor, axis1=-2, axis2=-1)
        triangle = _first(factor * diagonal[..., None, :])[np.tril_indices(len(u))]
        return triangle, self._mean(u).start(jnp.moveaxis(diagonal**2, -1, 0))

    def lift(self, u: Array, variables: tuple[Array, tuple]) -> Lifted:
        triangle = jnp.zeros_like(u).at[np.tril_indices(len(u))].set(variables[0])
        value, rows = self._mean(u).lift(jnp.moveaxis(jnp.diagonal(triangle), -1, 0), variables[1])
        return Lifted(
            value, [*rows, semidefinite(dilation(triangle, (u + u.swapaxes(0, 1)) / 2, _identity(u) * triangle))]
        )

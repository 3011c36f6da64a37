"""All of a problem's cones as one. With plain rows alone, each operation is the plain one and nothing more."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.cones.cone import Basis, Cone, Scaling
from rhpe_jax._core.cones.plain import unchanged


class Weights(NamedTuple):
    """A positive semidefinite matrix on the rows, which is diagonal in a basis."""

    values: Array
    basis: Basis

    @property
    def turns(self) -> bool:
        return self.basis.into is not unchanged

    def times(self, rows: Array) -> Array:
        return self.basis.out_of(self.values * self.basis.into(rows))


@dataclasses.dataclass(frozen=True)
class Cones:
    """The plain rows come first, equalities among them."""

    blocks: tuple[Cone, ...]

    @property
    def are_plain(self) -> bool:
        return len(self.blocks) == 1

    @property
    def are_costly(self) -> bool:
        return any(block.is_costly for block in self.blocks)

    @property
    def is_plain(self) -> np.ndarray:
        return np.arange(sum(block.size for block in self.blocks)) < self.blocks[0].size

    @property
    def is_eigenvalue(self) -> np.ndarray:
        return np.concatenate([block.is_eigenvalue for block in self.blocks])

    @property
    def identity(self) -> np.ndarray:
        return np.concatenate([block.identity for block in self.blocks])

    @property
    def owners(self) -> np.ndarray:
        """The number of each row's cone."""
        firsts = np.cumsum([0] + [block.count for block in self.blocks])
        return np.concatenate(
            [first + np.arange(b.size) % max(b.count, 1) for first, b in zip(firsts, self.blocks, strict=False)]
        )

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, np.cumsum([block.size for block in self.blocks])[:-1])

    def _each(self, functions: Sequence[Callable[..., Any]], *vectors: Array) -> list[Any]:
        return [function(*parts) for function, *parts in zip(functions, *map(self._split, vectors), strict=True)]

    def _joined(self, functions: Sequence[Callable[..., Array]]) -> Callable[..., Array]:
        return lambda *vectors: jnp.concatenate(self._each(functions, *vectors))

    def _joined_basis(self, bases: Sequence[Basis]) -> Basis:
        first, second, into, out_of = zip(*bases, strict=True)
        return Basis(jnp.concatenate(first), jnp.concatenate(second), self._joined(into), self._joined(out_of))

    def basis(self, vector: Array) -> Basis:
        if self.are_plain:
            return self.blocks[0].basis(vector)
        return self._joined_basis(self._each([block.basis for block in self.blocks], vector))

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        if self.are_plain:
            return self.blocks[0].scaling(y, slacks)
        parts = self._each([block.scaling for block in self.blocks], y, slacks)
        points, inverses, slack_for, cross, shrinkages = zip(*parts, strict=True)

        def shrinkage(dy: Array, ds: Array) -> tuple[Array, Array]:
            of_y, of_slacks = zip(*self._each(shrinkages, dy, ds), strict=True)
            return jnp.concatenate(of_y), jnp.concatenate(of_slacks)

        return Scaling(
            jnp.concatenate(points),
            self._joined(inverses),
            self._joined(slack_for),
            self._joined(cross),
            shrinkage,
        )

    def assemble(self, basis: Basis, eigenvalues: Array) -> Array:
        """The vector with these eigenvalues in the basis."""
        return eigenvalues if self.are_plain else basis.out_of(jnp.where(self.is_eigenvalue, eigenvalues, 0.0))

    def project(self, vector: Array) -> Array:
        basis = self.basis(vector)
        return self.assemble(basis, jnp.maximum(basis.first, 0.0))

    def pooled(self, values: Array, reduce: Callable[..., Array] = jnp.max) -> Array:
        """With one value for all the rows of each cone."""

        def pool(cone: Cone) -> LinearMap:
            return lambda part: jnp.tile(reduce(part.reshape(-1, cone.count), axis=0), cone.size // cone.count)

        return values if self.are_plain else self._joined([unchanged, *map(pool, self.blocks[1:])])(values)

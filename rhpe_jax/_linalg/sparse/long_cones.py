"""A long second-order cone, whose rows would all share their entries if they were turned into its basis.

Its weights are one number w, but for the first two coordinates. So their inverse is (I + c0 e0 e0' + c1 e1 e1') / w,
where e0 and e1 are those two vectors of the basis. Each term takes one more unknown, as in Domahidi, Chu and Boyd's
ECOS. Since each c is above -1, the matrix stays quasi-definite.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import LinearMap, epsilon, tiny
from rhpe_jax._core.cones.product import Cones, Weights
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._linalg.model import QuasiDefinite
from rhpe_jax._linalg.sparse.matrix import put, take

_LONG = 16  # Rows.
_ROUNDINGS = 100  # The least that is left of 1 + c.


def are_long(cones: Cones) -> np.ndarray:
    """For each row."""
    flags = [isinstance(block, SecondOrder) and block.length >= _LONG for block in cones.blocks]
    return np.repeat(flags, [block.size for block in cones.blocks])


class LongCones(NamedTuple):
    rows: Array
    owners: Array  # The cone of each of those.
    coordinates: Array  # The first three of each cone's basis.

    @classmethod
    def of(cls, cones: Cones) -> "LongCones | None":
        if not len(rows := np.flatnonzero(are_long(cones))):
            return None
        _, owners, lengths = np.unique(cones.owners[rows], return_inverse=True, return_counts=True)
        coordinates = rows[np.argsort(owners, kind="stable")][np.cumsum(lengths) - lengths + np.arange(3)[:, None]]
        return cls(*(np.asarray(part, np.int32) for part in (rows, owners, coordinates)))  # type: ignore[arg-type]

    def split(self, weights: Weights) -> tuple[Array, "Stretches"]:
        """The weights with w for all of a cone's rows, and the rest."""
        own, common = jnp.split(take(weights.values, self.coordinates), [2])
        least = _ROUNDINGS * epsilon(own)
        common = jnp.maximum(common[0], least * own.max(0)) + tiny(own)
        units = (put(jnp.zeros_like(weights.values), place, jnp.ones_like(common)) for place in self.coordinates[:2])
        vectors = jnp.stack([take(weights.basis.out_of(unit), self.rows) for unit in units])
        stretches = Stretches(self, vectors, 1 / jnp.maximum(own / common, least) - 1)
        return put(weights.values, self.rows, take(common, self.owners)), stretches

    def in_basis(self, weights: Weights, solver: Any) -> QuasiDefinite:
        """From a solver in which the long cones' rows are not turned."""
        (values, basis), cones = weights, weights.basis.cones
        is_soft = are_long(cones) & (values < epsilon(values) ** 0.5 * cones.pooled(values))

        def turned(turn: LinearMap, values: Array) -> Array:
            return put(values, self.rows, take(turn(values), self.rows))

        def with_rows(force: Array, residuals: Array) -> tuple[Array, Array]:
            x, y = solver.with_rows(force, turned(basis.out_of, residuals))
            return x, turned(basis.into, y)

        return QuasiDefinite(solver.alone, with_rows, is_soft)


class Stretches(NamedTuple):
    cones: LongCones
    vectors: Array  # e0 and e1, on the cones' rows.
    sizes: Array  # c0 and c1, for each cone.

    def links(self) -> Array:
        return (self.vectors * jnp.sqrt(jnp.abs(self.sizes))[:, self.cones.owners]).ravel()

    def signs(self) -> Array:
        return jnp.where(self.sizes > 0, 1.0, -1.0).astype(self.sizes.dtype).ravel()

    def undone(self, values: Array) -> Array:
        """The inverse of I + c0 e0 e0' + c1 e1 e1', times a vector on all the rows."""
        rows, owners, _ = self.cones
        along = jnp.zeros_like(self.sizes).at[:, owners].add(self.vectors * take(values, rows))
        return values.at[rows].add(-jnp.sum((along * self.sizes / (1 + self.sizes))[:, owners] * self.vectors, 0))

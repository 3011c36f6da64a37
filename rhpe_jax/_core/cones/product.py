"""All of a problem's cones as one. With plain rows alone, each operation is the plain one and nothing more."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import LinearMap, Tree, choose, epsilon, tiny
from rhpe_jax._core.cones.cone import Centred, Cone, Frame, Pace, Scaling
from rhpe_jax._core.control_flow import when


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Basis:
    """An orthonormal basis of the rows, which mixes only those of one cone."""

    cones: "Cones" = dataclasses.field(metadata={"static": True})
    frames: Sequence[Frame]

    def into(self, rows: Array) -> Array:
        return self._turned([block.into for block in self.cones.blocks], rows)

    def out_of(self, rows: Array) -> Array:
        return self._turned([block.out_of for block in self.cones.blocks], rows)

    def of_blocks(self, places: Sequence[int]) -> "Basis":
        return Basis(Cones(tuple(self.cones.blocks[i] for i in places)), tuple(self.frames[i] for i in places))

    def _turned(self, turns: list[Callable[[Frame, Array], Array]], rows: Array) -> Array:
        return self.cones.by_block(list(map(functools.partial, turns, self.frames)), rows)


class Weights(NamedTuple):
    """A positive semidefinite matrix on the rows, which is diagonal in a basis."""

    values: Array
    basis: Basis

    def times(self, rows: Array) -> Array:
        return self.basis.out_of(self.values * self.basis.into(rows))


@dataclasses.dataclass(frozen=True)
class Cones:
    """The plain rows come first, equalities among them."""

    blocks: tuple[Cone, ...]

    @property
    def pace(self) -> Pace:
        return Pace(*map(min, zip(*(block.pace for block in self.blocks), strict=True)))

    @property
    def is_turned(self) -> np.ndarray:
        """The rows that a basis mixes with others."""
        return np.arange(sum(block.size for block in self.blocks)) >= self.blocks[0].size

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

    def split(self, rows: Array) -> list[Array]:
        ends = np.cumsum([block.size for block in self.blocks])[:-1]
        return jnp.split(rows, ends) if len(ends) else [rows]

    def _each(self, functions: Sequence[Callable[..., Any]], *vectors: Array) -> list[Any]:
        return [function(*parts) for function, *parts in zip(functions, *map(self.split, vectors), strict=True)]

    def by_block(self, functions: Sequence[Callable[..., Any]], *vectors: Array) -> Any:
        """Applies each function to its block's rows, and joins the results."""
        return _joined(self._each(functions, *vectors))

    def project(self, vector: Array) -> Array:
        return self.by_block([block.project for block in self.blocks], vector)

    def face(self, vector: Array) -> Weights:
        frames, inverse_weights = zip(*self._each([block.face for block in self.blocks], vector), strict=True)
        return Weights(_joined(inverse_weights), Basis(self, frames))

    def centred(self, shifted: Array, step: Array, barrier: Array) -> Centred:
        """The step must be the same for all the rows of a cone."""
        functions = [functools.partial(block.centred, barrier=barrier) for block in self.blocks]
        return self.by_block(functions, shifted, jnp.broadcast_to(step, shifted.shape))

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """Its frame is a `Basis`."""
        parts = self._each([block.scaling for block in self.blocks], y, slacks)
        frames, inverse_weights, centres, *functions = zip(*parts, strict=True)
        correction, shrinkage = (functools.partial(self.by_block, each) for each in functions)
        return Scaling(Basis(self, frames), _joined(inverse_weights), _joined(centres), correction, shrinkage)

    def sizes(self, y: Array) -> Weights:
        """How far multipliers can move in each direction and stay valid, roughly: the inverse of their scaling."""
        inside = self.identity.astype(y.dtype)
        floor = jnp.where(self.is_turned, epsilon(y) ** 0.75 * self.pooled(jnp.abs(y)) + tiny(y) ** 0.3, 0.0)
        scaling = self.scaling(y + floor * inside, jnp.asarray(inside))
        return Weights(1 / jnp.abs(scaling.inverse_weights), scaling.frame)

    def violations(self, rows: Array, slacks: Array) -> Array:
        """A bound on the rows' projection, from any slacks in the cones. It stands in only where that is costly."""

        def bound(block: Cone) -> Callable[[Array, Array], Array]:
            return jnp.add if self._has_costly and block is not self.blocks[0] else lambda rows, _: block.project(rows)

        return self.by_block(list(map(bound, self.blocks)), rows, slacks)

    def if_needed(self, flag: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """For work that projects. Where that is cheap, it is faster to do it than to branch."""
        return when(flag, compute, otherwise) if self._has_costly else choose(flag, compute(), otherwise)

    def measured(self, measure: Callable[[Array | None], Tree], slacks: Array, is_exact: Array) -> Tree:
        """A measure that takes the slacks for `violations`, or None to project."""
        return when(is_exact, lambda: measure(None), measure(slacks)) if self._has_costly else measure(None)

    @property
    def _has_costly(self) -> bool:
        return any(block.is_costly for block in self.blocks)

    def released(self, holds: Array) -> Array:
        """Of the rows for which a test holds, those that can leave the active set alone. A cone's rows cannot."""
        return holds & ~self.is_turned if self.is_turned.any() else holds

    def pooled(self, values: Array, reduce: Callable[..., Array] = jnp.max) -> Array:
        """With one value for all the rows of each cone."""

        def pool(cone: Cone) -> LinearMap:
            return lambda part: jnp.tile(reduce(part.reshape(-1, cone.count), axis=0), cone.size // cone.count)

        return self.by_block([lambda plain: plain, *map(pool, self.blocks[1:])], values)


def _joined(parts: Sequence[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)

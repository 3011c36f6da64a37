"""The map between a user's pytree and the solver's flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> Any:
        """Leading axes of `flat` are kept as batch axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.tree, leaves)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.tree, self.shapes))


def flatten(tree: Any, dtype: Any) -> Array:
    pieces = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype)


@dataclasses.dataclass(frozen=True)
class Layouts:
    x: Layout
    g: Layout
    eq: Layout

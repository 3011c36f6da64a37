"""The map between a user's pytree and the solver's flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@dataclasses.dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]  # Such a leaf is flattened to its real parts, then its imaginary ones.

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), tuple(map(jnp.iscomplexobj, leaves)))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) * (1 + twice) for shape, twice in zip(self.shapes, self.is_complex, strict=True))

    def unflatten(self, flat: Array) -> Any:
        """Leading axes of `flat` are kept as batch axes, and entries past the layout's own are left out."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            end = start + math.prod(shape) * (1 + is_complex)
            entries = flat[..., start:end]
            entries = lax.complex(*jnp.split(entries, 2, axis=-1)) if is_complex else entries
            leaves.append(entries.reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.tree, leaves)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.tree, self.shapes))


def flatten(tree: Any, dtype: Any) -> Array:
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf for leaf in jax.tree.leaves(tree)]
    pieces = [jnp.ravel(part).astype(dtype) for part in jax.tree.leaves(parts)]
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype)


@dataclasses.dataclass(frozen=True)
class Layouts:
    x: Layout
    g: Layout  # Its plain rows alone, if it states cones.
    eq: Layout
    with_cones: Layout | None  # Then this is all that it returns.

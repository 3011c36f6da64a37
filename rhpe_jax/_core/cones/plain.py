"""Plain rows: each is a cone of its own, and its own eigenvalue."""

import dataclasses

import numpy as np
from jax import Array

from rhpe_jax._core.cones.cone import Basis, Scaling


def unchanged(vector: Array) -> Array:
    return vector


@dataclasses.dataclass(frozen=True)
class Plain:
    count: int
    is_costly = False

    @property
    def size(self) -> int:
        return self.count

    @property
    def is_eigenvalue(self) -> np.ndarray:
        return np.ones(self.count, bool)

    @property
    def identity(self) -> np.ndarray:
        return np.ones(self.count)

    def basis(self, vector: Array) -> Basis:
        return Basis(vector, vector, unchanged, unchanged)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        return Scaling(
            y,
            lambda *_: slacks / y,
            lambda target: target / y,
            lambda dy, ds: dy * ds,
            lambda dy, ds: (dy / y, ds / slacks),
        )

"""What the solver asks of a cone K. Its rows must lie in -K, and their multipliers in K.

Each cone here is that of the squares of a Jordan algebra. So a vector has eigenvalues, and in the vector's own basis
whatever holds for a plain row holds for each eigenvalue.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import LinearMap

# For a cone's methods. A solve uses each of them in dozens of places.
traced_once = jax.jit(static_argnums=0)


class Basis(NamedTuple):
    """An orthonormal basis in which a vector has only its eigenvalues. Each other coordinate lies between two."""

    first: Array  # For each coordinate, those two eigenvalues, or its own one twice.
    second: Array
    into: LinearMap  # These also take a matrix, column by column.
    out_of: LinearMap


class Scaling(NamedTuple):
    """The Nesterov-Todd linearisation of "y times s is a target": ds + C * dy = slack_for(target) - s."""

    point: Array
    inverse_weights: Callable[[Array, Array], Array]  # C in that point's basis, from its eigenvalues. A row's: s / y.
    slack_for: LinearMap
    cross: Callable[[Array, Array], Array]  # The product of dy and ds that the linearisation leaves out.
    shrinkage: Callable[[Array, Array], tuple[Array, Array]]  # Of y and s. Any below -1 and dy or ds leaves the cone.


class Cone(Protocol):
    """A batch of like cones. It is part of the compile cache's key, so it must be hashable."""

    @property
    def size(self) -> int: ...

    @property
    def is_eigenvalue(self) -> np.ndarray:
        """For each coordinate of a basis."""

    @property
    def identity(self) -> np.ndarray:
        """The vector whose eigenvalues are all 1."""

    @property
    def is_costly(self) -> bool:
        """Whether a basis takes an eigendecomposition."""

    @property
    def count(self) -> int:
        """How many cones. Row i belongs to cone i modulo this."""

    def basis(self, vector: Array) -> Basis: ...

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """Both must be inside the cone."""

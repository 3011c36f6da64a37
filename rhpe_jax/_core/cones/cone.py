"""What the solver asks of a cone K. Its rows lie in -K, their slacks in K, and their multipliers in the dual cone.

Each cone has a logarithmic barrier F, and its central path is y = -mu F'(s). Every matrix that a cone gives is diagonal
in an orthonormal basis, which the cone holds as a frame of its own kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

# For a cone's methods. A solve uses each of them in dozens of places.
traced_once: Callable[[Callable[..., Any]], Callable[..., Any]] = jax.jit(static_argnums=0)

Frame = Any  # A pytree of arrays.


class Centred(NamedTuple):
    """A pair on the central path."""

    y: Array
    slacks: Array
    logarithms: Array  # They add up to F(s), but for a term in mu alone.


class Scaling(NamedTuple):
    """The linearisation of the central path at a pair: s + ds + C dy = mu * centre - correction(dy, ds)."""

    frame: Frame
    inverse_weights: Array  # C in the frame's basis. For a plain row it is s / y.
    centre: Array
    correction: Callable[[Array, Array], Array]  # What is of second order in the step.
    shrinkage: Callable[[Array, Array], tuple[Array, Array]]  # Of y and s. Any below -1 and dy or ds leaves its cone.


class Pace(NamedTuple):
    """How boldly steps may follow a cone's central path. A product of cones takes the least of each entry.

    The defaults suit a curved boundary, which a point that has come too near is slow to leave.
    """

    to_boundary: float = 0.95  # The share of the way there that a step goes.
    trusted_from: float = 0.01  # The predictor's squared length that earns a whole correction.
    greatest_fall: float = 1e6  # Of mu, before an exact model's allowances are renewed.
    steps_apart: bool = False  # Whether y and the slacks keep near the path with step lengths of their own.
    ends_exactly: bool = False  # Whether an active-set step on the right face leaves only round-off.


class Cone(Protocol):
    """A batch of like cones. It is part of the compile cache's key, so it must be hashable."""

    @property
    def size(self) -> int: ...

    @property
    def count(self) -> int:
        """How many cones. Row i belongs to cone i modulo this."""

    @property
    def identity(self) -> np.ndarray:
        """The point e with e = -F'(e). Its squared length is the barrier's degree."""

    @property
    def is_costly(self) -> bool:
        """Whether a projection takes an iteration, which is worth a branch to avoid."""

    @property
    def pace(self) -> Pace: ...

    def into(self, frame: Frame, rows: Array) -> Array:
        """The coordinates in the frame's basis. This and the next also take a matrix, column by column."""

    def out_of(self, frame: Frame, rows: Array) -> Array: ...

    def project(self, vector: Array) -> Array:
        """Onto the dual cone."""

    def face(self, vector: Array) -> tuple[Frame, Array]:
        """The C for which the projection's slope is 1 / (1 + C). It is 0 where active, and infinite where slack."""

    def centred(self, shifted: Array, step: Array, barrier: Array) -> Centred:
        """The pair with y - step * s = shifted. As the barrier parameter falls to 0, y becomes the projection."""

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """Both must be inside their cones."""

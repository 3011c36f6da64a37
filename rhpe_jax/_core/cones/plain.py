"""Plain rows: each is a cone of its own."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import tiny
from rhpe_jax._core.cones.cone import Centred, Pace, Scaling


def split(shifted: Array, step: Array, barrier: Array) -> tuple[Array, Array]:
    """A multiplier and a slack whose product is `barrier`, and for which `shifted` is multiplier - step * slack.

    With no barrier they are its positive and negative parts.
    """
    # Roots and a quotient, since the squares could overflow and the difference would cancel.
    root = jnp.sqrt(step) * jnp.sqrt(barrier)
    size = jnp.abs(shifted) / 2 + root + tiny(shifted)
    share = root / size
    large = jnp.abs(shifted) / 2 + size * jnp.sqrt((1 - share) ** 2 + share**2)
    small, positive = root * (root / large), shifted > 0
    return jnp.where(positive, large, small), jnp.where(positive, small, large) / step


@dataclasses.dataclass(frozen=True)
class Plain:
    count: int
    is_costly = False
    pace = Pace(to_boundary=0.995, trusted_from=0.1, greatest_fall=np.inf, steps_apart=True, ends_exactly=True)

    @property
    def size(self) -> int:
        return self.count

    @property
    def identity(self) -> np.ndarray:
        return np.ones(self.count)

    def into(self, frame: None, rows: Array) -> Array:
        return rows

    out_of = into

    def project(self, vector: Array) -> Array:
        return jnp.maximum(vector, 0.0)

    def face(self, vector: Array) -> tuple[None, Array]:
        return None, jnp.where(vector > 0, 0.0, jnp.inf).astype(vector.dtype)

    def centred(self, shifted: Array, step: Array, barrier: Array) -> Centred:
        y, slacks = split(shifted, step, barrier)
        return Centred(y, slacks, jnp.log(y + tiny(y)))

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        return Scaling(None, slacks / y, 1 / y, lambda dy, ds: dy / y * ds, lambda dy, ds: (dy / y, ds / slacks))

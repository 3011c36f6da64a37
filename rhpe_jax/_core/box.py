"""Bounds on the variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import epsilon, tiny


class Box(NamedTuple):
    """Bounds, one row for each side that exists."""

    limits: Array
    sides: tuple[int, ...]

    @property
    def outward(self) -> np.ndarray:
        return np.array(self.sides, self.limits.dtype).reshape(-1, 1)

    @property
    def width(self) -> Array:
        return self.limits[1] - self.limits[0] if len(self.sides) == 2 else self.both(self.limits[:0]) + jnp.inf

    @property
    def fixed(self) -> Array:
        return self.width <= 0

    @property
    def is_empty(self) -> Array:
        return jnp.any(self.width < 0) | jnp.any(self.outward * self.limits == -jnp.inf)

    @property
    def is_bound(self) -> Array:
        """The bounds that a variable can move away from."""
        return jnp.isfinite(self.limits) & ~self.fixed

    def distance(self, x: Array) -> Array:
        return self.outward * (self.limits - x)

    def slack(self, x: Array) -> Array:
        """The distance to each bound, kept from rounding to 0; and 1 where there is no bound."""
        return jnp.where(self.is_bound, jnp.maximum(self.distance(x), epsilon(x) * jnp.abs(x) + tiny(x) ** 0.5), 1.0)

    def both(self, by_side: Array) -> Array:
        return sum(by_side, jnp.zeros(self.limits.shape[1], self.limits.dtype))

    def net(self, by_side: Array) -> Array:
        """Upper minus lower."""
        return self.both(self.outward * by_side)

    def by_side(self, net: Array) -> Array:
        """The multiplier of each bound, from their net."""
        return jnp.maximum(self.outward * net, 0.0)

    def either(self, by_side: Array) -> Array:
        return self.both(by_side) > 0

    def blocks(self, direction: Array) -> Array:
        """The variables that would meet a bound in this direction."""
        return self.either(jnp.isfinite(self.limits) & (self.outward * direction > 0))

    def snap(self, x: Array, chosen: Array) -> Array:
        """Puts x on the chosen bounds."""
        for choice, limit in zip(chosen, self.limits, strict=True):
            x = jnp.where(choice, limit, x)
        return x

    def nudged(self, x: Array, move: Array) -> Array:
        """Moved a little, and the other way where a bound is too near."""
        move = jnp.clip(move, -self.width / 4, self.width / 4)
        return self.clip(x + jnp.where(self.either(self.outward * move >= self.distance(x)), -move, move))

    def clip(self, x: Array) -> Array:
        for side, limit in zip(self.sides, self.limits, strict=True):
            x = jnp.maximum(x, limit) if side < 0 else jnp.minimum(x, limit)
        return x

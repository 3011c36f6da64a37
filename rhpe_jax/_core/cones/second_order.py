"""Second-order cones: (t, u) with |u| <= t. The eigenvalues are (t + |u|) and (t - |u|), over the root of 2."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import summed, tiny
from rhpe_jax._core.cones.cone import Basis, Scaling, traced_once
from rhpe_jax._core.cones.jordan import nesterov_todd

_HALF = math.sqrt(0.5)
_UNROLLED = 4  # A sum of this few terms fuses with its neighbours if it is written out.


def _summed(terms: Array) -> Array:
    return summed(terms) if 0 < len(terms) <= _UNROLLED else jnp.sum(terms, 0)


def _reflected(normal: Array, v: Array) -> Array:
    return v - normal * (_summed(normal * v) / jnp.abs(normal[:1]))


@dataclasses.dataclass(frozen=True)
class SecondOrder:
    count: int
    length: int  # Of t and u together.
    is_costly = False

    @property
    def size(self) -> int:
        return self.count * self.length

    @property
    def is_eigenvalue(self) -> np.ndarray:
        return np.repeat(np.arange(self.length) < 2, self.count)

    @property
    def identity(self) -> np.ndarray:
        return np.repeat(np.arange(self.length) == 0, self.count) / _HALF

    def _parts(self, rows: Array) -> tuple[Array, Array]:
        by_cone = rows.reshape(self.length, self.count, -1)
        return by_cone[:1], by_cone[1:]

    def basis(self, vector: Array) -> Basis:
        """A reflection turns u onto the first axis, so no dense block is formed."""
        first, second, normal, sign = self._decomposed(vector)
        return Basis(
            first, second, lambda rows: self._into(normal, sign, rows), lambda rows: self._out_of(normal, sign, rows)
        )

    @traced_once
    def _decomposed(self, vector: Array) -> tuple[Array, Array, Array, Array]:
        t, u = self._parts(vector)
        squared, axis = _summed(u**2), (np.arange(self.length - 1) == 0)[:, None, None].astype(vector.dtype)
        at_apex = squared <= tiny(vector)
        radius = jnp.sqrt(jnp.where(at_apex, 1.0, squared))
        direction, radius = jnp.where(at_apex, axis, u / radius), jnp.where(at_apex, 0.0, radius)
        sign = jnp.where(direction[:1] < 0, -1.0, 1.0).astype(vector.dtype)
        upper, lower, place = _HALF * (t + radius), _HALF * (t - radius), np.arange(self.length)[:, None, None]
        first, second = jnp.where(place == 1, lower, upper), jnp.where(place == 0, upper, lower)
        return first.ravel(), second.ravel(), direction + sign * axis, sign

    @traced_once
    def _into(self, normal: Array, sign: Array, rows: Array) -> Array:
        t, u = self._parts(rows)
        along, across = jnp.split(_reflected(normal, u), [1])
        return jnp.concatenate([_HALF * (t - sign * along), _HALF * (t + sign * along), across]).reshape(rows.shape)

    @traced_once
    def _out_of(self, normal: Array, sign: Array, rows: Array) -> Array:
        upper, rest = self._parts(rows)
        lower, across = jnp.split(rest, [1])
        u = _reflected(normal, jnp.concatenate([_HALF * sign * (lower - upper), across]))
        return jnp.concatenate([_HALF * (upper + lower), u]).reshape(rows.shape)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        return nesterov_todd(self, self._product, y, slacks)

    def _product(self, a: Array, b: Array) -> Array:
        (s, u), (t, v) = self._parts(a), self._parts(b)
        return _HALF * jnp.concatenate([s * t + _summed(u * v), s * v + t * u]).ravel()

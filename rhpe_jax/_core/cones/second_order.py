"""Second-order cones: (t, u) with |u| <= t. The eigenvalues are (t + |u|) and (t - |u|), over the root of 2."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import LinearMap, summed, tiny
from rhpe_jax._core.cones.cone import Frame, Scaling, traced_once
from rhpe_jax._core.cones.jordan import Jordan, Spectrum

_HALF = math.sqrt(0.5)
_UNROLLED = 4  # A sum of this few terms fuses with its neighbours if it is written out.


def _summed(terms: Array) -> Array:
    return summed(terms) if 0 < len(terms) <= _UNROLLED else jnp.sum(terms, 0)


def _reflected(normal: Array, v: Array) -> Array:
    return v - normal * (_summed(normal * v) / jnp.abs(normal[:1]))


@dataclasses.dataclass(frozen=True)
class SecondOrder(Jordan):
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

    @traced_once
    def spectrum(self, vector: Array) -> Spectrum:
        """A reflection turns u onto the first axis, so no dense block is formed."""
        t, u = self._parts(vector)
        squared, axis = _summed(u**2), (np.arange(self.length - 1) == 0)[:, None, None].astype(vector.dtype)
        at_apex = squared <= tiny(vector)
        radius = jnp.sqrt(jnp.where(at_apex, 1.0, squared))
        direction, radius = jnp.where(at_apex, axis, u / radius), jnp.where(at_apex, 0.0, radius)
        sign = jnp.where(direction[:1] < 0, -1.0, 1.0).astype(vector.dtype)
        upper, lower, place = _HALF * (t + radius), _HALF * (t - radius), np.arange(self.length)[:, None, None]
        first, second = jnp.where(place == 1, lower, upper), jnp.where(place == 0, upper, lower)
        return Spectrum((direction + sign * axis, sign), first.ravel(), second.ravel())

    @traced_once
    def into(self, frame: Frame, rows: Array) -> Array:
        (t, u), (normal, sign) = self._parts(rows), frame
        along, across = jnp.split(_reflected(normal, u), [1])
        return jnp.concatenate([_HALF * (t - sign * along), _HALF * (t + sign * along), across]).reshape(rows.shape)

    @traced_once
    def out_of(self, frame: Frame, rows: Array) -> Array:
        (upper, rest), (normal, sign) = self._parts(rows), frame
        lower, across = jnp.split(rest, [1])
        u = _reflected(normal, jnp.concatenate([_HALF * sign * (lower - upper), across]))
        return jnp.concatenate([_HALF * (upper + lower), u]).reshape(rows.shape)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """That of Y. Nesterov and M. Todd."""

        def sandwich(of: Spectrum, inverse: bool = False) -> LinearMap:
            """For matrices, this would be b between two roots of a, or of its inverse."""
            factors = jnp.sqrt(of.first) * jnp.sqrt(of.second)
            factors = 1 / factors if inverse else factors
            return lambda vector: self.out_of(of.frame, self.into(of.frame, vector) * factors)

        of_y = self.inner_spectrum(y)
        between = self.inner_spectrum(sandwich(of_y)(slacks))
        # The point g with g y g = s. Both y and s are then one point v, seen from either side.
        of_g = self.inner_spectrum(sandwich(of_y, inverse=True)(self.assemble(between.frame, jnp.sqrt(between.first))))
        grow, shrink = sandwich(of_g), sandwich(of_g, inverse=True)
        of_v = self.inner_spectrum(grow(y))
        relative = sandwich(of_v, inverse=True)

        def correction(dy: Array, ds: Array) -> Array:
            product = self.into(of_v.frame, self._product(grow(dy), shrink(ds)))
            return grow(self.out_of(of_v.frame, 2 * product / (of_v.first + of_v.second)))

        def shrinkage(dy: Array, ds: Array) -> tuple[Array, Array]:
            return self.spectrum(relative(grow(dy))).first, self.spectrum(relative(shrink(ds))).first

        centre = grow(self.assemble(of_v.frame, 1 / of_v.first))
        return Scaling(of_g.frame, of_g.first * of_g.second, centre, correction, shrinkage)

    def _product(self, a: Array, b: Array) -> Array:
        (s, u), (t, v) = self._parts(a), self._parts(b)
        return _HALF * jnp.concatenate([s * t + _summed(u * v), s * v + t * u]).ravel()

"""Second-order cones: (t, u) with |u| <= t. The eigenvalues are (t + |u|) and (t - |u|), over the root of 2."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import epsilon, summed, tiny
from rhpe_jax._core.cones.cone import Frame, Scaling, traced_once
from rhpe_jax._core.cones.jordan import Jordan, Spectrum

_HALF = math.sqrt(0.5)
_UNROLLED = 4  # A sum of this few terms fuses with its neighbours if it is written out.


def _summed(terms: Array) -> Array:
    return summed(terms) if 0 < len(terms) <= _UNROLLED else jnp.sum(terms, 0)


class _Coordinates(NamedTuple):
    """In a frame. They multiply as the matrix with this diagonal does, whose other entry is `across` over root 2."""

    upper: Array
    lower: Array
    across: Array

    @property
    def trace(self) -> Array:
        return self.upper + self.lower

    def scaled(self, upper: Array, lower: Array) -> "_Coordinates":
        """Between two roots of the diagonal matrix with these entries."""
        return _Coordinates(upper * self.upper, lower * self.lower, jnp.sqrt(upper) * jnp.sqrt(lower) * self.across)

    def times(self, other: "_Coordinates") -> "_Coordinates":
        shared, across = _summed(self.across * other.across), self.trace * other.across + other.trace * self.across
        return _Coordinates(self.upper * other.upper + shared / 2, self.lower * other.lower + shared / 2, across / 2)

    def least_eigenvalue(self) -> Array:
        return (self.trace - jnp.sqrt((self.upper - self.lower) ** 2 + 2 * _summed(self.across**2))) / 2


def _reflected(normal: Array, first: Array, rest: Array) -> tuple[Array, Array]:
    share = (normal[:1] * first + _summed(normal[1:] * rest)) / jnp.abs(normal[:1])
    return first - normal[:1] * share, rest - normal[1:] * share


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

    def _by_cone(self, rows: Array) -> Array:
        return rows.reshape(self.length, self.count, -1)

    @traced_once
    def _decomposed(self, vector: Array) -> tuple[Frame, Array, Array]:
        """A reflection turns u onto the first axis, so no dense block is formed."""
        t, u = jnp.split(self._by_cone(vector), [1])
        squared, axis = _summed(u**2), (np.arange(self.length - 1) == 0)[:, None, None].astype(vector.dtype)
        at_apex = squared <= tiny(vector)
        radius = jnp.sqrt(jnp.where(at_apex, 1.0, squared))
        direction, radius = jnp.where(at_apex, axis, u / radius), jnp.where(at_apex, 0.0, radius)
        sign = jnp.where(direction[:1] < 0, -1.0, 1.0).astype(vector.dtype)
        return (direction + sign * axis, sign), _HALF * (t + radius), _HALF * (t - radius)

    @traced_once
    def _coordinates(self, frame: Frame, rows: Array) -> _Coordinates:
        (t, *u), (normal, sign) = jnp.split(self._by_cone(rows), [1, 2]), frame
        along, across = _reflected(normal, *u)
        return _Coordinates(_HALF * (t - sign * along), _HALF * (t + sign * along), across)

    @traced_once
    def _rows(self, frame: Frame, of: _Coordinates) -> Array:
        normal, sign = frame
        return jnp.concatenate([_HALF * of.trace, *_reflected(normal, _HALF * sign * (of.lower - of.upper), of.across)])

    def _each_row(self, upper: Array, lower: Array, across: Array) -> Array:
        return jnp.concatenate([upper, lower, jnp.broadcast_to(across, (self.length - 2, self.count, 1))]).ravel()

    @traced_once
    def spectrum(self, vector: Array) -> Spectrum:
        frame, upper, lower = self._decomposed(vector)
        return Spectrum(frame, self._each_row(upper, lower, upper), self._each_row(upper, lower, lower))

    @traced_once
    def into(self, frame: Frame, rows: Array) -> Array:
        return jnp.concatenate(self._coordinates(frame, rows)).reshape(rows.shape)

    @traced_once
    def out_of(self, frame: Frame, rows: Array) -> Array:
        return self._rows(frame, _Coordinates(*jnp.split(self._by_cone(rows), [1, 2]))).reshape(rows.shape)

    def _inside(self, vector: Array) -> tuple[Frame, Array, Array]:
        """Round-off must not take an eigenvalue to 0."""
        frame, upper, lower = self._decomposed(vector)
        floor = epsilon(vector) * jnp.abs(upper) + tiny(vector) ** 0.5
        return frame, jnp.maximum(upper, floor), jnp.maximum(lower, floor)

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        """That of Y. Nesterov and M. Todd, by the point g with g y g = s. Between roots of g, both are one point v.

        If y and s have determinant 1, g lies along the sum of s and the inverse of y.
        """
        of_y, of_s = self._inside(y), self._inside(slacks)
        size_y, size_s = (jnp.sqrt(upper) * jnp.sqrt(lower) for _, upper, lower in (of_y, of_s))
        unit_y, unit_s = self._by_cone(y) / size_y, self._by_cone(slacks) / size_s
        inverse = jnp.concatenate([unit_y[:1], -unit_y[1:]])
        frame, upper, _ = self._decomposed(inverse + unit_s)
        # The root of the sum's determinant. Its lower eigenvalue is lost to round-off.
        trace = jnp.sqrt(2 + jnp.maximum(_summed(unit_y * unit_s), 2.0))
        stretch, ratio = jnp.maximum(upper / trace, 1.0), size_s / size_y

        def correction(dy: Array, ds: Array) -> Array:
            """It divides their product by v, with all three as v sees them and in units of its size."""
            v, dy_seen = (self._coordinates(frame, each).scaled(stretch, 1 / stretch) for each in (y, dy))
            product = dy_seen.times(self._coordinates(frame, ds).scaled(1 / stretch, stretch))
            total = (v.lower * product.upper + v.upper * product.lower - _summed(v.across * product.across)) / size_y
            quotient = _Coordinates(
                *((2 * p - total / size_y * each) / trace for p, each in zip(product, v, strict=True))
            )
            shift = total - product.trace / trace
            quotient = quotient._replace(upper=quotient.upper + shift, lower=quotient.lower + shift)
            return (self._rows(frame, quotient.scaled(stretch, 1 / stretch)) / size_y).ravel()

        def fall(step: Array, frame: Frame, upper: Array, lower: Array) -> Array:
            least = self._coordinates(frame, step).scaled(1 / upper, 1 / lower).least_eigenvalue()
            return jnp.tile(least.ravel(), self.length)

        inverse_weights = self._each_row(ratio * stretch**2, ratio / stretch**2, ratio)
        return Scaling(
            frame,
            inverse_weights,
            (inverse / size_y).ravel(),
            correction,
            lambda dy, ds: (fall(dy, *of_y), fall(ds, *of_s)),
        )

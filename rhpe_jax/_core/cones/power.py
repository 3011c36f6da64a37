"""Power cones: (x, y, z) with |z| <= x^a y^(1 - a), for an exponent a strictly between 0 and 1.

The barrier, by R. Chares, is -log(x^2a y^(2 - 2a) - z^2) - (1 - a) log x - a log y. With m for the mean x^a y^(1 - a),
the gap is m - |z|.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import epsilon, tiny
from rhpe_jax._core.cones.nonsymmetric import Inside, Nonsymmetric, positive_root, root


@dataclasses.dataclass(frozen=True)
class Power(Nonsymmetric):
    exponents: tuple[float, ...]  # One for each cone.

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.exponents)

    @property
    def identity(self) -> np.ndarray:
        a = np.array(self.exponents)
        return np.concatenate([np.sqrt(1 + a), np.sqrt(2 - a), 0 * a])

    def _shares(self, like: Array) -> tuple[np.ndarray, np.ndarray]:
        a = np.array(self.exponents)
        return a.astype(like.dtype), (1 - a).astype(like.dtype)

    def _mean(self, x: Array, y: Array) -> Array:
        a, b = self._shares(x)
        return jnp.exp(a * jnp.log(x) + b * jnp.log(y))

    def _gap(self, slacks: Array) -> Array:
        x, y, z = slacks
        return self._mean(x, y) - jnp.abs(z)

    def _from_dual(self, y: Array) -> Array:
        a, b = self._shares(y)
        return jnp.stack([y[0] / a, y[1] / b, y[2]])

    def _barrier(self, inside: Inside) -> Array:
        ((x, y, z), gap), (a, b) = inside, self._shares(inside.gap)
        return -jnp.stack([jnp.log(gap) + jnp.log(gap + 2 * jnp.abs(z)), b * jnp.log(x), a * jnp.log(y)])

    def _mirror(self, inside: Inside) -> Array:
        ((x, y, z), gap), (a, b) = inside, self._shares(inside.gap)
        last = -2 * z / gap / (gap + 2 * jnp.abs(z))
        return jnp.stack([(1 + a - a * z * last) / x, (1 + b - b * z * last) / y, last])

    def _conjugate(self, y: Array) -> Array:
        """The unknown is the logarithm of k = (m^2 - z^2) / (2 z^2)."""
        (u, v, w), (a, b), noise = y, self._shares(y), epsilon(y)
        mean = self._mean(u / a, v / b)
        size = jnp.maximum(jnp.abs(w), noise * mean)
        d = jnp.maximum(2 * jnp.log(mean / size), noise)

        def excess(logarithm: Array) -> tuple[Array, Array]:
            k = jnp.exp(logarithm)
            reached = 2 * a * jnp.log1p(k + k / a) + 2 * b * jnp.log1p(k + k / b) - jnp.log1p(2 * k)
            return jnp.log(reached / d), jnp.full_like(d, 2)

        inverse = jnp.exp(-root(excess, jnp.log(jnp.expm1(d) / 4)))
        return jnp.stack([(a * inverse + 1 + a) / u, (b * inverse + 1 + b) / v, -inverse * (w / size) / size])

    def _hessian_root(self, inside: Inside) -> Array:
        """By Cholesky's elimination, in the directions of z, of log m and of log(x / y)."""
        ((x, y, z), gap), (a, b) = inside, self._shares(inside.gap)
        mean, zero = gap + jnp.abs(z), jnp.zeros_like(z)
        ratio, closeness = z / mean, mean / gap * (mean / (mean + jnp.abs(z)))
        of_mean, of_ratio, c = jnp.stack([a / x, b / y, zero]), jnp.stack([1 / x, -1 / y, zero]), 2 / (1 + ratio**2)
        normal = jnp.stack([zero, zero, 1 / mean]) - c * ratio * of_mean
        return jnp.stack(
            [
                2 * closeness / jnp.sqrt(c) * normal,
                jnp.sqrt(a * b * (1 + 2 * closeness) + (b - a) ** 2 * c / (c + 1)) * of_ratio,
                jnp.sqrt(c + 1) * (of_mean + (b - a) / (c + 1) * of_ratio),
            ]
        )

    def _smoothed(self, vector: Array, barrier: Array, side: Array) -> Inside:
        """The last entry is shared between the slack and the multiplier. The unknown is the ratio of their shares."""
        (a, b), size = self._shares(vector), jnp.maximum(jnp.abs(vector[2]), epsilon(vector) * jnp.sqrt(barrier))

        def at(logarithm: Array) -> tuple[Array, Array, Array, Array]:
            z, multiplier = size / (1 + jnp.exp(-logarithm)), size / (1 + jnp.exp(logarithm))
            x = positive_root(-vector[0], a * z * multiplier + (1 + a) * barrier)
            y = positive_root(-vector[1], b * z * multiplier + (1 + b) * barrier)
            return x, y, z, 2 * barrier * jnp.exp(logarithm)

        def excess(logarithm: Array) -> tuple[Array, Array]:
            x, y, z, squares_gap = at(logarithm)
            mean = a * jnp.log(x) + b * jnp.log(y)
            return jnp.log(z**2 + squares_gap + tiny(z)) / 2 - mean, 2 * (1 + jnp.abs(mean))

        x, y, z, squares_gap = at(root(excess, -side))
        gap = squares_gap / (z + jnp.sqrt(z**2 + squares_gap))
        return Inside(jnp.stack([x, y, -z * (vector[2] / size)]), gap)

"""Exponential cones: (x, y, z) with y exp(x / y) <= z. The barrier is -log(y log(z / y) - x) - log y - log z."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import epsilon
from rhpe_jax._core.cones.nonsymmetric import Inside, Nonsymmetric, positive_root, root

_IDENTITY = -0.8278383990656786, 0.8051020015847954, 1.290927709856958


@dataclasses.dataclass(frozen=True)
class Exponential(Nonsymmetric):
    count: int

    @property
    def identity(self) -> np.ndarray:
        return np.repeat(_IDENTITY, self.count)

    def project(self, vector: Array) -> Array:
        """Where a slack's y is below round-off, the dual cone's own boundary gives the last entry more exactly."""
        u, v, w = super().project(vector).reshape(3, -1)
        on_boundary = jnp.maximum(vector[2 * self.count :], -u * jnp.exp(v / u - 1))
        return jnp.concatenate([u, v, jnp.where((u < 0) & (v > -u), on_boundary, w)])

    def _gap(self, slacks: Array) -> Array:
        x, y, z = slacks
        return jnp.where(y > 0, y * jnp.log(z / y) - x, 0.0)

    def _from_dual(self, y: Array) -> Array:
        u, v, w = y
        return jnp.stack([u - v, -u, w])

    def _barrier(self, inside: Inside) -> Array:
        (_, y, z), gap = inside
        return -jnp.log(jnp.stack([gap, y, z]))

    def _mirror(self, inside: Inside) -> Array:
        (_, y, z), gap = inside
        return jnp.stack([-1 / gap, (jnp.log(z / y) - 1) / gap + 1 / y, (y / gap + 1) / z])

    def _conjugate(self, y: Array) -> Array:
        """The ratio k of the gap to y solves k + log(1 + k) = d, and Newton's steps from d / 2 rise to it."""
        u, v, w = y
        logarithm = jnp.log(-w / u)
        d = jnp.maximum(1 - v / u + logarithm, epsilon(u) * (1 + jnp.abs(logarithm)))
        k = d / 2
        for _ in range(4):
            k -= (k + jnp.log1p(k) - d) * (1 + k) / (2 + k)
        return jnp.stack([(1 - (jnp.log1p(k) - logarithm) / k) / u, -1 / (u * k), (1 + 1 / k) / w])

    def _hessian_root(self, inside: Inside) -> Array:
        (_, y, z), gap = inside
        normal = jnp.stack([-jnp.ones_like(y), jnp.log(z / y) - 1, y / z]) / gap
        apart, together = (jnp.stack([jnp.zeros_like(y), 1 / y, sign / z]) for sign in (-1, 1))
        return jnp.stack([normal, jnp.sqrt(y / gap + 0.5) * apart, 0.5**0.5 * together])

    def _side(self, vector: Array) -> Array:
        """By the tangent plane to the nearer of the two cones, at the point that differs only in its last entry."""
        u, v, w = vector
        e, other = jnp.exp(u / v), jnp.exp(1 - v / u)
        primal = jnp.maximum(e - w / v, epsilon(e) * e) * e / (1 + e**2 * (1 + (1 - u / v) ** 2))
        dual = jnp.maximum(1 + w / u * other, epsilon(e)) / (1 + other**2 + (1 - v / u) ** 2)
        primal, dual = (
            jnp.where((entry < 0) & (ratio < 1), jnp.maximum(ratio, epsilon(u) ** 2), 1.0)
            for entry, ratio in ((v, primal), (u, dual))
        )
        return jnp.log(jnp.where(primal < dual, primal, 1 / dual))

    def _smoothed(self, vector: Array, barrier: Array, side: Array) -> Inside:
        """With m = barrier / gap, the product of the pair puts (y, m) on an ellipse about 0. The unknown is m / y."""

        def at(logarithm: Array) -> tuple[Inside, Array]:
            # Both are at most 1, so that nothing overflows.
            small, is_wide = jnp.exp(-jnp.abs(logarithm)), logarithm >= 0
            of_y, of_m = jnp.where(is_wide, small, 1.0), jnp.where(is_wide, 1.0, small)
            inverse = 1 / (1 + small + small**2)
            radius = positive_root(-(vector[1] * of_y + vector[0] * of_m) * inverse, 2 * barrier * inverse)
            y, m = radius * of_y, radius * of_m
            # Where y is small, the ellipse gives x with no cancellation.
            x = jnp.where(is_wide, of_y * (y + m + vector[1]) - 2 * (gap := barrier / m), -vector[0] - m)
            return Inside(jnp.stack([x, y, positive_root(-vector[2], m * y + barrier)]), gap), of_y

        def excess(logarithm: Array) -> tuple[Array, Array]:
            (point, gap), of_y = at(logarithm)
            terms = (
                jnp.abs(jnp.where(logarithm >= 0, vector[1], vector[0])) + (jnp.abs(point[0]) + point[1] + gap) / of_y
            )
            return (self._gap(point) - gap) / of_y, 2 * terms

        return at(root(excess, side))[0]

"""A Hessian H at a point, as a matrix or through products.

What is not finite counts as 0: x**1.5 has a gradient at 0 but no Hessian. The search makes up for the lost curvature.
"""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import LinearMap, finite_or
from rhpe_jax._linear import cholesky, conjugate_gradients
from rhpe_jax._operators import diagonal, images, probes, times
from rhpe_jax._problem import Problem

_CONVEXITY_ITERATIONS = 4


class HessianMatrix:
    def __init__(self, problem: Problem, product: LinearMap, lengths: Array):
        self._matrix = finite_or(images(problem, product, lengths.size), 0.0)

    def matrix(self) -> Array:
        return self._matrix

    def times(self, step: Array) -> Array:
        return times(self._matrix, step)

    def sizes(self, lengths: Array) -> Array:
        """|H| lengths."""
        return times(jnp.abs(self._matrix), lengths)

    def diagonal(self) -> Array:
        return jnp.abs(jnp.diagonal(self._matrix))

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        """False if H has a negative direction even with `allowance` times its own and the given diagonal added."""
        return jnp.isfinite(cholesky(self._matrix, allowance * diagonal, allowance)[-1, -1])


class HessianProducts:
    """The same methods, with sizes estimated: exactly, if H is diagonal."""

    def __init__(self, problem: Problem, product: LinearMap, lengths: Array):
        self._problem, self._product = problem, product
        self._diagonal = diagonal(problem, product, lengths)

    def matrix(self) -> Array:
        return finite_or(images(self._problem, self._product, self._diagonal.size), 0.0)

    def times(self, step: Array) -> Array:
        return finite_or(self._product(step), 0.0)

    def sizes(self, lengths: Array) -> Array:
        return self._diagonal * lengths

    def diagonal(self) -> Array:
        return self._diagonal

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        scale = self._diagonal + diagonal
        return conjugate_gradients(
            lambda step: self.times(step) + allowance * scale * step,
            lambda residual: residual / scale,
            probes(scale)[0] * jnp.sqrt(scale),
            _CONVEXITY_ITERATIONS,
        ).definite


Hessian = HessianMatrix | HessianProducts

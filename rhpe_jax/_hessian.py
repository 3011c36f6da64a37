"""A Hessian H at a point, as a matrix or through products."""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._arrays import LinearMap
from rhpe_jax._linear import cholesky, conjugate_gradients
from rhpe_jax._operators import images, probes, row_norms, times
from rhpe_jax._problem import Problem

_CONVEXITY_ITERATIONS = 4


class HessianMatrix:
    def __init__(self, problem: Problem, product: LinearMap, lengths: Array):
        self._matrix = images(problem, product, lengths.size)

    def matrix(self) -> Array:
        return self._matrix

    def times(self, step: Array) -> Array:
        return times(self._matrix, step)

    def sizes(self, lengths: Array) -> Array:
        """|H| lengths."""
        return jnp.sum(jnp.abs(self._matrix) * lengths, axis=1)

    def diagonal(self) -> Array:
        return jnp.abs(jnp.diagonal(self._matrix))

    def is_convex(self, diagonal: Array, allowance: float) -> Array:
        """False if H has a negative direction even with `allowance` times its own and the given diagonal added."""
        return jnp.isfinite(cholesky(self._matrix, allowance * diagonal, allowance)[-1, -1])


class HessianProducts:
    """The same methods, with sizes estimated: exactly, if H is diagonal."""

    def __init__(self, problem: Problem, product: LinearMap, lengths: Array):
        self._problem, self.times = problem, product
        self._diagonal = row_norms(product, lengths) / lengths

    def matrix(self) -> Array:
        return images(self._problem, self.times, self._diagonal.size)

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

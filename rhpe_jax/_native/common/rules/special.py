"""Special functions that C's library lacks, written in JAX. The formulas are from NIST's DLMF, by section."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.entrywise import polynomial
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]  # B2, B4 and so on.
_SHIFTS = 12  # Terms that are summed as they are, before an asymptotic series takes over.
_FAR, _NODES, _TERMS = 25.0, 32, 20  # For Bessel functions.


def _sinpi(x: Array) -> Array:
    turns = jnp.round(x)
    return jnp.sin(math.pi * (x - turns)) * (1 - 2 * jnp.abs(lax.rem(turns, jnp.full_like(x, 2))))


def _cospi(x: Array) -> Array:
    return _sinpi(0.5 - jnp.abs(x - 2 * jnp.round(x / 2)))


def _digamma(x: Array) -> Array:
    """5.5 and 5.11."""
    positive = jnp.where(x < 0, 1 - x, x)
    far, near = positive + _SHIFTS, (1 / (positive[..., None] + np.arange(_SHIFTS, dtype=x.dtype))).sum(-1)
    series = polynomial(far**-2, 0.0, *(number / (2 * k) for k, number in enumerate(_BERNOULLI, 1)))
    value = jnp.log(far) - 0.5 / far - series - near - jnp.where(x < 0, math.pi * _cospi(x) / _sinpi(x), 0)
    return jnp.where((x <= 0) & (x == jnp.round(x)), jnp.nan, value)


def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's, by the formula of Euler and Maclaurin, 25.11. Below 0, q has terms to sum until it is positive."""

    def passed(state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, total = state
        return jnp.where(is_behind(q), q + 1, q), total + jnp.where(is_behind(q), q**-s, 0)

    def is_behind(q: Array) -> Array:
        return (q < 0) & (q != jnp.round(q))

    s, q = jnp.broadcast_arrays(s, q)
    first, total = lax.while_loop(lambda state: is_behind(state[0]).any(), passed, (q, jnp.zeros_like(q)))
    total += ((first[..., None] + np.arange(_SHIFTS, dtype=q.dtype)) ** -s[..., None]).sum(-1)
    far = first + _SHIFTS
    tail, factor = far / (s - 1) + 0.5, s / far
    for k, number in enumerate(_BERNOULLI, 1):
        tail += number / math.factorial(2 * k) * factor
        factor *= (s + 2 * k - 1) * (s + 2 * k) / far**2
    at_pole = jnp.where(lax.rem(s, jnp.full_like(s, 2)) == 0, jnp.inf, jnp.nan)
    value = jnp.where((q <= 0) & (q == jnp.round(q)), at_pole, total + tail * far**-s)
    return jnp.where(s < 1, jnp.nan, jnp.where(s == 1, jnp.inf, value))


def _polygamma(order: Array, x: Array) -> Array:
    """5.15."""
    sign = 2 * lax.rem(order, jnp.full_like(order, 2)) - 1
    value = jnp.where(order == 0, _digamma(x), sign * jnp.exp(lax.lgamma(order + 1)) * _zeta(order + 1, x))
    return jnp.where((order < 0) | (order != jnp.round(order)), jnp.nan, value)


def _erf_inv(x: Array) -> Array:
    """Halley's method, from the approximation of S. Winitzki, which is good to 2e-3."""
    size = jnp.abs(x)
    logarithm = jnp.log1p(size) + jnp.log1p(-size)
    middle = 2 / (math.pi * 0.147) + logarithm / 2
    root = jnp.sqrt(jnp.maximum(jnp.sqrt(middle**2 - logarithm / 0.147) - middle, 0))
    root = jnp.where(size < 0.01, size * math.sqrt(math.pi) / 2, root)
    for _ in range(3):
        excess = jnp.where(size < 0.5, lax.erf(root) - size, (1 - size) - lax.erfc(root))
        step = excess * math.sqrt(math.pi) / 2 * jnp.exp(root**2)
        root -= step / (1 + root * step)
    return jnp.sign(x) * jnp.where(size == 1, jnp.inf, root)


def _scaled_bessel(order: int, x: Array) -> Array:
    """Of order 0 or 1: the midpoint rule on 10.32.2, which converges geometrically, and far out 10.40.1."""
    size, angles = jnp.abs(x), ((np.arange(_NODES) + 0.5) * np.pi / _NODES)
    falls, weights = (part.astype(x.dtype) for part in (-2 * np.sin(angles / 2) ** 2, np.sin(angles) ** (2 * order)))
    near = (weights * jnp.exp(size[..., None] * falls)).mean(-1) * size**order
    ratios = [((2 * k - 1) ** 2 - 4 * order**2) / (8 * k) for k in range(1, _TERMS)]
    far = polynomial(1 / size, *np.cumprod([1.0, *ratios]).tolist()) / jnp.sqrt(2 * math.pi * size)
    return jnp.where(size < _FAR, near, far) * jnp.sign(x) ** order


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sinpi": _sinpi,
    "cospi": _cospi,
    "digamma": _digamma,
    "zeta": _zeta,
    "polygamma": _polygamma,
    "erf_inv": _erf_inv,
    "bessel_i0e": functools.partial(_scaled_bessel, 0),
    "bessel_i1e": functools.partial(_scaled_bessel, 1),
}


@RULES.of(*_FUNCTIONS)
def _special(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return writer.call(_FUNCTIONS[equation.primitive.name], *inputs)

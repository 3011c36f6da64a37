"""The atoms that are smooth but for an apex or the edge of their domain. They lift to exponential and power cones."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from rhpe_jax._analysis.lifting.atoms import Lifted
from rhpe_jax._core.cones.membership import Membership, at_most_zero, exponential, power, second_order

ROUNDING = 1e-6  # Powers that add up to 1 within this, as typed or in float32, are taken to do so.


@dataclasses.dataclass(frozen=True, eq=False)
class Mean:
    """Minus the product of powers that are positive, and add up to at most 1."""

    powers: np.ndarray  # They add up to 1. If there is one more than there are bases, its base is 1.

    @classmethod
    def of(cls, powers: np.ndarray) -> "Mean":
        rest = 1 - powers.sum(0, keepdims=True)
        return cls(
            powers / (1 - rest) if rest.max() < ROUNDING else np.concatenate([powers, np.maximum(rest, ROUNDING**2)])
        )

    def _bases(self, u: Array) -> tuple[Array, np.ndarray]:
        return jnp.concatenate([u, jnp.ones_like(u[:1])])[: len(self.powers)], self.powers.astype(u.dtype)

    def start(self, u: Array) -> tuple[Array, Array]:
        bases, powers = self._bases(u)
        mean = jnp.exp(jnp.sum(powers * jnp.log(bases), 0))
        return mean, (mean * jnp.log(bases / mean))[: len(bases) * (len(bases) > 2)]

    def lift(self, u: Array, variables: tuple[Array, Array]) -> Lifted:
        return Lifted(-variables[0], self.at_least(u, *variables))

    def at_least(self, u: Array, mean: Array, logarithms: Array) -> list[Membership]:
        """With two bases, this bounds the magnitude. With more, the weighted sum of m log(u / m) is not negative."""
        bases, powers = self._bases(u)
        if len(bases) == 2:
            return [power(bases[0], bases[1], mean, self.powers[0])]
        return [exponential(logarithms, mean, bases), at_most_zero(-jnp.sum(powers * logarithms, 0))]


@dataclasses.dataclass(frozen=True, eq=False)
class PowerOver:
    """norm(u)^p over a product of powers of v. It is at most t where norm(u) is at most a mean of t and v."""

    p: np.ndarray
    mean: Mean
    is_even: bool  # If not, u is one entry, which must not be negative.

    def _is_direct(self, u: Array) -> bool:
        return len(self.mean.powers) == 2 and (len(u) == 1 or self._is_rotated())

    def _is_rotated(self) -> bool:
        return bool(np.all(self.mean.powers == 0.5))

    def start(self, u: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array] | None]:
        (top, v), powers = u, (self.p * self.mean.powers[1 : 1 + len(u[1])]).astype(u[0].dtype)
        t = jnp.linalg.norm(top, axis=0) ** self.p.astype(top.dtype) * jnp.exp(-jnp.sum(powers * jnp.log(v), 0))
        return t, None if self._is_direct(top) else self.mean.start(jnp.concatenate([t[None], v]))

    def lift(self, u: tuple[Array, Array], variables: tuple[Array, tuple[Array, Array] | None]) -> Lifted:
        (top, v), (t, of_mean) = u, variables
        bases, rows = jnp.concatenate([t[None], v]), [] if self.is_even else [at_most_zero(-top)]
        if of_mean is not None:
            return Lifted(t, [*rows, *self.mean.at_least(bases, *of_mean), second_order(of_mean[0], top)])
        if self._is_rotated() and len(v):
            return Lifted(t, [*rows, second_order(t + v[0], jnp.concatenate([t - v, 2 * top]))])
        return Lifted(t, [*rows, *self.mean.at_least(bases, top[0], top[:0])])


@dataclasses.dataclass(frozen=True)
class PNorm:
    """For p above 1. For p below 1, the entries are positive, and this is minus the same concave formula."""

    p: float
    is_even: bool

    def start(self, u: Array) -> Array:
        """The terms |u|^p t^(1 - p), whose sum is t."""
        terms = jnp.abs(u) ** self.p
        return terms * terms.sum(0) ** (1 / self.p - 1)

    def lift(self, u: Array, variables: Array) -> Lifted:
        p, t = self.p, variables.sum(0)
        if p > 1:
            return Lifted(t, [power(variables, t, u, 1 / p), *([] if self.is_even else [at_most_zero(-u)])])
        return Lifted(-t, [power(u, t, variables, p) if p > 0 else power(variables, u, t, 1 / (1 - p))])


@dataclasses.dataclass(frozen=True)
class RelativeEntropy:
    """a log(a / b)."""

    def start(self, u: tuple[Array, Array]) -> Array:
        return u[0] * jnp.log(u[0] / u[1])

    def lift(self, u: tuple[Array, Array], variables: Array) -> Lifted:
        return Lifted(variables, [exponential(-variables, *u)])


@dataclasses.dataclass(frozen=True)
class PerspectiveOfExp:
    """v exp(u / v)."""

    def start(self, u: tuple[Array, Array]) -> Array:
        return u[1] * jnp.exp(u[0] / u[1])

    def lift(self, u: tuple[Array, Array], variables: Array) -> Lifted:
        return Lifted(variables, [exponential(*u, variables)])


@dataclasses.dataclass(frozen=True)
class PerspectiveOfLogSumExp:
    """v log(sum(weights * exp(u / v))). The argument is (u, v, weights)."""

    def start(self, u: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        top, v, weights = u
        t = v * logsumexp(top / v, 0, b=weights)
        return t, v * jnp.exp((top - t) / v)

    def lift(self, u: tuple[Array, Array, Array], variables: tuple[Array, Array]) -> Lifted:
        (top, v, weights), (t, terms) = u, variables
        return Lifted(t, [exponential(top - t, v, terms), at_most_zero(jnp.sum(weights * terms, 0) - v)])

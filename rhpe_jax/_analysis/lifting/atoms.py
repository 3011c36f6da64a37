"""The convex functions that can be lifted. Each acts along the first axes of an array u, and the others are a batch."""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._core.cones.semidefinite import Semidefinite, to_matrices, to_rows, triangle_size


class Atom(Protocol):
    @property
    def variables(self) -> int:
        """For each member of the batch."""

    def cone(self, count: int) -> Cone:
        """That of the rows, for a batch of this size."""

    def start(self, u: Array) -> Array:
        """The variables at which the lifted value is the true one."""

    def lift(self, u: Array, variables: Array) -> "Lifted": ...

    def switch(self, u: Array) -> Array | None:
        """Weights w such that the nearest kink is where w'u is 0. None if the function bends all around that."""


class Lifted(NamedTuple):
    value: Array
    rows: Array


def _between(u: Array, rank: int) -> Array:
    """The entry of this rank, counted from the largest, less the next."""
    ranks = jnp.argsort(jnp.argsort(-u, axis=0), axis=0)
    return (ranks == rank).astype(u.dtype) - (ranks == rank + 1)


@dataclasses.dataclass(frozen=True)
class Maximum:
    pieces: int
    variables = 1

    def cone(self, count: int) -> Cone:
        return Plain(self.pieces * count)

    def start(self, u: Array) -> Array:
        return u.max(0, keepdims=True)

    def lift(self, u: Array, variables: Array) -> Lifted:
        return Lifted(variables[0], u - variables)

    def switch(self, u: Array) -> Array:
        return jnp.stack([jnp.ones_like(u[0]), -jnp.ones_like(u[0])]) if self.pieces == 2 else _between(u, 0)


@dataclasses.dataclass(frozen=True)
class SumOfLargest:
    """The least over s of k s + sum(max(u - s, 0))."""

    length: int
    k: int

    @property
    def variables(self) -> int:
        return 1 + self.length

    def cone(self, count: int) -> Cone:
        return Plain(2 * self.length * count)

    def start(self, u: Array) -> Array:
        level = jnp.sort(u, axis=0)[-self.k]
        return jnp.concatenate([level[None], jnp.maximum(u - level, 0.0)])

    def lift(self, u: Array, variables: Array) -> Lifted:
        level, excess = variables[0], variables[1:]
        return Lifted(self.k * level + excess.sum(0), jnp.concatenate([u - level - excess, -excess]))

    def switch(self, u: Array) -> Array:
        return _between(u, self.k - 1)


@dataclasses.dataclass(frozen=True)
class Norm:
    length: int
    variables = 1

    def cone(self, count: int) -> Cone:
        return SecondOrder(count, 1 + self.length)

    def start(self, u: Array) -> Array:
        return jnp.linalg.norm(u, axis=0, keepdims=True)

    def lift(self, u: Array, variables: Array) -> Lifted:
        return Lifted(variables[0], -jnp.concatenate([variables, u]))

    def switch(self, u: Array) -> Array:
        return u


def _last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (0, 1), (-2, -1))


def _first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (-2, -1), (0, 1))


def dilation(u: Array, left: Array | float = 0.0, right: Array | float = 0.0) -> Array:
    """[left, u; u', right]. With no corners, its eigenvalues are plus and minus the singular values of u."""
    left, right = (
        jnp.broadcast_to(corner, (n, n, *u.shape[2:])) for corner, n in zip((left, right), u.shape, strict=False)
    )
    return jnp.concatenate([jnp.concatenate([left, u], 1), jnp.concatenate([u.swapaxes(0, 1), right], 1)]).astype(
        u.dtype
    )


@dataclasses.dataclass(frozen=True)
class LargestEigenvalue:
    order: int
    variables = 1

    def cone(self, count: int) -> Cone:
        return Semidefinite(count, self.order)

    def start(self, u: Array) -> Array:
        return jnp.linalg.eigvalsh(_last(u))[None, ..., -1]

    def lift(self, u: Array, variables: Array) -> Lifted:
        identity = jnp.eye(self.order, dtype=u.dtype).reshape(u.shape[:2] + (1,) * (u.ndim - 2))
        return Lifted(variables[0], to_rows(u - identity * variables[0]))

    def switch(self, u: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class NuclearNorm:
    """The least of (trace(left) + trace(right)) / 2 for which [left, u; u', right] is semidefinite."""

    shape: tuple[int, int]

    @property
    def variables(self) -> int:
        return sum(map(triangle_size, self.shape))

    def cone(self, count: int) -> Cone:
        return Semidefinite(count, sum(self.shape))

    def start(self, u: Array) -> Array:
        left, values, right = jnp.linalg.svd(_last(u), full_matrices=False)
        return jnp.concatenate([to_rows(_first(side * values[..., None, :] @ side.mT)) for side in (left, right.mT)])

    def lift(self, u: Array, variables: Array) -> Lifted:
        left, right = map(to_matrices, jnp.split(variables, [triangle_size(self.shape[0])]), self.shape)
        return Lifted((jnp.trace(left) + jnp.trace(right)) / 2, -to_rows(dilation(u, left, right)))

    def switch(self, u: Array) -> None:
        return None

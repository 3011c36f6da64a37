"""The convex functions that can be lifted. Each acts along its argument's first axes, and the others are a batch."""

import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.cones.membership import Membership, at_most_zero, second_order


class Lifted(NamedTuple):
    value: Array
    rows: list[Membership]


class Atom(Protocol):
    def start(self, u: Any) -> Any:
        """The variables, as a pytree, at which the lifted value is the true one."""

    def lift(self, u: Any, variables: Any) -> Lifted: ...


@runtime_checkable
class Kink(Protocol):
    """An atom that can be examined at the answer, if it stands with the wrong sign."""

    def switch(self, u: Array) -> Array | None:
        """Weights w such that the nearest kink is where w'u is 0. None if the function bends all around that."""


def _between(u: Array, rank: int) -> Array:
    """The entry of this rank, counted from the largest, less the next."""
    ranks = jnp.argsort(jnp.argsort(-u, axis=0), axis=0)
    return (ranks == rank).astype(u.dtype) - (ranks == rank + 1)


@dataclasses.dataclass(frozen=True)
class Maximum:
    def start(self, u: Array) -> Array:
        return u.max(0)

    def lift(self, u: Array, variables: Array) -> Lifted:
        return Lifted(variables, [at_most_zero(u - variables)])

    def switch(self, u: Array) -> Array:
        return jnp.stack([jnp.ones_like(u[0]), -jnp.ones_like(u[0])]) if len(u) == 2 else _between(u, 0)


@dataclasses.dataclass(frozen=True)
class SumOfLargest:
    """The least over s of k s + sum(max(u - s, 0))."""

    k: int

    def start(self, u: Array) -> tuple[Array, Array]:
        level = jnp.sort(u, axis=0)[-self.k]
        return level, jnp.maximum(u - level, 0.0)

    def lift(self, u: Array, variables: tuple[Array, Array]) -> Lifted:
        level, excess = variables
        return Lifted(self.k * level + excess.sum(0), [at_most_zero(jnp.concatenate([u - level - excess, -excess]))])

    def switch(self, u: Array) -> Array:
        return _between(u, self.k - 1)


@dataclasses.dataclass(frozen=True)
class WeightedSum:
    """Of several atoms of one array. The argument is that array and their weights, which are not negative."""

    atoms: tuple[Atom, ...]

    def start(self, u: tuple[Array, Array]) -> list[Any]:
        return [atom.start(u[0]) for atom in self.atoms]

    def lift(self, u: tuple[Array, Array], variables: list[Any]) -> Lifted:
        values, rows = zip(
            *(atom.lift(u[0], own) for atom, own in zip(self.atoms, variables, strict=True)), strict=True
        )
        return Lifted(jnp.sum(u[1] * jnp.stack(values), 0), [each for own in rows for each in own])


@dataclasses.dataclass(frozen=True)
class RunningMaximum:
    axis: int
    reverse: bool

    def start(self, u: Array) -> Array:
        return lax.cummax(u, self.axis, self.reverse)

    def lift(self, u: Array, variables: Array) -> Lifted:
        rise = jnp.diff(variables, axis=self.axis)
        return Lifted(variables, [at_most_zero(u - variables), at_most_zero(rise if self.reverse else -rise)])


@dataclasses.dataclass(frozen=True)
class ScatteredMaximum:
    """Its argument is that of `lax.scatter_max`."""

    dimensions: Any
    mode: Any

    def start(self, u: tuple[Array, Array, Array]) -> Array:
        return lax.scatter_max(*u, self.dimensions, mode=self.mode)

    def lift(self, u: tuple[Array, Array, Array], variables: Array) -> Lifted:
        operand, indices, updates = u
        pull = jax.vjp(
            lambda new: lax.scatter_add(0 * variables, indices, new, self.dimensions, mode=self.mode), updates
        )[1]
        (targets,), (lands,) = pull(variables), pull(jnp.ones_like(variables))
        return Lifted(
            variables, [at_most_zero(operand - variables), at_most_zero(jnp.where(lands > 0, updates - targets, -1))]
        )


@dataclasses.dataclass(frozen=True)
class Norm:
    def start(self, u: Array) -> Array:
        return jnp.linalg.norm(u, axis=0)

    def lift(self, u: Array, variables: Array) -> Lifted:
        return Lifted(variables, [second_order(variables, u)])

    def switch(self, u: Array) -> Array:
        return u

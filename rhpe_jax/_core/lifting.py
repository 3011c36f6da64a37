"""How a problem with lifted kinks stands to the one that the user wrote."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rhpe_jax._core.arrays import appended


class Suspect(NamedTuple):
    """A kink that may bend the wrong way."""

    atom: Any
    sign: int
    is_guess: bool
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Lifting:
    """The lifted variables follow x. The rows are those of g, the lifted plain ones, those of eq, and the cones'.

    The two jaxprs first take the user's data, which ends the objective's.
    """

    key: Hashable
    start: Any = dataclasses.field(compare=False)
    original: Any = dataclasses.field(compare=False)
    domains: tuple[Any, ...] = dataclasses.field(compare=False)  # Of f and the rows, if cones stand in for them.
    data_counts: tuple[int, int]
    variables: int  # These are the user's.
    inequalities: int
    other_rows: int  # Those of eq and of stated cones.
    added_rows: int  # The plain ones.
    suspects: tuple[Suspect, ...]

    def _users(self, data: list[Array]) -> list[Array]:
        return data[len(data) - sum(self.data_counts) :]

    def first_point(self, data: list[Array], x: Array) -> Array:
        """With each lifted variable at its kink's true value."""
        (lifted,) = core.jaxpr_as_fun(self.start)(*self._users(data), x)
        return appended(x, jnp.where(jnp.isfinite(lifted), lifted, 0.0))

    def evaluate(self, data: list[Array], nudges: list[Array], x: Array) -> tuple[Array, Array, list[Array]]:
        """The user's f and rows, with a nudge added to each suspect's value, and the suspects' arguments."""
        value, rows, *arguments = core.jaxpr_as_fun(self.original)(*self._users(data), *nudges, x)
        return value, rows, arguments

    def domain_arguments(self, data: list[Array], x: Array) -> list[Array]:
        """What must be positive for the user's functions to be finite."""
        users, first = self._users(data), self.data_counts[0]
        parts = zip(self.domains, (users[:first], users[first:]), strict=True)
        return [core.jaxpr_as_fun(domain)(*own, x)[0] for domain, own in parts if domain]

    def split_rows(self, rows: Array) -> tuple[Array, Array]:
        """The user's, and the added ones."""
        g, plain, eq, cones = jnp.split(rows, np.cumsum([self.inequalities, self.added_rows, self.other_rows]))
        return appended(g, eq), appended(plain, cones)

    def join_rows(self, users: Array, added: Array) -> Array:
        (g, eq), (plain, cones) = jnp.split(users, [self.inequalities]), jnp.split(added, [self.added_rows])
        return jnp.concatenate([g, plain, eq, cones])

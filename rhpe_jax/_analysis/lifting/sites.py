"""A kink, or another term that can be lifted, as it was recognised in the graph."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Node
from rhpe_jax._analysis.lifting.atoms import Atom, Maximum


@dataclasses.dataclass(eq=False)
class Site:
    """A node whose value is `sign * atom(argument)`, or else the `result` of the atom's value."""

    node: Node
    atom: Atom
    argument: Callable[[Values], Any]
    operands: list[Node]  # What the argument is made of.
    sign: int = 1  # It is -1 for a concave term, and 0 for one that may be used in any way.
    slope: int = 1  # Whether the node rises or falls with its operands. With 0 it does neither, so they must be affine,
    concave: tuple[Node, ...] = ()  # but for these.
    is_magnitude: bool = False  # A norm, or a power of one. It rises with an operand that is never negative.
    is_guess: bool = False  # Whether the sign is known only at run time.
    may_fail: bool = False  # Whether the argument is NaN for some values of its traced constants.
    is_smooth: bool = False  # Away from an apex or an edge. It is lifted only if a solve without that fails.
    result: Callable[[Array, Values], Array] | None = None

    @classmethod
    def smooth(
        cls,
        node: Node,
        atom: Atom,
        argument: Callable[[Values], Any],
        result: Callable[[Array, Values], Array] | None,
        sign: int | None,
        affine: list[Node],
        concave: list[Node],
    ) -> "Site":
        """The sign is None if it is traced."""
        only_concave, operands = tuple(each for each in concave if each not in affine), [*affine, *concave]
        known = 1 if sign is None else sign
        return cls(
            node, atom, argument, operands, known, 0, only_concave, is_guess=sign is None, is_smooth=True, result=result
        )

    def value(self, of_atom: Array, values: Values) -> Array:
        return (self.sign or 1) * of_atom if self.result is None else self.result(of_atom, values)


def pieces(node: Node, sources: list[Node], sign: int) -> Site:
    """The largest of the sources, entry by entry, or with a sign of -1 the least."""

    def argument(values: Values) -> Array:
        return sign * jnp.stack([jnp.broadcast_to(values[source], node.aval.shape) for source in sources])

    return Site(node, Maximum(), argument, sources, sign)


def magnitude(node: Node, argument: Callable[[Values], Array], operands: list[Node]) -> Site:
    """The argument has a first axis of length 1."""

    def both_signs(values: Values) -> Array:
        return jnp.concatenate([u := argument(values), -u])

    return Site(node, Maximum(), both_signs, operands, slope=0, is_magnitude=True)


def axes_first(array: Array, axes: tuple[int, ...]) -> Array:
    """With those axes joined into a first one."""
    moved = jnp.moveaxis(array, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])

"""Small array helpers that the numerical modules share."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
LinearMap = Callable[[Array], Array]

SLOTS = 4  # Entries that a CPU handles at once.


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """A floor for divisors that leaves room to multiply by it."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.8


def largest(*parts: Array) -> Array:
    """The largest magnitude, and 0 for no values."""
    return jnp.max(jnp.abs(_joined(parts)), initial=0.0)


def appended(first: ArrayLike, second: ArrayLike) -> Array:
    """As `jnp.append`, which with an empty array can make XLA fail to bind the LAPACK calls of the same program."""
    parts = jnp.ravel(first), jnp.ravel(second)
    return jnp.concatenate([part for part in parts if part.size] or parts[:1], dtype=jnp.result_type(*parts))


def inner(a: Array, b: Array) -> Array:
    # A product and a sum fuse with their neighbours; a dot is a kernel of its own.
    return jnp.sum(a * b)


def summed(terms: Array | Sequence[Array]) -> Array:
    """Over the first axis, written out. That fuses with its neighbours and works on many entries at once."""
    return sum(terms[1:], terms[0])


def summed_in_order(terms: Array) -> Array:
    """Over the first axis. An idle rounding keeps XLA from reordering the sum or handing it to a library."""
    bits, zero = jnp.finfo(terms.dtype), np.zeros((), terms.dtype)
    return lax.reduce(terms, zero, lambda a, b: lax.reduce_precision(a + b, bits.nexp, bits.nmant), (0,))


def _joined(parts: tuple[Array, ...]) -> Array:
    # Each reduction is a kernel, and on small problems the count of kernels is the cost.
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def total(*parts: Array) -> Array:
    return jnp.sum(_joined(parts))


def every(*parts: Array) -> Array:
    return jnp.all(_joined(parts))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """This and the next two take no negative index, which would cost a test in each step of a tight loop."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def window(array: Array, first: Array | int, length: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, first, length, axis, allow_negative_indices=False)


def put(array: Array, first: Array, values: Array) -> Array:
    """With one entry, or a run of them, replaced along the first axis."""
    return lax.dynamic_update_index_in_dim(array, values, first, 0, allow_negative_indices=False)


def scramble(like: Array) -> np.ndarray:
    """Fixed factors between -1 and 1 that follow no pattern of a problem's."""
    return np.sin(1 + 2.4 * np.arange(like.size)).astype(like.dtype)


def spread(like: Array) -> np.ndarray:
    """Unequal factors between 1/2 and 1, so that a move by them takes x[0] - x[1] off a kink too."""
    return (1 + np.arange(like.size) * 0.618 % 1).astype(like.dtype) / 2


def finite_or(values: Array, fallback: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def choose(flag: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def count(value: ArrayLike | Sequence[ArrayLike] = 0) -> Array:
    return jnp.asarray(value, jnp.int32)


def first_that_holds(*cases: tuple[Array, ArrayLike], otherwise: ArrayLike) -> Array:
    """The integer of the first case whose condition is true."""
    for holds, value in reversed(cases):
        otherwise = jnp.where(holds, value, otherwise)
    return count(otherwise)

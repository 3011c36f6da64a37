"""Evidence that a problem has no answer.

The tests are componentwise: a sum counts as 0 only if its terms cancel, never because they are small. So a far answer
or odd units cannot pass for a proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import epsilon, largest


class Proof(NamedTuple):
    holds: Array
    vector: Array


def cancellation(like: Array) -> float:
    return max(1e-13, 8 * epsilon(like))


def leading(vector: Array, sizes: Array) -> Array:
    """Drops the entries that have stayed behind while the others diverged, and scales the largest to 1."""
    kept = jnp.where(sizes > 0.1 * cancellation(vector) * largest(sizes), vector, 0.0)
    return kept / largest(kept)

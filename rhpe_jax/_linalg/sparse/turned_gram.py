"""The products <Q'F_i Q, W * Q'F_j Q> of sparse symmetric matrices F, in the bases Q of a batch of semidefinite cones.

An F with r rows that are not empty is turned in r n^2 operations, where a dense one takes n^3. The weights W may be
any, so this serves the proximal term and the active-set steps, which would spoil the usual <F_i, V F_j V>.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.cones.semidefinite import Semidefinite, triangle_places
from rhpe_jax._linalg.sparse.matrix import take

_HEIGHTS = 2, 8, 32  # Matrices are padded to the tallest between two of these.
_STRIP, _ENTRIES = 24, 2**25  # The turned matrices are formed in strips of about this many rows, or entries at most.


def _ranks(groups: np.ndarray) -> np.ndarray:
    """The place of each member within its group, for groups in order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TurnedGram:
    lines: list[Array]  # For each height, by cone and matrix: the rows of Q that it meets, counted over all the cones.
    entries: list[Array]  # Likewise, its entries on those, counted from 1. A 0 marks one that is missing.
    owners: Array  # By cone, the number of each matrix. Padding has the number 0, and is empty.
    scales: Array  # From each value to its matrix's entry.
    cone: Semidefinite = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, cone: Semidefinite, rows: np.ndarray, owners: np.ndarray) -> "TurnedGram":
        """Each value stands in one of the batch's rows, and belongs to one matrix."""
        (place, member), order, width = np.divmod(rows, cone.count), cone.order, owners.max(initial=0) + 1
        ends = np.array(np.tril_indices(order))[:, place]
        keys, matrix = np.unique(member * np.int64(width) + owners, return_inverse=True)
        met, line = np.unique(matrix * np.int64(order) + ends, return_inverse=True)
        line, heights = _ranks(met // order)[line.reshape(2, -1)], np.bincount(met // order)
        lines, entries, numbers = [], [], []
        for group in np.unique(groups := np.searchsorted(_HEIGHTS, heights)):
            chosen, slots = groups == group, np.zeros(len(keys), int)
            slots[chosen] = _ranks(keys[chosen] // width)
            shape, height = (cone.count, slots[chosen].max() + 1), heights[chosen].max()
            numbers.append(np.zeros(shape, np.int32))
            numbers[-1][keys[chosen] // width, slots[chosen]] = keys[chosen] % width
            lines.append(np.zeros((*shape, height), np.int32))
            entries.append(np.zeros((*shape, height, height), np.int32))
            own = np.flatnonzero(chosen[matrix])
            for side in (0, 1):
                at = member[own], slots[matrix[own]], line[side, own]
                lines[-1][at], entries[-1][*at, line[1 - side, own]] = member[own] * order + ends[side, own], own + 1
        scales = np.where(ends[0] == ends[1], 1.0, 0.5**0.5)
        return cls(lines, entries, np.hstack(numbers), scales, cone)  # type: ignore[arg-type]

    @property
    def cost(self) -> float:
        """In rough nanoseconds."""
        square, matrices = self.cone.count * self.cone.order**2 / 2, self.owners.shape[1]
        turning = sum(each.shape[1] * each.shape[2] * (1 + each.shape[2] / self.cone.order) for each in self.lines)
        return square * (0.03 * matrices**2 + 2 * matrices + 0.1 * turning) + 3 * self.cone.count * matrices**2

    def added_to(self, matrix: Array, frame: Array, weights: Array, values: Array) -> Array:
        count, order, values = (
            self.cone.count,
            self.cone.order,
            jnp.pad(values * self.scales.astype(values.dtype), (1, 0)),
        )
        sides = [take(frame.reshape(-1, order), lines) for lines in self.lines]
        halves = [take(values, entries) @ side for entries, side in zip(self.entries, sides, strict=True)]
        roots = jnp.sqrt(weights).reshape(-1, count)[triangle_places(order)].transpose(2, 0, 1)
        strips = max(min(4, order // _STRIP), -(-self.owners.size * order**2 // _ENTRIES), 1)
        gram = jnp.zeros((), values.dtype)
        for first, end in itertools.pairwise(np.linspace(0, order, min(strips, order) + 1).astype(int)):
            # What lies left of the strip's own square stands for its mirror image too.
            root = roots[:, None, first:end, :end] * np.where(np.arange(end) < first, 2**0.5, 1).astype(values.dtype)
            turned = [
                side[..., first:end].mT @ half[..., :end] * root for side, half in zip(sides, halves, strict=True)
            ]
            flat = jnp.concatenate(turned, 1).reshape(*self.owners.shape, -1)
            gram += flat @ flat.mT
        return matrix.at[self.owners[..., None], self.owners[:, None]].add(gram, mode="promise_in_bounds")

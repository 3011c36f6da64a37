"""The Newton system for matrices that are affine in few variables. Their dense Schur complement is factored whole."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.cones.product import Cones
from rhpe_jax._core.cones.semidefinite import Semidefinite
from rhpe_jax._linalg.solvers import cholesky, cholesky_solver
from rhpe_jax._linalg.sparse.matrix import Matrix, Shape, put, sources, take
from rhpe_jax._linalg.sparse.system import System
from rhpe_jax._linalg.sparse.turned_gram import TurnedGram

_MOST_ENTRIES = 2**27  # Of a dense block.


class Block(NamedTuple):
    """A part of a sparse matrix, to be laid out densely."""

    sources: Array  # Of its entries, among the matrix's values.
    places: Array

    @classmethod
    def of(cls, entries: sparse.coo_array, rows: np.ndarray, columns: np.ndarray) -> "Block":
        """The rows and columns are in order. The entries' values say where they are."""
        kept = np.isin(entries.row, rows) & np.isin(entries.col, columns)
        places = np.searchsorted(rows, entries.row[kept]) * len(columns) + np.searchsorted(columns, entries.col[kept])
        return cls(entries.data[kept].astype(np.int32), places.astype(np.int32))

    def dense(self, values: Array, shape: tuple[int, int]) -> Array:
        flat = jnp.zeros_like(values, shape=shape[0] * shape[1])
        return (put(flat, self.places, take(values, self.sources)) if len(self.places) else flat).reshape(shape)


def _firsts(cones: Cones) -> np.ndarray:
    return np.cumsum([0, *(block.size for block in cones.blocks)])


class FewVariables(NamedTuple):
    """The way to it, before the Jacobian's layout is chosen."""

    grams: dict[int, TurnedGram]  # For each batch of semidefinite cones that varies, by its place among the blocks.
    cost: float

    @classmethod
    def of(cls, patterns: Patterns, cones: Cones) -> "FewVariables | None":
        (rows, variables), firsts, grams = patterns.jacobian.shape, _firsts(cones), {}
        for place, block in enumerate(cones.blocks):
            entries = patterns.jacobian[firsts[place] : firsts[place + 1]].tocoo()
            if isinstance(block, Semidefinite) and entries.nnz and variables**2 <= _MOST_ENTRIES:
                grams[place], rows = TurnedGram.of(block, entries.row, entries.col), rows - block.size
        cost = variables**2 * (0.06 * rows + 0.02 * variables + 3) + 3 * rows * variables
        fits = grams and rows * variables <= _MOST_ENTRIES
        return cls(grams, cost + sum(gram.cost for gram in grams.values())) if fits else None

    def factorisation(self, patterns: Patterns, cones: Cones, hessian: Shape, jacobian: Shape) -> "Schur":
        entries, firsts, every = (
            sources(patterns.jacobian, jacobian),
            _firsts(cones),
            np.arange(patterns.hessian.shape[0]),
        )
        blocks = np.searchsorted(firsts, np.arange(firsts[-1]), side="right") - 1
        others = Block.of(entries, np.flatnonzero(~np.isin(blocks, list(self.grams))), every)
        own = {place: entries.data[blocks[entries.row] == place].astype(np.int32) for place in self.grams}
        return Schur(self.grams, own, others, Block.of(sources(patterns.hessian, hessian), every, every))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schur:
    grams: dict[int, TurnedGram]
    sources: dict[int, Array]  # Of each one's values, among the Jacobian's.
    others: Block  # The Jacobian's other rows.
    hessian: Block

    def prepare(self, jacobian: Matrix) -> Array:
        return jacobian.flat

    def solver(self, system: System) -> LinearMap:
        assert system.basis is not None
        size, basis = len(system.diagonal), system.basis
        weights, matrix = basis.cones.split(system.weights), self.hessian.dense(system.hessian.flat, (size, size))
        rest = [place for place in range(len(weights)) if place not in self.grams]
        if len(roots := jnp.sqrt(jnp.concatenate([weights[place] for place in rest]))):
            rows = roots[:, None] * basis.of_blocks(rest).into(self.others.dense(system.prepared, (len(roots), size)))
            matrix += rows.T @ rows
        for place, gram in self.grams.items():
            matrix = gram.added_to(
                matrix, basis.frames[place], weights[place], take(system.prepared, self.sources[place])
            )
        return cholesky_solver(matrix, system.diagonal)

    def is_definite(self, system: System) -> Array:
        matrix = self.hessian.dense(system.hessian.flat, (len(system.diagonal),) * 2)
        return jnp.isfinite(cholesky(matrix, system.diagonal, 0.0)[-1, -1])

"""The numeric part of a sparse LDL', with no pivoting. It is left-looking, on the tables of `supernodes.py`.

The factor's panels hold L D. The interpreter and the CUDA kernel have instructions for these functions. The loops here
define them, and serve where XLA must run alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.control_flow import alike
from rhpe_jax._linalg.sparse.matrix import take
from rhpe_jax._linalg.sparse.supernodes import WIDEST
from rhpe_jax._native.call import as_instruction

_CHUNK = 16  # Rows at a time, since shapes are fixed.


class _Node(NamedTuple):
    column: Array
    row: Array
    panel: Array
    update: Array
    width: Array
    height: Array
    updates: Array

    @classmethod
    def at(cls, nodes: Array, index: Array) -> "_Node":
        own, sizes = nodes[index], nodes[index + 1] - nodes[index]
        return cls(own[0], own[1], own[2], own[3], sizes[0], sizes[1], sizes[3])

    def over_rows(self, rows: Array, first: Array, step: Callable[..., Array], state: Array) -> Array:
        """`step` takes the state, a chunk of positions among the node's rows, those rows, and which of them exist."""

        def chunk(index: Array, state: Array) -> Array:
            at = first + _CHUNK * index + jnp.arange(_CHUNK, dtype=rows.dtype)
            inside = jnp.minimum(at, self.height - 1)
            return step(state, inside, take(rows, self.row + inside), at < self.height)

        return _loop((self.height - first + _CHUNK - 1) // _CHUNK, chunk, state)


def _loop(count: Array | int, step: Callable[[Array, Array], Array], state: Array) -> Array:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, state)


def _less(array: Array, places: Array, amounts: Array, exist: Array) -> Array:
    return array.at[places].add(jnp.where(exist, -amounts, 0.0), mode="promise_in_bounds")


@as_instruction
def sparse_factor(panels: Array, nodes: Array, rows: Array, updates: Array) -> Array:
    """From the lower triangle, laid out as the factor is."""

    def finish(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        target, (panels, where) = _Node.at(nodes, index), state
        where = target.over_rows(rows, jnp.int32(0), lambda where, at, rows, _: where.at[rows].set(at), where)

        def update(number: Array, panels: Array) -> Array:
            node, first, end = updates[target.update + number]
            source = _Node.at(nodes, node)
            terms = jnp.arange(WIDEST, dtype=rows.dtype)
            inside = jnp.minimum(terms, source.width - 1)
            starts = source.panel + inside * source.height

            def update_column(step: Array, panels: Array) -> Array:
                row, is_term = first + step, terms < jnp.minimum(source.width, first + step)
                weights = jnp.where(is_term, take(panels, starts + row) / take(panels, starts + inside), 0.0)
                column = target.panel + (rows[source.row + row] - target.column) * target.height

                def subtract(panels: Array, at: Array, rows: Array, exist: Array) -> Array:
                    amounts = jnp.sum(weights[:, None] * take(panels, starts[:, None] + at), 0)
                    return _less(panels, column + take(where, rows), amounts, exist)

                return source.over_rows(rows, row, subtract, panels)

            return _loop(end - first, update_column, panels)

        return _loop(target.updates, update, panels), where

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(nodes) - 1), finish, (panels, jnp.zeros_like(rows)))[0]


@as_instruction
def sparse_solve(factor: Array, nodes: Array, rows: Array, right_side: Array) -> Array:
    def forward(index: Array, x: Array) -> Array:
        node = _Node.at(nodes, index)

        def eliminate(own: Array, x: Array) -> Array:
            start = node.panel + own * node.height
            known = x[node.column + own] / factor[start + own]
            return node.over_rows(
                rows, own + 1, lambda x, at, rows, exist: _less(x, rows, known * take(factor, start + at), exist), x
            )

        return _loop(node.width, eliminate, x)

    def backward(index: Array, x: Array) -> Array:
        node = _Node.at(nodes, len(nodes) - 2 - index)

        def substitute(step: Array, x: Array) -> Array:
            own = node.width - 1 - step
            start = node.panel + own * node.height

            def subtract(rest: Array, at: Array, rows: Array, exist: Array) -> Array:
                return rest - jnp.sum(jnp.where(exist, take(factor, start + at) * take(x, rows), 0.0))

            rest = node.over_rows(rows, own + 1, subtract, x[node.column + own])
            return x.at[node.column + own].set(rest / factor[start + own])

        return _loop(node.width, substitute, x)

    return _loop(len(nodes) - 1, backward, _loop(len(nodes) - 1, forward, alike(right_side, factor)))

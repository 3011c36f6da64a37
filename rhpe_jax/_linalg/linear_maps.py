"""Linear maps: forming their matrices, and sizing up maps that are never formed."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis import matrices
from rhpe_jax._analysis.contractions import Unreadable
from rhpe_jax._core.arrays import LinearMap, finite_or
from rhpe_jax._core.control_flow import alike
from rhpe_jax._core.problem import Problem

_WORKSPACE = 2**22  # Entries that derivatives may hold at once, on top of O(n^2 + mn).
_PROBES = 4


def images(
    problem: Problem, linear: LinearMap, size: int, indices: Array | None = None, colours: Array | None = None
) -> Array:
    """The images of unit vectors as rows, in chunks that keep memory in proportion to the result.

    Given each entry's colour, an index stands for the sum of the unit vectors of that colour.
    """
    structure = problem.structure
    if indices is None and size:
        with contextlib.suppress(Unreadable):
            budget = _WORKSPACE + structure.variables * (size + structure.row_count)
            return matrices.unit_images(linear, alike(jnp.zeros(size, problem.limits.dtype), problem.limits), budget)
    indices = jnp.arange(size) if indices is None else indices
    colours = jnp.arange(size) if colours is None else colours
    budget = _WORKSPACE + len(indices) * structure.variables
    chunk = max(1, budget // max(structure.objective.widest, structure.rows.widest, size))

    def image(index: Array) -> Array:
        return linear(alike((colours == index).astype(problem.limits.dtype), problem.limits))

    return jax.vmap(image)(indices) if len(indices) <= chunk else lax.map(image, indices, batch_size=chunk)


def diagonal(problem: Problem, linear: LinearMap, lengths: Array) -> Array:
    """The magnitudes on a square matrix's diagonal if a few products' work gives them, and an estimate if not."""
    structure = problem.structure
    widest = max(structure.objective.widest, structure.rows.widest, lengths.size)
    budget = _PROBES * widest + min(_WORKSPACE, lengths.size * structure.row_count)
    with contextlib.suppress(Unreadable):
        return finite_or(jnp.abs(matrices.diagonal(linear, alike(lengths, problem.limits), budget)), 0.0)
    return row_norms(lambda step: finite_or(linear(step), 0.0), lengths) / lengths


def probes(like: Array) -> Array:
    """Fixed random signs with unequal magnitudes, so that the terms of a short row cannot cancel in all of them."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (_PROBES, like.size))
    draws += 0.75 * np.sign(draws)
    return alike(jnp.asarray(draws / np.sqrt(np.mean(draws**2, axis=0)), like.dtype), like)


def row_norms(linear: LinearMap, scales: Array) -> Array:
    """Estimates the norm of each row of a matrix whose columns are scaled. It is exact for a row with one entry."""
    sizes = jnp.abs(jax.vmap(linear)(probes(scales) * scales))
    peak = jnp.max(sizes, axis=0)  # Divided out, since the squares could leave float32's range.
    return finite_or(peak * jnp.sqrt(jnp.mean((sizes / peak) ** 2, axis=0)), 0.0)

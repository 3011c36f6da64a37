"""A Hessian that is a diagonal plus a matrix of low rank, as in a factor model or a fit to a few samples."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis import matrices
from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.contractions import Unreadable
from rhpe_jax._core.arrays import LinearMap, epsilon, finite_or, tiny
from rhpe_jax._core.problem import Structure, value_and_linearize
from rhpe_jax._core.settings import own_settings
from rhpe_jax._linalg.solvers import cholesky

_SPARE_PROBES = 4  # With these, the probes' own matrix is well conditioned on the range.


class Parts(NamedTuple):
    """The Hessian is diag(diagonal) + root' root."""

    diagonal: Array
    root: Array


def rank(structure: Structure, objective: Program, most: int) -> int:
    """As the code of the objective shows it. It is 0 if it could exceed `most`."""
    found = list[float]()

    def read(data: list[Array], x: Array) -> None:
        product = value_and_linearize(jax.grad(structure.objective.with_data(data)), x, structure.reverse_only)[1]
        found.append(matrices.diagonal_and_rank(product, x, most * x.size)[1])

    *data, x = (variable.aval for variable in objective.jaxpr.invars)
    with own_settings(), contextlib.suppress(Unreadable):
        jax.make_jaxpr(read)(data, x)
    return int(found[0]) if found and found[0] <= most else 0


def parts(product: LinearMap, lengths: Array, rank: int) -> Parts:
    """By Nyström's formula, which is exact given as many probes as the rank. An indefinite rest is left out."""
    try:
        own = finite_or(matrices.diagonal_and_rank(product, lengths, max(rank, 128) * lengths.size)[0], 0.0)
    except Unreadable:
        own = jnp.zeros_like(lengths)
    probes = np.random.default_rng(0).normal(size=(rank + _SPARE_PROBES, lengths.size)).astype(lengths.dtype) * lengths
    whole = jax.vmap(product)(probes)
    images = whole - own * probes
    rounding = 100 * epsilon(own) * jnp.sum(jnp.abs(probes * whole)) + tiny(own)
    root = jax.scipy.linalg.solve_triangular(cholesky(probes @ images.T, rounding, 0.0), images, lower=True)
    return Parts(jnp.maximum(own, 0.0), finite_or(root, 0.0))

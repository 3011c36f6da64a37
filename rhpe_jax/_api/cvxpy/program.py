"""CVXPY's canonical form: minimise x'Px / 2 + q'x, with A x + b in a product of cones and x within bounds."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.fingerprint import digest
from rhpe_jax._api import cones
from rhpe_jax._api.cones import Cone
from rhpe_jax._api.solution import Solution
from rhpe_jax._api.solve import solve
from rhpe_jax._core.cones.semidefinite import to_matrices, triangle_size

_SMALL, _FULL = 4096, 0.25  # A matrix of so few entries, or with this share of them stored, is laid out densely.


class Pattern(NamedTuple):
    """Where the entries of a matrix are, in the order of its rows."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def times(self, values: Array, x: Array) -> Array:
        if (size := self.shape[0] * self.shape[1]) <= _SMALL or len(self.rows) >= _FULL * size:
            places = self.rows * self.shape[1] + self.columns
            return jnp.zeros(size, values.dtype).at[places].set(values, unique_indices=True).reshape(self.shape) @ x
        return jax.ops.segment_sum(values * x[self.columns], self.rows, self.shape[0], indices_are_sorted=True)


class Numbers(NamedTuple):
    """All that the parameters can change. A and b are split into the rows of equalities and the others."""

    P: Any
    q: Any
    A_eq: Any
    b_eq: Any
    A: Any
    b: Any
    lower: Any  # None if there are none.
    upper: Any


@dataclasses.dataclass(frozen=True)
class Program:
    """All that they cannot. Two are equal if their patterns and cones are."""

    key: Hashable
    P: Pattern = dataclasses.field(compare=False)
    A_eq: Pattern = dataclasses.field(compare=False)
    A: Pattern = dataclasses.field(compare=False)
    dims: Any = dataclasses.field(compare=False)

    def solve(self, numbers: Numbers, **settings: Any) -> Solution:
        def objective(x: Array) -> Array:
            return numbers.q @ x + (x @ self.P.times(numbers.P, x) / 2 if len(self.P.rows) else 0)

        def equalities(x: Array) -> Array:
            return -self.A_eq.times(numbers.A_eq, x) - numbers.b_eq

        return solve(
            objective,
            lambda x: self._stated(self.A.times(numbers.A, x) + numbers.b),
            jnp.zeros_like(numbers.q),
            eq=equalities,
            bounds=(numbers.lower, numbers.upper),
            **settings,
        )

    def _stated(self, u: Array) -> list[Any]:
        dims = self.dims
        sizes = [dims.nonneg, *dims.soc, *map(triangle_size, dims.psd), 3 * dims.exp]
        ends, stated = np.cumsum(sizes), list[Any]([-u[: dims.nonneg]])
        of_vectors, of_matrices = np.split(ends[:-2], [len(dims.soc)])
        for size in np.unique(dims.soc):
            vectors = u[of_vectors[dims.soc == size, None] + np.arange(size)]
            stated.append(Cone.second_order(vectors[:, 0], vectors[:, 1:]))
        for order in np.unique(dims.psd):
            triangles = u[of_matrices[dims.psd == order] + np.arange(triangle_size(order))[:, None]]
            stated.append(Cone.semidefinite(jnp.moveaxis(to_matrices(triangles, order), -1, 0)))
        if dims.exp:
            stated.append(Cone.exponential(*u[ends[-2] : ends[-1]].reshape(-1, 3).T))
        if dims.p3d:
            x, y, z = u[ends[-1] :].reshape(-1, 3).T
            stated.append(Cone.power(x, y, z, np.array(dims.p3d, float)))
        return stated

    def multipliers(self, duals: Array) -> list[Any]:
        """The inverse of `duals`."""
        plain, *others = cones.bare(self._stated(duals))
        return [-plain, *others]

    def duals(self, solution: Solution) -> Array:
        """Those of the cones, in the order of the rows."""
        like, (plain, *others) = jnp.zeros_like(solution.x, shape=self.A.shape[0]), solution.y
        return jax.vjp(lambda u: cones.bare(self._stated(u)), like)[1]([-plain, *others])[0]


def canonical(problem: Any) -> tuple[Program, Numbers]:
    """From a `ParamConeProg`. Each field of the numbers is a sparse matrix that takes its vector of parameters."""
    size, dims, count = problem.x.size, problem.cone_dims, problem.total_param_size + 1
    height = problem.A.shape[0] // (size + 1) if problem.A is not None else 0

    def part(tensor: Any, rows_in_all: int, rows: range, columns: range) -> tuple[Pattern, sparse.csr_array]:
        """A tensor has a row for each entry of its matrix, by columns. An entry that a parameter sets is kept."""
        entries = sparse.coo_array((0, count) if tensor is None else tensor)
        column, row = np.divmod(entries.row.astype(np.int64), max(rows_in_all, 1))
        kept = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
        keys = (row[kept] - rows.start) * len(columns) + column[kept] - columns.start
        places, entry = np.unique(keys, return_inverse=True) if len(columns) > 1 else (np.arange(len(rows)), keys)
        values = sparse.csr_array((entries.data[kept], (entry, entries.col[kept])), (len(places), count))
        return Pattern(*np.divmod(places, len(columns)), (len(rows), len(columns))), values

    def bounds(tensor: Any, fixed: np.ndarray | None) -> sparse.csr_array | None:
        if tensor is not None or fixed is None:
            return None if tensor is None else sparse.csr_array(tensor)
        return sparse.csr_array((fixed, (np.arange(size), np.full(size, count - 1))), (size, count))

    variables, constant, blocks = range(size), range(size, size + 1), (range(dims.zero), range(dims.zero, height))
    P, of_P = part(problem.P, size, variables, variables)
    (A_eq, of_A_eq), (A, of_A) = (part(problem.A, height, rows, variables) for rows in blocks)
    b_eq, b = (part(problem.A, height, rows, constant)[1] for rows in blocks)
    limits = bounds(problem.lb_tensor, problem.lower_bounds), bounds(problem.ub_tensor, problem.upper_bounds)
    key = tuple((digest(each.rows), digest(each.columns), each.shape) for each in (P, A_eq, A))
    sizes = dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(map(float, dims.p3d))
    numbers = Numbers(of_P, sparse.csr_array(problem.q)[:size], of_A_eq, b_eq, of_A, b, *limits)
    return Program((key, sizes), P if problem.P is not None else P._replace(rows=P.rows[:0]), A_eq, A, dims), numbers


def parameter_vector(problem: Any, values: dict[int, Any]) -> np.ndarray:
    """From each parameter's value, by its number. A 1 ends it."""
    vector = np.ones(problem.total_param_size + 1)
    for number, value in values.items():
        if (first := problem.param_id_to_col.get(number)) is not None:
            flat = np.ravel(value.toarray() if sparse.issparse(value) else value, order="F")
            vector[first : first + flat.size] = flat
    return vector

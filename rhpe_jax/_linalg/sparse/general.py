"""The Newton system for any pattern, by a sparse LDL' of the quasi-definite matrix [H + D, R'; R, -I].

R is J times the roots of the weights. The matrix needs no pivoting, so it is ordered once, and unlike J'J it stays
sparse beside a dense row. Each long cone adds two unknowns. Under XLA on an accelerator, where each column of the
factor would launch kernels, conjugate gradients stand in.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.sparsity.dependence import row_counts
from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.arrays import appended, epsilon, largest
from rhpe_jax._core.control_flow import alike, while_loop
from rhpe_jax._linalg.model import QuasiDefinite
from rhpe_jax._linalg.solvers import conjugate_gradients, seek_negative_curvature
from rhpe_jax._linalg.sparse.by_platform import by_platform
from rhpe_jax._linalg.sparse.ldl import sparse_factor, sparse_solve
from rhpe_jax._linalg.sparse.long_cones import LongCones
from rhpe_jax._linalg.sparse.matrix import Matrix, Rows, Shape, put, sources, take
from rhpe_jax._linalg.sparse.supernodes import Elimination, eliminate
from rhpe_jax._linalg.sparse.system import GROWTH, System

MOST_OPERATIONS = 2e11  # For one factorisation, which then takes about ten seconds.
_REFINEMENTS = 6
_SHORT = 16  # Entries in a row.
_ITERATIONS, _TOLERANCE, _CONVEXITY_ITERATIONS = 2000, 1e-2, 20


def _links(patterns: Patterns, long: LongCones | None) -> tuple[np.ndarray, int]:
    """The coordinates of the entries on one side of the diagonal, and the matrix's order."""
    hessian, jacobian = sparse.triu(patterns.hessian, 1, format="csr").tocoo(), patterns.jacobian.tocoo()
    rows, variables = jacobian.shape
    parts, order = [np.array(hessian.coords), np.array([variables + jacobian.row, jacobian.col])], variables + rows
    if long:
        count = long.coordinates.shape[1]
        parts += [np.array([variables + long.rows, order + side * count + long.owners]) for side in (0, 1)]
        order += 2 * count
    return np.concatenate(parts, axis=1), order


def _symmetric(links: np.ndarray, order: int) -> sparse.csr_array:
    """Its values number the links, and then the diagonal."""
    numbers, diagonal = np.arange(links.shape[1]), np.tile(np.arange(order), (2, 1))
    coordinates = np.concatenate([links, links[::-1], diagonal], axis=1)
    return sparse.csr_array((np.r_[numbers, numbers, len(numbers) + diagonal[0]], tuple(coordinates)), (order, order))


def analyse(patterns: Patterns, long: LongCones | None, most: float) -> Elimination | None:
    """A long cone's stiffness is what is left when its rows' diagonal nearly cancels. A variable with no curvature, if
    eliminated before them, would round that away. So they go first, unless they are long enough to fill the factor.
    """
    graph, jacobian = _symmetric(*_links(patterns, long)), patterns.jacobian
    graph.data[:] = 1
    rows = np.asarray(long.rows if long else (), int)
    return eliminate(graph, min(most, MOST_OPERATIONS), jacobian.shape[1] + rows[row_counts(jacobian)[rows] <= _SHORT])


class _Factor(NamedTuple):
    panels: Array
    matrix: list[Array]  # Laid out for products, and with no shift.
    scale: Array  # Each unknown's, by which its diagonal entry is of size 1.


_WholeSolver = Callable[["General", _Factor, Array], Array]  # With the whole matrix, in the order of elimination.


class _Refinement(NamedTuple):
    best: Array
    trial: Array
    residual: Array
    size: Array
    remaining: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class General:
    above: Array  # Where the Hessian's entries above the diagonal are, among its joined values,
    on: Array  # and those on it, counted from 1. A 0 marks one that is missing.
    entries: Array  # The same for the Jacobian,
    entry_rows: Array  # whose entries are in these rows.
    places: Array  # Of the links and the diagonal, among the panels.
    order: Array
    positions: Array  # Of each variable and each row in that order.
    may_cancel: Array  # For each row, whether one of its variables comes before it.
    matrix: Rows  # In that order.
    tables: tuple[Array, Array, Array]
    size: int = dataclasses.field(metadata={"static": True})  # Of the panels.

    @classmethod
    def of(
        cls, patterns: Patterns, hessian: Shape, jacobian: Shape, long: LongCones | None, found: Elimination
    ) -> "General":
        curved, rows = sources(patterns.hessian, hessian), sources(patterns.jacobian, jacobian)
        (links, order), variables, positions = _links(patterns, long), curved.shape[0], np.argsort(found.order)
        on, is_on = np.full(variables, -1), curved.row == curved.col
        on[curved.row[is_on]] = curved.data[is_on]
        places = found.places(*np.c_[links, np.tile(np.arange(order), (2, 1))])
        indices = curved.data[curved.row < curved.col], on + 1, rows.data, rows.row, places, found.order
        parts: list[Any] = [np.asarray(part, np.int32) for part in (*indices, positions[: variables + rows.shape[0]])]
        is_after = positions[rows.col] < positions[variables + rows.row]
        parts.append(np.bincount(rows.row[is_after], minlength=rows.shape[0]) > 0)
        parts += Rows.of(_symmetric(positions[links], order)), tuple(part.astype(np.int32) for part in found.supernodes)
        return cls(*parts, size=found.size)  # type: ignore[misc]

    def prepare(self, jacobian: Matrix) -> Array:
        return take(jacobian.flat, self.entries)

    def solver(self, system: System) -> QuasiDefinite:
        factor = by_platform(General._factor, General._no_factor, self, system)

        def solve(solve_whole: _WholeSolver, force: Array, residuals: Array) -> tuple[Array, Array]:
            by_factor = functools.partial(General._solved, solve_whole=solve_whole)
            return by_platform(by_factor, _by_products, self, system, factor, *alike((force, residuals), factor))

        # With the rows' residuals apart, the caller's own refinement is enough.
        return QuasiDefinite(
            alone=lambda force: solve(General._refined, force, jnp.zeros_like(system.weights))[0],
            with_rows=functools.partial(solve, General._once),
        )

    def is_definite(self, system: System) -> Array:
        def by_pivots(self: General, system: System) -> Array:
            pivots = self.places[-len(self.order) :][: len(system.diagonal)]
            return jnp.all(take(self._factor(system).panels, pivots) > 0)

        def by_search(_: General, system: System) -> Array:
            return seek_negative_curvature(system.times, system.diagonal, 0.0, _CONVEXITY_ITERATIONS).definite

        return by_platform(by_pivots, by_search, self, system)

    def _factor(self, system: System) -> _Factor:
        hessian, jacobian, noise = system.hessian.flat, system.jacobian, epsilon(system.diagonal)
        primal = system.diagonal + take(jnp.pad(hessian, (1, 0)), self.on)
        links, dual = [take(hessian, self.above)], -jnp.ones(len(self.order) - len(primal), primal.dtype)
        if jacobian is None:
            links.append(jnp.zeros(len(self.places) - len(self.order) - len(self.above), primal.dtype))
            shifted = dual
        else:
            squares = jacobian.map(jnp.square)
            primal += GROWTH * noise * (primal + squares.transposed_times(system.weights))
            links.append(system.prepared * take(jnp.sqrt(system.weights), self.entry_rows))
            # Dependent rows would cancel.
            shifted = -1 - jnp.where(self.may_cancel, noise * system.weights * squares.times(1 / primal), 0.0)
            if system.stretches:
                links.append(system.stretches.links())
                dual, shifted = (appended(part[: len(shifted)], system.stretches.signs()) for part in (dual, shifted))
        panels = put(jnp.zeros(self.size, primal.dtype), self.places, jnp.concatenate([*links, primal, shifted]))
        return _Factor(
            sparse_factor(panels, *self.tables),
            self.matrix.lay_out(jnp.concatenate([*links, primal, dual])),
            take(jnp.abs(appended(primal, dual)) ** -0.5, self.order),
        )

    def _no_factor(self, system: System) -> _Factor:
        shapes = jax.eval_shape(General._factor, self, system)
        return alike(jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes), system)

    def _solved(
        self, system: System, factor: _Factor, force: Array, residuals: Array, solve_whole: _WholeSolver
    ) -> tuple[Array, Array]:
        roots = jnp.sqrt(system.weights)
        goal = jnp.pad(appended(force, -roots * residuals), (0, len(self.order) - len(self.positions)))
        x, scaled = jnp.split(take(solve_whole(self, factor, take(goal, self.order)), self.positions), [len(force)])
        return x, roots * scaled

    def _once(self, factor: _Factor, goal: Array) -> Array:
        return sparse_solve(factor.panels, *self.tables[:2], goal)

    def _refined(self, factor: _Factor, goal: Array) -> Array:
        """A variable that is eliminated before its stiff rows is what is left of a cancellation."""

        def correct(old: _Refinement) -> _Refinement:
            trial = old.trial + self._once(factor, old.residual)
            residual = goal - self.matrix.times(factor.matrix, trial)
            size = largest(factor.scale * residual)
            more = (size < old.size / 2) & (size > epsilon(size) ** 0.5 * largest(trial / factor.scale))
            best = jnp.where((size < old.size) | (old.remaining == _REFINEMENTS), trial, old.best)
            return _Refinement(best, trial, residual, size, jnp.where(more, old.remaining - 1, 0))

        zeros, unknown = jnp.zeros_like(goal), jnp.full_like(goal[0], jnp.inf)
        first = _Refinement(zeros, zeros, goal, unknown, jnp.int32(_REFINEMENTS))
        return while_loop(lambda state: state.remaining > 0, correct, first).best


def _by_products(_: General, system: System, __: _Factor, force: Array, residuals: Array) -> tuple[Array, Array]:
    """The preconditioner is the diagonal of J'WJ, and a bound on the Hessian's."""
    scale = system.diagonal + system.hessian.map(jnp.abs).times(jnp.ones_like(force))
    jacobian = system.jacobian
    assert jacobian is not None
    scale += jacobian.map(jnp.square).transposed_times(system.weights)
    force -= jacobian.transposed_times(system.weighted(residuals))
    x = conjugate_gradients(system.times, lambda rest: rest / scale, force, _ITERATIONS, _TOLERANCE).answer
    return x, system.weighted(residuals + jacobian.times(x))

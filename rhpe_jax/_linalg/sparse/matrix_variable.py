"""The Newton system when a semidefinite matrix is the variable. It is eliminated in the cone's own basis.

Each of the cone's rows then has a variable of its own, or two for an entry and its mirror image. Let e be what they
add to the row, and v their move that it does not see. If every e has one curvature d, then with the cone's weights W,

    e = M (force - G'w - W (r + F x)),    M = 1 / (d + W),

which is diagonal in the basis. Here r is the cone's residual, x the remaining variables, w the multipliers of the other
rows, and G their coefficients of e. What is left is a dense system in x and w, around the Schur complement G M G'.

The proximal term is raised to make d even, and the caller's refinement undoes that. If the objective bends only some
entries, each gets a row of G, as does an entry that is constant. If it bends them all, but unevenly, that takes
conjugate gradients. Rows that state the symmetry meet only v, and so cost nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.arrays import appended, epsilon, largest, tiny
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.product import Basis, Cones
from rhpe_jax._core.cones.semidefinite import Semidefinite
from rhpe_jax._core.control_flow import when
from rhpe_jax._linalg.model import QuasiDefinite
from rhpe_jax._linalg.solvers import cholesky_solver, conjugate_gradients, seek_negative_curvature
from rhpe_jax._linalg.sparse.matrix import Matrix, Shape, sources, take
from rhpe_jax._linalg.sparse.schur import Block
from rhpe_jax._linalg.sparse.system import System
from rhpe_jax._linalg.sparse.turned_gram import TurnedGram

_MOST_UNKNOWNS = 6000  # In the dense system.
_ITERATIONS, _TOLERANCE, _CONVEXITY_ITERATIONS = 300, 1e-5, 20


class _Links(NamedTuple):
    """Where rows meet the variables of the cone's entries."""

    rows: Any
    entries: Any
    sources: Any  # Of the two coefficients, counted from 1. A 0 marks one that is missing.

    @classmethod
    def of(cls, jacobian: sparse.coo_array, rows: np.ndarray, own: np.ndarray) -> "_Links":
        slots = np.full(jacobian.shape[1] + 1, -1)
        slots[own.ravel()] = np.arange(own.size)
        kept = np.isin(jacobian.row, rows) & (slots[jacobian.col] >= 0)
        side, entry = np.divmod(slots[jacobian.col[kept]], own.shape[1])
        keys, link = np.unique(
            np.searchsorted(rows, jacobian.row[kept]) * np.int64(own.shape[1]) + entry, return_inverse=True
        )
        found = np.zeros((2, len(keys)), np.int32)
        found[side, link] = jacobian.data[kept] + 1
        row, entry = np.divmod(keys, own.shape[1])
        return cls(row.astype(np.int32), entry.astype(np.int32), found)

    def along(self, values: Array, directions: Array) -> Array:
        return jnp.sum(take(jnp.pad(values, (1, 0)), self.sources) * take(directions.T, self.entries).T, 0)


def _sums(values: Array, places: Array, size: int) -> Array:
    return jnp.zeros_like(values, shape=(size, *values.shape[1:])).at[places].add(values, mode="promise_in_bounds")


class MatrixVariable(NamedTuple):
    """The way to it, before the Jacobian's layout is chosen."""

    place: int  # Of the cone, among the blocks.
    rows: np.ndarray  # The cone's,
    own: np.ndarray  # and the two variables of each. One past the last marks one that is missing.
    symmetry: np.ndarray
    others: np.ndarray
    apart: np.ndarray  # The entries that have rows of G.
    gram: TurnedGram | None
    cost: float

    @classmethod
    def of(cls, patterns: Patterns, cones: Cones, rates: Callable[[np.ndarray], np.ndarray]) -> "MatrixVariable | None":
        """`rates` gives the rows' change along a direction."""
        sizes = [block.size * (isinstance(block, Semidefinite) and block.count == 1) for block in cones.blocks]
        place, (height, width) = int(np.argmax(sizes)), patterns.jacobian.shape
        rows, cone = sum(block.size for block in cones.blocks[:place]) + np.arange(sizes[place]), cones.blocks[place]
        if not isinstance(cone, Semidefinite) or not len(rows) or width > 2 * len(rows) + _MOST_UNKNOWNS:
            return None
        own = _own_variables(patterns.jacobian[rows].tocsc())
        entry_of = np.full(width + 1, -1)
        entry_of[own] = np.arange(len(rows))
        entry_of, curved = entry_of[:-1], patterns.hessian.tocoo()
        if np.any(entry_of[curved.row] != entry_of[curved.col]):
            return None
        is_bent, is_constant = np.isin(np.arange(len(rows)), entry_of[curved.row]), own[0] == width
        apart = np.flatnonzero(is_constant | (is_bent & ~np.all(is_bent | is_constant)))
        symmetry = _symmetry_rows(patterns.jacobian[: cones.blocks[0].size], entry_of, rates)
        others = np.setdiff1d(np.arange(height), np.r_[rows, symmetry])
        remaining = int((entry_of < 0).sum())
        if (unknowns := len(others) + len(apart) + remaining) > _MOST_UNKNOWNS:
            return None
        links = _Links.of(patterns.jacobian.tocoo(), others, own)
        entries, owners = np.r_[links.entries, apart], np.r_[links.rows, len(others) + np.arange(len(apart))]
        gram = TurnedGram.of(cone, entries, owners) if len(entries) else None
        cost = (gram.cost if gram else 0) + unknowns**2 * (0.05 * unknowns + 10) + 0.4 * (remaining + 6) * cone.order**3
        return cls(place, rows, own, symmetry, others, apart, gram, cost + 100 * width)

    def factorisation(self, patterns: Patterns, cones: Cones, hessian: Shape, jacobian: Shape) -> "Eliminated":
        entries, width = sources(patterns.jacobian, jacobian), patterns.hessian.shape[0]
        remaining, links = np.setdiff1d(np.arange(width), self.own), _Links.of(entries, self.others, self.own)
        in_cone, coefficients = _Links.of(entries, self.rows, self.own), np.zeros(self.own.shape, np.int32)
        coefficients[:, in_cone.entries] = in_cone.sources
        paired = np.flatnonzero(self.own[1, links.entries] < width)
        pairs, pair = np.unique(links.entries[paired], return_inverse=True)
        place_of = np.zeros(width + 1, int)
        place_of[np.r_[self.own.ravel(), remaining]] = np.arange(self.own.size + len(remaining))
        indices: dict[str, Any] = {
            "own": self.own,
            "remaining": remaining,
            "places": place_of[:-1],
            "others": self.others,
            "symmetry": self.symmetry,
            "apart": self.apart,
            "pairs": pairs,
            "row_places": np.argsort(np.r_[self.rows, self.others, self.symmetry]),
            "coefficients": coefficients,
        }
        return Eliminated(
            **{name: part.astype(np.int32) for name, part in indices.items()},
            links=links,
            symmetry_links=_Links.of(entries, self.symmetry, self.own),
            unseen=Block(paired.astype(np.int32), (links.rows[paired] * len(pairs) + pair).astype(np.int32)),  # type: ignore[arg-type]
            in_cone=Block.of(entries, self.rows, remaining),
            in_others=Block.of(entries, self.others, remaining),
            hessian=Block.of(sources(patterns.hessian, hessian), remaining, remaining),
            gram=self.gram,
            place=self.place,
            bends_all=bool(patterns.hessian[self.own[self.own < width]].nnz)
            and np.all(self.own[0, self.apart] == width).item(),
        )


def _own_variables(columns: sparse.csc_array) -> np.ndarray:
    lone = np.flatnonzero(np.diff(columns.indptr) == 1)
    lone = lone[np.argsort(columns.indices[columns.indptr[lone]], kind="stable")]
    rows, own = columns.indices[columns.indptr[lone]], np.full((2, columns.shape[0]), columns.shape[1])
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    own[ranks[ranks < 2], rows[ranks < 2]] = lone[ranks < 2]
    return own


def _symmetry_rows(
    plain: sparse.csr_array, entry_of: np.ndarray, rates: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Those that meet one entry's variables alone, and stay still when both move alike. Empty rows count too."""
    counts, padded = np.diff(plain.indptr), np.append(entry_of[plain.indices], -1)
    first, last = padded[plain.indptr[:-1]], padded[plain.indptr[1:] - 1]
    is_local = (counts <= 2) & (first == last) & (first >= 0)
    if not np.any(is_local & (counts == 2)):
        return np.flatnonzero(counts == 0)
    return np.flatnonzero((counts == 0) | (is_local & (rates(np.ones(len(entry_of)))[: len(counts)] == 0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Eliminated:
    own: Array
    remaining: Array
    places: Array  # Of each variable, among those two.
    others: Array
    symmetry: Array
    apart: Array
    pairs: Array  # The entries with two variables that other rows meet.
    row_places: Array  # Of each row, among the cone's, the others and those of symmetry.
    coefficients: Array  # Of each entry's own variables, as in `_Links`.
    links: _Links
    symmetry_links: _Links
    unseen: Block  # From the links to the other rows' coefficients of v.
    in_cone: Block  # The columns of the remaining variables,
    in_others: Block
    hessian: Block  # and their Hessian.
    gram: TurnedGram | None
    place: int = dataclasses.field(metadata={"static": True})
    bends_all: bool = dataclasses.field(metadata={"static": True})

    def prepare(self, jacobian: Matrix) -> Array:
        return jacobian.flat

    def is_definite(self, system: System) -> Array:
        return seek_negative_curvature(system.times, system.diagonal, 0.0, _CONVEXITY_ITERATIONS).definite

    def solver(self, system: System) -> QuasiDefinite:
        with_rows = _Factor(self, system).solve
        return QuasiDefinite(lambda force: with_rows(force, jnp.zeros_like(system.weights))[0], with_rows)

    def by_entry(self, values: Array) -> Array:
        return take(jnp.pad(values, (0, 1)), self.own)

    def by_variable(self, of_entries: Array, of_remaining: Array) -> Array:
        return take(appended(of_entries, of_remaining), self.places)


class _Factor:
    def __init__(self, plan: Eliminated, system: System):
        assert system.basis is not None
        self._plan, self._system, basis, values = plan, system, system.basis, system.prepared
        self._cone_basis, blocks = basis.of_blocks([plan.place]), range(1, len(basis.frames))
        rest = basis.of_blocks([place for place in blocks if place != plan.place])
        plain = Plain(basis.cones.blocks[0].size - len(plan.symmetry)), *rest.cones.blocks, Plain(len(plan.apart))
        self._basis = Basis(Cones(plain), (None, *rest.frames, None))
        self._weights, self._of_symmetry = (
            basis.cones.split(system.weights)[plan.place],
            take(system.weights, plan.symmetry),
        )
        bends = self._choose_directions()
        self._inverse = 1 / (self._even + self._weights)
        self._links = plan.links.along(values, self._seen)
        stiff = jnp.where(
            take(self._is_constant, plan.apart), 1 / (epsilon(bends) * self._inverse.min()), take(bends, plan.apart)
        )
        roots, size = jnp.sqrt(appended(take(system.weights, plan.others), stiff)), len(plan.remaining)
        unseen = plan.unseen.dense(plan.links.along(values, self._unseen), (len(roots), len(plan.pairs)))
        self._unseen_rows, scaled = unseen, unseen * take(self._of_unseen, plan.pairs) ** -0.5
        schur = scaled @ scaled.T
        if plan.gram:
            listed = appended(self._links, jnp.ones_like(stiff))
            schur = plan.gram.added_to(schur, self._cone_basis.frames[0], self._inverse, listed)
        solve_rows = cholesky_solver(roots[:, None] * self._basis.into(self._basis.into(schur).T) * roots, 1.0)
        self._for_rows = lambda right: (roots * solve_rows((roots * right.T).T).T).T if len(roots) else right
        self._columns = self._cone_basis.into(plan.in_cone.dense(values, (len(bends), size))) if size else None
        if self._columns is not None:
            held = (self._weights * self._inverse)[:, None] * self._columns
            self._coupling = self._basis.into(
                plan.in_others.dense(values, (len(roots), size)) - self._times(self._cone_basis.out_of(held))
            )
            matrix = plan.hessian.dense(system.hessian.flat, (size, size)) + self._even * (self._columns.T @ held)
            matrix += self._coupling.T @ self._for_rows(self._coupling)
            self._for_remaining = cholesky_solver(matrix, take(system.diagonal, plan.remaining))

    def _choose_directions(self) -> Array:
        """Each entry's two variables move along conjugate directions, by e and by v. Returns the Hessian in e."""
        plan, system = self._plan, self._system
        coefficients = take(jnp.pad(system.prepared, (1, 0)), plan.coefficients)
        size = jnp.sqrt(jnp.sum(coefficients**2, 0))
        self._is_constant, size = size == 0, jnp.where(size > 0, size, 1.0)
        seen, none = coefficients / size, jnp.zeros_like(size, shape=len(plan.remaining))
        self._unseen = jnp.stack([-seen[1], seen[0]])
        on_seen, on_unseen = (
            plan.by_entry(system.hessian.times(plan.by_variable(d, none))) for d in (seen, self._unseen)
        )
        proximal = plan.by_entry(system.diagonal).max(0)
        self._symmetry_links = plan.symmetry_links.along(system.prepared, self._unseen)
        held = self._symmetry_links**2 * take(self._of_symmetry, plan.symmetry_links.rows)
        self._of_unseen = (
            jnp.sum(self._unseen * on_unseen, 0)
            + proximal
            + _sums(held, plan.symmetry_links.entries, len(size))
            + tiny(size)
        )
        mixed = jnp.sum(self._unseen * on_seen, 0)
        self._seen = (seen - mixed / self._of_unseen * self._unseen) / size
        bends = jnp.maximum(jnp.sum(seen * on_seen, 0) - mixed**2 / self._of_unseen, 0.0) / size**2
        least = jnp.min(jnp.where(self._is_constant, jnp.inf, bends)) if plan.bends_all else 0.0
        self._even, self._uneven = largest(proximal / size**2) + least, jnp.sqrt(jnp.maximum(bends - least, 0.0))
        return bends

    def _times(self, e: Array) -> Array:
        """By G."""
        plan = self._plan
        terms = (self._links * take(e, plan.links.entries).T).T
        return jnp.concatenate([_sums(terms, plan.links.rows, len(plan.others)), take(e, plan.apart)])

    def _transposed_times(self, w: Array) -> Array:
        plan = self._plan
        terms = appended(self._links * take(w, plan.links.rows), w[len(plan.others) :])
        return _sums(terms, appended(plan.links.entries, plan.apart), len(self._inverse))

    def _evenly(self, on_entries: Array, on_remaining: Array, of_cone: Array, of_others: Array) -> tuple[Array, ...]:
        """From the forces and the residuals to e, x, the cone's multipliers and w, for an even curvature."""
        cone, inverse, weights, x = self._cone_basis, self._inverse, self._weights, on_remaining
        force = cone.into(on_entries)
        w = self._for_rows(
            self._basis.into(self._times(cone.out_of(inverse * (force - weights * of_cone)))) + of_others
        )
        if self._columns is not None:
            x = self._for_remaining(
                x - (weights * inverse * (force + self._even * of_cone)) @ self._columns - w @ self._coupling
            )
            w, of_cone = w + self._for_rows(self._coupling @ x), of_cone + self._columns @ x
        force -= cone.into(self._transposed_times(self._basis.out_of(w)))
        return (
            cone.out_of(inverse * (force - weights * of_cone)),
            x,
            weights * inverse * (force + self._even * of_cone),
            w,
        )

    def solve(self, force: Array, residuals: Array) -> tuple[Array, Array]:
        plan, links, by_entry = self._plan, self._plan.symmetry_links, self._plan.by_entry(force)
        of_symmetry, of_cone = take(residuals, plan.symmetry), self._system.basis.cones.split(residuals)[plan.place]  # type: ignore[union-attr]
        pulled = _sums(
            self._symmetry_links * take(self._of_symmetry * of_symmetry, links.rows), links.entries, len(of_cone)
        )
        v = (jnp.sum(self._unseen * by_entry, 0) - pulled) / self._of_unseen
        of_others = jnp.pad(take(residuals, plan.others), (0, len(plan.apart)))
        given = (
            take(force, plan.remaining),
            of_cone,
            of_others + self._basis.into(self._unseen_rows @ take(v, plan.pairs)),
        )
        on_entries = jnp.sum(self._seen * by_entry, 0)
        found = self._evenly(on_entries, *given)
        if plan.bends_all:
            is_uneven = largest(self._uneven) ** 2 > _TOLERANCE * self._even
            found = when(is_uneven, lambda: self._evenly(on_entries - self._spring(found[0], given), *given), found)
        e, x, in_cone, w = found
        v -= _sums(self._basis.out_of(w) @ self._unseen_rows, plan.pairs, len(v)) / self._of_unseen
        in_symmetry = self._of_symmetry * (
            of_symmetry + _sums(self._symmetry_links * take(v, links.entries), links.rows, len(of_symmetry))
        )
        y = take(jnp.concatenate([in_cone, w[: len(plan.others)], in_symmetry]), plan.row_places)
        return plan.by_variable(self._seen * e + self._unseen * v, x), y

    def _spring(self, e: Array, like: tuple[Array, ...]) -> Array:
        """The force of the uneven curvature, given where e would be without it."""

        def product(q: Array) -> Array:
            return q + self._uneven * self._evenly(self._uneven * q, *map(jnp.zeros_like, like))[0]

        return (
            self._uneven * conjugate_gradients(product, lambda r: r, self._uneven * e, _ITERATIONS, _TOLERANCE).answer
        )

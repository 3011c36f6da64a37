"""Which back end a problem gets. Costs are rough nanoseconds for one Newton step."""

import math

import numpy as np

from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.cost import work
from rhpe_jax._analysis.known import Findings, Known
from rhpe_jax._core.cones.semidefinite import Semidefinite
from rhpe_jax._core.problem import Structure
from rhpe_jax._linalg.dense import Dense
from rhpe_jax._linalg.matrix_free import MatrixFree, stiff_row_limit
from rhpe_jax._linalg.model import Backend

DENSE_LIMIT = 2**28  # The most entries, n (n + m), that may be formed.
_DENSE_VARIABLES = 3000  # Past this, a factorisation costs more than the products that replace it.
_COSTLY_HESSIAN = 128  # From this many variables, it pays to try products before forming a new Hessian.
_WORTH_A_SEARCH = 3e5  # A dense step that costs less than this leaves too little to gain.
_ADVANTAGE = 2  # The sparse back end is slower to compile, so it must be this much faster.
_FULLEST = 0.5  # A Hessian with one block that fills this share of it is dense.
_DUPLICATE_SHARE = 0.2  # Pairs for each variable. Merging this many halves the cost of a factor.
_CALLBACK, _PER_OPERATION = 1.5e5, 0.8  # Of the general factorisation.
_PRODUCTS = 30  # In the time of one product per entry read: what conjugate gradients take if they hold every row.

_FOUND = Findings[Backend | None](most=8)


def choose_backend(linear_solver: str, structure: Structure, objective: Program, rows: Program) -> Backend:
    """Refuses a problem that is too large for the chosen solver, before anything is allocated."""
    variables, row_count = structure.variables, structure.row_count
    entries = variables * (variables + row_count)
    if linear_solver == "dense" and entries > DENSE_LIMIT:
        raise ValueError(
            f"The problem is too large for the dense linear solver: n = {variables} variables and m = {row_count} rows "
            f"give n (n + m) = {entries:.3g}, and the limit is {DENSE_LIMIT:.3g}. "
            'Use method=Adaptive(), which looks for sparsity, or Adaptive(linear_solver="cg").'
        )
    if linear_solver in ("dense", "cg"):
        return Dense() if linear_solver == "dense" else MatrixFree(may_factor=False)

    # Conjugate gradients are slow on a large semidefinite cone, most of whose rows are stiff.
    fits_dense = (variables <= _DENSE_VARIABLES or _has_matrices(structure)) and entries <= DENSE_LIMIT
    dense_cost = variables**2 * (0.06 * row_count + 0.02 * variables) + 3 * entries if fits_dense else math.inf
    if linear_solver == "sparse" or dense_cost >= _WORTH_A_SEARCH:
        key = linear_solver, structure

        def search(data: list[Known]) -> Backend | None:
            return _sparse(structure, objective, rows, data, None if linear_solver == "sparse" else dense_cost)

        if found := _FOUND.get(key, [*objective.data, *rows.data], search):
            return found
    if not fits_dense:
        return MatrixFree(may_factor=False)
    changing = structure.curved_rows or not structure.constant_hessian
    products_first = changing and row_count <= stiff_row_limit(structure) and variables >= _COSTLY_HESSIAN
    return MatrixFree(may_factor=True) if products_first else Dense()


def _sparse(
    structure: Structure, objective: Program, rows: Program, data: list[Known], rival: float | None
) -> Backend | None:
    """The sparse back end if it beats the rival's cost. With no rival, it raises if there is none to be had."""
    # These import SciPy and QDLDL, which small problems need not wait for.
    from rhpe_jax._analysis.sparsity.dependence import TooDense
    from rhpe_jax._analysis.sparsity.patterns import find_patterns
    from rhpe_jax._linalg.duplicates import DuplicateColumns
    from rhpe_jax._linalg.sparse import general, ordering
    from rhpe_jax._linalg.sparse.backend import Sparse
    from rhpe_jax._linalg.sparse.turning import shared_within_cones

    try:
        patterns = find_patterns(objective.jaxpr, rows.jaxpr, data, 1.0 if rival is None else _FULLEST)
        is_diagonal = np.array_equal(*patterns.hessian.tocoo().coords)
        if rival is not None and rival < math.inf and is_diagonal and _is_one_matrix(structure):
            duplicates = DuplicateColumns.of(patterns.jacobian)
            if len(duplicates.rows) >= _DUPLICATE_SHARE * structure.variables:
                return duplicates
        patterns = patterns._replace(jacobian=shared_within_cones(patterns.jacobian, structure.cones))
    except TooDense:
        return _refuse(rival, "a derivative has more entries than the limit, 2e7 and 100 for each variable")
    most = math.inf if rival is None else rival / _ADVANTAGE
    holds_every_row = rival is not None and structure.row_count <= stiff_row_limit(structure)
    if holds_every_row and is_diagonal:
        return None  # Then the preconditioner of conjugate gradients is exact.

    # A band is preferred even where it is not the fastest, since it needs no callback.
    arrangement = ordering.arrange(patterns, is_plain := structure.cones.is_plain)
    if (
        arrangement
        and arrangement.cost <= most
        and _is_narrow(structure, len(arrangement.border) + len(arrangement.dense_rows))
    ):
        return Sparse.of(patterns, arrangement, is_plain)
    if holds_every_row:
        most = min(most, _PRODUCTS * (work(objective.jaxpr) + work(rows.jaxpr)))
    most = min(most, arrangement.cost) if arrangement else most
    affordable = min(general.MOST_OPERATIONS, (most - _CALLBACK - 40 * sum(p.nnz for p in patterns)) / _PER_OPERATION)
    if affordable > 0 and general.operations(patterns, affordable) < math.inf:
        return Sparse.of(patterns, None, is_plain)
    if arrangement and arrangement.cost <= most:
        return Sparse.of(patterns, arrangement, is_plain)
    return _refuse(rival, f"its factorisation takes more operations than the limit, {general.MOST_OPERATIONS:.0e}")


def _has_matrices(structure: Structure) -> bool:
    return any(isinstance(cone, Semidefinite) for cone in structure.further_cones)


def _is_one_matrix(structure: Structure) -> bool:
    """Whether a single semidefinite cone has most of the rows, which are affine. It leaves no sparsity to use."""
    sizes = [cone.size // cone.count for cone in structure.further_cones if isinstance(cone, Semidefinite)]
    return not structure.curved_rows and 2 * max(sizes, default=0) > structure.row_count


def _is_narrow(structure: Structure, set_apart: int) -> bool:
    """Whether the dense parts are few enough for the pattern to count as a band or an arrow."""
    return set_apart <= max(32, structure.variables**0.5)


def _refuse(rival: float | None, reason: str) -> Backend | None:
    if rival is None:
        raise ValueError(
            f"The problem is too large for the sparse linear solver: {reason}. Give a long sum or product its own "
            'variable, keep index arrays out of the arguments of `jit`, or use Adaptive(linear_solver="cg").'
        )
    return None

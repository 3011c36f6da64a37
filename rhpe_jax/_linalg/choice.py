"""Which back end a problem gets. Costs are rough nanoseconds for one Newton step."""

import functools
import math

import jax
import numpy as np
from jax import Array

from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.cost import work
from rhpe_jax._analysis.known import Findings, Known, on_the_spot
from rhpe_jax._core.cones.semidefinite import Semidefinite
from rhpe_jax._core.problem import Structure, value_and_linearize
from rhpe_jax._core.settings import own_settings
from rhpe_jax._linalg import low_rank
from rhpe_jax._linalg.dense import Dense
from rhpe_jax._linalg.matrix_free import MatrixFree, stiff_row_limit
from rhpe_jax._linalg.model import Backend

DENSE_LIMIT = 2**28  # The most entries, n (n + m), that may be formed.
_DENSE_VARIABLES = 3000  # Past this, a factorisation costs more than the products that replace it.
_COSTLY_HESSIAN = 128  # From this many variables, it pays to try products before forming a new Hessian.
_WORTH_A_SEARCH = 5e4  # A dense step that costs less than this leaves too little to gain.
_LOW_RANK = 8  # Variables for each unit of a Hessian's rank, from which its factors serve better than the matrix.
_FULLEST = 0.5  # A Hessian with one block that fills this share of it is dense.
_PRODUCTS = 30  # In the time of one product per entry read: what conjugate gradients take if they hold every row.

_FOUND, _RANKS = Findings[Backend | None](most=8), Findings[int](most=32)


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
    fits_dense = (variables <= _DENSE_VARIABLES or bool(_matrices(structure))) and entries <= DENSE_LIMIT
    dense_cost = variables**2 * (0.06 * row_count + 0.02 * variables) + 3 * entries if fits_dense else math.inf
    dense_cost += sum(variables * cone.count * cone.order**2 * (0.2 * cone.order + 10) for cone in _matrices(structure))
    if linear_solver == "sparse" or dense_cost >= _WORTH_A_SEARCH:
        key = linear_solver, structure

        def search(data: list[Known]) -> Backend | None:
            return _sparse(structure, objective, rows, data, None if linear_solver == "sparse" else dense_cost)

        if found := _FOUND.get(key, [*objective.data, *rows.data], search):
            return found
    if variables >= _COSTLY_HESSIAN and row_count <= stiff_row_limit(structure):
        most = min(stiff_row_limit(structure), variables // _LOW_RANK)
        if rank := _RANKS.get((structure.objective, most), [], lambda _: low_rank.rank(structure, objective, most)):
            return MatrixFree(may_factor=False, rank=rank)
    if not fits_dense:
        return MatrixFree(may_factor=False)
    return MatrixFree(may_factor=True) if _suits_products(structure) else Dense()


def _suits_products(structure: Structure) -> bool:
    """Whether each model needs a new Hessian, and a preconditioner can hold every row."""
    changing = structure.curved_rows or not structure.constant_hessian
    return changing and structure.row_count <= stiff_row_limit(structure) and structure.variables >= _COSTLY_HESSIAN


def _sparse(
    structure: Structure, objective: Program, rows: Program, data: list[Known], rival: float | None
) -> Backend | None:
    """The sparse back end if it beats the rival's cost. With no rival, it raises if there is none to be had."""
    # These import much of SciPy, which small problems need not wait for.
    from rhpe_jax._analysis.sparsity.dependence import TooDense
    from rhpe_jax._analysis.sparsity.patterns import find_patterns
    from rhpe_jax._linalg.sparse import general
    from rhpe_jax._linalg.sparse.choice import cheapest

    try:
        patterns = find_patterns(objective.jaxpr, rows.jaxpr, data, 1.0 if rival is None else _FULLEST)
    except TooDense:
        return _refuse(rival, "a derivative has more entries than the limit, 2e7 and 100 for each variable")
    most = math.inf if rival is None else rival
    if rival is not None and _suits_products(structure):
        most = min(most, _PRODUCTS * (work(objective.jaxpr) + work(rows.jaxpr)))
    rates = functools.partial(_rates, structure, rows, data[len(objective.data) :])
    is_uniform = not structure.curved_rows and not structure.sides and not structure.axes
    return cheapest(patterns, structure.cones, most, rates if is_uniform else None) or _refuse(
        rival, f"its factorisation takes more operations than the limit, {general.MOST_OPERATIONS:.0e}"
    )


def _matrices(structure: Structure) -> list[Semidefinite]:
    return [cone for cone in structure.further_cones if isinstance(cone, Semidefinite)]


def _rates(structure: Structure, rows: Program, data: list[Known], direction: np.ndarray) -> np.ndarray:
    """Of affine rows. Data that is traced counts as 1."""
    *avals, x = (variable.aval for variable in rows.jaxpr.invars)
    values = [
        np.ones(aval.shape, aval.dtype) if d.array is None else d.array for d, aval in zip(data, avals, strict=True)
    ]

    def change(values: list[Array], step: Array) -> Array:
        return value_and_linearize(structure.rows.with_data(values), 0 * step, structure.reverse_only)[1](step)

    with on_the_spot(), own_settings():
        return np.asarray(jax.jit(change)(values, direction.astype(x.dtype)))


def _refuse(rival: float | None, reason: str) -> Backend | None:
    if rival is None:
        raise ValueError(
            f"The problem is too large for the sparse linear solver: {reason}. Give a long sum or product its own "
            'variable, keep index arrays out of the arguments of `jit`, or use Adaptive(linear_solver="cg").'
        )
    return None

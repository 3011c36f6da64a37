"""Which back end a problem gets."""

from rhpe_jax._core.problem import QUADRATIC, Structure
from rhpe_jax._linalg.dense import Dense
from rhpe_jax._linalg.matrix_free import MatrixFree, stiff_row_limit
from rhpe_jax._linalg.model import Backend

DENSE_LIMIT = 2**28  # The most entries, n (n + m), that may be formed.
_DENSE_VARIABLES = 3000  # Past this, a factorisation costs more than the products that replace it.
_COSTLY_HESSIAN = 128  # From this many variables, it pays to try products before forming a new Hessian.


def choose_backend(linear_solver: str, structure: Structure) -> Backend:
    """Refuses a problem that is too large for the chosen solver, before anything is allocated."""
    variables, rows = structure.variables, structure.row_count
    entries = variables * (variables + rows)
    if linear_solver == "dense" and entries > DENSE_LIMIT:
        raise ValueError(
            f"The problem is too large for the dense linear solver: n = {variables} variables and m = {rows} rows give "
            f"n (n + m) = {entries:.3g}, and the limit is {DENSE_LIMIT:.3g}. "
            'Use method=Adaptive(linear_solver="cg").'
        )
    if linear_solver == "cg" or (linear_solver == "auto" and (variables > _DENSE_VARIABLES or entries > DENSE_LIMIT)):
        return MatrixFree(may_factor=False)
    changing = structure.curved_rows or structure.objective.degree > QUADRATIC
    if linear_solver == "auto" and changing and rows <= stiff_row_limit(structure) and variables >= _COSTLY_HESSIAN:
        return MatrixFree(may_factor=True)
    return Dense()

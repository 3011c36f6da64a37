"""The patterns of a problem's Jacobian and of its Lagrangian's Hessian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy import sparse

from rhpe_jax._analysis.known import Known
from rhpe_jax._analysis.sparsity import rules, scans  # noqa: F401  They fill the tracker's table.
from rhpe_jax._analysis.sparsity.dependence import Algebra
from rhpe_jax._analysis.sparsity.tracker import Tracker

_ENTRIES, _ENTRIES_PER_VARIABLE = 2e7, 100  # The budget of any one pattern.


class Patterns(NamedTuple):
    jacobian: sparse.csr_array
    hessian: sparse.csr_array


def find_patterns(objective: Any, rows: Any, data: Sequence[Known], fullest: float = 1.0) -> Patterns:
    """`data` is that of both jaxprs, in turn. Raises TooDense, at once if one term fills that share of the Hessian."""
    size, own = objective.invars[-1].aval.size, len(objective.invars) - 1
    budget = _ENTRIES + _ENTRIES_PER_VARIABLE * size
    tracker = Tracker(Algebra(size, budget, min(budget, fullest * size**2)))
    x = tracker.variables(0, [size])
    tracker.run(objective, [*data[:own], x])
    (values,) = tracker.dependences(rows.outvars, tracker.run(rows, [*data[own:], x]))
    found = Patterns(tracker.algebra.pattern(values), tracker.algebra.hessian())
    for pattern in found:
        pattern.sum_duplicates()
        pattern.indices, pattern.indptr = sparse.safely_cast_index_arrays(pattern)  # 32 bits halve the work on them.
    return found

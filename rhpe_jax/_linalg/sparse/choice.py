"""Which factorisation a pattern gets. Costs are rough nanoseconds for one Newton step."""

import contextlib
from collections.abc import Callable

import numpy as np

from rhpe_jax._analysis.sparsity.dependence import TooDense
from rhpe_jax._analysis.sparsity.patterns import Patterns
from rhpe_jax._core.cones.product import Cones
from rhpe_jax._linalg.sparse import general, ordering
from rhpe_jax._linalg.sparse.backend import Sparse, Way
from rhpe_jax._linalg.sparse.long_cones import LongCones
from rhpe_jax._linalg.sparse.matrix_variable import MatrixVariable
from rhpe_jax._linalg.sparse.schur import FewVariables
from rhpe_jax._linalg.sparse.turning import shared_within_cones, turned_rows

_BY_UNKNOWN, _BY_ENTRY, _BY_FACTOR_ENTRY, _BY_OPERATION = 60, 15, 6, 0.05  # Of the general factorisation.
_BAND_ALLOWANCE = 1.5  # A band is quicker to find, and parallel on an accelerator, so it may cost this much more.


def cheapest(
    patterns: Patterns, cones: Cones, most: float, rates: Callable[[np.ndarray], np.ndarray] | None
) -> Sparse | None:
    """None if each costs more than `most`. `rates` is as for `MatrixVariable`, or None if that cannot serve."""

    def shared(in_band: bool) -> Patterns:
        return patterns._replace(jacobian=shared_within_cones(patterns.jacobian, cones, turned_rows(cones, in_band)))

    best: tuple[Patterns, Way] | None = None
    for schur in FewVariables.of(patterns, cones), rates and MatrixVariable.of(patterns, cones, rates):
        if schur and schur.cost <= most:
            best, most = (patterns, schur), schur.cost
    with contextlib.suppress(TooDense):
        if (way := ordering.arrange(pattern := shared(True), ~cones.is_turned)) and way.cost <= most:
            best, most = (pattern, way), way.cost / _BAND_ALLOWANCE
    with contextlib.suppress(TooDense):
        pattern = shared(False)
        entries = sum(part.nnz for part in pattern)
        left = most - _BY_UNKNOWN * sum(pattern.jacobian.shape) - _BY_ENTRY * entries
        may_pay = left > _BY_FACTOR_ENTRY * entries
        found = general.analyse(pattern, LongCones.of(cones), left / _BY_OPERATION) if may_pay else None
        if found and _BY_FACTOR_ENTRY * found.size + _BY_OPERATION * found.operations <= left:
            return Sparse.of(pattern, found, cones)
    return best and Sparse.of(*best, cones)

"""Products and factorisations of real matrices. As in JAX, a factorisation that fails gives NaN and does not raise."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _dot(equation: Any) -> Callable[..., Any]:
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    a, b, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    if not batch_a and max(a.ndim, b.ndim) <= 2 and (*summed_a, *summed_b) == (a.ndim - 1, 0):
        return np.matmul
    free_a = [axis for axis in range(a.ndim) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim) if axis not in (*summed_b, *batch_b)]
    left, right = _grouped(a.shape, batch_a, free_a, summed_a), _grouped(b.shape, batch_b, summed_b, free_b)
    return lambda a, b: (left(a) @ right(b)).reshape(result.shape)


def _grouped(shape: Sequence[int], *groups: Sequence[int]) -> Callable[[Any], np.ndarray]:
    """Gives an array one axis for each group of axes."""
    order, sizes = [axis for group in groups for axis in group], [math.prod(shape[a] for a in g) for g in groups]
    return lambda array: array.transpose(order).reshape(sizes)


def _for_each_matrix(equation: Any, factor: Callable[[np.ndarray], Sequence[Any]]) -> Callable[..., Any]:
    results = [variable.aval for variable in equation.outvars]

    def factors(matrices: Any) -> Any:
        outputs = [np.full(result.shape, np.nan, result.dtype) for result in results]
        for index in np.ndindex(matrices.shape[:-2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                for output, part in zip(outputs, factor(matrices[index]), strict=True):
                    output[index] = part
        return outputs if equation.primitive.multiple_results else outputs[0]

    return factors


def _finite(matrix: np.ndarray) -> np.ndarray:
    """On any other, LAPACK's iterations may never end, or may give finite values."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    return matrix


def _cholesky(equation: Any) -> Callable[..., Any]:
    return _for_each_matrix(equation, lambda matrix: [np.linalg.cholesky(matrix)])


def _eigh(equation: Any) -> Callable[..., Any] | None:
    def factor(matrix: np.ndarray) -> Sequence[Any]:
        return np.linalg.eigh(_finite(np.tril(matrix if equation.params["lower"] else matrix.T)))[::-1]

    return None if equation.params["subset_by_index"] else _for_each_matrix(equation, factor)


def _svd(equation: Any) -> Callable[..., Any] | None:
    def factor(matrix: np.ndarray) -> Sequence[Any]:
        if not equation.params["compute_uv"]:
            return [np.linalg.svdvals(_finite(matrix))]
        left, values, right = np.linalg.svd(_finite(matrix), equation.params["full_matrices"])
        return values, left, right

    return None if equation.params["subset_by_index"] else _for_each_matrix(equation, factor)


def _triangular_solve(equation: Any) -> Callable[..., Any] | None:
    from scipy.linalg import get_blas_funcs  # Slow to import, and so left until a solve needs it.

    given, result = equation.params, equation.outvars[0].aval
    if result.ndim != 2 or not result.size:
        return None
    solve = get_blas_funcs("trsm", dtype=result.dtype)
    flags = not given["left_side"], given["lower"], given["transpose_a"], given["unit_diagonal"]
    return lambda triangle, right_side: solve(1.0, triangle, right_side, *flags)


def _of_floats(rule: Callable[[Any], Any]) -> Callable[[Any], Callable[..., Any] | None]:
    def guarded(equation: Any) -> Callable[..., Any] | None:
        first, *others = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
        return rule(equation) if first.kind == "f" and not others else None

    return guarded


RULES = {
    "cholesky": _of_floats(_cholesky),
    "dot_general": _of_floats(_dot),
    "eigh": _of_floats(_eigh),
    "svd": _of_floats(_svd),
    "triangular_solve": _of_floats(_triangular_solve),
}

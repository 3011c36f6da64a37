"""The operations that XLA can compile on CPU without a library, and which of them get a stand-in."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from rhpe_jax._analysis.walker import opened
from rhpe_jax._kernel import factors, products

_LIBRARY_ENTRIES = 4096  # From this size, XLA hands a `reduce` to a library.
_SHORT_REDUCTION = 32  # Terms. XLA is slow to compile a longer one.
# Past these, libraries and threads are faster than one kernel.
_MOST_ENTRIES, _MOST_MULTIPLICATIONS, _LARGEST_FACTOR = 2**16, 2**22, 128
# Below these, launching an operation costs far more than its arithmetic.
_SMALL_ENTRIES, _SMALL_FACTOR = 4096, 32

_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))
_WRAPPERS = frozenset("jit closed_call custom_jvp_call custom_vjp_call custom_vmap_call while scan".split())
_SIMPLE = frozenset(
    """
    abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy cos div dynamic_slice
    dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne
    neg not or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt
    select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    optimization_barrier
    """.split()
)

# With the kinds of number that each serves.
_STAND_INS: dict[str, tuple[str, Callable[..., Array]]] = {
    "dot_general": ("f", products.dot),
    "reduce_sum": ("f", products.reduce_sum),
    "reduce_or": ("b", products.reduce_or),
    "reduce_and": ("b", products.reduce_and),
    "cholesky": ("f", factors.cholesky),
    "triangular_solve": ("f", factors.triangular_solve),
}


def is_supported(equation: Any) -> bool:
    """Whether the equation itself can go in one kernel. The equations inside it must be checked too."""
    name, parameters, arrays = equation.primitive.name, equation.params, _arrays(equation)
    if not all(getattr(array, "dtype", None) in _DTYPES and array.size <= _MOST_ENTRIES for array in arrays):
        return False
    if name == "dot_general":
        depth = math.prod(arrays[0].shape[axis] for axis in parameters["dimension_numbers"][0][0])
        is_float = len({array.dtype for array in arrays}) == 1 and arrays[0].dtype.kind == "f"
        return is_float and depth * arrays[2].size <= _MOST_MULTIPLICATIONS
    if name == "cholesky":
        return arrays[0].ndim == 2 and 0 < arrays[0].shape[0] <= _LARGEST_FACTOR
    if name == "triangular_solve":
        usual = parameters["left_side"] and parameters["lower"] and not parameters["unit_diagonal"]
        return usual and arrays[1].size > 0 and arrays[1].shape[1:] == (1,)
    if name.startswith("reduce_") and arrays[0].size >= _LIBRARY_ENTRIES and not stand_in(equation):
        return False
    return name in _SIMPLE or _is_wrapper(equation)


def is_small(equation: Any) -> bool:
    most = _SMALL_FACTOR**2 if equation.primitive.name == "cholesky" else _SMALL_ENTRIES
    return all(array.size <= most for array in _arrays(equation))


def _is_short_reduction(equation: Any) -> bool:
    if not equation.primitive.name.startswith("reduce_"):
        return False
    array = equation.invars[0].aval
    terms = math.prod(array.shape[axis] for axis in equation.params["axes"])
    return terms <= _SHORT_REDUCTION and array.size < _LIBRARY_ENTRIES


def _is_gram(equation: Any) -> bool:
    """Whether it calls our own `upper_gram`, as written: `vmap` keeps the name but adds axes."""
    if equation.primitive.name != "jit" or equation.params["name"] != "upper_gram":
        return False
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    is_ours = products.__file__ in opened(equation.params["jaxpr"]).debug_info.func_src_info
    return is_ours and [array.ndim for array in arrays] == [2, 2, 1, 2] and arrays[0].size > 0


def _is_wrapper(equation: Any) -> bool:
    # A `cond` on the platform never reaches XLA.
    return equation.primitive.name in _WRAPPERS or bool(equation.params.get("branches_platforms"))


def _arrays(equation: Any) -> list[Any]:
    """Those that the equation itself works on."""
    return [] if _is_wrapper(equation) else [variable.aval for variable in (*equation.invars, *equation.outvars)]


def stand_in(equation: Any, is_batch: bool = False) -> Callable[..., Array] | None:
    """A function of the equation's inputs and parameters, or None if the equation can stay."""
    if _is_gram(equation):
        return products.upper_gram_by_strips
    if equation.primitive.name not in _STAND_INS or (is_batch and _is_short_reduction(equation)):
        return None
    kinds, function = _STAND_INS[equation.primitive.name]
    return function if equation.invars[0].aval.dtype.kind in kinds else None

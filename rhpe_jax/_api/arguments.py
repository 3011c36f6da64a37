"""Stand-ins for `args` that cannot meet a traced x as they are: SciPy's sparse matrices, pandas and NumPy.

Each behaves as its original does, and turns to JAX only where it meets a JAX array. So what a function computes from
its data alone keeps its meaning and its precision. Neither pandas nor `scipy.sparse` is imported here.
"""

import copy
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or".split()
_COMPARISONS = "lt le gt ge eq ne".split()


def is_pandas(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__) and hasattr(value, "iloc")


def is_scipy_sparse(value: Any) -> bool:
    return any(kind.__module__.startswith("scipy.sparse") for kind in type(value).__mro__) and hasattr(value, "tocoo")


def map_in_order(function: Callable[[Any], Any], tree: Any, is_leaf: Callable[[Any], bool] = lambda _: False) -> Any:
    """Like `jax.tree.map`, which would sort the keys of each dict."""

    def visit(node: Any) -> Any:
        if not isinstance(node, dict):
            return function(node)
        mapped = copy.copy(node)
        mapped.update({key: map_in_order(function, value, is_leaf) for key, value in node.items()})
        return mapped

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, dict) or is_leaf(node))


def in_order_of(model: Any, tree: Any) -> Any:
    """The tree, with the keys of each dict in the order that they have in the model."""

    def visit(pattern: Any, node: Any) -> Any:
        return {key: in_order_of(pattern[key], node[key]) for key in pattern} if type(pattern) is dict else node

    return jax.tree.map(visit, model, tree, is_leaf=lambda node: type(node) is dict)


def adapted(value: Any) -> Any:
    if is_scipy_sparse(value):
        return SparseMatrix(value)
    if is_pandas(value):
        return _Labelled.of(value)
    return value.view(_Indexable) if type(value) is np.ndarray and value.dtype.kind in "biufc" else value


def as_jax(value: Any) -> Any:
    """For a function that calls methods which only JAX's arrays have."""
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    return jnp.asarray(value) if numeric or isinstance(value, int | float) else adapted(value)


def _holds_jax(*values: Any) -> bool:
    parts = (part for value in values for part in (value if isinstance(value, tuple) else [value]))
    return any(isinstance(part, jax.Array) for part in parts)


def _original(value: Any) -> Any:
    return value.source if isinstance(value, _Labelled | SparseMatrix) else value


def _delegated(attribute: Any) -> Any:
    """An attribute of an original, such that what comes out of it is adapted in turn."""
    if type(attribute).__name__.endswith("Indexer"):  # `.loc` and its kin.
        return _Indexer(attribute)
    if not callable(attribute):
        return adapted(attribute)
    return lambda *args, **named: adapted(
        attribute(*map(_original, args), **{k: _original(v) for k, v in named.items()})
    )


def _with_operators(kind: type) -> Any:
    """Each operator goes to the class's `_operate`, with its operands in order."""

    def define(name: str, operation: Any, reflected: bool) -> None:
        setattr(kind, name, lambda a, b: a._operate(operation, *((b, a) if reflected else (a, b))))

    for name in _ARITHMETIC + _COMPARISONS:
        define(f"__{name}__", getattr(operator, f"__{name}__"), reflected=False)
    for name in _ARITHMETIC:
        define(f"__r{name}__", getattr(operator, f"__{name}__"), reflected=True)
    for name in ("__neg__", "__abs__", "__invert__"):
        setattr(kind, name, lambda a, name=name: adapted(getattr(a.source, name)()))
    return kind


class _Indexer:
    def __init__(self, source: Any):
        self.source = source

    def __getitem__(self, key: Any) -> Any:
        return adapted(self.source[tuple(map(_original, key)) if isinstance(key, tuple) else _original(key)])


class _Indexable(np.ndarray):
    """A NumPy array that takes a traced index, as in the body of a `scan`."""

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(np.asarray(self))[index] if _holds_jax(index) else super().__getitem__(index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else adapted(np.asarray(array))

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return jnp.dot(np.asarray(self), other) if _holds_jax(other) else super().dot(other)


@_with_operators
class _Labelled(np.ndarray):
    """A Series or a DataFrame. JAX sees its values; labels, alignment and methods such as `std` stay pandas's."""

    source: Any
    _OWN = frozenset({"source", "shape", "dtype", "ndim", "size", "dot", "flags", "view"})

    @classmethod
    def of(cls, source: Any) -> "_Labelled":
        values = to_numpy(source).view(cls)
        values.source = source
        return values

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else adapted(np.asarray(array))

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **named: Any) -> Any:
        return adapted(getattr(ufunc, method)(*map(_original, inputs), **named))

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _Labelled._OWN:
            return super().__getattribute__(name)
        if hasattr(self.source, name):
            return _delegated(getattr(self.source, name))
        return getattr(adapted(np.asarray(self)), name)

    def __getitem__(self, key: Any) -> Any:
        return jnp.asarray(np.asarray(self))[key] if _holds_jax(key) else _Indexer(self.source)[key]

    def __iter__(self) -> Any:
        return iter(self.source)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return self @ other

    def _operate(self, operation: Any, *operands: Any) -> Any:
        if _holds_jax(*operands):
            return operation(*(np.asarray(each) if each is self else each for each in operands))
        return adapted(operation(*map(_original, operands)))


def to_numpy(table: Any) -> np.ndarray:
    """Columns of mixed or nullable types come out as objects, which are numbers if they can be."""
    values = table.to_numpy()
    try:
        return table.to_numpy(float, na_value=np.nan) if values.dtype == object else values
    except (TypeError, ValueError):
        return values


@_with_operators
class SparseMatrix:
    """A sparse matrix of SciPy's that multiplies JAX arrays, entry by stored entry."""

    __array_ufunc__ = None  # NumPy then leaves `array @ matrix` to this class.

    def __init__(self, source: Any):
        self.source = source

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _delegated(getattr(self.source, name))

    def __getitem__(self, key: Any) -> Any:
        return _Indexer(self.source)[key]

    def dot(self, other: Any) -> Any:
        return self @ other  # type: ignore[operator]

    def _operate(self, operation: Any, left: Any, right: Any) -> Any:
        if not _holds_jax(left, right):
            return adapted(operation(_original(left), _original(right)))
        # For SciPy's `*_matrix` classes `*` is the matrix product, and for its `*_array` ones it is not.
        star_is_product = type(self.source).__name__.endswith("matrix")
        other = right if left is self else left
        if operation is operator.mul and other.ndim == 0:
            return _Scaled(self, other)
        if operation is not operator.matmul and not (operation is operator.mul and star_is_product):
            raise TypeError("A SciPy sparse matrix in `args` meets JAX arrays only in a product: write `A @ x`.")
        return _product(self.source, right) if left is self else _product(self.source.T, left.T).T


class _Scaled:
    """A sparse matrix times a traced number, as in `weight * A @ x`."""

    def __init__(self, matrix: Any, scale: Array):
        self._matrix, self._scale = matrix, scale

    def __matmul__(self, other: Any) -> Array:
        return self._scale * (self._matrix @ other)

    def __rmatmul__(self, other: Any) -> Array:
        return self._scale * (other @ self._matrix)


def _product(matrix: Any, x: Array) -> Array:
    if x.ndim not in (1, 2) or len(x) != matrix.shape[-1]:
        raise ValueError(f"A sparse matrix of shape {matrix.shape} cannot multiply an array of shape {x.shape}.")
    entries = matrix.reshape(-1, len(x)).tocsr().tocoo()
    terms = entries.data.reshape(-1, *(1,) * (x.ndim - 1)) * x[entries.col]
    total = jax.ops.segment_sum(terms, entries.row, entries.shape[0], indices_are_sorted=True)
    return total.reshape(matrix.shape[:-1] + x.shape[1:])

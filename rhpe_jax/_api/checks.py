"""Turns the user's arguments into arrays of known shapes. Each mistake raises here, naming the argument and the fix."""

import dataclasses
import numbers
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._api.arguments import is_pandas, map_in_order, to_numpy
from rhpe_jax._api.cones import Cone, stated
from rhpe_jax._core.layout import Layout
from rhpe_jax._core.settings import own_settings
from rhpe_jax._outer.methods import Adaptive, Certified, Method

_ARRAYS = (jax.Array, np.ndarray, np.generic, numbers.Number)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, _ARRAYS) and getattr(value, "ndim", 0) == 0


def _scalar_or(shape: tuple[int, ...], array: Array | np.ndarray, message: str) -> None:
    if array.ndim:
        chex.assert_shape(
            array, shape, custom_message=message, include_default_message=False, exception_type=ValueError
        )


def as_array(value: Any, dtype: Any) -> Array | np.ndarray:
    """Concrete values stay on the host, where the conversion compiles nothing."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):  # 1e300 is infinite in float32, as it is meant to be.
        return np.asarray(value, dtype)


def _is_list_of_numbers(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(_is_list_of_numbers(item) or _is_scalar(item) for item in value)
    )


def _check_type(name: str, leaf: Any) -> None:
    if not isinstance(leaf, _ARRAYS):
        raise TypeError(f"{name} must be a number, an array or a pytree of them, but holds a {type(leaf).__name__}.")
    dtype = jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
        raise TypeError(f"{name} is {dtype}, and half precision is too coarse to solve in. Cast it to float32.")


def functions(f: Any, g: Any, eq: Any, args: Any) -> None:
    if not callable(f):
        raise TypeError(f"`f` must be a function f(x, *args), but is a {type(f).__name__}.")
    for name, function in (("g", g), ("eq", eq)):
        if function is not None and not callable(function):
            raise TypeError(
                f"`{name}` must be None or one function {name}(x, *args), but is a {type(function).__name__}. "
                "For several constraints, return a list or a dict of them."
            )
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, but is a {type(args).__name__}. For one value write args=(value,).")


def start(x0: Any) -> tuple[Any, Any]:
    """Returns `x0` as a pytree of arrays, and the dtype to work in."""
    x0 = map_in_order(_unlabelled, x0)
    leaves = jax.tree.leaves(x0)
    for leaf in leaves:
        _check_type("`x0`", leaf)
    if not sum(map(np.size, leaves)):
        raise ValueError("`x0` is empty. Pass a number, an array or a pytree with at least one variable.")
    with own_settings():
        widest = jnp.result_type(float, *leaves)
    dtype = jnp.finfo(widest).dtype

    def convert(leaf: Any) -> Any:
        return as_array(leaf, widest if any(map(jnp.iscomplexobj, jax.tree.leaves(leaf))) else dtype)

    return map_in_order(convert, x0, is_leaf=_is_list_of_numbers), dtype


def _unlabelled(value: Any) -> Any:
    return to_numpy(value) if is_pandas(value) else value


def _aligned(name: str, limit: Any, start: Any) -> Any:
    """A Series or DataFrame of bounds, in the order of the start's labels if that has any."""
    if is_pandas(limit) and is_pandas(start) and limit.ndim == start.ndim:
        if any(set(own) != set(wanted) for own, wanted in zip(limit.axes, start.axes, strict=True)):
            raise ValueError(f"{name} has other labels than `x0`. Give it the same, or pass its `.to_numpy()`.")
        if not all(own.equals(wanted) for own, wanted in zip(limit.axes, start.axes, strict=True)):
            limit = limit.reindex_like(start)
    return _unlabelled(limit)


def output(name: str, result: Any) -> Any:
    if result is None:
        raise TypeError(f"`{name}` returned None. Add the missing `return`.")
    if name != "g" and stated(result):
        raise TypeError(f"`{name}` returned a Cone, which is a constraint that only `g` may return.")
    for leaf in jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Cone)):
        if isinstance(leaf, Cone):
            continue
        _check_type(f"The result of `{name}`", leaf)
        if name != "eq" and jnp.iscomplexobj(leaf):
            raise TypeError(
                f"The result of `{name}` is complex. Return a real number, such as jnp.abs(z) ** 2 or z.real."
            )
        if jnp.result_type(leaf) == jnp.bool_:
            fix = {"f": "a number", "g": "`x - 1` to mean x <= 1", "eq": "`x - 1` to mean x == 1"}[name]
            raise TypeError(f"`{name}` returned booleans. Return {fix}, not a comparison.")
    if name == "f" and not _is_scalar(result):
        raise ValueError(
            f"`f` must return a scalar, but returned shape {Layout.of(result)}. Reduce it, as with jnp.sum."
        )
    return result


def bounds(pair: Any, x0: Any, x: Layout, dtype: Any) -> dict[int, list[Any]]:
    """Maps each side that exists, -1 or +1, to one scalar or array for each leaf of `x`."""
    if pair is None:
        return {}
    is_sequence = isinstance(pair, tuple | list)
    scipy_style = isinstance(pair, list) and x.tree.num_nodes == 1 and all(isinstance(item, tuple) for item in pair)
    if not is_sequence or len(pair) != 2 or scipy_style:
        raise ValueError(
            "`bounds` must be one pair (lower, upper), each None, a scalar or shaped like `x0`. "
            "For a list of one pair per variable, use rhpe.minimize."
        )
    return {
        side: _side(side, limit, x0, x, dtype) for side, limit in zip((-1, 1), pair, strict=True) if limit is not None
    }


def _side(side: int, limit: Any, x0: Any, x: Layout, dtype: Any) -> list[Any]:
    name = f"The {'lower' if side < 0 else 'upper'} limit in `bounds`"
    unlimited = jax.tree.unflatten(x.tree, [None] * len(x.shapes))
    if isinstance(limit, dict) and isinstance(unlimited, dict):
        limit = unlimited | limit
    try:
        parts = [limit] * len(x.shapes) if _is_scalar(limit) else x.tree.flatten_up_to(limit)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be None, a scalar or a pytree like `x0`, which has shape {x}.") from error
    arrays = []
    for part, start, shape, is_complex in zip(parts, x.tree.flatten_up_to(x0), x.shapes, x.is_complex, strict=True):
        if is_complex and part is not None:
            raise TypeError(
                f"{name} applies to a complex variable, which has no order. Limit its .real and .imag in `g`."
            )
        part = _aligned(name, part, start)
        filled = jax.tree.map(lambda v: side * np.inf if v is None else v, part, is_leaf=lambda v: v is None)
        if isinstance(filled, dict):
            raise ValueError(f"{name} must be None, a scalar or shaped like `x0`, which has shape {x}.")
        arrays.append(as_array(filled, dtype))
        _scalar_or(
            shape, arrays[-1], f"{name} has shape {arrays[-1].shape}. Pass a scalar, or the shape of `x0`: {shape}."
        )
    return arrays


def non_negative(name: str, value: Any, dtype: Any, shape: tuple[int, ...] = ()) -> Array | np.ndarray:
    # Checked before the conversion, which under jit would make a tracer of a concrete array.
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    if not traced and not np.all(np.asarray(value) >= 0):
        raise ValueError(f"`{name}` must be zero or more, but is {value}.")
    array = as_array(value, dtype)
    wanted = f"a scalar or have shape {shape}" if shape else "a scalar"
    _scalar_or(shape, array, f"`{name}` must be {wanted}, but has shape {array.shape}.")
    return array


def max_steps(value: Any) -> Array | np.ndarray:
    """A cap too large to count to, such as 1e10 or infinity, is no cap."""
    if not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0:
        value = min(float(value), np.iinfo(np.int32).max)
    return non_negative("max_steps", value, np.int32)


def method(method: Any, g: Layout, dtype: Any) -> Method:
    """The method with its constants as arrays: `lipschitz_g` becomes a list that flattens to one entry for each row."""
    if isinstance(method, Adaptive):
        return method
    if not isinstance(method, Certified):
        raise TypeError(f"`method` must be rhpe.Adaptive() or rhpe.Certified(...), but is {method!r}.")
    given = 0.0 if method.lipschitz_g is None and not g.size else method.lipschitz_g
    try:
        parts = list(zip(g.tree.flatten_up_to(given), g.shapes, strict=True))
    except (ValueError, TypeError):
        parts = [(given, (g.size,))]
    if any(isinstance(part, dict) or part is None for part, _ in parts):
        raise ValueError(f"`lipschitz_g` must be a scalar or shaped like g, which has shape {g}.")
    rows = [jnp.broadcast_to(non_negative("lipschitz_g", part, dtype, shape), shape) for part, shape in parts]
    return dataclasses.replace(
        method, lipschitz_f=non_negative("lipschitz_f", method.lipschitz_f, dtype), lipschitz_g=rows
    )

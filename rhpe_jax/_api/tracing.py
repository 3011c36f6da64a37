"""Traces the user's functions into jaxprs of a flat `x`, with every array that they use as an explicit input.

Tracing happens at each call, and compiled code is found by what was traced. So a changed closure is never stale.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis.cost import widest
from rhpe_jax._analysis.degree import degree
from rhpe_jax._analysis.fingerprint import fingerprint
from rhpe_jax._analysis.rewriting import split
from rhpe_jax._analysis.walker import equations
from rhpe_jax._api import checks
from rhpe_jax._core.control_flow import alike, vary, varying_axes
from rhpe_jax._core.layout import Layout, Layouts, flatten
from rhpe_jax._core.problem import CONSTANT, Function

UserFunction = Callable[..., Any]

# Leaves of `args` are inputs if they can be, so that new values need no compilation. An integer may set a shape and a
# NumPy array may go through NumPy, so each later choice keeps more of them concrete.
_INPUT_TYPES = (
    (jax.Array, np.ndarray, np.number, np.bool_, float, int),
    (jax.Array, np.ndarray, np.floating, float),
    (np.floating, float),
    (),
)


class Statement(NamedTuple):
    """The arguments of `solve` that say what the problem is, as given."""

    f: UserFunction
    g: UserFunction | None
    eq: UserFunction | None
    args: tuple[Any, ...]
    x0: Any
    bounds: Any


class Traced(NamedTuple):
    objective: Function
    rows: Function
    objective_data: list[Array]
    row_data: list[Array]
    layouts: Layouts
    dtype: Any


def trace(statement: Statement, x: Layout, dtype: Any, axes: frozenset[Any]) -> Traced:
    """`axes` are those of an enclosing `shard_map` that the solve is known to vary over."""
    f, g, eq, args = statement.f, statement.g, statement.eq, statement.args
    outputs: dict[str, Any] = {}

    def call(name: str, function: UserFunction | None, point: Any, args: tuple[Any, ...]) -> Any:
        with _explained(name):
            result = None if function is None else function(point, *args)
        if function is not None:
            result = checks.output(name, result)
        outputs[name] = jax.tree.map(jax.typeof, result)
        return result

    def objective(flat: Array, args: tuple[Any, ...]) -> Array:
        return jnp.asarray(call("f", f, x.unflatten(flat), args), dtype)

    def rows(flat: Array, args: tuple[Any, ...]) -> Array:
        point = x.unflatten(flat)
        return flatten([call("g", g, point, args), call("eq", eq, point, args)], dtype)

    point = vary(jnp.zeros(x.size, dtype), axes) if axes else jax.ShapeDtypeStruct((x.size,), dtype)
    traced_f, f_data = _trace_one(objective, args, point, axes)
    traced_rows, row_data = _trace_one(rows, args, point, axes)

    # Only the trace shows what the functions close over, and whether they round to float32.
    rounds = traced_f.degree > CONSTANT and outputs["f"].dtype == jnp.float32
    found = jnp.dtype(jnp.float32 if rounds else dtype), axes | varying_axes([f_data, row_data])
    if found != (dtype, axes):
        return trace(statement, x, *found)
    layouts = Layouts(x, Layout.of(outputs["g"]), Layout.of(outputs["eq"]))
    return Traced(traced_f, traced_rows, f_data, row_data, layouts, dtype)


def _trace_one(
    function: Callable[[Array, Any], Array], args: tuple[Any, ...], point: Any, axes: frozenset[Any]
) -> tuple[Function, list[Array]]:
    leaves, tree = jax.tree.flatten(args)

    def attempt(positions: tuple[int, ...]) -> tuple[Function, list[Array]]:
        def flat_function(inputs: list[Array], x: Array) -> Array:
            given = dict(zip(positions, inputs, strict=True))
            return alike(function(x, jax.tree.unflatten(tree, [given.get(i, v) for i, v in enumerate(leaves)])), x)

        inputs = vary([leaves[i] for i in positions], axes)
        closed = jax.make_jaxpr(flat_function)(inputs, point)
        jaxpr = closed.jaxpr
        traced = Function(
            fingerprint(jaxpr, closed.consts),
            *split(jaxpr),
            degree=degree(jaxpr),
            widest=widest(jaxpr),
            reverse_only=any(equation.primitive.name == "custom_vjp_call" for equation in equations(jaxpr)),
        )
        return traced, [*closed.consts, *inputs]

    *hopeful, last = dict.fromkeys(
        tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, types)) for types in _INPUT_TYPES
    )
    for positions in hopeful:
        # A real mistake fails the last attempt too, and is raised from there.
        with contextlib.suppress(Exception):
            return attempt(positions)
    return attempt(last)


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches in Python on a traced value. Use jax.numpy: jnp.where in place of `if`, and "
            "jnp.maximum in place of `max`."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError, ValueError) as error:
        # np.array([x[0], x[1]]) and `out[0] = x[0]` wrap JAX's error in a ValueError.
        if isinstance(error, ValueError) and not isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise
        raise TypeError(
            f"`{name}` passes a traced value to NumPy, `math` or `float`. Write it with jax.numpy "
            "(`import jax.numpy as jnp`, then jnp.exp in place of np.exp), so that it can be differentiated."
        ) from error

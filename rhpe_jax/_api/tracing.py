"""Traces the user's functions into jaxprs of a flat `x`, with every array and number that they use as an input.

The functions are called with `args` as given, so `args` and closures mean the same. Tracing happens at each call, and
compiled code is found by what was traced. So a changed closure is never stale.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._analysis import custom_rules
from rhpe_jax._analysis.constants import Program, with_arrays_as_inputs, with_numbers_as_inputs
from rhpe_jax._analysis.cost import widest
from rhpe_jax._analysis.degree import degree
from rhpe_jax._analysis.domains import domain
from rhpe_jax._analysis.fingerprint import fingerprint
from rhpe_jax._analysis.losses import averaged
from rhpe_jax._analysis.poles import poles
from rhpe_jax._analysis.powers import with_flat_zeros
from rhpe_jax._analysis.refs import without_refs
from rhpe_jax._analysis.rewriting import split
from rhpe_jax._analysis.rolling import rolled
from rhpe_jax._api import arguments, checks, collectives, cones
from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.control_flow import alike, vary
from rhpe_jax._core.layout import Layout, Layouts, flatten
from rhpe_jax._core.problem import AFFINE, CONSTANT, GENERAL, Function
from rhpe_jax._core.settings import own_settings

UserFunction = Callable[..., Any]


class Statement(NamedTuple):
    """The arguments of `solve` that say what the problem is, as given."""

    f: UserFunction
    g: UserFunction | None
    eq: UserFunction | None
    args: tuple[Any, ...]
    x0: Any
    bounds: Any


class Trace(NamedTuple):
    """One function of flat x."""

    program: Program
    rules: Hashable  # What identifies the user's derivative rules in it.

    def function(self, reverse_only: bool) -> Function:
        jaxpr = self.program.jaxpr
        key, own_degree, its_poles, its_domain = (fingerprint(jaxpr), self.rules), degree(jaxpr), None, None
        jaxpr = custom_rules.transposable(jaxpr) if reverse_only else jaxpr
        if own_degree == GENERAL:
            with own_settings():
                its_poles, its_domain, jaxpr = (
                    poles(self.program, key),
                    domain(self.program, key),
                    with_flat_zeros(jaxpr),
                )
        identity = key, its_poles and fingerprint(its_poles), tuple(map(fingerprint, its_domain or ()))
        prelude, body = split(jaxpr)
        its_losses = functools.cache(lambda: averaged(body) if own_degree == GENERAL else None)
        return Function(identity, prelude, body, its_poles, its_domain, its_losses, own_degree, widest(jaxpr))


class Traced(NamedTuple):
    objective: Trace
    rows: Trace
    layouts: Layouts
    cones: tuple[Cone, ...]  # Those that g states. Their rows follow those of eq.
    dtype: Any
    axes: frozenset[Any]  # Those of an enclosing `shard_map` over which the answer varies.


def trace(statement: Statement, dtype: Any, axes: frozenset[Any]) -> Traced:
    """`statement.x0` holds arrays, and the answer is known to vary over `axes`."""
    x, outputs = Layout.of(statement.x0), dict[str, Any]()

    def unflatten(flat: Array) -> Any:
        return arguments.in_order_of(statement.x0, x.unflatten(flat))

    def call(name: str, point: Any, args: tuple[Any, ...]) -> Any:
        result = None
        if (function := getattr(statement, name)) is not None:
            with _explained(name):
                result = function(point, *args)
            result = checks.output(name, result)
        outputs[name] = jax.tree.map(jax.typeof, result)
        return result

    def objective(args: tuple[Any, ...], flat: Array) -> Array:
        return alike(jnp.asarray(call("f", unflatten(flat), args), dtype), flat)

    def rows(args: tuple[Any, ...], flat: Array) -> Array:
        point = unflatten(flat)
        result, eq = call("g", point, args), flatten(call("eq", point, args), dtype)
        with own_settings():
            g, outputs["cones"], in_cones = cones.as_rows(result, dtype)
        outputs["plain"], eq = jax.typeof(g), jnp.concatenate([eq, in_cones]) if in_cones.size else eq
        return alike(jnp.concatenate([g, eq]) if g.size and eq.size else eq if eq.size else g, flat)

    point = vary(jnp.zeros(x.size, dtype), axes) if axes else jax.ShapeDtypeStruct((x.size,), dtype)
    traces = [_trace_one(function, statement.args, point) for function in (objective, rows)]

    # Only the trace shows what the results vary over, and whether they are rounded to float32.
    rounds = outputs["f"].dtype == jnp.float32 != dtype and degree(traces[0].program.jaxpr) > CONSTANT
    varying = (each.program.jaxpr.outvars[0].aval.manual_axis_type.varying for each in traces)
    found = jnp.dtype(jnp.float32 if rounds else dtype), axes.union(*varying)
    if found != (dtype, axes):
        return trace(statement, *found)
    g, eq = Layout.of(outputs["g"]), Layout.of(outputs["eq"])
    layouts = Layouts(x, Layout.of(outputs["plain"]), eq, g) if cones.stated(outputs["g"]) else Layouts(x, g, eq, None)
    if outputs["cones"]:
        _check_cones(traces[1].program.jaxpr, layouts.g.size, layouts.eq.size)
    objective_trace, row_trace = (_with_one_x(each, point, axes) for each in traces)
    return Traced(objective_trace, row_trace, layouts, outputs["cones"], dtype, axes)


def _check_cones(jaxpr: Any, inequalities: int, equalities: int) -> None:
    """The rows were joined as (g, (eq, cones)), so the cones' own are an input of the last joins."""
    (rows,), made_by = jaxpr.outvars, {v: equation for equation in jaxpr.eqns for v in equation.outvars}
    size = rows.aval.size - inequalities - equalities
    while rows in made_by and rows.aval.size > size:
        rows = made_by[rows].invars[-1]
    if degree(jaxpr.replace(outvars=[rows])) > AFFINE:
        raise ValueError(
            "The arguments of a Cone must be affine in x. Give each curved term a variable of its own, and bound the "
            "term by that variable in another entry of `g`."
        )


def _trace_one(function: Callable[[Any, Array], Array], args: tuple[Any, ...], point: Any) -> Trace:
    """Adapts `args` only if the function cannot be traced with them as they are."""
    with contextlib.suppress(Exception):
        return _traced(functools.partial(function, args), point)
    try:
        return _traced(functools.partial(function, arguments.map_in_order(arguments.adapted, args)), point)
    except Exception:
        with contextlib.suppress(Exception):
            return _traced(lambda x: function(arguments.map_in_order(arguments.as_jax, args), x), point)
        raise


def _traced(function: Callable[[Array], Array], point: Any) -> Trace:
    closed = without_refs(jax.make_jaxpr(function)(point))
    with own_settings():
        closed = rolled(closed)
        try:
            rules = custom_rules.describe_rules(closed)
        except custom_rules.HoldsTracer:
            return Trace(*custom_rules.with_rules_applied(function, point, closed))
        # Under `jit`, the caller's own cache decides what is compiled, and numbers are best left for XLA to fold.
        return Trace((with_arrays_as_inputs if _is_staging() else with_numbers_as_inputs)(closed), rules)


def _is_staging() -> bool:
    return isinstance(lax.iota(jnp.int32, 0), jax.core.Tracer)


def _with_one_x(traced: Trace, point: Any, axes: frozenset[Any]) -> Trace:
    """Where types show that all devices share x, they run the same loop in step, and a collective needs no care."""
    program = traced.program
    for axis in sorted(collectives.named_axes(program.jaxpr), key=str):
        if not collectives.is_tracked(axis):
            program = collectives.gathered(program, axis, point)
        elif axis in axes and collectives.mixes_x(program.jaxpr, axis):
            raise ValueError(
                f"A function combines values that depend on x across the mesh axis {axis!r}, so all devices along it "
                "must solve one problem. But x0, the bounds or a result of f, g or eq differs between them. Pass x0 "
                "and the bounds replicated, and combine every result, as with lax.psum or "
                'lax.all_gather(..., to="invarying").'
            )
    return traced._replace(program=program)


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
            "(`import jax.numpy as jnp`, then jnp.exp in place of np.exp), so that it can be differentiated. "
            "SciPy's sparse matrices and pandas objects do this too if they are closed over: pass them in `args`."
        ) from error

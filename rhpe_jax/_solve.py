"""The main entry point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpe_jax import _checks, _loop, _methods, _tracing
from rhpe_jax._arrays import choose
from rhpe_jax._batching import batchable, without_automatic_mesh
from rhpe_jax._control import vary, varying_axes
from rhpe_jax._implicit import differentiable
from rhpe_jax._layout import Layout, Layouts, flatten
from rhpe_jax._loop import Controls, Plan, Result
from rhpe_jax._methods import Adaptive, Certified, Method
from rhpe_jax._model import choose_backend
from rhpe_jax._optimality import Tolerances, default_tolerance
from rhpe_jax._problem import Box, Data, Structure
from rhpe_jax._solution import Report, Residuals, Solution
from rhpe_jax._status import Status
from rhpe_jax._tracing import UserFunction

_MAX_STEPS = {Adaptive: 500, Certified: 20_000}
_COMPILED_SOLVERS = 32  # Kept at once, so that a stream of different problems cannot fill the memory.


class Inputs(NamedTuple):
    """The checked arguments, still in the user's shapes."""

    objective_data: list[Array]
    row_data: list[Array]
    x0: Any
    bounds: dict[int, list[Any]]
    warm_start: tuple[Any, ...] | None
    method: Method
    tolerances: Any
    max_steps: Any


def solve(
    f: UserFunction,
    g: UserFunction | None,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    eq: UserFunction | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: Adaptive | Certified = Adaptive(),
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimises `f(x, *args)` subject to `g(x, *args) <= 0`, `eq(x, *args) == 0` and `lower <= x <= upper`.

    The call works under `jit`, `vmap`, `grad` and `shard_map`. A mistake in the arguments raises; numerical trouble
    never does, and shows in `status`.

    Args:
        f: a smooth convex function that returns a scalar.
        g: smooth convex constraints, returned as a scalar, an array or a pytree; or None.
        x0: the start, an array or a pytree. It need not be feasible, and its dtype sets the precision.
        args: further arguments for `f`, `g` and `eq`. Values that they close over work just as well.
        eq: affine constraints, shaped as freely as `g`.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. Infinities are allowed.
        method: the step rule.
        atol: the absolute tolerance on the KKT residuals: by default 1e-8 in float64 and 1e-5 in float32.
        rtol: the tolerance relative to the terms that make up each residual, with the same defaults. With `rtol=0`,
            success means that every residual is at most `atol`.
        max_steps: the cap on passes of the outer loop: by default 500 for `Adaptive` and 20,000 for `Certified`.
        warm_start: an earlier solution of the same shapes. If it holds no usable point, `x0` is used.
        history: whether to record each pass in `Solution.history`.
        progress: whether to print a line after each pass, through a host callback.

    Examples:
        >>> import jax.numpy as jnp
        >>> import rhpe_jax as rhpe
        >>> sol = rhpe.solve(lambda x: jnp.sum((x - 2) ** 2), lambda x: x @ x - 2, jnp.zeros(2))
        >>> print(sol.success, f"{sol.x[0]:.3f} {sol.y:.3f}")
        True 1.000 1.000
    """
    with without_automatic_mesh():
        plan, layouts, inputs = prepare(
            f, g, x0, args, eq, bounds, method, (atol, rtol), max_steps, warm_start, history, progress
        )
    return _compiled(plan, layouts)(inputs)


def prepare(
    f: UserFunction, g: UserFunction | None, x0: Any, args: tuple[Any, ...], eq: UserFunction | None, bounds: Any,
    method: Method, tolerances: tuple[Any, Any] = (None, None), max_steps: Any = None,
    warm_start: Solution | None = None, history: bool = False, progress: bool = False,
) -> tuple[Plan, Layouts, Inputs]:  # fmt: skip
    """Checks and traces the arguments, and sorts them into what is static and what is data."""
    _checks.functions(f, g, eq, args)
    x0, dtype = _checks.start(x0)
    others = jax.tree.leaves((x0, bounds, method, tolerances, max_steps, warm_start))
    axes = varying_axes([leaf for leaf in others if isinstance(leaf, jax.core.Tracer)])
    with jax.default_matmul_precision("highest"):
        traced = _tracing.trace(f, g, eq, args, Layout.of(x0), dtype, axes)
    layouts, dtype = traced.layouts, traced.dtype

    method, sides = _methods.checked(method, layouts.g, dtype), _checks.bounds(bounds, layouts.x, dtype)
    structure = Structure(
        traced.objective, traced.rows, layouts.x.size, layouts.g.size, layouts.eq.size, tuple(sides),
        bounds_are_rows=isinstance(method, Certified),
    )  # fmt: skip
    backend = choose_backend(method.linear_solver if isinstance(method, Adaptive) else "dense", structure)

    max_steps = _MAX_STEPS[type(method)] if max_steps is None else max_steps
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history=True, `max_steps` sets the history's length, so it must be a Python integer.")
    checked = [
        _checks.non_negative(name, default_tolerance(dtype) if value is None else value, dtype)
        for name, value in zip(("atol", "rtol"), tolerances, strict=True)
    ]
    inputs = Inputs(
        traced.objective_data, traced.row_data, x0, sides, _checked_warm_start(warm_start, layouts, bool(sides)),
        method, checked, _checks.non_negative("max_steps", max_steps, np.int32),
    )  # fmt: skip
    return Plan(structure, backend, int(max_steps) if history else None, bool(progress)), layouts, inputs


def _checked_warm_start(earlier: Solution | None, layouts: Layouts, has_bounds: bool) -> tuple[Any, ...] | None:
    if earlier is None:
        return None
    if not isinstance(earlier, Solution):
        raise TypeError(f"`warm_start` must be a Solution, but is a {type(earlier).__name__}. Pass a point as `x0`.")
    for name, layout in (("x", layouts.x), ("y", layouts.g), ("y_eq", layouts.eq)):
        if (given := Layout.of(getattr(earlier, name))) != layout:
            raise ValueError(
                f"`warm_start.{name}` has shape {given}, but this problem needs {layout}. "
                "Pass the solution of a problem with the same shapes."
            )
    return earlier.x, (earlier.y, earlier.y_eq), earlier.y_bounds if has_bounds else None, earlier.status


@functools.lru_cache(maxsize=_COMPILED_SOLVERS)
def _compiled(plan: Plan, layouts: Layouts) -> Callable[[Inputs], Solution]:
    # Three stages, so that a derivative outside `jit` compiles only its own part and reuses the loop.
    flatten_inputs = jax.jit(functools.partial(flat_inputs, plan.structure, layouts))
    run = differentiable(plan, batchable(plan.structure, functools.partial(_loop.run, plan)))
    shape_result = jax.jit(functools.partial(_solution, plan.structure, layouts))

    def solver(inputs: Inputs) -> Solution:
        with jax.default_matmul_precision("highest"):
            data, controls = flatten_inputs(inputs)
            return shape_result(run(data, controls))

    return solver


def flat_inputs(structure: Structure, layouts: Layouts, inputs: Inputs) -> tuple[Data, Controls]:
    dtype, axes = inputs.tolerances[0].dtype, varying_axes(inputs)
    sides = [
        flatten(list(map(jnp.broadcast_to, inputs.bounds[side], layouts.x.shapes)), dtype) for side in structure.sides
    ]
    limits = jnp.stack(sides) if sides else jnp.zeros((0, structure.variables), dtype)
    x, y, warm = flatten(inputs.x0, dtype), jnp.zeros(structure.row_count, dtype), None
    if inputs.warm_start is not None:
        old_x, old_y, y_bounds, status = inputs.warm_start
        if structure.bounds_are_rows and sides:
            pushes = jnp.zeros_like(x) if y_bounds is None else flatten(y_bounds, dtype)
            old_y = old_y, jnp.maximum(Box(limits, structure.sides).outward * pushes, 0.0)
        old = flatten(old_x, dtype), flatten(old_y, dtype)
        warm = (status == Status.SOLVED) | (status == Status.MAX_STEPS) | (status == Status.STALLED)
        warm &= jnp.isfinite(jnp.concatenate(old)).all()
        x, y = choose(warm, old, (x, y))
    controls = Controls(x, y, warm, inputs.method, Tolerances(*inputs.tolerances), inputs.max_steps)
    return Data(inputs.objective_data, inputs.row_data, vary(limits, axes)), vary(controls, axes)


def _solution(structure: Structure, layouts: Layouts, result: Result) -> Solution:
    y, y_eq, bound_rows = jnp.split(result.y, np.cumsum([structure.inequalities, structure.equalities]))
    y_bounds = result.y_bounds
    if structure.bounds_are_rows and structure.sides:
        y_bounds = jnp.asarray(structure.sides, y.dtype) @ bound_rows.reshape(len(structure.sides), -1)
    report = Report(Residuals(*result.residuals), layouts.x.unflatten(result.direction), *result.certificates)
    return Solution(
        x=layouts.x.unflatten(result.x),
        value=result.value,
        y=layouts.g.unflatten(y),
        y_eq=layouts.eq.unflatten(y_eq),
        y_bounds=layouts.x.unflatten(y_bounds) if structure.sides else None,
        status=result.status,
        history=result.history,
        _counts=result.counts,
        _packed_report=flatten(report, y.dtype),
        _report_layout=Layout.of(report),
    )

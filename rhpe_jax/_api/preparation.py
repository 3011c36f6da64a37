"""From the arguments of `solve` to those of the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis.convexity import Diagnosis, diagnose
from rhpe_jax._analysis.custom_rules import needs_reverse_mode
from rhpe_jax._analysis.known import UNKNOWN, Known
from rhpe_jax._analysis.lifting.selection import Lifts
from rhpe_jax._api import checks, collectives, cones
from rhpe_jax._api.kinks import lifted
from rhpe_jax._api.solution import Note, Solution
from rhpe_jax._api.tracing import Statement, Traced, trace
from rhpe_jax._core.arrays import appended, choose
from rhpe_jax._core.box import Box
from rhpe_jax._core.control_flow import vary, varying_axes
from rhpe_jax._core.layout import Layout, Layouts, flatten
from rhpe_jax._core.problem import Data, Structure
from rhpe_jax._linalg.choice import choose_backend
from rhpe_jax._outer.controls import Controls
from rhpe_jax._outer.loop import Plan, Result
from rhpe_jax._outer.methods import Adaptive, Certified, Method
from rhpe_jax._outer.step_rule import saved_size
from rhpe_jax._outer.warm import Warm
from rhpe_jax._verdict.status import Status, was_cut_off
from rhpe_jax._verdict.stopping import Tolerances, default_tolerance

_MAX_STEPS = {Adaptive: 500, Certified: 20_000}


class Settings(NamedTuple):
    """The arguments of `solve` that say how to solve, as given."""

    method: Method
    atol: Any = None
    rtol: Any = None
    max_steps: Any = None
    warm_start: Solution | None = None
    history: bool = False
    progress: bool = False
    time_limit: Any = None


class WarmStart(NamedTuple):
    x: Any
    y: Any
    y_eq: Any
    y_bounds: Any
    status: Array
    memory: Array


class Inputs(NamedTuple):
    """The checked arguments, still in the user's shapes."""

    objective_data: list[Array]
    row_data: list[Array]
    x0: Any
    bounds: dict[int, list[Any]]
    warm_start: WarmStart | None
    method: Method
    tolerances: Tolerances
    max_steps: Any
    time_limit: Any


class Prepared(NamedTuple):
    plan: Plan
    layouts: Layouts
    inputs: Inputs
    note: Note
    fallbacks: tuple[Lifts, ...]  # If the problem may have to be solved again, with more or less of it lifted.


def prepare(statement: Statement, settings: Settings, lifts: Lifts = Lifts.ALL) -> Prepared:
    """Checks and traces the arguments, and sorts them into what is static and what is data."""
    checks.functions(statement.f, statement.g, statement.eq, statement.args)
    x0, dtype = checks.start(statement.x0)
    others = jax.tree.leaves((x0, statement.bounds, settings))
    axes = varying_axes([leaf for leaf in others if isinstance(leaf, jax.core.Tracer)])
    with jax.default_matmul_precision("highest"):
        traced = trace(statement._replace(x0=x0), dtype, axes)
    layouts, dtype = traced.layouts, traced.dtype

    method, sides = (
        checks.method(settings.method, layouts.g, dtype),
        checks.bounds(statement.bounds, statement.x0, layouts.x, dtype),
    )
    if layouts.with_cones and isinstance(method, Certified):
        raise ValueError("`Certified` is for smooth constraints, and `g` states a Cone. Use `Adaptive`.")
    problem = lifted(traced, lifts if isinstance(method, Adaptive) else Lifts.NONE, bool(sides))
    added_rows = problem.lifting.added_rows if problem.lifting else 0
    variables = problem.objective.program.jaxpr.invars[-1].aval.size
    reverse_only = any(needs_reverse_mode(each.program.jaxpr) for each in (problem.objective, problem.rows))
    structure = Structure(
        objective=problem.objective.function(reverse_only),
        rows=problem.rows.function(reverse_only),
        variables=variables,
        inequalities=layouts.g.size + added_rows,
        equalities=layouts.eq.size,
        sides=tuple(sides),
        bounds_are_rows=isinstance(method, Certified),
        reverse_only=reverse_only,
        axes=traced.axes,
        further_cones=traced.cones + problem.cones,
        stated_rows=sum(cone.size for cone in traced.cones),
        lifted_variables=variables - layouts.x.size,
        lifted_inequalities=added_rows,
    )
    backend = choose_backend(
        method.linear_solver if isinstance(method, Adaptive) else "dense",
        structure,
        problem.objective.program,
        problem.rows.program,
    )

    max_steps = checks.max_steps(_MAX_STEPS[type(method)] if settings.max_steps is None else settings.max_steps)
    if settings.history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history=True, `max_steps` sets the history's length, so it must be a Python integer.")
    programs = (each.program.jaxpr for each in (problem.objective, problem.rows))
    if settings.time_limit is not None and any(map(collectives.named_axes, programs)):
        raise ValueError(
            "`time_limit` cannot be honoured where devices share one solve, since their clocks would stop them at "
            "different steps. Use `max_steps`."
        )
    inputs = Inputs(
        objective_data=problem.objective.program.data,
        row_data=problem.rows.program.data,
        x0=x0,
        bounds=sides,
        warm_start=_warm_start(settings.warm_start, layouts, bool(sides)),
        method=method,
        tolerances=Tolerances(_tolerance("atol", settings.atol, dtype), _tolerance("rtol", settings.rtol, dtype)),
        max_steps=max_steps,
        time_limit=None
        if settings.time_limit is None
        else checks.non_negative("time_limit", settings.time_limit, dtype),
    )
    plan = Plan(
        structure,
        backend,
        int(max_steps) if settings.history else None,
        bool(settings.progress),
        problem.lifting,
        lifts == Lifts.ALL and Lifts.SMOOTH in problem.fallbacks,
    )
    return Prepared(plan, layouts, inputs, Note(backend.summary, _diagnoser(traced)), problem.fallbacks)


def _diagnoser(traced: Traced) -> Callable[[], Diagnosis]:
    """It outlives the trace, so it keeps no traced value."""
    objective, rows, count = traced.objective.program, traced.rows.program, traced.layouts.g.size
    data = [UNKNOWN if isinstance(value, jax.core.Tracer) else Known.of(value) for value in objective.data + rows.data]
    return functools.partial(diagnose, objective.jaxpr, rows.jaxpr, data, count)


def _tolerance(name: str, given: Any, dtype: Any) -> Any:
    return checks.non_negative(name, default_tolerance(dtype) if given is None else given, dtype)


def _warm_start(earlier: Solution | None, layouts: Layouts, has_bounds: bool) -> WarmStart | None:
    if earlier is None:
        return None
    if not isinstance(earlier, Solution):
        raise TypeError(f"`warm_start` must be a Solution, but is a {type(earlier).__name__}. Pass a point as `x0`.")
    of_y = layouts.g
    if whole := layouts.with_cones:
        of_y = Layout.of(cones.bare(jax.eval_shape(whole.unflatten, np.zeros(whole.size, np.float32))))
    for name, layout in (("x", layouts.x), ("y", of_y), ("y_eq", layouts.eq)):
        if (given := Layout.of(getattr(earlier, name))) != layout:
            raise ValueError(
                f"`warm_start.{name}` has shape {given}, but this problem needs {layout}. "
                "Pass the solution of a problem with the same shapes."
            )
    return WarmStart(
        earlier.x, earlier.y, earlier.y_eq, earlier.y_bounds if has_bounds else None, earlier.status, earlier._memory
    )


def flat_inputs(plan: Plan, layouts: Layouts, inputs: Inputs) -> tuple[Data, Controls]:
    structure, dtype = plan.structure, inputs.tolerances.absolute.dtype
    limits, x = _limits(structure, layouts.x, inputs.bounds, dtype), vary(flatten(inputs.x0, dtype), structure.axes)
    y = jnp.zeros(structure.row_count, dtype)

    def with_lifted(x: Array) -> Array:
        if plan.lifting is None or x.size == structure.variables:
            return x
        data, x = lax.stop_gradient((inputs.objective_data, Box(limits[:, : x.size], structure.sides).clip(x)))
        return plan.lifting.first_point(data, x)

    warm = None if inputs.warm_start is None else _warm(plan, layouts, inputs.warm_start, x)
    warm = None if warm is None else warm._replace(x=with_lifted(choose(warm.is_usable, warm.x, x)))
    controls = Controls(with_lifted(x), y, warm, inputs.method, inputs.tolerances, inputs.max_steps, inputs.time_limit)
    return Data(inputs.objective_data, inputs.row_data, vary(limits, structure.axes)), vary(controls, structure.axes)


def memory(plan: Plan, result: Result) -> Array:
    """What a warm start needs beside the fields of a solution."""
    return flatten((plan.lifting and plan.lifting.split_rows(result.y)[1], result.progress), result.x.dtype)


def _warm(plan: Plan, layouts: Layouts, old: WarmStart, x0: Array) -> Warm:
    structure, lifting, dtype = plan.structure, plan.lifting, x0.dtype
    x, y_bounds = flatten(old.x, dtype), jnp.zeros_like(x0) if old.y_bounds is None else flatten(old.y_bounds, dtype)
    of_g, of_cones = cones.multiplier_rows(layouts.with_cones, old.y, dtype) if layouts.with_cones else (old.y, None)
    y = structure.join_multipliers(flatten((of_g, old.y_eq, of_cones), dtype), y_bounds)
    sizes = structure.row_count - y.size, structure.variables, structure.row_count, saved_size(structure.variables)
    # Another problem of the same shapes may have had other kinks.
    fits = old.memory.shape == (sum(sizes),)
    kept = old.memory.astype(dtype) if fits else jnp.zeros(sum(sizes), dtype)
    lifted_y, ahead_x, ahead_y, rule = jnp.split(kept, np.cumsum(sizes[:-1]))
    y = lifting.join_rows(y, lifted_y) if lifting and lifted_y.size else y

    resumes = was_cut_off(old.status) & (fits and not structure.bounds_are_rows)
    x, y = choose(resumes, (x + ahead_x[: x.size], y + ahead_y), (x, y))
    is_usable = (old.status == Status.SOLVED) | was_cut_off(old.status) | (old.status == Status.STALLED)
    return Warm(x, y, is_usable & jnp.isfinite(appended(x, y)).all(), resumes, rule)


def _limits(structure: Structure, x: Layout, bounds: dict[int, list[Any]], dtype: Any) -> Array:
    """A row for each side. Lifted variables have no bounds."""
    shapes = [(2, *shape) if twice else shape for shape, twice in zip(x.shapes, x.is_complex, strict=True)]
    sides = [
        flatten(
            [*map(jnp.broadcast_to, bounds[side], shapes), jnp.full(structure.variables - x.size, side * jnp.inf)],
            dtype,
        )
        for side in structure.sides
    ]
    return jnp.stack(sides) if sides else jnp.zeros((0, structure.variables), dtype)

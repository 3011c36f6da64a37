"""The main entry point."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rhpe_jax._analysis.lifting.selection import Lifts
from rhpe_jax._analysis.meshes import staged
from rhpe_jax._api import cones
from rhpe_jax._api.arguments import in_order_of
from rhpe_jax._api.preparation import Inputs, Settings, flat_inputs, memory, prepare
from rhpe_jax._api.solution import Note, Report, Solution
from rhpe_jax._api.tracing import Statement, UserFunction
from rhpe_jax._core.arrays import choose
from rhpe_jax._core.layout import Layout, Layouts, flatten
from rhpe_jax._core.settings import own_settings
from rhpe_jax._native.call import natively
from rhpe_jax._outer import lifted, loop
from rhpe_jax._outer.loop import Plan, Result
from rhpe_jax._outer.methods import Adaptive, Certified
from rhpe_jax._transforms.batching import batchable, without_automatic_mesh
from rhpe_jax._transforms.derivatives import differentiable
from rhpe_jax._verdict.status import Status

_COMPILED_SOLVERS = 32  # Kept at once, so that a stream of different problems cannot fill the memory.
_FEW_LEAVES = 32
_SMOOTH_PASSES = 40  # After these, a solve that could lift its smooth terms does so.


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
    time_limit: ArrayLike | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimises `f(x, *args)` subject to `g(x, *args) <= 0`, `eq(x, *args) == 0` and `lower <= x <= upper`.

    The call works under `jit`, `vmap`, `grad` and `shard_map`. A mistake in the arguments raises; numerical trouble
    never does, and shows in `status`.

    Args:
        f: a convex function that returns a scalar. It may have kinks, such as `abs`, `max` and norms.
        g: convex constraints, returned as a scalar, an array or a pytree; or None.
        x0: the start, an array or a pytree. It need not be feasible, and its dtype sets the precision.
        args: further arguments for `f`, `g` and `eq`. Values that they close over work just as well.
        eq: affine constraints, shaped as freely as `g`.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. Infinities are allowed.
        method: the step rule.
        atol: the absolute tolerance on the KKT residuals: by default 1e-8 in float64 and 1e-5 in float32.
        rtol: the tolerance relative to the terms that make up each residual, with the same defaults. With `rtol=0`,
            success means that each of `Solution.residuals` is at most `atol`.
        max_steps: the cap on passes of the outer loop: by default 500 for `Adaptive` and 20,000 for `Certified`.
        time_limit: in seconds, for each lane and without compilation. It is checked at each Newton step.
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
    settings = Settings(method, atol, rtol, max_steps, warm_start, history, progress, time_limit)
    return solve_statement(Statement(f, g, eq, args, x0, bounds), settings)


def solve_statement(statement: Statement, settings: Settings) -> Solution:
    """An answer on an apex or an edge needs more lifted, and a problem that is convex only as a whole needs less."""
    with without_automatic_mesh():
        plan, layouts, inputs, note, fallbacks = prepare(statement, settings)
    budget = inputs.max_steps
    if Lifts.SMOOTH in fallbacks:
        inputs = inputs._replace(max_steps=_either(budget > _SMOOTH_PASSES, _SMOOTH_PASSES, budget))
    solution = _compiled(plan, layouts)(inputs)
    first = solution
    for lifts in fallbacks:
        left = budget - first.stats.model_solves if lifts == Lifts.SMOOTH else budget
        if lifts == Lifts.ALL:  # Lifting more did not help, so a solve that was cut short gets all of its passes.
            left = _either((first.status == int(Status.MAX_STEPS)) & (budget > _SMOOTH_PASSES), budget, 0)
        is_due = ~_is_settled(solution) & (left > 0)
        if isinstance(is_due, jax.core.Tracer) or is_due:
            with without_automatic_mesh():
                plan, layouts, again, *_ = prepare(statement, settings, lifts)
            other = _compiled(plan, layouts)(again._replace(max_steps=_either(is_due, left, loop.SKIPPED)))
            other = dataclasses.replace(other, _memory=solution._memory, _counts=solution._counts + other._counts)
            solution = choose(is_due & (_is_settled(other) | (lifts != Lifts.SMOOTH)), other, solution)
    return dataclasses.replace(solution, x=in_order_of(inputs.x0, solution.x), _note=note)


def _either(flag: Any, a: Any, b: Any) -> Any:
    return (jnp if isinstance(flag, jax.Array) else np).where(flag, a, b).astype(np.int32)


def _is_settled(solution: Solution) -> Any:
    final = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT
    return functools.reduce(operator.or_, (solution.status == int(status) for status in final))


def solve_by_passes(statement: Statement, settings: Settings) -> Iterator[Solution]:
    """The solution after each pass, for a caller outside `jit` that wants to watch or to stop the solve."""
    plan, layouts, inputs, *_ = prepare(statement, settings)
    one_pass = _compiled_pass(plan, layouts)
    with own_settings():
        shapes = jax.eval_shape(lambda inputs: loop.proceed(plan, *flat_inputs(plan, layouts, inputs), None)[0], inputs)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    while True:
        state, solution = one_pass(
            inputs._replace(max_steps=np.minimum(inputs.max_steps, np.int32(int(state.passes) + 1))), state
        )
        yield solution
        if not loop.is_open(state) or state.passes >= inputs.max_steps:
            return


@functools.lru_cache(maxsize=_COMPILED_SOLVERS)
def _compiled_pass(plan: Plan, layouts: Layouts) -> Callable[[Inputs, loop.State], tuple[loop.State, Solution]]:
    @jax.jit
    @own_settings()
    def one_pass(inputs: Inputs, state: loop.State) -> tuple[loop.State, Solution]:
        data, controls = flat_inputs(plan, layouts, inputs)
        state, result = loop.proceed(plan, data, controls, state)
        return state, _solution(plan, layouts, lifted.judged(plan, data, controls, result))

    return one_pass


@functools.lru_cache(maxsize=_COMPILED_SOLVERS)
def _compiled(plan: Plan, layouts: Layouts) -> Callable[[Inputs], Solution]:
    # Three stages, so that a derivative outside `jit` compiles only its own part and reuses the loop.
    flatten_inputs = staged(functools.partial(flat_inputs, plan, layouts))
    loop_alone = staged(functools.partial(lifted.run, plan))  # Traced once, however many rules call it.
    run = differentiable(plan, batchable(loop_alone))
    shape_result = staged(functools.partial(_solution, plan, layouts))

    def solver(inputs: Inputs) -> Solution:
        with own_settings():
            data, controls = flatten_inputs(inputs)
            return shape_result(run(data, controls))

    return solver


def _unflattened(layout: Layout, flat: Array) -> Any:
    """XLA would compile a kernel for each leaf, which for a long list takes longer than all else."""
    if len(layout.shapes) <= _FEW_LEAVES:
        return layout.unflatten(flat)

    @jax.custom_jvp
    def split(flat: Array) -> Any:
        return lax.platform_dependent(flat, cpu=natively(layout.unflatten), default=layout.unflatten)

    split.defjvp(lambda primals, tangents: (split(*primals), layout.unflatten(*tangents)))
    return split(flat)


def _solution(plan: Plan, layouts: Layouts, result: Result) -> Solution:
    structure = plan.structure
    y, y_eq, y_bounds = structure.split_multipliers(result.y, result.y_bounds)
    y = _unflattened(layouts.g, y)
    if layouts.with_cones:
        first = structure.inequalities + structure.equalities
        y = cones.multipliers(layouts.with_cones, y, result.y[first : first + structure.stated_rows])
    report = Report(result.residuals, layouts.x.unflatten(result.direction), *result.certificates)
    return Solution(
        x=_unflattened(layouts.x, result.x),
        value=result.value,
        y=y,
        y_eq=_unflattened(layouts.eq, y_eq),
        y_bounds=_unflattened(layouts.x, y_bounds) if structure.sides else None,
        status=result.status,
        history=result.history,
        _counts=jnp.stack(result.stats),
        _packed_report=flatten(report, result.x.dtype),
        _report_layout=Layout.of(report),
        _note=Note(plan.backend.summary),
        _memory=memory(plan, result),
    )

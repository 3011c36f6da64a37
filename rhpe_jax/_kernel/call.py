"""Compiles a small program into one CPU kernel.

XLA runs each fused operation as a kernel of its own, and on a small problem launching them costs more than the
arithmetic. It compiles a call that carries `_ONE_KERNEL` as a whole, loops included, but such a call cannot reach any
library. So a program qualifies only if `operations` knows each of its operations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir

from rhpe_jax._analysis.rewriting import substitute
from rhpe_jax._analysis.walker import equations
from rhpe_jax._core.settings import own_settings
from rhpe_jax._kernel import operations

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# XLA does not document those attributes, so they are used only with the versions of JAX that the tests cover.
_TESTED_VERSIONS = {(0, 10), (0, 12)}
_LONGEST = 6000  # Equations. The time to compile grows faster than their count, and only tiny arrays repay more.


def in_one_kernel(function: Callable[..., Any], is_batch: bool = False) -> Callable[..., Any]:
    """The same function, but with no rule for `vmap` or for derivatives. The caller supplies those."""

    def call(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        run = functools.partial(_call.bind, is_batch=is_batch) if qualifies(program) else _run
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*jax.tree.leaves(arguments), program=program))

    return call


def as_tight_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the solver's own loops over large arrays, which call no library since each step works on a small slice."""

    @jax.custom_batching.custom_vmap
    def call(*arguments: Array) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        run = functools.partial(_call.bind, is_batch=False) if is_tested_version() else _run
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*arguments, program=program))

    @call.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        def lane(index: Array) -> Any:
            return call(*(given[index] if flag else given for given, flag in zip(arguments, batched, strict=True)))

        side_by_side = jax.vmap(function, [0 if flag else None for flag in batched])
        result = lax.platform_dependent(
            cpu=lambda: lax.map(lane, jnp.arange(size)), default=lambda: side_by_side(*arguments)
        )
        return result, jax.tree.map(lambda _: True, result)

    return call


def is_tested_version() -> bool:
    return jax.__version_info__[:2] in _TESTED_VERSIONS


def qualifies(program: Any) -> bool:
    listed = [equation for equation in equations(program) if equation.primitive is not _call]
    return (
        is_tested_version()
        and is_self_contained(program)
        and all(map(operations.is_supported, listed))
        and (len(listed) <= _LONGEST or all(map(operations.is_small, listed)))
    )


def is_self_contained(program: Any) -> bool:
    """Whether it has no effects, and its inputs lie on one device."""
    alone = (aval.sharding.mesh.size <= 1 and not aval.manual_axis_type.varying for aval in program.in_avals)
    return not program.effects and all(alone)


def _run(*inputs: Array, program: Any, **_: Any) -> list[Array]:
    return core.jaxpr_as_fun(program)(*inputs)


def _run_plainly(*inputs: Array, program: Any, is_batch: bool) -> list[Array]:
    def stand_in(equation: Any) -> Callable[..., Any] | None:
        if equation.primitive is _call:
            return functools.partial(_run_plainly, program=equation.params["program"], is_batch=is_batch)
        function = operations.stand_in(equation, is_batch)
        return function and functools.partial(function, **equation.params)

    return _run(*inputs, program=substitute(program, stand_in))


def _run_as_kernel(*inputs: Array, program: Any, is_batch: bool) -> list[Array]:
    @jax.jit
    def kernel(*filled: Array) -> list[Array]:
        # XLA aborts on a kernel with an input that it has optimised away. So each output depends on each input.
        nonzero = sum((jnp.float32(given[(0,) * given.ndim] != 0) for given in filled), jnp.float32(0))
        always = jnp.sqrt(nonzero) >= 0  # XLA copies cheap work into each output's code, but computes a root once.
        outputs = _run_plainly(*_with_empties(filled, program.in_avals), program=program, is_batch=is_batch)
        # It also fails on a kernel with just one output.
        return [*(jnp.where(always, output, jnp.zeros_like(output)) for output in outputs if output.size), always]

    # It would also copy a constant input into the kernel, which leaves that input idle. The barrier hides constants.
    filled = kernel(*lax.optimization_barrier([given for given in inputs if given.size]))
    *filled, _ = lax.optimization_barrier(set_xla_metadata(filled, **_ONE_KERNEL))
    return _with_empties(filled, program.out_avals)


def _with_empties(filled: Sequence[Array], avals: Sequence[Any]) -> list[Array]:
    source = iter(filled)
    return [next(source) if aval.size else jnp.zeros(aval.shape, aval.dtype) for aval in avals]


@own_settings()
def _lower_on_cpu(context: Any, *inputs: Any, **parameters: Any) -> Any:
    # Devices that share the work would have to talk to each other from inside the kernel.
    axes = context.module_context.axis_context
    by_hand = hasattr(axes, "manual_axes") and set(axes.manual_axes) == set(axes.mesh.axis_names)
    alone = by_hand or getattr(axes, "num_devices", None) == 1
    return mlir.lower_fun(functools.partial(_run_as_kernel if alone else _run, **parameters))(context, *inputs)


# A primitive, because the platform and the number of devices are not known until the program is lowered.
_call = core.Primitive("rhpe_kernel")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, program, is_batch: program.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_run))
mlir.register_lowering(_call, _lower_on_cpu, platform="cpu")

"""A call that runs on the interpreter or as a CUDA kernel if it can, and is otherwise left to XLA."""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from rhpe_jax._core.settings import own_settings
from rhpe_jax._native.common.batches import Axes, batch_shape, one_by_one, side_by_side
from rhpe_jax._native.common.rules.shortcuts import recognised
from rhpe_jax._native.common.writer import Unknown, Unsupported
from rhpe_jax._native.cpu.encoding import Bytecode, bytecode
from rhpe_jax._native.cuda.check import require_sound_kernels
from rhpe_jax._native.cuda.kernel import Kernel, kernel_of
from rhpe_jax._native.versions import LOG, is_tested_version, warn_of_new_jax

Translation = TypeVar("Translation")

_SHORT_CALL = 2**18  # Words of memory, over all the lanes. A solve of this size takes milliseconds.


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing and translating make a million objects that stay alive. Python would keep searching them for garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def natively(function: Callable[..., Any], in_turn: bool = True) -> Callable[..., Any]:
    """The same function, but with no rule for derivatives.

    If XLA must run a batch of it on CPU, it takes the lanes `in_turn` or else side by side.
    """

    @_without_collections()
    def call(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = run(*_with_tracers_as_inputs(program, jax.tree.leaves(arguments)), in_turn)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def as_instruction(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a loop that has an instruction of its name. Even a program that XLA runs calls the interpreter for it."""
    return natively(recognised(function.__name__)(function))


def _with_tracers_as_inputs(program: Any, inputs: list[Array]) -> tuple[Any, list[Array]]:
    if not (traced := {i: value for i, value in enumerate(program.consts) if isinstance(value, jax.core.Tracer)}):
        return program, inputs

    def opened(traced: dict[int, Array], *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, [traced.get(i, c) for i, c in enumerate(program.consts)], *inputs)

    return jax.make_jaxpr(opened)(traced, *inputs), [*traced.values(), *inputs]


def run(program: Any, inputs: Sequence[Array], in_turn: bool = True) -> list[Array]:
    if not may_bind(program):
        return core.jaxpr_as_fun(program)(*inputs)
    return _call.bind(*inputs, program=program, axes=(), in_turn=in_turn)


def may_bind(program: Any) -> bool:
    """Whether it has no effects, and each device has its own inputs."""
    return not program.effects and _are_local(program.in_avals)


def _are_local(avals: Sequence[Any]) -> bool:
    return all(mesh.size <= 1 or mesh.are_all_axes_manual for mesh in {aval.sharding.mesh for aval in avals})


def is_alone(context: Any) -> bool:
    """Whether the program that is being lowered has one device to itself."""
    axes = context.module_context.axis_context
    by_hand = hasattr(axes, "manual_axes") and set(axes.manual_axes) == set(axes.mesh.axis_names)
    return by_hand or getattr(axes, "num_devices", None) == 1


def translation(program: Any, batched: tuple[bool, ...], lanes: int) -> Bytecode | None:
    return _attempt(lambda: bytecode(program, batched, lanes), functools.partial(LOG.debug, "XLA compiles this: %s"))


def kernel(program: Any, axes: Axes) -> Kernel | None:
    def checked() -> Kernel:
        found = kernel_of(program, axes)
        require_sound_kernels()
        return found

    return _attempt(checked, _warn_of_no_kernel)


@functools.cache
def _warn_of_no_kernel(cause: str) -> None:
    LOG.warning(
        "rhpe_jax cannot run this as one CUDA kernel, so XLA runs it, which is slower for small problems: %s", cause
    )


@_without_collections()
def _attempt(translate: Callable[[], Translation], report: Callable[[str], None]) -> Translation | None:
    try:
        return translate()
    except Unsupported as cause:
        (warn_of_new_jax if isinstance(cause, Unknown) and not is_tested_version() else report)(str(cause))
    except Exception:  # A fault of ours must not stop a program that XLA can run.
        LOG.warning("XLA compiles this solve, since its translation failed. Please report this.", exc_info=True)
    return None


def _in_xla(*inputs: Array, program: Any, axes: Axes, **_: Any) -> list[Array]:
    return side_by_side(program, axes, *inputs)


def _may_call(context: Any) -> bool:
    """An exported program must run where this package is not installed."""
    return is_alone(context) and not context.module_context.lowering_parameters.for_export


def _ballast(size: int) -> list[Array]:
    """Idle arithmetic for a call that may be long.

    XLA counts no operations in a foreign call. It runs a program of under 1,000 on the caller's thread, where Python
    cannot see Ctrl-C. A short call is faster there.
    """
    return [lax.optimization_barrier(jnp.zeros(2000, jnp.int32)) + 1] if size > _SHORT_CALL else []


@own_settings()
def _lower_on_cpu(context: Any, *inputs: Any, program: Any, axes: Axes, in_turn: bool) -> Any:
    lanes, batched = batch_shape(context.avals_in, axes)[-1:], axes[-1] if axes else (False,) * len(inputs)
    function: Callable[..., Any] = functools.partial(side_by_side, program, axes)
    if _may_call(context) and (found := translation(program, batched, *lanes or [1])):
        results = [jax.ShapeDtypeStruct((*lanes, *aval.shape), aval.dtype) for aval in program.out_avals]
        interpreter = jax.ffi.ffi_call(found.target, [*results, found.memory])
        size = math.prod(batch_shape(context.avals_in, axes)) * found.memory.size

        def on_interpreter(*arrays: Array) -> Sequence[Array]:
            return interpreter(found.words, *arrays, *_ballast(size))[:-1]

        function = functools.partial(one_by_one, on_interpreter, axes[:-1])
    elif in_turn:
        function = functools.partial(one_by_one, core.jaxpr_as_fun(program), axes)
    return mlir.lower_fun(function)(context, *inputs)


@own_settings()
def _lower_on_cuda(context: Any, *inputs: Any, program: Any, axes: Axes, **_: Any) -> Any:
    if _may_call(context) and (launch := kernel(program, axes)):
        return mlir.lower_fun(lambda *arrays: launch(arrays, batch_shape(arrays, axes)))(context, *inputs)
    return _lower_elsewhere(context, *inputs, program=program, axes=axes)


@own_settings()
def _lower_elsewhere(context: Any, *inputs: Any, **parameters: Any) -> Any:
    return mlir.lower_fun(_in_xla)(context, *inputs, **parameters)


def _results(*avals: Any, program: Any, axes: Axes, **_: Any) -> list[Any]:
    shape = batch_shape(avals, axes)
    return [
        aval.update(
            shape=(*shape, *aval.shape), sharding=aval.sharding.update(spec=(*[None] * len(shape), *aval.sharding.spec))
        )
        for aval in program.out_avals
    ]


def _batched(inputs: Sequence[Array], places: Sequence[int | None], *, axes: Axes, **others: Any) -> Any:
    axes = (tuple(place is not None for place in places), *axes)
    inputs = [
        each if place is None else jnp.moveaxis(each, place, 0) for each, place in zip(inputs, places, strict=True)
    ]
    results = (_call.bind if _are_local(list(map(jax.typeof, inputs))) else _in_xla)(*inputs, axes=axes, **others)
    return results, [0] * len(results)


# A primitive, because the platform and the number of devices are not known until the program is lowered.
_call = core.Primitive("rhpe_native")
_call.multiple_results = True
vars(_call)["is_high"] = lambda *_, **__: False  # Each lowering expands high-level primitives.
_call.def_impl(_in_xla)
_call.def_abstract_eval(_results)
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, _lower_elsewhere)
mlir.register_lowering(_call, _lower_on_cpu, platform="cpu")
mlir.register_lowering(_call, _lower_on_cuda, platform="cuda")

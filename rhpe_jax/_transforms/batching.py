"""How a solve runs under `vmap`."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from rhpe_jax._core.problem import Structure
from rhpe_jax._core.settings import own_settings
from rhpe_jax._kernel.call import in_one_kernel, is_self_contained, qualifies
from rhpe_jax._transforms.deferred import deferred

_CHUNK, _CHUNKED_ENTRIES = 8, 1024


def batchable(structure: Structure, solve: Callable[..., Any]) -> Callable[..., Any]:
    """Gives `solve` a batching rule: lanes one after another on CPU, and side by side on accelerators.

    Side by side, every lane waits for the slowest in each nested loop. On CPU that pays only for a few lanes of a
    small quadratic problem that cannot be one kernel: its time goes to launches, and its lanes take like steps.
    """
    small = (
        structure.is_quadratic and structure.variables * (structure.variables + structure.row_count) <= _CHUNKED_ENTRIES
    )
    wrapped = jax.custom_batching.custom_vmap(in_one_kernel(solve))

    @wrapped.def_vmap
    @own_settings()
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        lanes = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]

        def one(function: Callable[..., Any], shared: list[Any], lane: list[Any]) -> Any:
            sources = iter(shared), iter(lane)
            return function(*jax.tree.unflatten(tree, [next(sources[flag]) for flag in flags]))

        def in_turn(shared: list[Any], lanes: list[Any]) -> Any:
            return lax.map(functools.partial(one, wrapped, shared), lanes)

        def on_cpu(one_kernel: bool, shared: list[Any], lanes: list[Any]) -> Any:
            # A remainder would compile the loop a second time.
            chunks_fit = small and len(lanes[0]) > _CHUNK and len(lanes[0]) % _CHUNK == 0
            if chunks_fit and not one_kernel:
                return _in_chunks(functools.partial(one, solve, shared), lanes)
            return jax.custom_batching.sequential_vmap(in_one_kernel(in_turn, is_batch=True))(shared, lanes)

        def on_one_device(shared: list[Any], lanes: list[Any]) -> Any:
            side_by_side: Callable[..., Any] = jax.vmap(functools.partial(one, solve), (None, 0))
            program, shapes = jax.make_jaxpr(in_turn, return_shape=True)(shared, lanes)
            if is_self_contained(program):  # Batching the nested loops takes several times as long as tracing them.
                side_by_side = deferred(side_by_side, shapes)
            cpu = functools.partial(on_cpu, qualifies(program))
            return lax.platform_dependent(shared, lanes, cpu=cpu, default=side_by_side)

        result = _across_devices(on_one_device, size, shared, lanes)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(wrapped)


def _in_chunks(function: Callable[[Any], Any], lanes: list[Any]) -> Any:
    """`lax.map` has a `batch_size`, but with it an empty output raises."""
    size = len(lanes[0])
    chunks = lax.map(jax.vmap(function), [lane.reshape(size // _CHUNK, _CHUNK, *lane.shape[1:]) for lane in lanes])
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), chunks)


def _across_devices(function: Callable[[Any, Any], Any], size: int, shared: list[Any], lanes: list[Any]) -> Any:
    """Gives each device its own lanes and its own loop. Left to the compiler, the devices would confer at each pass."""
    meshes = [jax.typeof(lane).sharding.mesh for lane in lanes]
    mesh = max(meshes, key=lambda mesh: mesh.size)
    axes = tuple(name for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind != AxisType.Manual)
    devices = math.prod(mesh.shape[name] for name in axes)
    if devices == 1 or size % devices:
        return function(shared, lanes)
    split = PartitionSpec(axes)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, axis_names=set(axes), check_vma=False
    )(shared, lanes)


def without_automatic_mesh() -> AbstractContextManager[Any]:
    """A jaxpr that is traced under `jax.set_mesh` records that mesh, and could not run in the `shard_map` above."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))

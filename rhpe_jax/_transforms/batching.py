"""How a solve runs under `vmap`."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from rhpe_jax._analysis.meshes import mesh_of, portable
from rhpe_jax._core.settings import own_settings
from rhpe_jax._native.call import may_bind, natively, run
from rhpe_jax._native.common.batches import sparing_ended_lanes


def batchable(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Gives `solve` a batching rule: each lane on its own on CPU or in a CUDA kernel, and otherwise side by side."""
    wrapped = jax.custom_batching.custom_vmap(natively(solve))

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

        if axes := _axes_to_split(lanes):
            one_lane = portable(functools.partial(one, solve), shared, list(map(_type_of_a_lane, lanes)))
            result = _across_devices(jax.vmap(batchable(one_lane), (None, 0)), axes, shared, lanes)
        else:
            bare, ruled = functools.partial(one, solve), functools.partial(one, wrapped)
            result = _on_one_device(bare, ruled, shared, lanes)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(wrapped)


def _on_one_device(solve: Callable[..., Any], wrapped: Callable[..., Any], shared: list[Any], lanes: list[Any]) -> Any:
    """Both functions take the shared arguments and those of one lane. `wrapped` has the batching rule."""

    @jax.custom_batching.sequential_vmap
    def in_turn(shared: list[Any], lanes: list[Any]) -> Any:
        return lax.map(functools.partial(wrapped, shared), lanes)

    @functools.partial(jax.vmap, in_axes=(None, 0))
    def all_at_once(shared: list[Any], lane: list[Any]) -> Any:
        results = (run if may_bind(program) else sparing_ended_lanes)(program, [*shared, *lane])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    program, shapes = jax.make_jaxpr(solve, return_shape=True)(shared, list(map(_type_of_a_lane, lanes)))
    if may_bind(program):  # Then it chooses its own way when it is lowered.
        return all_at_once(shared, lanes)
    return lax.platform_dependent(shared, lanes, cpu=in_turn, default=all_at_once)


def _axes_to_split(lanes: list[Any]) -> tuple[str, ...]:
    """On an explicit mesh, the types say how the lanes are sharded. On an automatic one, any axis may serve."""
    mesh = mesh_of(lanes)
    named = next(filter(None, (jax.typeof(lane).sharding.spec[0] for lane in lanes)), mesh.auto_axes)
    axes = named if isinstance(named, tuple) else (named,)
    devices = math.prod(mesh.shape[name] for name in axes)
    return () if devices == 1 or len(lanes[0]) % devices else axes


def _across_devices(
    function: Callable[[Any, Any], Any], axes: tuple[str, ...], shared: list[Any], lanes: list[Any]
) -> Any:
    """Gives each device its own lanes and its own loop. Left to the compiler, the devices would confer at each pass."""
    mesh, whole, split = mesh_of(lanes), PartitionSpec(), PartitionSpec(axes)
    if mesh.are_all_axes_explicit:
        shared, lanes = jax.reshard(shared, NamedSharding(mesh, whole)), jax.reshard(lanes, NamedSharding(mesh, split))
    names = {*mesh.auto_axes, *mesh.explicit_axes}
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, split), out_specs=split, axis_names=names, check_vma=False
    )(shared, lanes)


def _type_of_a_lane(lanes: Any) -> Any:
    whole = jax.typeof(lanes)
    return whole.update(shape=whole.shape[1:], sharding=whole.sharding.update(spec=whole.sharding.spec[1:]))


def without_automatic_mesh() -> AbstractContextManager[Any]:
    """A jaxpr that is traced under `jax.set_mesh` records that mesh, which would bind the analyses to it."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))

"""Moves a traced program to another mesh.

A jaxpr's types name the mesh on which it was traced. The user's functions are traced before `vmap` shows how the
lanes are sharded, so JAX would refuse most of them inside a `shard_map`, or beside an explicitly sharded axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from rhpe_jax._analysis.walker import opened


def mesh_of(tree: Any) -> AbstractMesh:
    """The largest that a leaf's type names."""
    return max((jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)), key=lambda mesh: mesh.size)


def portable(function: Callable[..., Any], *types: Any) -> Callable[..., Any]:
    """The function, traced now for arguments of these types, to run on whatever mesh is current when it is called."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    on_mesh = functools.cache(functools.partial(_moved, program))

    def call(*arguments: Any) -> Any:
        results = core.jaxpr_as_fun(on_mesh(jax.sharding.get_abstract_mesh()))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jit`. `vmap` can add an explicitly sharded axis only to types that name its mesh, so here they all do."""

    def stage(*arguments: Any) -> Any:
        if not (mesh := mesh_of(arguments)).explicit_axes:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return portable(function, *arguments)(*arguments)

    return jax.jit(stage)


def _moved(program: Any, mesh: AbstractMesh) -> Any:
    context = opened(jax.make_jaxpr(jax.lax.neg)(0)).eqns[0].ctx  # It holds the current mesh.

    def placed(sharding: NamedSharding) -> NamedSharding:
        if sharding.mesh.abstract_mesh == mesh:
            return sharding
        return NamedSharding(mesh, PartitionSpec(*[None] * len(sharding.spec)))

    def typed(aval: Any) -> Any:
        return aval.update(sharding=placed(aval.sharding)) if isinstance(aval, jax.core.ShapedArray) else aval

    @functools.cache
    def variable(old: Any) -> Any:
        return type(old)(typed(old.aval))

    def atoms(old: Any) -> list[Any]:
        return [core.Literal(a.val, typed(a.aval)) if isinstance(a, core.Literal) else variable(a) for a in old]

    def equation(old: Any) -> Any:
        # A `shard_map` has a mesh of its own.
        given = old.params if old.primitive.name == "shard_map" else {k: parameter(v) for k, v in old.params.items()}
        return old.replace(invars=atoms(old.invars), outvars=atoms(old.outvars), params=given, ctx=context)

    @functools.cache  # A jaxpr that is called twice stays one jaxpr, and is lowered once.
    def jaxpr(old: Any) -> Any:
        if not isinstance(old, core.Jaxpr):
            return old.replace(jaxpr=jaxpr(old.jaxpr))
        binders = {name: atoms(getattr(old, name)) for name in ("constvars", "invars", "outvars")}
        constants = {"consts": old.consts} if hasattr(old, "consts") else {}  # JAX 0.12 keeps them in the jaxpr.
        return old.replace(**binders, **constants, eqns=list(map(equation, old.eqns)))

    def parameter(old: Any) -> Any:
        if isinstance(old, core.ClosedJaxpr | core.Jaxpr):
            return jaxpr(old)
        if isinstance(old, tuple):
            return getattr(old, "_make", tuple)(map(parameter, old))
        return placed(old) if isinstance(old, NamedSharding) else old

    return jaxpr(program)

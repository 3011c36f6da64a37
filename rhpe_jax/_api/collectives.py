"""Functions that sum or average over a named axis, as a loss over sharded data does. All its members share one x."""

import functools
from typing import Any

import jax
from jax import Array, lax

from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.rewriting import split
from rhpe_jax._analysis.walker import equations, inner_jaxprs, is_hidden, opened
from rhpe_jax._core.control_flow import varying_axes


def named_axes(jaxpr: Any) -> frozenset[Any]:
    return frozenset(effect.name for effect in jaxpr.effects if not is_hidden(effect))


def is_tracked(axis: Any) -> bool:
    """Whether types say what varies over the axis. Only then does JAX differentiate a `psum` by a shared x."""
    return axis in jax.sharding.get_abstract_mesh().manual_axes and axis in varying_axes(lax.axis_index(axis))


def mixes_x(jaxpr: Any, axis: Any) -> bool:
    """Whether something that depends on the last input passes between the members of the axis."""
    return any(
        axis in named_axes(e) and e.primitive.name != "axis_index" and not inner_jaxprs(e)
        for e in equations(split(jaxpr)[1])
    )


def gathered(program: Program, axis: Any, point: Any) -> Program:
    """The same function of x with no collective over the axis: each member holds all the data, and plays every part."""
    data = [lax.all_gather(leaf, axis) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in program.data]
    in_axes = [0 if isinstance(leaf, jax.core.Tracer) else None for leaf in program.data]

    def own_part(data: list[Array], member: Array, x: Array) -> Array:
        each = functools.partial(jax.core.eval_jaxpr, program.jaxpr, [])
        return jax.vmap(each, (*in_axes, None), axis_name=axis, axis_size=lax.axis_size(axis))(*data, x)[0][member]

    member = lax.axis_index(axis)
    return Program(opened(jax.make_jaxpr(own_part)(data, member, point)), [*data, member])

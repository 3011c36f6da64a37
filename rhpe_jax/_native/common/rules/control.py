"""Loops, branches and calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rhpe_jax._analysis.walker import inner_jaxprs, scan_carry
from rhpe_jax._native.common.batches import one_by_one
from rhpe_jax._native.common.loops import State, repeated
from rhpe_jax._native.common.rules.entrywise import binary, compare
from rhpe_jax._native.common.rules.indexing import updated, window
from rhpe_jax._native.common.rules.shortcuts import shortcut
from rhpe_jax._native.common.views import View, is_view
from rhpe_jax._native.common.writer import CALLS_AND_RULES, RULES, Writer


def _pinned(writer: Writer, views: Sequence[View]) -> list[View]:
    """Work on these stays in the present loop."""
    return _by_parts(lambda view: view._replace(depth=writer.depth), list(views))


@RULES.of("optimization_barrier")
def _barrier(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    """Work on a constant may still leave its loop."""
    return _by_parts(lambda view: view if view.is_constant else view._replace(depth=writer.depth), inputs)


@RULES.of(*CALLS_AND_RULES)
def _call(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    run = writer.called if equation.primitive.name == "jit" else writer.run
    return shortcut(writer, equation, inputs) or run(inner_jaxprs(equation)[0], inputs)


@RULES.of("rhpe_native")
def _native(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    program, axes = equation.params["program"], equation.params["axes"]
    if not axes:
        return writer.run(program, inputs)
    return writer.call(functools.partial(one_by_one, core.jaxpr_as_fun(program), axes), *inputs)


@RULES.of("while")
def _while(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return writer.once(equation, inputs, lambda: _loop(writer, equation.params, inputs))


def _loop(writer: Writer, given: dict[str, Any], inputs: list[View]) -> list[View]:
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def test(state: State) -> View:
        return writer.run(given["cond_jaxpr"], [*inputs[:tested], *state])[0]

    def step(state: State) -> State:
        return writer.run(given["body_jaxpr"], [*inputs[tested:fixed], *state])

    if not given["cond_jaxpr"].out_avals[0].shape:
        return repeated(writer, test, step, inputs[fixed:])

    def step_of_lanes(state: State) -> State:
        """Under `vmap`, a lane that has ended keeps its state."""
        going = test(state)
        return _by_parts(lambda new, old: writer.call(_where_leading, going, new, old)[0], step(state), state)

    return repeated(writer, lambda state: writer.call(jnp.any, test(state))[0], step_of_lanes, inputs[fixed:])


def _where_leading(flags: Array, new: Array, old: Array) -> Array:
    return jnp.where(flags.reshape(flags.shape + (1,) * (new.ndim - flags.ndim)), new, old)


def _zeros(writer: Writer, variables: Sequence[Any]) -> list[View]:
    zeros = (writer.typed_constant(0, variable.aval) for variable in variables)
    return [
        _by_parts(lambda zero, shape=v.aval.shape: zero.broadcast(shape), z)
        for z, v in zip(zeros, variables, strict=True)
    ]


def _by_parts(function: Callable[..., View], *values: Any) -> Any:
    """For the views in the values, of which a complex array has two."""
    return jax.tree.map(function, *values, is_leaf=is_view)


@RULES.of("empty", "empty2")
def _empty(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    return _zeros(writer, equation.outvars)


@RULES.of("scan")
def _scan(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    given, carry, zero = equation.params, scan_carry(equation), writer.number(0)
    carried, length = carry.stop - carry.start, writer.number(given["length"])
    first = [zero, *inputs[carry], *_zeros(writer, equation.outvars[carried:])]
    if not given["length"]:
        return first[1:]

    def step(state: State) -> State:
        done, *state = state
        following = binary(writer, "add", done, writer.number(1))
        index = binary(writer, "sub", length, following) if given["reverse"] else done

        def corner(array: View) -> list[View]:
            return [index] + [zero] * (len(array.shape) - 1)

        def read(array: View) -> View:
            return (window(writer, array, (1, *array.shape[1:]), corner(array)) if array.size else array).picked(0, 0)

        def written(array: View, part: View) -> View:
            return updated(writer, array, part.broadcast((1, *part.shape)), corner(array))

        parts = _by_parts(read, inputs[carry.stop :])
        results = writer.run(given["jaxpr"], [*inputs[: carry.start], *state[:carried], *parts])
        return [following, *results[:carried], *_by_parts(written, state[carried:], results[carried:])]

    return repeated(writer, lambda state: compare(writer, "lt", state[0], length), step, first)[1:]


@RULES.of("platform_index")
def _platform(writer: Writer, equation: Any, inputs: list[View]) -> list[View] | None:
    branches = enumerate(equation.params["platforms"])
    serving = (index for index, names in branches if names is None or writer.platform in names)
    return [writer.number(index, np.int32) for index in serving][:1] or None


@RULES.of("cond")
def _cond(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    """Each branch is a loop that runs at most once."""
    (index, *operands), branches = inputs, equation.params["branches"]
    if index.is_constant:
        return writer.run(branches[int(index.known)], operands)

    def take(branch: Any, _: State) -> State:
        return [writer.number(False, bool), *writer.run(branch, _pinned(writer, operands))]

    results = _zeros(writer, equation.outvars)
    for number, branch in enumerate(branches):
        due = compare(writer, "eq", index, writer.number(number, index.dtype))
        results = repeated(writer, lambda state: state[0], functools.partial(take, branch), [due, *results])[1:]
    return results

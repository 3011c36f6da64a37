"""Two ways for XLA to run a batch: one lane after another, or all the lanes in each operation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from rhpe_jax._analysis.walker import Walker, equations, evaluate, inner_jaxprs
from rhpe_jax._core.control_flow import varying_axes

Axes = tuple[tuple[bool, ...], ...]  # For each axis of a batch, from the outermost: which inputs have it.


def batch_shape(arrays: Sequence[Any], axes: Axes) -> tuple[int, ...]:
    """An input's axes of the batch come before its own."""
    owners = [flags.index(True) for flags in axes]
    return tuple(arrays[owner].shape[sum(flags[owner] for flags in axes[:axis])] for axis, owner in enumerate(owners))


def one_by_one(function: Callable[..., Any], axes: Axes, *inputs: Array) -> list[Array]:
    if not axes:
        return function(*inputs)

    def one(lane: dict[int, Array]) -> list[Array]:
        return one_by_one(function, axes[1:], *(lane.get(place, whole) for place, whole in enumerate(inputs)))

    return lax.map(one, {place: inputs[place] for place, flag in enumerate(axes[0]) if flag})


def side_by_side(program: Any, axes: Axes, *inputs: Array) -> list[Array]:
    function = (lambda *lane: sparing_ended_lanes(program, lane)) if axes else core.jaxpr_as_fun(program)
    for flags in reversed(axes):
        function = jax.vmap(function, [0 if flag else None for flag in flags])
    return function(*inputs)


def sparing_ended_lanes(program: Any, inputs: Sequence[Array]) -> list[Array]:
    """Runs the program. Under `vmap`, a loop's body runs for every lane while any lane is unfinished.

    So the loops within that body would repeat for the sake of lanes whose results are thrown away. Here they do not.
    """
    return _Within(None).run(program, inputs)


def _has_loop(program: Any) -> bool:
    return any(each.primitive.name == "while" for each in equations(program))


def _is_typed_for(program: Any, inputs: Sequence[Any]) -> bool:
    """The barrier of a `guarded_loop` makes its body's inputs vary over more devices than they were traced for."""
    return [aval.manual_axis_type.varying for aval in program.in_avals] == list(map(varying_axes, inputs))


class _Within(Walker[Any]):
    def __init__(self, is_live: Array | None):
        self._is_live = is_live  # Whether the loops around this point all go on, for this lane.

    def constant(self, value: Any) -> Any:
        return value

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, inner = equation.primitive.name, inner_jaxprs(equation)
        if name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape and self._may_shorten(equation):
            return self._loop(inputs, **equation.params)
        if name == "jit" and _has_loop(inner[0]) and _is_typed_for(inner[0], inputs):
            return self.run(inner[0], inputs)
        return evaluate(equation, inputs)

    def _may_shorten(self, loop: Any) -> bool:
        """Its results must not come to vary over more devices."""
        varying = varying_axes(self._is_live)
        return all(varying <= result.aval.manual_axis_type.varying for result in loop.outvars)

    def _loop(self, inputs: list[Any], cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int) -> Any:
        fixed = cond_nconsts + body_nconsts
        tested, used, first = inputs[:cond_nconsts], inputs[cond_nconsts:fixed], inputs[fixed:]

        def goes_on(state: Sequence[Any]) -> Array:
            (flag,) = self.run(cond_jaxpr, [*tested, *state])
            return flag if self._is_live is None else flag & self._is_live

        return lax.while_loop(goes_on, lambda state: _Within(goes_on(state)).run(body_jaxpr, [*used, *state]), first)

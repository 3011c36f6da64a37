"""Loops in a translated program."""

import functools
from collections.abc import Callable

import jax

from rhpe_jax._native.common.instructions import for_each, instruction
from rhpe_jax._native.common.steps import Buffer
from rhpe_jax._native.common.views import View, is_view, packed
from rhpe_jax._native.common.writer import Writer

State = list[View]


def repeated(
    writer: Writer, unfinished: Callable[[State], View], step: Callable[[State], State], first: State
) -> State:
    """A complex array is carried as its two parts."""
    parts, tree = jax.tree.flatten(first, is_view)
    paired = functools.partial(jax.tree.unflatten, tree)
    return paired(
        _repeated(
            writer,
            lambda state: unfinished(paired(state)),
            lambda state: jax.tree.leaves(step(paired(state)), is_view),
            parts,
        )
    )


def _repeated(
    writer: Writer, unfinished: Callable[[State], View], step: Callable[[State], State], first: State
) -> State:
    buffers = {index: Buffer(view.size, is_splat=view.size == 1) for index, view in enumerate(first) if view.size}

    def state() -> State:
        return [
            View(buffers[index], 0, view.shape, packed(view.shape), view.dtype, writer.depth) if view.size else view
            for index, view in enumerate(first)
        ]

    def assign(views: State) -> None:
        # All are read before any is written, since a pass may swap two parts of the state.
        sources = {buffer: _apart(writer, views[index], buffer, buffers) for index, buffer in buffers.items()}
        for buffer, source in sources.items():
            writer.do(for_each("move", buffer.size, [source], writer.slots), buffer)

    assign(first)
    with writer.loop() as loop:
        loop.exit = writer.do(instruction("leave_unless", flag=unfinished(state())))
        assign(step(state()))
    return state()


def _apart(writer: Writer, view: View, target: Buffer, state: dict[int, Buffer]) -> View:
    view = writer.splat(view) if view.is_uniform else writer.arranged(view)
    if view.buffer is target or view.buffer not in state.values():
        return view
    copy = Buffer(view.size, is_splat=view.is_uniform)
    writer.do(for_each("move", view.size, [view], writer.slots), copy)
    return view._replace(buffer=copy, offset=0)

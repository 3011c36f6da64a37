"""Builds the instructions whose words follow from their operands' strides."""

import itertools
from collections.abc import Sequence
from typing import Any

from rhpe_jax._native.common.steps import Instruction
from rhpe_jax._native.common.views import Axes, View, in_memory_order

MOST_PARTS = 8  # Of work that threads share, and so the most threads that share it.
_COPIED_AXES = 3  # By one instruction.
_BY_ROWS = ("add", "sub", "mul", "div")


def instruction(name: str, offset: int = 0, /, **words: Any) -> Instruction:
    """Each word is a view or an integer."""
    return Instruction(name, tuple(words.items()), offset)


def for_each(name: str, count: int, operands: Sequence[View], slots: int, offset: int = 0) -> Instruction:
    """Entry by entry. The operands must be splats, or have no gaps and one order."""
    words = dict(zip("abc", operands, strict=False))
    if count <= slots:
        return instruction(f"{name}_once", offset, **words)
    moving = {f"{key}_moves": -(not view.is_uniform) for key, view in words.items()}
    return instruction(name, offset, **words, count=count, **moving)


def row_by_row(name: str, shape: Axes, strides: Axes, operands: Sequence[View]) -> Instruction | None:
    """Spares an operand that is broadcast along one axis, or sliced, from being written out."""
    if name not in _BY_ROWS:
        return None
    a, b = operands
    runs = in_memory_order(shape, strides, a.broadcast(shape).strides, b.broadcast(shape).strides)
    if len(runs) != 2:
        return None
    (rows, _, a_row, b_row), (columns, _, a_column, b_column) = runs
    if {a_column, b_column} not in ({1}, {0, 1}):
        return None
    steps = {"a_row": a_row, "b_row": b_row, "a_column": a_column, "b_column": b_column}
    return instruction(f"{name}_by_rows", a=a, b=b, rows=rows, columns=columns, **steps)


def strided_copies(source: View, offset: int, runs: list[Axes], **shifts: View) -> list[Instruction]:
    """Each run is a length, and then the strides of the result and of the source."""
    runs, words = [(1, 0, 0)] * (_COPIED_AXES - len(runs)) + runs, dict[str, Any](shifts)
    for axis, run in enumerate(runs[-_COPIED_AXES:]):
        words.update(zip((f"length_{axis}", f"to_{axis}", f"from_{axis}"), run, strict=True))

    def copy(start: Sequence[tuple[int, int]]) -> Instruction:
        part = source._replace(offset=source.offset + sum(step for _, step in start))
        return instruction("copy", offset + sum(to for to, _ in start), source=part, **words)

    outer = ([(i * to, i * step) for i in range(length)] for length, to, step in runs[:-_COPIED_AXES])
    return list(map(copy, itertools.product(*outer)))


def shared(parts: Sequence[Instruction]) -> Sequence[Instruction]:
    """For any thread to run. They must be of one kind, and write to different entries."""
    ended = [each for part in parts for each in (part, instruction("end_part"))]
    return parts if len(parts) == 1 else [instruction("share", parts=len(parts)), *ended]

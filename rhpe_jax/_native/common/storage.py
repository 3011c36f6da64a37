"""Which steps are needed, and which buffers can be one."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rhpe_jax._native.common.steps import Buffer, Instruction, Loop, Step

_MOVES = ("move", "move_once")
MARKS = ("share", "end_part")  # They write nothing.


class Line(NamedTuple):
    instruction: Instruction
    result: Buffer | None
    loops: tuple[Loop, ...]  # Those around it, from the outermost.


def listed(program: Loop, effects: Iterable[Step]) -> list[Line]:
    """The instructions on which the effects depend, in order. Each loop ends with a `repeat`."""
    needed, waiting, lines = set[Step](), list(effects), list[Line]()
    while waiting:
        if (step := waiting.pop()) not in needed:
            needed.add(step)
            waiting += [w for each in step.instructions for place in each.places() for w in place.buffer.writers]
            waiting += [loop.exit for loop in (step.loop, step.loop.outer) if loop and loop.exit]

    def add(loop: Loop, loops: tuple[Loop, ...]) -> None:
        for item in loop.body:
            if isinstance(item, Loop) and item.exit in needed:
                add(item, (*loops, item))
                lines.append(Line(Instruction("repeat", (), 0), None, (*loops, item)))
            elif isinstance(item, Step) and item in needed:
                lines.extend(
                    Line(each, None if each.name in MARKS else item.result, loops) for each in item.instructions
                )

    add(program, ())
    return lines


def extents(lines: list[Line]) -> dict[Loop, range]:
    """The lines of each loop."""
    found, end = dict[Loop, range](), 0
    for loops, run in itertools.groupby(line.loops for line in lines):
        start, end = end, end + len(list(run))
        for loop in loops:
            found[loop] = range(found[loop].start if loop in found else start, end)
    return found


@dataclasses.dataclass(eq=False)
class Home:
    """Buffers that share an address, and the spans of time in which one of them is in use."""

    buffers: list[Buffer]
    spans: list[list[int]]

    def meets(self, other: "Home") -> bool:
        return any(
            start <= their_end and theirs <= end for start, end in self.spans for theirs, their_end in other.spans
        )


def homes(lines: list[Line], may_merge: Callable[[Line], bool], in_place: Callable[[Line], bool]) -> dict[Buffer, Home]:
    """Of each buffer that is written. A move costs nothing if its two buffers can be one.

    The target says which moves it would spare, and which lines may write over what they read.
    """
    found = {buffer: Home([buffer], spans) for buffer, spans in _lifetimes(lines, in_place).items()}
    for line in sorted(lines, key=lambda line: -len(line.loops)):  # Those of the innermost loops run most often.
        if (move := whole_move(line)) and may_merge(line) and not (kept := found[move[1]]).meets(found[move[0]]):
            other = found[move[0]]
            kept.buffers += other.buffers
            kept.spans += other.spans
            found.update(dict.fromkeys(other.buffers, kept))
    return found


def whole_move(line: Line) -> tuple[Buffer, Buffer] | None:
    """From which buffer to which, if the line does nothing else."""
    if line.instruction.name not in _MOVES or line.instruction.offset or line.result is None:
        return None
    ((source, offset),) = line.instruction.places()
    return (source, line.result) if not offset and source.contents is None and source.size == line.result.size else None


def _lifetimes(lines: list[Line], in_place: Callable[[Line], bool]) -> dict[Buffer, list[list[int]]]:
    """Line i reads at time 2i. It writes at 2i + 1 if it may write over what it reads, and otherwise at once."""
    ends = {loop: 2 * extent.stop - 1 for loop, extent in extents(lines).items()}
    exits = {line.loops[-1]: 2 * i for i, line in enumerate(lines) if line.instruction.name == "leave_unless"}

    spans, depths = dict[Buffer, list[list[int]]](), dict[Buffer, int]()
    for index, (instruction, result, loops) in enumerate(lines):
        for buffer, _ in instruction.places():
            if buffer.contents is None:
                # What a loop reads from outside must last through all its passes.
                depth = depths[buffer] + (buffer.writers[-1].loop in loops[depths[buffer] :])
                latest = spans[buffer][-1]
                is_read_again = buffer.is_splat and not instruction.name.endswith("_once")
                latest[1] = max(latest[1], ends[loops[depth]] if depth < len(loops) else 2 * index + is_read_again)
        if result is None:
            continue
        now = 2 * index + in_place(lines[index])
        if result not in spans:
            spans[result], depths[result] = [[now, now]], len(loops)
        elif len(loops) > depths[result]:  # A loop's state is free from its last use in one pass until it is renewed.
            spans[result][-1][1] = max(spans[result][-1][1], exits[loops[-1]])
            spans[result].append([now, ends[loops[-1]]])
        else:
            spans[result][-1][1] = 2 * index + 1
    return spans

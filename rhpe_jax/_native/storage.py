"""Which steps are needed, and where each buffer lies in the machine's memory."""

import collections
import dataclasses
import heapq
from collections.abc import Iterable
from typing import NamedTuple

from rhpe_jax._native.steps import Buffer, Instruction, Loop, Step

_MOVES = ("move", "move_once")
_MARKS = ("share", "end_part")  # They write nothing.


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
                    Line(each, None if each.name in _MARKS else item.result, loops) for each in item.instructions
                )

    add(program, ())
    return lines


def extents(lines: list[Line]) -> dict[Loop, range]:
    """The lines of each loop."""
    found = dict[Loop, range]()
    for index, line in enumerate(lines):
        for loop in line.loops:
            found[loop] = range(found[loop].start if loop in found else index, index + 1)
    return found


@dataclasses.dataclass(eq=False)
class _Home:
    """Buffers that share an address, and the spans of time in which one of them is in use."""

    buffers: list[Buffer]
    spans: list[list[int]]

    def meets(self, other: "_Home") -> bool:
        return any(
            start <= their_end and theirs <= end for start, end in self.spans for theirs, their_end in other.spans
        )


def addresses(lines: list[Line], slots: int, first: int) -> tuple[dict[Buffer, int], int]:
    """For each buffer that is written, from `first` on; and the end of the memory that they take."""
    homes = {buffer: _Home([buffer], spans) for buffer, spans in _lifetimes(lines).items()}
    # A move costs nothing if its two buffers can be one. Those of the innermost loops run most often.
    for source, target in filter(None, map(_whole_move, sorted(lines, key=lambda line: -len(line.loops)))):
        kept, other = homes[target], homes[source]
        if not kept.meets(other):
            kept.buffers += other.buffers
            kept.spans += other.spans
            homes.update(dict.fromkeys(other.buffers, kept))

    found, end = dict[Buffer, int](), first
    vacant, occupied = collections.defaultdict[int, list[int]](list), list[tuple[int, int, int]]()
    for home in sorted(dict.fromkeys(homes.values()), key=lambda home: min(home.spans)):
        while occupied and occupied[0][0] < min(home.spans)[0]:
            _, room, address = heapq.heappop(occupied)
            vacant[room].append(address)
        room = max(buffer.size + buffer.spare + -(buffer.size + buffer.spare) % slots for buffer in home.buffers)
        # The latest to fall vacant is the likeliest to be in the cache.
        address, end = (vacant[room].pop(), end) if vacant[room] else (end, end + room)
        heapq.heappush(occupied, (max(last for _, last in home.spans), room, address))
        found.update(dict.fromkeys(home.buffers, address))
    return found, end


def _whole_move(line: Line) -> tuple[Buffer, Buffer] | None:
    """From which buffer to which, if the line does nothing else."""
    if line.instruction.name not in _MOVES or line.instruction.offset or line.result is None:
        return None
    ((source, offset),) = line.instruction.places()
    return (source, line.result) if not offset and source.contents is None and source.size == line.result.size else None


def is_idle(line: Line, address: dict[Buffer, int]) -> bool:
    return (move := _whole_move(line)) is not None and address[move[0]] == address[move[1]]


def _lifetimes(lines: list[Line]) -> dict[Buffer, list[list[int]]]:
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
        now = 2 * index + instruction.is_entrywise
        if result not in spans:
            spans[result], depths[result] = [[now, now]], len(loops)
        elif len(loops) > depths[result]:  # A loop's state is free from its last use in one pass until it is renewed.
            spans[result][-1][1] = max(spans[result][-1][1], exits[loops[-1]])
            spans[result].append([now, ends[loops[-1]]])
        else:
            spans[result][-1][1] = 2 * index + 1
    return spans

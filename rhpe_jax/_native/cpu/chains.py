"""Gathers the work on long vectors into chains, which run strip by strip.

A strip of each vector stays in the first cache from one instruction to the next, a vector that only its own chain reads
is never stored whole, and threads can share the strips.
"""

import collections
import itertools
from collections.abc import Iterator

from rhpe_jax._native.common.steps import Buffer, Instruction, Place, Step
from rhpe_jax._native.common.storage import MARKS, Line

STRIP = 512  # Entries.
OPENING, CLOSING = "chain", "end_chain"

_LONG = 2 * STRIP
_CONTROL = ("claim_lane", "leave_unless", "repeat")


def streamed(given: Instruction) -> tuple[str, ...] | None:
    """The operands that go entry for entry with its work. None if it cannot run on a strip."""
    words = dict(given.words)
    if words.get("count", 0) < _LONG:
        return None
    if given.is_entrywise:
        return tuple(key for key in "abc" if words.get(f"{key}_moves"))
    if is_total(given):
        return ("a", "b", "source")
    return {"padded_rows_times": ("values", "columns"), "take": ("positions",) if words.get("run") == 1 else None}.get(
        given.name
    )


def is_total(given: Instruction) -> bool:
    words = dict(given.words)
    return given.name == "inner" or ("reduce_" in given.name and words["outer"] == words["inner"] == 1)


def aligned(line: Line) -> set[Buffer]:
    """The buffers of which each strip of the line touches only its own strip."""
    words, keys = dict(line.instruction.words), streamed(line.instruction) or ()
    places = [(word, key in keys) for key, word in words.items() if isinstance(word, Place)]
    places += [(Place(line.result, 0), not is_total(line.instruction))] if line.result else []
    stray = {buffer for (buffer, offset), moves in places if offset or not moves or buffer.size != words["count"]}
    return {place.buffer for place, _ in places} - stray


def chained(lines: list[Line], slots: int) -> list[Line]:
    """In a new order. Each chain lies between an `OPENING` and a `CLOSING`."""
    result = list[Line]()
    for (_, is_control), group in itertools.groupby(lines, _block_of):
        block = list(group)
        has_long = not is_control and any(streamed(line.instruction) is not None for line in block)
        result += _staged([*_units(block, slots)]) if has_long else block
    return result


def _block_of(line: Line) -> tuple[object, bool]:
    return line.loops, line.instruction.name in _CONTROL


def _units(block: list[Line], slots: int) -> Iterator[tuple[list[Line], int]]:
    """Lines that stay together, and their count of entries if they can join a chain, or else 0."""
    units = list[list[Line]]()
    for line in block:
        last = units[-1][-1].instruction.name if units else None
        if units and (last == "share" or line.instruction.name == "end_part" or _writes(units[-1], line.result)):
            units[-1].append(line)
        else:
            units.append([line])
    for unit in units:
        (given, result, loops), count = unit[0], dict(unit[0].instruction.words).get("count", 0)
        if len(unit) > 1 or result is None or given.offset or streamed(given) is None:
            yield unit, 0
        elif is_total(given):  # Each strip has its own total, which fills a vector.
            totals, name = Buffer(slots * (strips := -(-count // STRIP))), given.name.replace("inner", "reduce_sum")
            totals.writers.append(Step((given,), totals, result.writers[-1].loop))
            words = ("source", Place(totals, 0)), ("outer", 1), ("count", strips), ("inner", slots)
            yield from (([Line(given, totals, loops)], count), ([Line(Instruction(name, words, 0), result, loops)], 0))
        else:
            yield unit, count * (result.size == count)


def _writes(unit: list[Line], buffer: Buffer | None) -> bool:
    return buffer is not None and any(line.result is buffer for line in unit[-2:])


def _staged(units: list[tuple[list[Line], int]]) -> Iterator[Line]:
    """Each unit goes as late as it can, beside the first that needs it. A stage has its chains and then the rest."""
    stages = collections.defaultdict[tuple[int, int], list[list[Line]]](list)
    later = collections.defaultdict[Buffer, list[tuple[int, int, bool, bool]]](list)
    for unit, count in reversed(units):
        written = {line.result for line in unit if line.result and line.instruction.name not in MARKS}
        touched = written | {place.buffer for line in unit for place in line.instruction.places()}
        own, stage = aligned(unit[0]) if count else set(), 0
        touched = {buffer for buffer in touched if buffer.contents is None}
        for buffer in touched:
            for their_stage, their_count, they_write, they_align in later[buffer]:
                if they_write or buffer in written:
                    is_fused = count == their_count and they_align and buffer in own
                    stage = max(stage, their_stage + (bool(their_count) and not is_fused))
        for buffer in touched:
            later[buffer].append((stage, count, buffer in written, buffer in own))
        stages[stage, count].append(unit)

    for (_, count), found in sorted(stages.items(), reverse=True):
        lines = [line for unit in reversed(found) for line in unit]
        if not count:
            yield from lines
            continue
        # What any strip may read must last until all are done.
        kept = [place for line in lines for place in line.instruction.places() if place.buffer not in aligned(line)]
        yield Line(Instruction(OPENING, (("count", count),), 0), None, lines[0].loops)
        yield from lines
        yield Line(Instruction(CLOSING, tuple(("kept", place) for place in kept), 0), None, lines[0].loops)

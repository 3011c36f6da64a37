"""Where each buffer lies in the interpreter's memory."""

import collections
import heapq
from collections.abc import Iterator

from rhpe_jax._native.common import storage
from rhpe_jax._native.common.steps import Buffer
from rhpe_jax._native.common.storage import Home, Line
from rhpe_jax._native.cpu.chains import CLOSING, OPENING, STRIP, aligned

_WORTH_CUTTING = 2**12  # Entries. A vacant room this large may be cut up for a smaller buffer.


def chains(lines: list[Line]) -> Iterator[range]:
    """The lines of each, without its two marks."""
    marks = (index for index, line in enumerate(lines) if line.instruction.name in (OPENING, CLOSING))
    return (range(first + 1, end) for first, end in zip(marks, marks, strict=True))


def addresses(lines: list[Line], slots: int, first: int) -> tuple[dict[Buffer, int], dict[Buffer, int], int]:
    """For the buffers that are stored, from `first` on; for those that are only ever a strip; and the end."""
    homes = storage.homes(lines, lambda line: True, lambda line: line.instruction.is_entrywise)
    began, strips = {index: chain.start for chain in chains(lines) for index in chain}, _strips(lines, homes)
    found, end = dict[Buffer, int](), first
    vacant = collections.defaultdict[int, list[tuple[int, int]]](list)  # By room: an address, and its last use.
    occupied = list[tuple[int, int, int]]()

    def cut(room: int, line: int) -> int | None:
        """Memory that shifts cannot be written while a line, or its chain, still reads it."""
        for larger in sorted(size for size in vacant if size > room >= _WORTH_CUTTING):
            if vacant[larger] and vacant[larger][0][1] < 2 * began.get(line, line):
                address, last = vacant[larger].pop(0)
                vacant[larger - room].insert(0, (address + room, last))
                return address
        return None

    stored = dict.fromkeys(home for buffer, home in homes.items() if buffer not in strips)
    for home in sorted(stored, key=lambda home: min(home.spans)):
        while occupied and occupied[0][0] < min(home.spans)[0]:
            last, room, address = heapq.heappop(occupied)
            vacant[room].append((address, last))
        room = max(buffer.size + buffer.spare + -(buffer.size + buffer.spare) % slots for buffer in home.buffers)
        # The latest to fall vacant is the likeliest to be in the cache.
        place = vacant[room].pop()[0] if vacant[room] else cut(room, min(home.spans)[0] // 2)
        address, end = (end, end + room) if place is None else (place, end)
        heapq.heappush(occupied, (max(last for _, last in home.spans), room, address))
        found.update(dict.fromkeys(home.buffers, address))
    return found, strips, end


def _strips(lines: list[Line], homes: dict[Buffer, Home]) -> dict[Buffer, int]:
    """Each one's address in a thread's scratch memory."""
    found = dict[Buffer, int]()
    for chain in chains(lines):
        in_use = list[int]()  # Until when, for each strip of the scratch memory.
        for index in chain:
            if (result := lines[index].result) not in aligned(lines[index]) or result is None or result in found:
                continue
            (first, last), *others = homes[result].spans
            if not others and 2 * index <= first and last < 2 * chain.stop:
                place = next((place for place, until in enumerate(in_use) if until < first), len(in_use))
                in_use[place : place + 1], found[result] = [last], place * STRIP
    return found

"""Where each buffer lies in the interpreter's memory."""

import collections
import dataclasses
import heapq
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from rhpe_jax._native.common import storage
from rhpe_jax._native.common.steps import Buffer
from rhpe_jax._native.common.storage import Home, Line
from rhpe_jax._native.cpu.chains import CLOSING, OPENING, STRIP, aligned

_LARGE = 2**11  # Entries. Only rooms this large are worth fitting together.


@dataclasses.dataclass(eq=False, slots=True)
class _Room:
    """Memory that buffers of one size use in turn, for these spans of time."""

    size: int
    spans: list[tuple[int, int]]
    buffers: list[Buffer]


def chains(lines: list[Line]) -> Iterator[range]:
    """The lines of each, without its two marks."""
    marks = (index for index, line in enumerate(lines) if line.instruction.name in (OPENING, CLOSING))
    return (range(first + 1, end) for first, end in zip(marks, marks, strict=True))


def addresses(lines: list[Line], slots: int, first: int) -> tuple[dict[Buffer, int], dict[Buffer, int], int]:
    """For the buffers that are stored, from `first` on; for those that are only ever a strip; and the end."""
    homes = storage.homes(lines, lambda line: True, lambda line: line.instruction.is_entrywise)
    strips = _strips(lines, homes)
    rooms = _rooms(lines, dict.fromkeys(home for buffer, home in homes.items() if buffer not in strips), slots)
    small, large = [room for room in rooms if room.size < _LARGE], [room for room in rooms if room.size >= _LARGE]
    *starts, first = itertools.accumulate((room.size for room in small), initial=first)
    placed = [*zip(small, starts, strict=True), *_fitted(large, first)]
    end = max((start + room.size for room, start in placed), default=first)
    return {buffer: start for room, start in placed for buffer in room.buffers}, strips, end


def _rooms(lines: list[Line], homes: Iterable[Home], slots: int) -> list[_Room]:
    """While a line, or its chain, still reads some memory, it may write there only entry for entry."""
    began = {index: chain.start for chain in chains(lines) for index in chain}
    rooms, occupied = list[_Room](), list[tuple[int, int, _Room]]()
    vacant = collections.defaultdict[int, list[_Room]](list)
    for order, home in enumerate(sorted(homes, key=lambda home: min(home.spans))):
        now = min(home.spans)[0]
        while occupied and occupied[0][0] < now:
            room = heapq.heappop(occupied)[2]
            vacant[room.size].append(room)
        size = max(buffer.size + buffer.spare + -(buffer.size + buffer.spare) % slots for buffer in home.buffers)
        spans = [(2 * began.get(start // 2, start // 2), last) for start, last in home.spans]
        spans.sort(key=lambda span: span[1])
        # The latest to fall vacant is the likeliest to be in the cache.
        if vacant[size] and (size < _LARGE or vacant[size][-1].spans[-1][1] >= min(spans)[0]):
            room = vacant[size].pop()
        else:
            rooms.append(room := _Room(size, [], []))
        room.spans += spans
        room.buffers += home.buffers
        heapq.heappush(occupied, (spans[-1][1], order, room))
    return rooms


def _fitted(rooms: list[_Room], lowest: int) -> Iterator[tuple[_Room, int]]:
    """The largest first, each in the lowest gap that lasts as long as it does."""
    placed = np.zeros((4, 0), int)  # The start, the end, the first time and the last of each span, by start.
    for room in sorted(rooms, key=lambda room: (-room.size, room.spans[0][0] - room.spans[-1][1])):
        first, last = np.transpose(room.spans)[..., None]
        starts, ends = placed[:2, np.any((placed[2] <= last) & (placed[3] >= first), 0)]
        gaps = np.maximum.accumulate(np.append(lowest, ends))
        start = int(gaps[np.append(starts - gaps[:-1] >= room.size, True).argmax()])
        index, own = placed[0].searchsorted(start), [(start, start + room.size, *span) for span in room.spans]
        placed = np.concatenate([placed[:, :index], np.transpose(own), placed[:, index:]], axis=1)
        yield room, start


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

"""From a list of instructions to the words that the interpreter runs."""

import enum
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rhpe_jax._native.common import storage
from rhpe_jax._native.common.instructions import MOST_PARTS
from rhpe_jax._native.common.steps import Buffer, Place
from rhpe_jax._native.common.storage import Line
from rhpe_jax._native.common.translation import translated, width_of
from rhpe_jax._native.common.writer import Unsupported, Writer
from rhpe_jax._native.cpu import packing
from rhpe_jax._native.cpu.addresses import addresses, chains
from rhpe_jax._native.cpu.chains import CLOSING, OPENING, STRIP, chained, is_total, streamed
from rhpe_jax._native.cpu.library import Interpreter, interpreters
from rhpe_jax._native.cpu.pairs import paired
from rhpe_jax._native.cpu.subroutines import Caller

_MOST_ENTRIES = 2**31 - 2**10  # An address has 32 bits.
_PART_WORK = 2**17  # Entries, over all the instructions of a chain. Less does not repay moving them between caches.


class _Addend(enum.IntEnum):
    """As in `threads.h`."""

    NOTHING, LENGTH, START, SCRATCH, TOTAL = range(5)


class Bytecode(NamedTuple):
    target: str
    words: np.ndarray
    memory: jax.ShapeDtypeStruct  # XLA provides it, and so counts it.


def bytecode(program: Any, batched: Sequence[bool], lanes: int) -> Bytecode:
    """Raises `Unsupported` if the interpreter cannot run the program."""
    if not (interpreter := interpreters().get(bits := width_of(program))):
        raise Unsupported("no interpreter")
    return _bytecode(interpreter, bits, program, batched, lanes)


def _bytecode(interpreter: Interpreter, bits: int, program: Any, batched: Sequence[bool], lanes: int) -> Bytecode:
    writer = Caller(bits, interpreter.slots, lambda called: _bytecode(interpreter, bits, called, [False], 1))
    lines = translated(writer, program, batched)
    lines = packing.packed(paired(_once(lines) if lanes == 1 else lines, interpreter.numbers), writer)
    return _encoded(chained(lines, writer.slots), writer, interpreter, lanes)


def _once(lines: list[Line]) -> list[Line]:
    """Without the loop over the lanes, through all of which the work that they share would keep its memory."""
    return [
        Line(line.instruction, line.result, line.loops[1:])
        for line in lines
        if len(line.loops) != 1 or line.instruction.name not in ("claim_lane", "repeat")
    ]


def _encoded(lines: list[Line], writer: Writer, interpreter: Interpreter, lanes: int) -> Bytecode:
    """A header, the constants and the instructions."""
    address, size = dict[Buffer, int](), 0
    for buffer in packing.constants(lines):
        address[buffer], size = size, size + buffer.size + -buffer.size % writer.slots
    written, strips, end = addresses(lines, writer.slots, size)
    encoder = _Encoder(interpreter, address | written, strips, end)
    end += MOST_PARTS * encoder.scratch_size + 2 * writer.slots  # A read can run past the last buffer.
    if end > _MOST_ENTRIES:
        raise Unsupported("too much memory")
    words = encoder.words([line for line in lines if not _is_idle(line, written)])
    words.append(interpreter.numbers["end_part"])
    constants = [packing.in_memory(buffer, writer) for buffer in address]
    parts = np.array([lanes, end, size], np.int32), *constants, np.array(words).astype(np.int32)
    memory = jax.ShapeDtypeStruct((end * writer.bits // 32,), np.int32)
    return Bytecode(interpreter.target, np.concatenate(parts), memory)


def _is_idle(line: Line, address: dict[Buffer, int]) -> bool:
    return (move := storage.whole_move(line)) is not None and address.get(move[0], -1) == address.get(move[1])


class _Encoder:
    def __init__(self, interpreter: Interpreter, address: dict[Buffer, int], strips: dict[Buffer, int], scratch: int):
        self._interpreter, self._address, self._strips, self._scratch = interpreter, address | strips, strips, scratch
        self.scratch_size = max(strips.values(), default=-STRIP) + STRIP  # For each thread.

    def words(self, lines: list[Line]) -> list[int]:
        made = [[] if line.instruction.name in (OPENING, CLOSING) else self._line(line, jump=0) for line in lines]
        for chain in chains(lines):
            made[chain.start - 1 : chain.stop] = [self._chain(lines[chain.start - 1 : chain.stop])] + [[]] * len(chain)
        starts, extents = [0, *itertools.accumulate(map(len, made))], storage.extents(lines)
        for index, ((name, given, _), _, loops) in enumerate(lines):
            if name in ("repeat", "leave_unless"):
                target = extents[loops[-1]].start if name == "repeat" else extents[loops[-1]].stop
            elif name == "share":
                target = index + 1 + 2 * dict(given)["parts"]
            else:
                continue
            made[index] = self._line(lines[index], jump=starts[target] - starts[index])
        return list(itertools.chain(*made))

    def _line(self, line: Line, **more: int) -> list[int]:
        (name, given, offset), result, _ = line
        values: list[Any] = [Place(result, offset)] if result else []
        values += map((dict(given) | more).__getitem__, self._interpreter.words[name])
        numbers = (
            self._place(*word, word.buffer is not result) if isinstance(word, Place) else word for word in values
        )
        return [self._interpreter.numbers[name], *numbers]

    def _place(self, buffer: Buffer, offset: int, is_read: bool) -> int:
        return (self._address[buffer] + offset) << (buffer.holds_indices and is_read)

    def _chain(self, marked: list[Line]) -> list[int]:
        """Its instructions for the first strip, and then what to add to each of their words for any other."""
        (opening, *lines), words, addends = marked, list[int](), list[int]()
        for line in lines:
            given, keys, result = dict(line.instruction.words), streamed(line.instruction) or (), line.result
            words += self._line(line, count=0)
            addends += [_Addend.NOTHING, _Addend.TOTAL if is_total(line.instruction) else self._addend(result)]
            addends += [
                self._addend(given[key].buffer) if key in keys else _Addend.LENGTH * (key == "count")
                for key in self._interpreter.words[line.instruction.name]
            ]
        words.append(self._interpreter.numbers["end_part"])
        work = dict(opening.instruction.words)["count"] * len(lines)
        sizes = {"length": len(words), "scratch": self._scratch, "scratch_size": self.scratch_size, "strip": STRIP}
        header = self._line(opening, parts=min(max(work // _PART_WORK, 1), MOST_PARTS), **sizes)
        return [*header, *words, *addends, _Addend.NOTHING] if lines else []

    def _addend(self, buffer: Buffer | None) -> int:
        return _Addend.SCRATCH if buffer in self._strips else _Addend.START

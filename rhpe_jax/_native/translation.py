"""From a jaxpr to the words that the machine runs."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rhpe_jax._analysis.walker import equations
from rhpe_jax._native import rules, storage  # noqa: F401
from rhpe_jax._native.instructions import instruction
from rhpe_jax._native.library import Machine, machines
from rhpe_jax._native.steps import Buffer, Place, Step
from rhpe_jax._native.storage import Line
from rhpe_jax._native.views import View, packed
from rhpe_jax._native.writer import Unsupported, Writer

# Past these XLA is faster: it fuses passes over memory that no longer fits the cache, and threads its products.
_MOST_BYTES = 2**24
_MOST_MEAN_ENTRIES = 1500  # For the instructions that work entry by entry, in the program's own loops.
_WIDE = frozenset(map(np.dtype, ("float64", "int64")))


class Translation(NamedTuple):
    target: str
    words: np.ndarray
    memory: jax.ShapeDtypeStruct  # XLA provides it, and so counts it.


def translated(program: Any, batched: Sequence[bool], lanes: int) -> Translation:
    """Runs the program for each lane of the `batched` inputs. Raises `Unsupported` if the machine cannot."""
    bits = 64 if any(getattr(array, "dtype", None) in _WIDE for array in _arrays(program)) else 32
    if not (machine := machines().get(bits)):
        raise Unsupported("no machine")
    writer = Writer(bits, machine.slots)
    with np.errstate(all="ignore"):
        effects = _write(writer, program, batched)
    lines = storage.listed(writer.loops[0], effects)
    sizes = [line.result.size for line in lines if line.result and line.loops[1:] and line.instruction.is_entrywise]
    if sum(sizes) > _MOST_MEAN_ENTRIES * len(sizes):
        raise Unsupported("long vectors")
    return _encoded(lines, writer, machine, lanes)


def _arrays(program: Any) -> Iterator[Any]:
    yield from (*program.in_avals, *program.out_avals)
    for equation in equations(program):
        yield from (atom.aval for atom in (*equation.invars, *equation.outvars))


def _write(writer: Writer, program: Any, batched: Sequence[bool]) -> list[Step]:
    """Work on the inputs that the lanes share falls outside their loop. Returns the steps that store the results."""

    def loaded(index: int) -> View:
        writer.check(array := program.in_avals[index])
        if not array.size:
            return writer.constant(np.zeros(array.shape, array.dtype))
        words = {"array": index, "count": array.size, "lane_stride": array.size * batched[index]}
        writer.do(instruction(f"load_{array.dtype}", **words), buffer := Buffer(array.size))
        return View(buffer, 0, array.shape, packed(array.shape), array.dtype, writer.depth)

    def stored(index: int, view: View) -> Step:
        words = {"array": index, "count": view.size, "lane_stride": view.size}
        return writer.do(instruction(f"store_{view.dtype}", source=writer.arranged(view), **words))

    shared = {index: loaded(index) for index, flag in enumerate(batched) if not flag}
    with writer.loop() as loop:
        loop.exit = writer.do(instruction("claim_lane"))
        results = writer.run(program, [loaded(index) if flag else shared[index] for index, flag in enumerate(batched)])
        return [loop.exit, *(stored(index, view) for index, view in enumerate(results) if view.size)]


def _encoded(lines: list[Line], writer: Writer, machine: Machine, lanes: int) -> Translation:
    """A header, the constants and the instructions."""
    constants, address, size = [np.zeros(0, writer.whole)], dict[Buffer, int](), 0
    for buffer, _ in (place for line in lines for place in line.instruction.places()):
        if buffer.contents is not None and buffer not in address:
            constants.append(_in_memory(buffer.contents, writer))
            address[buffer], size = size, size + constants[-1].size
    written, end = storage.addresses(lines, writer.slots, size)
    if end * writer.bits > 8 * _MOST_BYTES:
        raise Unsupported("too much memory")
    address |= written
    words = _words([line for line in lines if not storage.is_idle(line, address)], address, machine)
    end += 2 * writer.slots  # A read can run past the last buffer.
    parts = np.array([lanes, end, size], np.int32), np.concatenate(constants).view(np.int32), np.array(words, np.int32)
    memory = jax.ShapeDtypeStruct((end * writer.bits // 32,), np.int32)
    return Translation(machine.target, np.concatenate(parts), memory)


def _in_memory(entries: np.ndarray, writer: Writer) -> np.ndarray:
    """In whole vectors, so that one number fills its own."""
    if entries.dtype.kind == "f":
        entries = entries.astype(f"float{writer.bits}").view(writer.whole)
    entries = -entries.astype(writer.whole) if entries.dtype == bool else entries.astype(writer.whole)
    return np.concatenate([entries, entries[-1:].repeat(-entries.size % writer.slots)])


def _words(lines: list[Line], address: dict[Buffer, int], machine: Machine) -> list[int]:
    lengths = [1 + bool(line.result) + len(machine.words[line.instruction.name]) for line in lines]
    starts, extents, words = [0, *itertools.accumulate(lengths)], storage.extents(lines), list[int]()
    for index, ((name, given, offset), result, loops) in enumerate(lines):
        values = dict(given)
        if name == "repeat":
            values["jump"] = starts[extents[loops[-1]].start] - starts[index]
        elif name == "leave_unless":
            values["jump"] = starts[extents[loops[-1]].stop] - starts[index]
        elif name == "share":
            values["jump"] = starts[index + 1 + 2 * values["parts"]] - starts[index]
        words += [machine.numbers[name], *([address[result] + offset] if result else [])]
        for word in map(values.__getitem__, machine.words[name]):
            words.append(address[word.buffer] + word.offset if isinstance(word, Place) else word)
    return words

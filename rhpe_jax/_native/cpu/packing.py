"""The constants of a program, as they lie in memory, and packed.

XLA keeps several copies of a program. But where a problem has stages or a stencil, most words of a table change over
one period as they did over the period before. Such words are foreseen, and only the others are given.
"""

import numpy as np

from rhpe_jax._native.common.steps import Buffer, Instruction, Place, Step
from rhpe_jax._native.common.storage import Line
from rhpe_jax._native.common.translation import as_stored
from rhpe_jax._native.common.writer import Writer

_LARGE = 2**14  # Entries.
_BLOCK = 64  # Words that are given or foreseen together. It is also the shortest period, so that vectors can unpack it.
_LONGEST_PERIOD = 2**12
_SAMPLES, _FINALISTS = (12, 400), 100  # Words that try every period, and then the best few.


def constants(lines: list[Line]) -> list[Buffer]:
    used = (place.buffer for line in lines for place in line.instruction.places())
    return list(dict.fromkeys(buffer for buffer in used if buffer.contents is not None))


def in_memory(buffer: Buffer, writer: Writer) -> np.ndarray:
    """As 32-bit words, and in whole vectors, so that one number fills its own."""
    assert buffer.contents is not None
    entries = as_stored(buffer.contents, 32 if buffer.holds_indices else writer.bits)
    missing = -entries.size % (writer.slots << buffer.holds_indices)
    return (np.concatenate([entries, entries[-1:].repeat(missing)]) if missing else entries).view(np.int32)


def packed(lines: list[Line], writer: Writer) -> list[Line]:
    """A constant that packs well becomes the result of an instruction, so it is also freed after its last use."""
    unpacking = []
    for buffer in constants(lines):
        if buffer.size >= _LARGE and (period := _period(words := in_memory(buffer, writer))):
            count, pieces = _pieces(words, period)
            source = writer.indices(writer.constant(pieces, (1,))).buffer
            given = Instruction("unpack", (("source", Place(source, 0)), ("pieces", count), ("period", period)), 0)
            buffer.contents, buffer.writers = None, [Step((given,), buffer, writer.loops[0])]
            unpacking.append(Line(given, buffer, ()))
    return unpacking + lines


def _pieces(words: np.ndarray, period: int) -> tuple[int, np.ndarray]:
    """How many there are, and they. Each is a count of given words, a count of foreseen ones, and the given words."""
    changes, is_given = words[period:] - words[:-period], np.ones(words.size + -words.size % _BLOCK, bool)
    np.not_equal(changes[period:], changes[:-period], out=is_given[2 * period : words.size])
    edges = _BLOCK * np.flatnonzero(np.diff(is_given.reshape(-1, _BLOCK).any(1), prepend=False, append=False))
    starts, ends = np.minimum(edges, words.size).reshape(-1, 2).T.tolist()
    parts = list[np.ndarray]()
    for start, end, following in zip(starts, ends, [*starts[1:], words.size], strict=True):
        parts += np.array([end - start, following - end], np.int32), words[start:end]
    return len(starts), np.concatenate(parts)


def _period(words: np.ndarray) -> int:
    """The one that foresees the most of a sample, or 0 if none foresees most of it."""
    periods, rng = np.arange(_BLOCK, _LONGEST_PERIOD), np.random.default_rng(0)
    for count in _SAMPLES:
        sample = rng.integers(2 * _LONGEST_PERIOD, words.size, (count, 1))
        misses = np.mean(words[sample] + words[sample - 2 * periods] != 2 * words[sample - periods], axis=0)
        periods = periods[np.argsort(misses, kind="stable")[:_FINALISTS]]
    return int(periods[0]) if misses.min() < 0.25 else 0

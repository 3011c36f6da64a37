"""Each instruction as a statement in CUDA C, with the entries that it touches."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhpe_jax._native.common.steps import Buffer, Place
from rhpe_jax._native.common.storage import Line

WARP = 32


class Access(NamedTuple):
    buffer: Buffer
    offset: int
    index_: str | None  # From the offset. It may name `i` and earlier reads. None passes a pointer.
    span: range  # The entries that any thread may touch.


@dataclasses.dataclass(eq=False)
class Statement:
    """It runs for each `i` below its count. If it has none it calls a routine, on which all the threads work."""

    count: int | None
    text: str  # `{0}` is its first read, and so on. It is the value to write, if there is a count and a `write`.
    reads: list[Access]
    write: Access | None
    reduction: str | None = None  # Each warp combines its values in this way, and writes one total.
    sizes: tuple[tuple[str, int], ...] = ()  # For a routine's template.

    def accesses(self) -> list[Access]:
        return [*self.reads, self.write] if self.write else self.reads


def statements(line: Line, threads: int) -> Iterator[Statement]:
    (name, given, offset), words = line.instruction, dict(line.instruction.words)
    count = words.get("count", 1)
    if name.startswith("store_"):
        yield Statement(count, f"store(output_{words['array']}[i], {{0}})", [own(words["source"], count)], None)
        return
    assert line.result
    result = Place(line.result, offset)
    if name.startswith("load_"):
        yield Statement(count, f"load(input_{words['array']}[i])", [], own(result, count))
    elif line.instruction.is_entrywise:
        operands = [(key, word) for key, word in given if isinstance(word, Place)]
        reads = [own(word, count) if words.get(f"{key}_moves", -1) else _one(word) for key, word in operands]
        yield Statement(count, _call(f"op_{name.removesuffix('_once')}", reads), reads, own(result, count))
    elif name.endswith("_by_rows"):
        lengths = words["rows"], words["columns"]
        reads = [_strided(words[key], lengths, (words[f"{key}_row"], words[f"{key}_column"])) for key in "ab"]
        count = math.prod(lengths)
        yield Statement(count, _call(f"op_{name.removesuffix('_by_rows')}", reads), reads, own(result, count))
    elif name == "copy":
        yield _copy(result, words)
    elif name == "take":
        yield _take(result, **words)
    elif name == "inner":
        reads = [own(words[key], count) for key in "ab"]
        yield from _total(result, "reduce_sum", Statement(count, _call("op_mul", reads), reads, None), threads)
    elif "reduce_" in name and words["outer"] == words["inner"] == 1:
        yield from _total(result, name, Statement(count, "{0}", [own(words["source"], count)], None), threads)
    elif name.startswith("put") and words["positions"].buffer.contents is not None:
        yield _put_in_runs(name, result, **words)
    else:
        yield _routine(name, result, words)


def own(place: Place, count: int) -> Access:
    """Each thread has the same entries of it in every statement with this count."""
    return Access(*place, "i", range(place.offset, place.offset + count))


def _one(place: Place) -> Access:
    return Access(*place, "0", range(place.offset, place.offset + 1))


def _anywhere(place: Place, index: str | None = None) -> Access:
    return Access(*place, index, range(place.buffer.size + place.buffer.spare))


def _strided(place: Place, lengths: Sequence[int], strides: Sequence[int]) -> Access:
    """`i` counts through the axes, the last one fastest."""
    count, terms, reaches = math.prod(lengths), list[str](), list[int]()
    later = [math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
    axes = [axis for axis in zip(lengths, strides, later, strict=True) if axis[0] > 1]
    if all(stride == after for _, stride, after in axes):
        return own(place, count)
    for length, stride, after in axes:
        terms += [f"along<{count}, {length}, {after}>(i) * {stride}"] * bool(stride)
        reaches.append((length - 1) * stride)
    first, last = (place.offset + sum(end(reach, 0) for reach in reaches) for end in (min, max))
    return Access(*place, " + ".join(terms) or "0", range(first, last + 1))


def _call(name: str, reads: Sequence[Access]) -> str:
    return f"{name}({', '.join(f'{{{number}}}' for number in range(len(reads)))})"


def _copy(result: Place, words: dict[str, Any]) -> Statement:
    lengths, reads = [words[f"length_{axis}"] for axis in range(3)], list[Access]()

    def side(place: Place, stride: str, shift: Place) -> Access:
        access = _strided(place, lengths, [words[f"{stride}_{axis}"] for axis in range(3)])
        if shift.buffer.contents is not None and not shift.buffer.contents[shift.offset]:
            return access
        reads.append(_one(shift))
        return _anywhere(place, f"{access.index_} + position({{{len(reads) - 1}}})")

    source, target = side(words["source"], "from", words["source_shift"]), side(result, "to", words["result_shift"])
    return Statement(math.prod(lengths), f"{{{len(reads)}}}", [*reads, source], target)


def _take(result: Place, source: Place, positions: Place, filling: Place, count: int, run: int) -> Statement:
    within = _strided(Place(source.buffer, 0), (count, run), (0, 1)).index_ if run > 1 else "0"
    reads = [_strided(positions, (count, run), (1, 0)), _anywhere(source, f"position({{0}}) + {within}"), _one(filling)]
    return Statement(count * run, "(position({0}) < 0 ? {2} : {1})", reads, own(result, count * run))


def _total(result: Place, reduction: str, terms: Statement, threads: int) -> Iterator[Statement]:
    """Every thread then adds up the warps' totals in one order, so that all of them hold the same bits."""
    assert terms.count
    totals = _anywhere(Place(Buffer(warps := -(-min(terms.count, threads) // WARP)), 0))
    yield dataclasses.replace(terms, write=totals, reduction=f"by_{reduction}")
    yield Statement(1, f"combined<by_{reduction}, {warps}>({{0}})", [totals], own(result, 1))


def _put_in_runs(name: str, result: Place, updates: Place, positions: Place, count: int) -> Statement:
    """Known positions can be sorted beforehand. Then one thread has all the updates to an entry, in their order."""
    assert positions.buffer.contents is not None
    known = positions.buffer.contents[positions.offset : positions.offset + count]
    sources = np.argsort(known, kind="stable")[np.count_nonzero(known < 0) :]
    targets, starts = np.unique(known[sources], return_index=True)
    table = np.concatenate([targets, starts, [len(sources)], sources])
    words = {"updates": updates, "table": Place(Buffer(table.size, contents=table), 0), "runs": len(targets)}
    return _routine(f"{name}_in_runs", result, words)


def _routine(name: str, result: Place, words: dict[str, Any]) -> Statement:
    """Its pointers come in the order of their names."""
    reads = [_anywhere(word) for _, word in sorted(words.items()) if isinstance(word, Place)]
    sizes = tuple((key, word) for key, word in words.items() if not isinstance(word, Place))
    text = _call(f"{name}<{{sizes}}>", reads).replace("(", "({result}, " if reads else "({result}")
    return Statement(None, text, reads, _anywhere(result), sizes=sizes)

"""From a list of instructions to loops of stages."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rhpe_jax._native.common import storage
from rhpe_jax._native.common.steps import Buffer, Place
from rhpe_jax._native.common.storage import Line
from rhpe_jax._native.cuda.schedule import Stage, staged
from rhpe_jax._native.cuda.statements import Access, Statement, own, statements


class Loop(NamedTuple):
    test: list["Stage | Loop"]
    flag: Buffer  # A register. The test sets it.
    body: list["Stage | Loop"]


class Program(NamedTuple):
    shared_work: list[Stage]  # It is done once, before any lane.
    lane: list[Stage | Loop]
    inputs: dict[Buffer, int]  # They are read where they lie, from these arrays.
    registers: set[Buffer]  # Numbers, of which each thread has its own copy.


def scheduled(lines: list[Line], bits: int, threads: int) -> Program:
    as_they_lie = f"load_float{bits}", f"load_int{bits}"
    loads = [line for line in lines if line.instruction.name in as_they_lie]
    inputs = {line.result: dict(line.instruction.words)["array"] for line in loads if line.result}
    home = _merged(lines, inputs)
    made = [[] if line.result in inputs else list(_statements(line, home, threads)) for line in lines]

    first = next(index for index, line in enumerate(lines) if line.instruction.name == "claim_lane")
    shared_work, of_a_lane = (list(itertools.chain(*part)) for part in (made[:first], made[first:]))
    registers = {each.write.buffer for each in of_a_lane if each.write and each.write.buffer.size == 1}
    registers -= {access.buffer for each in of_a_lane for access in each.accesses() if access.index_ is None}

    def nested(entries: list[tuple[Line, list[Statement]]], depth: int) -> list[Stage | Loop]:
        parts = list[Stage | Loop]()
        for inner, group in itertools.groupby(entries, lambda entry: entry[0].loops[depth : depth + 1]):
            inside = list(group)
            if not inner:
                parts += staged([statement for _, some in inside for statement in some], registers)
                continue
            ends = (line.instruction.name == "leave_unless" and line.loops[-1:] == inner for line, _ in inside)
            end = list(ends).index(True)
            flag = inside[end][1][0].write
            assert flag
            parts.append(Loop(nested(inside[: end + 1], depth + 1), flag.buffer, nested(inside[end + 1 :], depth + 1)))
        return parts

    lane = nested(list(zip(lines[first:], made[first:], strict=True)), 1)
    return Program(staged(shared_work, ()), lane, inputs, registers)


def _merged(lines: list[Line], inputs: Collection[Buffer]) -> dict[Buffer, Buffer]:
    """The buffer that stands for each. Numbers are left to the compiler."""

    def may_merge(line: Line) -> bool:
        source = line.instruction.places()[0].buffer
        return source.size > 1 and source not in inputs

    def in_place(line: Line) -> bool:
        """Threads run in any order, so each may read only the entries that it writes."""
        words = dict(line.instruction.words)
        if not line.instruction.is_entrywise or not line.result or words.get("count") != line.result.size:
            return False
        return all(words[f"{key}_moves"] or words[key].buffer.size == 1 for key in "abc" if key in words)

    homes = storage.homes(lines, may_merge, in_place)
    return {buffer: max(home.buffers, key=lambda buffer: buffer.spare) for buffer, home in homes.items()}


def _statements(line: Line, home: dict[Buffer, Buffer], threads: int) -> Iterator[Statement]:
    def at_home(access: Access) -> Access:
        return access._replace(buffer=home.get(access.buffer, access.buffer))

    name, move = line.instruction.name, storage.whole_move(line)
    if name == "leave_unless":
        yield Statement(1, "{0}", [at_home(own(line.instruction.places()[0], 1))], own(Place(Buffer(1), 0), 1))
    elif name not in ("claim_lane", "repeat", *storage.MARKS) and not (move and home[move[0]] is home[move[1]]):
        for each in statements(line, threads):
            yield dataclasses.replace(each, reads=[*map(at_home, each.reads)], write=each.write and at_home(each.write))

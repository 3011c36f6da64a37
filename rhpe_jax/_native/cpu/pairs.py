"""Joins an entrywise instruction to its only reader.

On short vectors an instruction costs more than its arithmetic, and on long ones a pair spares a pass through memory.
Each part still rounds as it did.
"""

import collections
from collections.abc import Container

from rhpe_jax._native.common.steps import Buffer, Instruction, Place
from rhpe_jax._native.common.storage import Line
from rhpe_jax._native.cpu.chains import streamed

_COMMUTATIVE = ("add", "mul", "integer_and", "integer_or")


def paired(lines: list[Line], names: Container[str]) -> list[Line]:
    """`names` has the interpreter's instructions."""
    uses = collections.Counter(place.buffer for line in lines for place in line.instruction.places())
    writes = collections.Counter(line.result for line in lines)
    kept, written = dict(enumerate(lines)), dict[Buffer | None, int]()

    def source(line: Line, buffer: Buffer) -> Line | None:
        """The line that writes the buffer, if it can wait until this one."""
        if uses[buffer] > 1 or writes[buffer] != 1 or not (first := kept.get(index := written[buffer])):
            return None
        is_unchanged = all(written.get(place.buffer, -1) < index for place in first.instruction.places())
        return first if first.loops == line.loops and first.instruction.is_entrywise and is_unchanged else None

    for index, line in enumerate(lines):
        # A loop's state is renewed by plain moves, which mostly cost nothing.
        if line.result and line.instruction.is_entrywise and len(line.result.writers) == 1:
            for key, (buffer, offset) in (word for word in line.instruction.words if isinstance(word[1], Place)):
                first = None if offset else source(line, buffer)
                if first and (pair := _joined(first.instruction, line.instruction, key)) and pair.name in names:
                    kept[index] = line._replace(instruction=pair)
                    del kept[written[buffer]]
                    break
        written[line.result] = index
    return list(kept.values())


def _joined(first: Instruction, second: Instruction, key: str) -> Instruction | None:
    """The second's operand of that name is the first's result."""
    own, theirs = dict(first.words), dict(second.words)
    if first.offset or own.get("count") != theirs.get("count") or theirs.get(f"{key}_moves") == 0:
        return None
    inner, outer = (each.name.removesuffix("_once") for each in (first, second))
    if outer == "move":  # A long one would take the first out of its chain.
        return first._replace(offset=second.offset) if streamed(first) is None else None
    if "b" not in own or "b" not in theirs or "c" in own or "c" in theirs:
        return None
    other, link = ("b", "then") if key == "a" else ("a", "then" if outer in _COMMUTATIVE else "into")
    name = f"{inner}_{link}_{outer}"
    if "count" not in own:
        return Instruction(f"{name}_once", (*first.words, ("c", theirs[other])), second.offset)
    return Instruction(name, (("c", theirs[other]), *first.words, ("c_moves", theirs[f"{other}_moves"])), second.offset)

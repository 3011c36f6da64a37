"""A program, before its buffers have addresses."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """One step writes it, unless a loop carries it."""

    size: int
    spare: int = 0  # Entries past the end that its instructions may write.
    is_splat: bool = False  # Whether it is one number, in every slot of a vector.
    contents: np.ndarray | None = None  # Of a constant.
    holds_indices: bool = False  # Then its entries have 32 bits in either width, though `size` counts the usual ones.
    writers: list["Step"] = dataclasses.field(default_factory=list)


class Place(NamedTuple):
    buffer: Buffer
    offset: int


class Instruction(NamedTuple):
    name: str
    words: tuple[tuple[str, Any], ...]  # By name: each a place or an integer.
    offset: int  # Of what it writes, in its step's result.

    @property
    def is_entrywise(self) -> bool:
        """Then it reads each vector of its operands before it writes that of its result."""
        return self.name.endswith("_once") or (bool(self.words) and self.words[-1][0].endswith("_moves"))

    def places(self) -> list[Place]:
        return [word for _, word in self.words if type(word) is Place]


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    instructions: tuple[Instruction, ...]
    result: Buffer | None
    loop: "Loop"  # The innermost that holds it.


@dataclasses.dataclass(eq=False, slots=True)
class Loop:
    """It repeats its body, one step of which is the way out."""

    outer: "Loop | None"
    body: list["Step | Loop"] = dataclasses.field(default_factory=list)
    exit: Step | None = None

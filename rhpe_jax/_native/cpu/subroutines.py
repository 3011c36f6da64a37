"""A function with a loop, such as a cone's projection, is translated once however many places call it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from rhpe_jax._analysis.walker import equations
from rhpe_jax._native.common.instructions import for_each, instruction
from rhpe_jax._native.common.views import View, packed
from rhpe_jax._native.common.writer import Writer


class Caller(Writer):
    """`encode` gives a function's own bytecode."""

    def __init__(self, bits: int, slots: int, encode: Callable[[Any], Any]):
        super().__init__("cpu", bits, slots)
        self._encode = functools.cache(encode)

    def called(self, program: Any, inputs: list[View]) -> list[View]:
        if len(inputs) != 1 or not self._stands_alone(program) or inputs[0].is_constant:
            return self.run(program, inputs)
        subroutine, results = self._encode(program), program.out_avals
        *starts, end = itertools.accumulate((aval.size for aval in results), initial=0)
        words = {"results": len(results), "frame": (frame := end + -end % self.slots)}
        table = self.indices(self.constant(np.r_[starts, subroutine.words].astype(np.int32), (1,)))
        argument = self.arranged(inputs[0])._replace(depth=self.depth)  # Like any loop, it stays where it is.
        calling = instruction("call", argument=argument, table=table, **words)
        whole = self.write((frame + subroutine.memory.size * 32 // self.bits,), argument.dtype, calling)
        # A copy, so that the subroutine's memory is free again.
        kept = self.write((end,), whole.dtype, for_each("move", end, [whole], self.slots))
        return [kept.strided(aval.shape, packed(aval.shape), at) for aval, at in zip(results, starts, strict=True)]

    def _stands_alone(self, program: Any) -> bool:
        """With one input, none of its work could leave a loop of the caller's. And its own loop outweighs the call."""
        return (
            all(getattr(aval, "dtype", None) == f"float{self.bits}" for aval in (*program.in_avals, *program.out_avals))
            and all(np.size(constant) <= program.in_avals[0].size for constant in program.consts)
            and any(each.primitive.name == "while" for each in equations(program))
        )

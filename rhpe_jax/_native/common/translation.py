"""From a jaxpr to a list of instructions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from rhpe_jax._analysis.walker import equations
from rhpe_jax._native.common import rules, storage  # noqa: F401
from rhpe_jax._native.common.complex import Pair
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.steps import Buffer, Step
from rhpe_jax._native.common.storage import Line
from rhpe_jax._native.common.views import View, packed
from rhpe_jax._native.common.writer import Writer, is_complex

_WIDE = frozenset(map(np.dtype, ("float64", "int64", "uint32", "complex128")))  # Every integer is held with a sign.


def width_of(program: Any) -> int:
    """In bits. Every entry has it, whatever its type."""
    return 64 if any(getattr(array, "dtype", None) in _WIDE for array in _arrays(program)) else 32


def translated(writer: Writer, program: Any, batched: Sequence[bool]) -> list[Line]:
    """Runs the program for each lane of the `batched` inputs. Raises `Unsupported` if it cannot."""
    with np.errstate(all="ignore"):
        effects = _write(writer, program, batched)
    return storage.listed(writer.loops[0], effects)


def as_stored(entries: np.ndarray, bits: int) -> np.ndarray:
    """The bits of a constant, as integers of that width."""
    if entries.dtype.kind == "f":
        return entries.astype(f"float{bits}", copy=False).view(f"int{bits}")
    return -entries.astype(f"int{bits}") if entries.dtype == bool else entries.astype(f"int{bits}", copy=False)


def _arrays(program: Any) -> Iterator[Any]:
    yield from (*program.in_avals, *program.out_avals)
    for equation in equations(program):
        yield from (atom.aval for atom in (*equation.invars, *equation.outvars))


def _write(writer: Writer, program: Any, batched: Sequence[bool]) -> list[Step]:
    """Work on the inputs that the lanes share falls outside their loop. Returns the steps that store the results."""

    def loaded(index: int) -> Any:
        writer.check(array := program.in_avals[index])
        if not array.size:
            return writer.typed_constant(np.zeros(array.shape), array)
        shape, dtype = (
            ((*array.shape, 2), np.finfo(array.dtype).dtype) if is_complex(array) else (array.shape, array.dtype)
        )
        words = {"array": index, "count": (size := math.prod(shape)), "lane_stride": size * batched[index]}
        writer.do(instruction(f"load_{dtype}", **words), buffer := Buffer(size))
        view = View(buffer, 0, shape, packed(shape), dtype, writer.depth)
        return Pair(*(view.picked(array.ndim, part) for part in (0, 1))) if is_complex(array) else view

    def stored(index: int, view: Any) -> Step:
        if isinstance(view, Pair):
            (view,) = writer.call(lambda parts: jnp.stack(parts, -1), view)  # type: ignore[arg-type]
        words = {"array": index, "count": view.size, "lane_stride": view.size}
        return writer.do(instruction(f"store_{view.dtype}", source=writer.arranged(view), **words))

    shared = {index: loaded(index) for index, flag in enumerate(batched) if not flag}
    with writer.loop() as loop:
        loop.exit = writer.do(instruction("claim_lane"))
        results = writer.run(program, [loaded(index) if flag else shared[index] for index, flag in enumerate(batched)])
        return [
            loop.exit,
            *(stored(index, view) for index, view in enumerate(results) if program.out_avals[index].size),
        ]

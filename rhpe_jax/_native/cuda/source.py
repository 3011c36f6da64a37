"""Writes a program as CUDA C."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rhpe_jax._native.common.batches import Axes
from rhpe_jax._native.common.steps import Buffer
from rhpe_jax._native.common.translation import as_stored, translated, width_of
from rhpe_jax._native.common.writer import Unsupported, Writer, is_complex
from rhpe_jax._native.cuda.memory import Memory, placed
from rhpe_jax._native.cuda.program import Loop, Program, scheduled
from rhpe_jax._native.cuda.schedule import Stage
from rhpe_jax._native.cuda.statements import WARP, Access, Statement

_HEADERS = "block", "entrywise", "reductions", "moves", "products", "factors", "bands", "supernodes", "spectra"
_MOST_THREADS = 128
_NEAR_BYTES = 384  # For each thread. Then shared memory holds as many threads as the registers do, and stays static.
_MOST_BYTES = 2**24  # For each lane. A larger problem needs more of the card than one block.
_MOST_ARRAYS = 500  # A kernel's parameters may take 4 KiB.
_TYPES = {"bool": "bool", "float32": "float", "float64": "double", "int64": "long long", "int32": "int"}
_TYPES |= {"uint32": "unsigned", "complex64": "float", "complex128": "double"}
_TYPES |= {"int16": "short", "uint16": "unsigned short", "int8": "signed char", "uint8": "unsigned char"}


class Source(NamedTuple):
    """Its arrays are the batch's shape, the constants, the inputs, the results, and last the workspace."""

    text: str
    threads: int
    constants: np.ndarray
    common_size: int  # The workspace begins with this many entries,
    block_size: int  # and then has this many for each block.


def source_of(jaxpr: Any, axes: Axes) -> Source:
    """The same for a batch of any size. Raises `Unsupported` if no kernel can run the program."""
    if len(jaxpr.in_avals) + len(jaxpr.out_avals) > _MOST_ARRAYS:
        raise Unsupported(f"more than {_MOST_ARRAYS} arrays")
    bits, batched = width_of(jaxpr), [any(flags) for flags in zip(*axes, strict=True)]
    lines = translated(Writer("cuda", bits, slots=1), jaxpr, batched)
    threads = _threads(max((line.result.size for line in lines if line.result), default=1))
    program = scheduled(lines, bits, threads)
    memory = placed(program, _NEAR_BYTES * threads * 8 // bits)
    if memory.far.size * bits > 8 * _MOST_BYTES:
        raise Unsupported(f"more than {_MOST_BYTES >> 20} MiB for each lane")
    constants = [
        as_stored(buffer.contents, bits) for buffer in memory.constants.addresses if buffer.contents is not None
    ]
    text = "\n".join(_Text(jaxpr, axes, program, memory, bits).whole(threads))
    return Source(
        text, threads, np.concatenate([*constants, np.zeros(1, f"int{bits}")]), memory.common.size, memory.far.size
    )


def _threads(largest: int) -> int:
    """Most work is on vectors, and the largest array is mostly a matrix of them."""
    return min(max(WARP, 2 ** math.ceil(math.log2(largest) / 2)), _MOST_THREADS)


def _entries(aval: Any) -> int:
    return aval.size * (1 + is_complex(aval))


@functools.cache
def _headers() -> str:
    return "".join((Path(__file__).parent / "device" / f"{name}.cuh").read_text() for name in _HEADERS)


class _Text:
    def __init__(self, jaxpr: Any, axes: Axes, program: Program, memory: Memory, bits: int):
        self._jaxpr, self._axes, self._program, self._memory, self._bits = jaxpr, axes, program, memory, bits
        self._names, self._sizes = dict[Buffer, str](), dict[tuple[tuple[str, int], ...], str]()
        regions = {"near": memory.near, "far": memory.far, "common": memory.common, "constants": memory.constants}
        self._places = {b: (name, at) for name, region in regions.items() for b, at in region.addresses.items()}
        self._places |= {buffer: (f"reals(input_{array})", 0) for buffer, array in program.inputs.items()}

    def whole(self, threads: int) -> Iterator[str]:
        shared_work, lane = (list(self._parts(parts)) for parts in (self._program.shared_work, self._program.lane))
        yield f"#define BITS {self._bits}\n#define THREADS {threads}\n{_headers()}"
        yield f"struct Arrays {{ void *at[{len(self._jaxpr.in_avals) + len(self._jaxpr.out_avals) + 3}]; }};"
        for sizes, name in self._sizes.items():
            yield f"struct {name} {{ static constexpr int {', '.join(f'{key} = {size}' for key, size in sizes)}; }};"
        if shared_work:
            yield from ("KERNEL shared_work(const Arrays arrays) {", *self._opening(), "const long long lane = 0;")
            yield from (*self._pointers(), *shared_work, "}")
        yield from ("KERNEL lanes(const Arrays arrays) {", *self._opening())
        yield f"__shared__ real near[{max(self._memory.near.size, 1)}];"
        yield f"real *const far = common + {self._memory.common.size} + {self._memory.far.size}LL * blockIdx.x;"
        yield f"for (long long lane = blockIdx.x; lane < {self._lanes_from(0)}; lane += gridDim.x) {{"
        yield from self._pointers()
        yield from (f"real {name};" for buffer, name in self._names.items() if buffer in self._program.registers)
        yield from (*lane, "}", "}", "")

    def _opening(self) -> Iterator[str]:
        yield "const int i = 0, *const shape = (int *)arrays.at[0];"
        yield "const real *const constants = (real *)arrays.at[1];"
        yield f"real *const common = (real *)arrays.at[{len(self._jaxpr.in_avals) + len(self._jaxpr.out_avals) + 2}];"

    def _lanes_from(self, first: int) -> str:
        return " * ".join(["1LL", *(f"shape[{axis}]" for axis in range(first, len(self._axes)))])

    def _pointers(self) -> Iterator[str]:
        """To this lane's part of each array."""
        for axis in range(len(self._axes)):
            along = f"lane / ({self._lanes_from(axis + 1)})" + f" % shape[{axis}]" * bool(axis)
            yield f"const long long along_{axis} = {along};"
        places = itertools.count(2)
        for number, aval in enumerate(self._jaxpr.in_avals):
            index, kind = "0", _TYPES[aval.dtype.name]
            for axis in (axis for axis, flags in enumerate(self._axes) if flags[number]):
                index = f"({index} * shape[{axis}] + along_{axis})"
            start = f"({kind} *)arrays.at[{next(places)}] + {index} * {_entries(aval)}"
            yield f"const {kind} *const input_{number} = {start};"
        for number, aval in enumerate(self._jaxpr.out_avals):
            kind = _TYPES[aval.dtype.name]
            yield f"{kind} *const output_{number} = ({kind} *)arrays.at[{next(places)}] + lane * {_entries(aval)};"

    def _parts(self, parts: Sequence[Stage | Loop]) -> Iterator[str]:
        for part in parts:
            if isinstance(part, Stage):
                yield from self._stage(part)
            else:
                yield from ("for (;;) {", *self._parts(part.test), f"if (!integer_of({self._name(part.flag)})) break;")
                yield from (*self._parts(part.body), "}")

    def _stage(self, stage: Stage) -> Iterator[str]:
        yield from map(self._statement, stage.scalars)
        for count, statements in stage.passes.items():
            yield from self._pass(count, statements)
        yield from map(self._statement, stage.routines)
        if any(self._places.get(access.buffer, ("",))[0] in ("near", "far", "common") for access in stage.accesses()):
            yield "barrier();"

    def _pass(self, count: int, statements: list[Statement]) -> Iterator[str]:
        totals = [(each.reduction, each.write) for each in statements if each.reduction and each.write]
        written = dict.fromkeys(each.write.buffer for each in statements if each.write)
        yield "{"
        yield from (f"real {self._name(buffer)};" for buffer in written if buffer in self._memory.fleeting)
        yield from (f"real {self._name(write.buffer)} = {reduction}::identity();" for reduction, write in totals)
        yield from (f"EACH(i, {count}) {{", *map(self._statement, statements), "}")
        for reduction, write in totals:
            yield f"warp_totals<{reduction}, {count}>({self._access(write, [])}, {self._name(write.buffer)});"
        yield "}"

    def _statement(self, statement: Statement) -> str:
        reads, write = list[str](), statement.write
        for access in statement.reads:
            reads.append(self._access(access, reads))
        if not write:
            return f"{statement.text.format(*reads)};"
        if statement.count is None:
            sizes = self._sizes.setdefault(statement.sizes, f"Sizes{len(self._sizes)}")
            return f"{statement.text.format(*reads, result=self._access(write, reads), sizes=sizes)};"
        if statement.reduction:
            total = self._name(write.buffer)
            return f"{total} = {statement.reduction}::combine({total}, {statement.text.format(*reads)});"
        return f"{self._access(write, reads)} = {statement.text.format(*reads)};"

    def _access(self, access: Access, reads: list[str]) -> str:
        buffer, offset, index, span = access
        if buffer.contents is not None and index is not None and 1 in (len(span), buffer.size):
            bits = int(as_stored(buffer.contents[span.start : span.start + 1], self._bits)[0]) % 2**self._bits
            return f"real_of({bits:#x})"
        if buffer not in self._places:
            return self._name(buffer)
        region, address = self._places[buffer]
        return (
            f"{region} + {address + offset}"
            if index is None
            else f"{region}[{address + offset} + {index.format(*reads)}]"
        )

    def _name(self, buffer: Buffer) -> str:
        return self._names.setdefault(buffer, f"v{len(self._names)}")

"""The walk that turns a jaxpr into steps.

On the way it computes what is constant, writes each distinct step once, and puts it in the outermost loop it can.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rhpe_jax._analysis.definitions import HIGH_LEVEL, definition
from rhpe_jax._analysis.walker import CALLS, Rules, Walker
from rhpe_jax._core.settings import own_settings
from rhpe_jax._native.common.complex import Pair, on_pairs
from rhpe_jax._native.common.instructions import for_each, instruction, row_by_row, strided_copies
from rhpe_jax._native.common.parameters import unknown_parameter
from rhpe_jax._native.common.steps import Buffer, Instruction, Loop, Place, Step
from rhpe_jax._native.common.views import Axes, View, common_layout, in_memory_order, is_view, packed
from rhpe_jax._numpy import arithmetic, moves

RULES = Rules()

_FOLDED = moves.RULES | arithmetic.RULES
del _FOLDED["broadcast_in_dim"]  # Its own rule gives a constant too, without writing it out.
_DTYPES = frozenset(map(np.dtype, "bool int8 uint8 int16 uint16 int32 uint32 int64 float32 float64".split()))
_COMPLEX = frozenset(map(np.dtype, ("complex64", "complex128")))
_SMALL_CONSTANT = 2**15  # Entries.
_SAMPLE = 64  # Entries.


class Unsupported(Exception):
    """The program holds something that has no rule."""


class Unknown(Unsupported):
    """It holds a primitive or a parameter that no rule knows."""


# A call computes what its body does, whatever else its parameters say.
CALLS_AND_RULES = frozenset(
    {*CALLS, HIGH_LEVEL, "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "rhpe_by_platform"}
)


# These only hand values on.
_PASSING = CALLS_AND_RULES | {"while", "cond", "scan", "custom_linear_solve", "rhpe_native"}


def is_complex(array: Any) -> bool:
    """Its value is then a `Pair` of views."""
    return getattr(array, "dtype", None) in _COMPLEX


class Writer(Walker[View]):
    rules = RULES

    def __init__(self, platform: str, bits: int, slots: int):
        self.platform, self.bits, self.slots = platform, bits, slots
        self.integer = np.dtype(f"int{bits}")
        fitting = {dtype for dtype in _DTYPES | _COMPLEX if 8 * dtype.itemsize <= bits << (dtype in _COMPLEX)}
        self._dtypes = {*fitting, jax.dtypes.float0}  # That is an integer's tangent, which nothing reads.
        self.loops = [Loop(None)]  # Those that are open. The first stands for the program, and does not repeat.
        self._written: list[dict[Hashable, Any]] = [{}]  # In each of them.
        self._constants: dict[Hashable, list[Buffer]] = {}
        self._tables: dict[View, Buffer] = {}
        self._traced: dict[Hashable, tuple[Any, Any]] = {}

    def check(self, array: Any) -> None:
        if (dtype := getattr(array, "dtype", None)) not in self._dtypes:
            raise Unsupported(f"the type {dtype or array}")

    def apply(self, equation: Any, inputs: list[View]) -> list[View]:
        name, results = equation.primitive.name, [variable.aval for variable in equation.outvars]
        for result in results:
            self.check(result)
        if not any(result.size and result.dtype != jax.dtypes.float0 for result in results):
            return [self.typed_constant(np.zeros(result.shape), result) for result in results]
        if (body := definition(equation)) is not None:
            return self.run(body, inputs)
        if name not in _PASSING and (Pair in map(type, inputs) or any(map(is_complex, results))):
            if not (on_parts := on_pairs(equation)):
                raise Unsupported(f"{name} of complex numbers")
            return self.call(on_parts, *inputs)
        if name in self.rules and name not in CALLS_AND_RULES and (parameter := unknown_parameter(equation)):
            raise Unknown(f"the parameter {parameter} of {name}")
        fold = name in _FOLDED and all(view.is_constant for view in inputs) and _FOLDED[name](equation)
        # Integers are always folded, since rules need to know indices.
        is_run = not fold or any(result.dtype.kind != "i" and _swells(inputs, result) for result in results)
        if is_run and name in self.rules and (outputs := self.rules[name](self, equation, inputs)) is not None:
            return outputs
        if not fold:
            raise Unknown(f"the primitive {name}")
        found = fold(*(view.known for view in inputs))
        found = found if equation.primitive.multiple_results else [found]
        return [self.typed_constant(value, result) for value, result in zip(found, results, strict=True)]

    def call(self, function: Callable[..., Any], *inputs: View, **fixed: Hashable) -> list[View]:
        """For a rule that is easiest to write in JAX. A function that is no closure is traced once for each type."""
        views, tree = jax.tree.flatten(inputs, is_view)
        if (key := (function, tree, *fixed.items(), *((v.shape, v.dtype) for v in views))) not in self._traced:
            types = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(view.shape, view.dtype) for view in views])
            with jax.enable_x64(self.bits == 64), own_settings():
                self._traced[key] = jax.make_jaxpr(functools.partial(function, **fixed), return_shape=True)(*types)
        program, shapes = self._traced[key]
        results = jax.tree.unflatten(jax.tree.structure(shapes), self.run(program, views))
        return jax.tree.leaves(results, lambda node: isinstance(node, View | Pair))

    def called(self, program: Any, inputs: list[View]) -> list[View]:
        """The results of a function under `jit`. A target need not write it out in each place."""
        return self.run(program, inputs)

    def typed_constant(self, value: Any, aval: Any) -> View:
        self.check(aval)
        if isinstance(value, jax.core.Tracer):
            raise Unsupported("a traced constant")
        if is_complex(aval):
            value = np.asarray(value, aval.dtype)
            return Pair(self.constant(value.real), self.constant(value.imag))  # type: ignore[return-value]
        return self.constant(
            np.zeros(aval.shape, bool) if aval.dtype == jax.dtypes.float0 else np.asarray(value, aval.dtype)
        )

    def constant(self, value: np.ndarray, strides: Axes | None = None) -> View:
        """With the given strides, or else as one number if its entries are all alike."""
        if strides is None:
            flat, strides = value.ravel(), packed(value.shape)
            if flat.size > 1 and (bits := _bits(flat))[0] == bits[-1] and (bits == bits[0]).all():
                flat, strides = flat[:1], (0,) * value.ndim
        else:
            flat = value.transpose(np.argsort(strides)[::-1]).ravel()
        return View(self._constant_buffer(flat), 0, value.shape, strides, value.dtype, 0)

    def _constant_buffer(self, flat: np.ndarray) -> Buffer:
        """One for all that have these bits. A large array is known by a sample, since a hash would take too long."""
        alike = self._constants.setdefault((flat.dtype, flat.size, flat[:: flat.size // _SAMPLE + 1].tobytes()), [])
        for buffer in alike:
            if flat.size < _SAMPLE or np.array_equal(_bits(flat), _bits(buffer.contents)):
                return buffer
        alike.append(Buffer(flat.size, is_splat=flat.size == 1, contents=flat))
        return alike[-1]

    def number(self, value: Any, dtype: Any = None) -> View:
        return self.constant(np.asarray(value, self.integer if dtype is None else dtype))

    def write(self, shape: Axes, dtype: np.dtype, *instructions: Instruction, **of_buffer: Any) -> View:
        """A new array with no gaps, which these instructions fill."""
        depth = max(word.depth for each in instructions for _, word in each.words if isinstance(word, View))
        key = (size := math.prod(shape)), (placed := tuple(map(_placed, instructions)))
        buffer = next((written[key] for written in self._written[: depth + 1] if key in written), None)
        if buffer is None:
            buffer = self._written[depth][key] = Buffer(size, **of_buffer)
            self._append(Step(placed, buffer, self.loops[depth]))
        return View(buffer, 0, shape, packed(shape), dtype, depth)

    def once(self, equation: Any, inputs: list[View], results: Callable[[], list[View]]) -> list[View]:
        """A loop that has already run on these inputs, here or in an outer loop, does not run again."""
        key = id(equation), *(view._replace(depth=0) for view in jax.tree.leaves(inputs, is_view))
        if (found := next((written[key] for written in self._written if key in written), None)) is None:
            found = self._written[-1][key] = results(), equation  # While it lives, no other has its id.
        return found[0]

    def do(self, what: Instruction, result: Buffer | None = None) -> Step:
        """Here in the innermost loop, and even if it has been done before."""
        return self._append(Step((_placed(what),), result, self.loops[-1]))

    def _append(self, step: Step) -> Step:
        step.loop.body.append(step)
        if step.result:
            step.result.writers.append(step)
        return step

    @property
    def depth(self) -> int:
        return len(self.loops) - 1

    @contextlib.contextmanager
    def loop(self) -> Iterator[Loop]:
        self.loops.append(loop := Loop(self.loops[-1]))
        self._written.append({})
        yield loop
        del self.loops[-1], self._written[-1]
        self.loops[-1].body.append(loop)

    def entrywise(self, name: str, dtype: Any, *operands: View) -> View:
        """It computes only the entries that differ, and in whatever order an operand already has them."""
        if all(view.is_uniform for view in operands):
            operands = tuple(map(self.splat, operands))
            result = self.write((), dtype, for_each(name, 1, operands, self.slots), is_splat=True)
            return result.broadcast(_common_shape(operands)) if any(view.shape for view in operands) else result
        arrays = [view for view in operands if not view.is_uniform]
        # An operand that must be rearranged had best be the one that changes least often.
        arrays.sort(key=lambda view: (view.is_constant, -view.depth))
        shape = _common_shape(operands)
        distinct, strides = common_layout(shape, *[view.strides for view in arrays])
        if any(view.strides != strides for view in arrays) and (table := row_by_row(name, distinct, strides, operands)):
            return self.write(distinct, dtype, table, spare=self.slots).strided(shape, strides)
        operands = tuple(
            self.splat(view) if view.is_uniform else self.arranged(view._replace(shape=distinct), strides)
            for view in operands
        )
        result = self.write(distinct, dtype, for_each(name, math.prod(distinct), operands, self.slots))
        return View(result.buffer, 0, shape, strides, dtype, result.depth)

    def splat(self, view: View) -> View:
        if view.buffer.is_splat:
            return view
        if view.is_constant:
            return self.constant(view.known)
        return self.write((), view.dtype, instruction("splat_once", a=view), is_splat=True).broadcast(view.shape)

    def arranged(self, view: View, strides: Axes | None = None) -> View:
        """With no gaps, and these strides or the usual ones."""
        strides = packed(view.shape) if strides is None else strides
        if view.strides == strides:
            return view
        if view.is_constant and not _swells([view], view):
            return self.constant(view.known, strides)
        return self.write(view.shape, view.dtype, *self.copies(view, 0, strides, True)).strided(view.shape, strides)

    def indices(self, view: View) -> View:
        """Arranged, for an instruction to index with. Only it can read them, since the interpreter packs them."""
        if self.platform != "cpu" or self.bits == 32:
            return self.arranged(view)
        size = -(-view.size // 2)
        if not view.is_constant:
            packing = instruction("to_indices", source=self.arranged(view), count=view.size)
            return self.write((size,), view.dtype, packing, holds_indices=True)
        if (key := view._replace(depth=0)) not in self._tables:
            self._tables[key] = Buffer(size, contents=view.known.ravel(), holds_indices=True)
        return View(self._tables[key], 0, view.shape, packed(view.shape), view.dtype, view.depth)

    def reshaped(self, view: View, shape: Sequence[int]) -> View:
        return view.reshaped(shape) or self.arranged(view).strided(shape, packed(tuple(shape)))

    def copies(
        self, source: View, offset: int, strides: Axes, may_spill: bool = False, **shifts: View
    ) -> list[Instruction]:
        """To an offset and strides in a step's result. One that may spill can write to the end of its last vector."""
        runs = in_memory_order(source.shape, strides, source.strides)
        if may_spill and not shifts and [run[1:] for run in runs] in ([], [(1, 1)], [(1, 0)]):
            whole = self.splat(source) if runs and source.is_uniform else source
            return [for_each("move", source.size, [whole], self.slots, offset)]
        zero = self.number(0)
        return strided_copies(source, offset, runs, **{"result_shift": zero, "source_shift": zero} | shifts)


def _bits(array: Any) -> np.ndarray:
    return array.view(f"u{array.itemsize}")


def _swells(constants: Sequence[View], result: Any) -> bool:
    """Whether the result is large, and far larger than they are. It is then quicker to compute than to carry."""
    return result.size > max(_SMALL_CONSTANT, 2 * sum(view.buffer.size for view in constants))


def _common_shape(views: Sequence[View]) -> Axes:
    shapes = {view.shape for view in views if view.shape}
    return shapes.pop() if len(shapes) == 1 else tuple(map(max, zip(*shapes, strict=True)))


def _placed(given: Instruction) -> Instruction:
    words = [(name, Place(w.buffer, w.offset) if isinstance(w, View) else int(w)) for name, w in given.words]
    return Instruction(given.name, tuple(words), given.offset)

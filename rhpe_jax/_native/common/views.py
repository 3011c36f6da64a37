"""Arrays as strides over a buffer. So broadcasting, slicing and transposing cost nothing when the program runs."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rhpe_jax._native.common.steps import Buffer, Place

Axes = tuple[int, ...]


class View(NamedTuple):
    buffer: Buffer
    offset: int
    shape: Axes
    strides: Axes  # 0 along an axis of length 1.
    dtype: np.dtype
    depth: int  # Work on it may be moved out of all loops but this many.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def place(self) -> Place:
        return Place(self.buffer, self.offset)

    @property
    def is_uniform(self) -> bool:
        return not any(self.strides)

    @property
    def is_constant(self) -> bool:
        return self.buffer.contents is not None

    @property
    def known(self) -> np.ndarray:
        """The entries of a constant."""
        flat: Any = self.buffer.contents
        strides = [stride * flat.itemsize for stride in self.strides]
        return np.ndarray(self.shape, flat.dtype, flat, self.offset * flat.itemsize, strides)

    def is_all(self, number: Any) -> bool:
        contents = self.buffer.contents
        return contents is not None and self.is_uniform and bool(contents[self.offset] == number)

    def at(self, place: Place) -> "View":
        return self._replace(buffer=place.buffer, offset=place.offset)

    def strided(self, shape: Iterable[int], strides: Iterable[int], shift: int = 0) -> "View":
        shape = tuple(shape)
        strides = [stride if length > 1 else 0 for length, stride in zip(shape, strides, strict=True)]
        return View(self.buffer, self.offset + shift, shape, tuple(strides), self.dtype, self.depth)

    def transposed(self, order: Sequence[int]) -> "View":
        return self.strided([self.shape[axis] for axis in order], [self.strides[axis] for axis in order])

    def broadcast(self, shape: Sequence[int], axes: Iterable[int] | None = None) -> "View":
        """`axes` says where its own axes go. By default they come last."""
        strides = [0] * len(shape)
        places = range(len(shape) - len(self.shape), len(shape)) if axes is None else axes
        for axis, stride in zip(places, self.strides, strict=True):
            strides[axis] = stride
        return self.strided(shape, strides)

    def sliced(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, step * strides[axis]
        return self.strided(shape, strides, start * self.strides[axis])

    def picked(self, axis: int, index: int) -> "View":
        kept = [other for other in range(len(self.shape)) if other != axis]
        return self.sliced(axis, index, 1).transposed(kept)

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """None if that takes a copy."""
        runs, strides = merged(self.shape, self.strides), []
        remaining, stride = 1, 0
        for length in reversed(shape):
            if remaining == 1 and length > 1:
                remaining, stride = runs.pop()
            if remaining % length:
                return None
            strides.append(stride)
            remaining, stride = remaining // length, stride * length
        return self.strided(shape, reversed(strides))

    def memory_order(self) -> list[int]:
        return _memory_order(self.strides)


def is_view(node: Any) -> bool:
    return isinstance(node, View)


def _memory_order(strides: Axes) -> list[int]:
    """The axes, from the one that moves furthest in memory."""
    return sorted(range(len(strides)), key=lambda axis: -abs(strides[axis]))


@functools.lru_cache(maxsize=1024)
def packed(shape: Axes, order: Axes | None = None) -> Axes:
    """The strides that leave no gaps, with the axes in this order in memory."""
    strides, stride = [0] * len(shape), 1
    for axis in reversed(range(len(shape)) if order is None else order):
        strides[axis], stride = stride if shape[axis] > 1 else 0, stride * shape[axis]
    return tuple(strides)


@functools.lru_cache(maxsize=1024)
def common_layout(shape: Axes, *strides: Axes) -> tuple[Axes, Axes]:
    """The shape of the entries that differ in any of these arrays, and the first strides that leave it no gaps."""
    moving = map(any, zip(*strides, strict=True))
    distinct = tuple(length if moves else 1 for length, moves in zip(shape, moving, strict=True))
    ready = (each for each in strides if each == packed(distinct, tuple(_memory_order(each))))
    return distinct, next(ready, packed(distinct))


def merged(shape: Sequence[int], *strides: Sequence[int]) -> list[Axes]:
    """The fewest axes that walk each array in the same order: for each, its length and then the arrays' strides."""
    runs: list[Axes] = []
    for length, *steps in zip(shape, *strides, strict=True):
        if runs and length > 1 and list(runs[-1][1:]) == [length * step for step in steps]:
            runs[-1] = (runs[-1][0] * length, *steps)
        elif length > 1:
            runs.append((length, *steps))
    return runs


def in_memory_order(shape: Axes, strides: Axes, *others: Axes) -> list[Axes]:
    """As `merged`, but in the order in which the first array lies in memory."""
    order = _memory_order(strides)
    return merged(*([each[axis] for axis in order] for each in (shape, strides, *others)))

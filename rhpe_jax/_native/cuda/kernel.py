"""A program as a call to its kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from rhpe_jax._native.common.batches import Axes
from rhpe_jax._native.cuda import driver
from rhpe_jax._native.cuda.source import source_of

_WORKSPACE_BYTES = 2**30  # If the lanes would need more, each block takes several of them in turn.
_MOST_BLOCKS = 2**31 - 1

Kernel = Callable[[Sequence[Array], tuple[int, ...]], Sequence[Array]]


def kernel_of(program: Any, axes: Axes) -> Kernel:
    """A function of the inputs and the shape of their batch. Raises `Unsupported` if there can be none."""
    source = source_of(program, axes or ((True,) * len(program.in_avals),))
    code, word = driver.loaded(source.text), source.constants.dtype

    def launch(inputs: Sequence[Array], shape: tuple[int, ...]) -> Sequence[Array]:
        affordable = _WORKSPACE_BYTES // (source.block_size * word.itemsize) if source.block_size else _MOST_BLOCKS
        blocks = max(min(math.prod(shape), affordable), 1)
        entries = max(source.common_size + blocks * source.block_size, 1)
        workspace = jax.ShapeDtypeStruct((entries * word.itemsize // 4,), np.int32)
        results = [jax.ShapeDtypeStruct((*shape, *aval.shape), aval.dtype) for aval in program.out_avals]
        numbers = {"blocks": blocks, "threads": source.threads, "digest": code.digest}
        return jax.ffi.ffi_call(code.target, [*results, workspace])(
            np.array(shape or [1], np.int32),
            source.constants.view(np.int32),
            *inputs,
            code=code.image,
            **{name: np.int64(number) for name, number in numbers.items()},
        )[:-1]

    return launch

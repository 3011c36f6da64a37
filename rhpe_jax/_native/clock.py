"""The time, as a solve can read it. It is counted in ticks, as integers of 32 bits that wrap."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from rhpe_jax._core.control_flow import alike
from rhpe_jax._native.call import natively
from rhpe_jax._native.common.instructions import instruction
from rhpe_jax._native.common.steps import Buffer
from rhpe_jax._native.common.views import View
from rhpe_jax._native.common.writer import RULES, Writer

_TICK = 2**16 * 1e-9  # Seconds.
_LONGEST = 2**31 - 2**10  # Ticks, which is 39 hours.


def deadline(seconds: Array, after: Any) -> Array:
    """That long after the given arrays are known; and below it, whether it is near enough to count."""
    ticks = jnp.minimum(seconds / _TICK, _LONGEST).astype(jnp.int32)
    return jnp.stack([_now(after) + ticks, (ticks < _LONGEST).astype(jnp.int32)])


def has_passed(deadline: Array, after: Any) -> Array:
    return (_now((deadline, after)) - deadline[0] >= 0) & (deadline[1] > 0)


def _now(after: Any) -> Array:
    """The reading depends on the arrays, so that no compiler can take it earlier or only once."""
    arrays = map(jnp.asarray, jax.tree.leaves(after))
    marks = [array.ravel()[0] != 0 for array in arrays if array.size and jnp.issubdtype(array.dtype, jnp.number)]
    return alike(natively(_clock.bind)(jnp.stack(marks)), marks)


def _refuse(*_: Any) -> Any:
    raise ValueError(
        "`time_limit` cannot be honoured here, since XLA has no clock. It needs the interpreter on CPU or a CUDA "
        "kernel, with one device to each solve, and it cannot be exported. Use `max_steps`."
    )


_clock = core.Primitive("rhpe_clock")
_clock.def_impl(lambda _: jnp.asarray(np.int64(time.monotonic_ns() >> 16).astype(np.int32)))
_clock.def_abstract_eval(
    lambda marks: marks.update(shape=(), dtype=np.dtype(np.int32), sharding=marks.sharding.update(spec=()))
)
batching.primitive_batchers[_clock] = lambda inputs, _: (_clock.bind(inputs[0].ravel()), None)
mlir.register_lowering(_clock, _refuse)


@RULES.of("rhpe_clock")
def _read(writer: Writer, equation: Any, inputs: list[View]) -> list[View]:
    writer.do(instruction("read_clock", unused=0), ticks := Buffer(1, is_splat=True))
    return [View(ticks, 0, (), (), np.dtype(np.int32), writer.depth)]

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from rhpe_jax._native.call import natively
from tests.native import emulator

TARGET = "rhpe_interpreter"  # The fixtures `engine` and `kernels` set it.


def run(function, *arguments):
    """The result, and whether the interpreter or a kernel was called for it. The threads' order must not matter."""
    lowered = jax.jit(function).lower(*arguments)
    compiled = lowered.compile()
    result, *others = (jax.block_until_ready(compiled(*arguments)) for _ in emulator.each_order())
    for other in others:
        jax.tree.map(assert_array_equal, other, result)
    return result, TARGET in lowered.as_text()


def assert_same_natively(function, *arguments, roundings=50, expected=None):
    """As under XLA on CPU, or as `expected`."""
    result, called = run(natively(function), *arguments)
    assert called
    expected = on_cpu(function, *arguments) if expected is None else expected
    for ours, (path, theirs) in zip(jax.tree.leaves(result), jax.tree.leaves_with_path(expected), strict=True):
        tolerance = roundings * np.finfo(ours.dtype).eps if ours.dtype.kind in "fc" else 0
        assert_allclose(np.asarray(ours), np.asarray(theirs), tolerance, tolerance, err_msg=str(path), strict=True)


def on_cpu(function, *arguments):
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.jit(function)(*arguments)

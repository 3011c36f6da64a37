import jax
import numpy as np
from numpy.testing import assert_allclose

from rhpe_jax._native.call import natively


def run(function, *arguments):
    """The result, and whether the machine was called for it."""
    lowered = jax.jit(function).lower(*arguments)
    return lowered.compile()(*arguments), "rhpe_machine" in lowered.as_text()


def assert_same_on_the_machine(function, *arguments, roundings=50, expected=None):
    """As under XLA, or as `expected`."""
    result, called = run(natively(function), *arguments)
    assert called
    expected = jax.jit(function)(*arguments) if expected is None else expected
    for ours, (path, theirs) in zip(jax.tree.leaves(result), jax.tree.leaves_with_path(expected), strict=True):
        tolerance = roundings * np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        assert_allclose(np.asarray(ours), np.asarray(theirs), tolerance, tolerance, err_msg=str(path), strict=True)

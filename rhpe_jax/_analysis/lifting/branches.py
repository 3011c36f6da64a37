"""Recognises a `where` that picks the larger or the smaller of two pieces."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from rhpe_jax._analysis.lifting.graph import Node
from rhpe_jax._analysis.lifting.signs import SAME_VALUES, array
from rhpe_jax._analysis.lifting.sites import Site, pieces

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
}
_SAMPLES, _DEPTH = 3, 12


def branch(node: Node) -> Site | None:
    """The pieces must differ by a fixed multiple of what the test compares with 0. That is tried on random values."""
    test, *cases = node.inputs
    while test.name == "broadcast_in_dim" and test.aval.shape == test.inputs[0].aval.shape:
        test = test.inputs[0]
    if test.name not in ("lt", "le", "gt", "ge") or not test.varies or len(cases) != 2:
        return None
    sampler = _Sampler(node.aval.shape)
    (left, right), (if_false, if_true) = map(sampler.sample, test.inputs), map(sampler.sample, cases)
    with np.errstate(all="ignore"):
        ratios = (if_true - if_false) / (left - right if test.name in ("gt", "ge") else right - left)
    if np.ndim(ratios) <= node.aval.ndim or not np.allclose(ratios, ratios[:1], rtol=1e-4, atol=0, equal_nan=False):
        return None
    if not (np.all(ratios >= 0) or np.all(ratios <= 0)):
        return None
    site = pieces(node, cases, 1 if np.all(ratios >= 0) else -1)
    site.is_guess = sampler.guessed
    return site


class _Sampler:
    """Evaluates elementwise arithmetic, with a random number for anything else."""

    def __init__(self, shape: tuple[int, ...]):
        self._rank, self._rng, self._drawn = len(shape), np.random.default_rng(0), dict[Any, Any]()
        self.guessed = False

    def sample(self, node: Node, depth: int = _DEPTH) -> Any:
        if (values := array(node)) is not None:
            return values.astype(float)
        if depth and (node.name in SAME_VALUES or (node.name == "broadcast_in_dim" and node.inputs[0].aval.size == 1)):
            inner = self.sample(node.inputs[0], depth - 1)
            return inner if node.name in SAME_VALUES or node.inputs[0].varies else np.reshape(inner, ())
        if depth and node.name in _ARITHMETIC:
            return _ARITHMETIC[node.name](*(self.sample(source, depth - 1) for source in node.inputs))
        key = _identity(node, depth)
        if key not in self._drawn:
            # A traced constant is taken to be positive and below 1, as a quantile or a leak is.
            self.guessed |= not node.varies
            self._drawn[key] = (
                self._rng.normal(size=(_SAMPLES, *(1,) * self._rank)) if node.varies else self._rng.uniform(0.1, 0.9)
            )
        return self._drawn[key]


def _identity(node: Node, depth: int) -> Any:
    """The same for an expression that is written out twice."""
    if node.name in ("input", "constant") or node.equation is None or not depth:
        return node
    return (
        node.name,
        node.output,
        str(node.params),
        tuple(_identity(source, min(depth - 1, 3)) for source in node.inputs),
    )

"""Instructions that are joined in pairs compute what they did apart, to the bit."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rhpe_jax._native.call import natively, translation
from rhpe_jax._native.cpu import encoding

OPERATIONS = (jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum)


def every_pair(a, b, c):
    results = []
    for shift, (first, second) in enumerate(itertools.product(OPERATIONS, repeat=2)):
        own = jnp.abs(a + shift)  # Or the pairs would share their first instruction.
        results += [second(first(own, b), c), second(c, first(-own, b)), second(first(own, c), 0.3)]
    flags = [(a < b) & (b <= c), (a < c) | ((c < b) & (b < 1)), (a.astype(int) == 0) | (b.astype(int) < 0)]
    return results, flags, jnp.concatenate([a * c, b / c, a[:1] - 1])


def counted_down(a, b, c):
    """The product must be taken before the loop changes its factor."""

    def step(state):
        product = state[0] * b
        inner = jax.lax.fori_loop(0, 2, lambda _, v: v / 2 + c, state[0])
        return product + inner, state[0] * c, state[2] - 1

    return jax.lax.while_loop(lambda state: state[2] > 0, step, (a, b, 3))


@pytest.mark.parametrize("function", [every_pair, counted_down])
@pytest.mark.parametrize("size", [3, 21, 1500])
def test_pairs_round_as_their_parts_do(function, size, monkeypatch):
    arrays = np.random.default_rng(size).choice([0.0, -0.0, np.inf, np.nan, *np.linspace(-2, 3, 20)], (3, size))

    def run():
        results = jax.tree.leaves(jax.jit(natively(function))(*arrays))
        words = translation(jax.make_jaxpr(function)(*arrays), (False,) * 3, 1).words
        return [np.where(np.isnan(each), np.nan, each).tobytes() for each in results], len(words)

    joined, fewer = run()
    monkeypatch.setattr(encoding, "paired", lambda lines, _: lines)
    apart, more = run()
    assert joined == apart and fewer < more

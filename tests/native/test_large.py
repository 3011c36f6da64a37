"""What only the interpreter has: chains on long vectors, and SciPy's BLAS and LAPACK."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rhpe_jax._linalg.dense import _upper_gram
from rhpe_jax._native.call import natively, translation
from rhpe_jax._native.common.rules import algebra
from tests.native.helpers import assert_same_natively
from tests.native.test_algebra import RNG, whole


@pytest.fixture(params=[True, False], ids=["float64", "float32"], autouse=True)
def _precision(request, monkeypatch):
    monkeypatch.setattr(algebra, "_LIBRARY_PRODUCTS", 2**24)
    with jax.enable_x64(request.param):
        yield


@pytest.mark.parametrize("length", [1024, 1537, 50_001])
def test_chains_whose_vectors_are_shifted_summed_gathered_and_carried(length):
    def step(_, state):
        a, b, total = state
        c = jnp.where(a > b, a - b, b * 2) % 5
        d = jnp.append(c[1:] - a[:-1], c.max()) + b[::-1]
        e = (c * d - c.min())[order] % 7 - 3
        return e, a, total + (e @ c) % 11 + (d > 9).any() + jnp.stack([c, d]).sum() % 3

    def chains(a, b):
        return lax.fori_loop(0, 3, step, (a, b, 0.0))

    order = RNG.permutation(length)
    assert_same_natively(chains, whole(length), whole(length), roundings=0)
    assert_same_natively(jax.vmap(chains), whole(2, length), whole(2, length), roundings=0)


def test_a_vector_that_only_its_chain_reads_takes_no_memory():
    def polynomial(x):
        terms = [(x + k) * (x - k) for k in range(30)]
        return jnp.sum(sum(terms[::2]) * sum(a * b for a, b in zip(terms, terms[::-1], strict=True)))

    x = jnp.ones(10**6)
    assert jax.jit(natively(polynomial)).lower(x).compile().memory_analysis().temp_size_in_bytes < 1.5 * x.nbytes


@pytest.mark.parametrize("terms", [121, 420], ids=["threads", "library"])
def test_large_products_in_every_layout(terms):
    def products(a, b, weights):
        pairs = (a, b), (b.T, a.T), (a * weights, a.T), (a[::-1, 1:], b[1:, ::2]), (a.T, a)
        return [left @ right for left, right in pairs], jnp.triu(_upper_gram(b, b.T, weights**2))

    given = whole(301, terms), whole(terms, 333), whole(terms)
    assert_same_natively(products, *given, roundings=0)


def test_large_factors_and_solves():
    def factors(root, right_side):
        factor = jnp.linalg.cholesky(definite := root @ root.T / len(root) + 9 * jnp.eye(len(root)))
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        solves = [
            lax.linalg.triangular_solve(
                jnp.eye(200) * 2 + root[:200, :200] / 99, right_side, **dict(zip(names, flags, strict=True))
            )
            for flags in itertools.product((False, True), repeat=4)
        ]
        return factor, jnp.linalg.cholesky(-definite), solves

    assert_same_natively(factors, whole(501, 501), whole(200, 200), roundings=200)


def test_decompositions():
    def rebuilt(square, wide):
        values, vectors = jnp.linalg.eigh(square)
        found = [values, vectors * values @ vectors.T, jnp.linalg.svdvals(square)]
        for matrices, full in itertools.product((wide, wide.mT), (False, True)):
            left, sizes, right = jnp.linalg.svd(matrices, full)
            found += [sizes, left[..., :3] * sizes[:, None] @ right[:, :3], left.mT @ left, right @ right.mT]
            found += jnp.linalg.qr(matrices, "complete" if full else "reduced")
        return found, jnp.linalg.svd(wide[0] / 0)[1]

    assert_same_natively(rebuilt, RNG.normal(size=(130, 130)) / 11, RNG.normal(size=(2, 3, 5)), roundings=200)


@pytest.mark.parametrize("period", [1, 7, 216, 1999])
def test_tables_that_repeat_take_little_room_in_the_program(period):
    stages = 200_000 // period
    table = (RNG.integers(0, 50, period) + RNG.integers(0, 2, period) * np.arange(stages)[:, None]).ravel()
    table[RNG.integers(0, table.size, 20)] = 3
    weights, x = np.resize(whole(period), table.size), whole(stages + 50)

    def weighted(x):
        return weights * x[table]

    assert_same_natively(weighted, x, roundings=0)
    assert_same_natively(jax.vmap(weighted), np.stack([x, -x]), roundings=0)
    assert translation(jax.make_jaxpr(weighted)(x), (False,), 1).words.size < table.size / 8


def test_large_constants_that_differ_in_one_entry_stay_apart():
    first = whole(40_000)
    second = first.copy()
    second[1] += 1
    assert_same_natively(lambda x: x * first - x * second, 1 + abs(whole(40_000)), roundings=0)


def test_buffers_of_many_sizes_share_their_memory():
    def shrinking(x):
        for _ in range(40):
            x = (x[5000:] + x[:-5000]) % 7
        return x

    x = whole(10**6)
    assert_same_natively(shrinking, x, roundings=0)
    memory = jax.jit(natively(shrinking)).lower(x).compile().memory_analysis().temp_size_in_bytes
    assert memory < 3.1 * jnp.asarray(x).nbytes


def test_a_constant_that_swells_is_computed_and_not_carried():
    left, right = whole(700), whole(900)

    def masked(x):
        return jnp.where(jnp.less(left[:, None], right), jnp.outer(left, right), x).sum(0)

    assert_same_natively(masked, whole(900), roundings=0)
    assert translation(jax.make_jaxpr(masked)(whole(900)), (False,), 1).words.size < 10_000


@pytest.mark.parametrize("size", [1, 5, 150_000])
def test_a_function_with_a_loop_is_translated_once(size):
    @jax.jit
    def halved(x):
        x = lax.while_loop(lambda x: abs(x).max() > 1, lambda x: x / 2, x)
        return x[::-1], abs(x).max()

    @jax.jit
    def outer(x):
        x, most = halved(x)
        for _ in range(30):
            x = jnp.minimum(x, most) * 2 - x
        return x

    def repeated(count, x):
        for _ in range(count):
            x = 4 * outer(x)[::-1] + 1
        return x

    x = whole(size)
    assert_same_natively(functools.partial(repeated, 3), x, roundings=0)
    assert_same_natively(lambda xs: lax.map(functools.partial(repeated, 2), xs), np.stack([x, 5 * x]), roundings=0)
    one, five = (jax.make_jaxpr(functools.partial(repeated, count))(x) for count in (1, 5))
    assert translation(five, (False,), 1).words.size < 2 * translation(one, (False,), 1).words.size

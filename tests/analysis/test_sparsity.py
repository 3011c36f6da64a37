"""A pattern may be too full, never too thin. For the usual ways of writing a problem it is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from rhpe_jax._analysis.constants import with_arrays_as_inputs
from rhpe_jax._analysis.known import UNKNOWN, Known
from rhpe_jax._analysis.sparsity.dependence import TooDense
from rhpe_jax._analysis.sparsity.patterns import find_patterns

RNG, N = np.random.default_rng(0), 36
INDEX, MATRIX = RNG.integers(N, size=N), RNG.normal(size=(N, N)) * (RNG.random((N, N)) < 0.08)
COO, CSR = BCOO.fromdense(MATRIX, nse=200), BCSR.fromdense(MATRIX)


def patterns(function, size=N, is_known=True):
    nothing, rows = (
        with_arrays_as_inputs(jax.make_jaxpr(f)(np.ones(size))) for f in (jnp.sum, lambda x: function(x).ravel())
    )
    found = find_patterns(nothing.jaxpr, rows.jaxpr, [Known.of(value) if is_known else UNKNOWN for value in rows.data])
    return found.jacobian.toarray(), found.hessian.toarray()


def nonzeros(function):
    """By dense autodiff, at two random points."""

    @jax.jit
    def both(x):
        weights = np.random.default_rng(1).uniform(1, 2, function(x).size)
        return jax.jacfwd(lambda x: function(x).ravel())(x), jax.hessian(lambda x: weights @ function(x).ravel())(x)

    found = [both(x) for x in np.random.default_rng(2).uniform(0.2, 1, (2, N))]
    return [(a != 0) | (b != 0) for a, b in zip(*found, strict=True)]


def by_counter(x):
    return lax.fori_loop(1, N, lambda i, out: out.at[i].add(x[i] * x[i - 1]), jnp.zeros(N))


def running_total(x):
    def step(carry, entry):
        before, total = carry
        return (entry, total + (entry - before) ** 4), jnp.sin(entry * before)

    (_, total), each = lax.scan(step, (x[0], 0.0), x[1:])
    return jnp.append(each, total)


EXACT = {
    "slices": lambda x: jnp.concatenate([jnp.diff(x, 2), x[::-3] ** 2, jnp.pad(x[:4], 1)]),
    "grid": lambda x: jnp.sqrt(
        1 + jnp.diff(x.reshape(6, 6), axis=0)[:, 1:] ** 2 + jnp.diff(x.reshape(6, 6).T, axis=0).T[1:] ** 2
    ),
    "gather": lambda x: x[INDEX] * jnp.roll(x, 1),
    "out of range": lambda x: x.at[INDEX + 20].get(mode="fill", fill_value=1.0) + jnp.zeros(N).at[INDEX + 9].add(x),
    "segment sum": lambda x: jnp.exp(jax.ops.segment_sum(x, INDEX // 3, 12)),
    "reductions": lambda x: x.reshape(3, 4, 3).sum((0, 2)) ** 2 + x.reshape(4, 9)[:, :2].prod(1),
    "quotient": lambda x: x[1:] / x[:-1],
    "small blocks": lambda x: jnp.tanh(x.reshape(9, 4) @ np.arange(1.0, 9).reshape(4, 2) / 20),
    "inner products": lambda x: jnp.einsum("ij,ij->i", x.reshape(12, 3), x.reshape(3, 12).T),
    "convolution": lambda x: jnp.convolve(x, np.array([1.0, 2, 3]), "same") ** 2,
    "strided image": lambda x: lax.conv_general_dilated(
        x.reshape(1, 2, 3, 6), np.ones((2, 2, 2, 2)), (1, 2), [(1, 0), (2, 1)], (2, 1), (1, 2)
    ),
    "moving sum": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
    "vmap": lambda x: jax.vmap(lambda stage: jax.nn.softplus(stage[0] - stage[2]))(x.reshape(12, 3)),
    "BCOO": lambda x: jnp.append(COO @ x, (x @ COO) ** 2),
    "BCSR": lambda x: CSR @ x,
    "zeros of a matrix": lambda x: jnp.append((MATRIX @ x) ** 2, x @ MATRIX + (MATRIX * x).sum(1)),
    "diagonal": lambda x: jnp.diag(x.reshape(6, 6)) + jnp.diag(x[:6]).sum(0),
    "scan": running_total,
    "scan backwards": lambda x: jnp.append(*lax.scan(lambda s, u: (s * u, s), 1.0, x[:6], reverse=True)),
    "counter": by_counter,
    "small matrices": lambda x: jnp.linalg.cholesky(x.reshape(9, 2, 2) + 3 * np.eye(2))[:, 1, 1],
}


@pytest.mark.parametrize("name", EXACT)
def test_usual_spellings_give_the_exact_pattern(name):
    for found, true in zip(patterns(EXACT[name]), nonzeros(EXACT[name]), strict=True):
        np.testing.assert_array_equal(found, true)


@pytest.mark.parametrize("name", ["gather", "segment sum", "zeros of a matrix", "BCOO"])
def test_traced_indices_and_matrices_count_as_anything(name):
    assert all(
        np.all(found >= true)
        for found, true in zip(patterns(EXACT[name], is_known=False), nonzeros(EXACT[name]), strict=True)
    )


@jax.custom_jvp
def opaque(x):
    return lax.stop_gradient(x**3)


opaque.defjvps(lambda tangent, _, x: 3 * x**2 * tangent)


def random_function(seed):
    def function(x):
        rng, made = np.random.default_rng(seed), [x]
        binary = [
            jnp.add, jnp.multiply, jnp.maximum, lambda a, b: a / (2 + b**2), lambda a, b: jnp.where(a > 0.5, b, 1.0),
            lambda a, b: a.at[rng.integers(N, size=5)].add(b[:5]), lambda a, b: a.at[3:9].set(b[:6]),
            lambda a, b: a.at[rng.permutation(N)[:4]].multiply(b[:4], unique_indices=True),
            lambda a, b: lax.cond(a[0] > 0.6, lambda: a, lambda: b**2),
            lambda a, b: lax.dynamic_update_slice(a, b[:2], [jnp.argmax(b[:9])]),
            lambda a, b: jnp.ravel(a.reshape(9, 2, 2) @ b.reshape(9, 2, 2)),
            lambda a, b: lax.scan(lambda s, u: ((u[0], s[0]), s[1] * u[1]), (a[0], b[5]), (a, b))[1],
            lambda a, b: a + lax.scan(lambda s, u: (s[::-1] * u, None), b[:2], a[:3])[0].repeat(18),
            lambda a, b: a[jnp.argsort(b)],
        ]  # fmt: skip
        unary = [
            jnp.sin, opaque, jax.nn.relu, jnp.flip, lambda a: a[rng.integers(-N, N, N)], lambda a: jnp.roll(a, 2),
            lambda a: jnp.cumsum(a.reshape(12, 3), 1), lambda a: jnp.sort(a.reshape(4, 9), 0),
            lambda a: jax.nn.softmax(a.reshape(18, 2)), lambda a: jnp.tile(a[:12], 3),
            lambda a: a.reshape(3, 4, 3).transpose(1, 2, 0),
            lambda a: jnp.fft.fft(a.reshape(6, 6)).real, lambda a: jnp.abs(a + 1j * a[::-1]), lambda a: MATRIX @ a,
        ]  # fmt: skip
        for _ in range(3):
            other = made[rng.integers(len(made))]
            made.append(binary[rng.integers(len(binary))](unary[rng.integers(len(unary))](made[-1]).ravel(), other))
        return made[-1]

    return function


@pytest.mark.parametrize("seed", range(60))
def test_random_functions_are_never_too_thin(seed):
    for found, true in zip(patterns(random_function(seed)), nonzeros(random_function(seed)), strict=True):
        assert np.all(found >= true)


def test_a_dense_hessian_is_given_up_on_before_it_is_formed():
    with pytest.raises(TooDense):
        patterns(jax.nn.logsumexp, size=200_000)

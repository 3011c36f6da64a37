"""Matrices read from jaxprs, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rhpe_jax._analysis.contractions import Unreadable
from rhpe_jax._analysis.matrices import diagonal, unit_images

RNG = np.random.default_rng(0)
X, A, Q, T = (RNG.normal(size=shape) for shape in [6, (4, 6), (3, 6, 6), (2, 6, 3)])

FUNCTIONS = {
    "quadratic rows": lambda x: 0.5 * (Q @ x) @ x,
    "einsum": lambda x: jnp.einsum("i,kij,j->k", x, Q, x),
    "middle axis": lambda x: jnp.exp(jnp.einsum("anb,n->ba", T, x)).sum(0),
    "batched": lambda x: jnp.einsum("ij,ijk->ik", jnp.sin(A[:3] * x), Q).sum(1),
    "log-sum-exp": lambda x: jax.nn.logsumexp(Q @ x, axis=1),
    "one log-sum-exp": lambda x: jax.nn.logsumexp(A @ x)[None] + jax.nn.logsumexp(Q[0] @ x),
    "softplus": lambda x: jax.nn.softplus(-A @ x),
    "separable": lambda x: x**4 / (2 + X**2) - jnp.exp(x),
    "scalar times vector": lambda x: (x @ x) * X - x.sum() ** 2,
    "summed broadcast": lambda x: jnp.broadcast_to(x**2, (5, 6)).sum(0) + jnp.broadcast_to(x @ x, (3, 6)).sum(),
    "unit axes": lambda x: (x[:, None, None] ** 3 * T[0][:, None]).sum((0, 1)) + jnp.exp(x[None]).sum(1),
    "outer": lambda x: jnp.tanh(jnp.outer(x, x).T + x[:, None]) @ X,
    "selected": lambda x: jnp.where(X > 0, x**2, -jnp.exp(x)) + jnp.where(X[::-1] > 0, x.sum() ** 2, 3.0),
    "switched": lambda x: jax.lax.select_n(np.arange(6) % 3, x**2, x**3, jnp.ones(6)),
    "matrix variable": lambda x: ((A[:, :2] @ x.reshape(2, 3)) ** 2).ravel(),
    "sliced": lambda x: jnp.concatenate([jnp.diff(x) ** 2, x[np.array([0, 0, 4])] ** 3, jnp.cumsum(x) ** 2]),
    "scan": lambda x: jax.lax.scan(lambda state, u: (jnp.sin(state) + u, state**2), 0.5, x)[1],
    "empty": lambda x: jnp.append((A[:0] @ x).sum(), (A[:0] @ x) ** 2) + x[0] ** 2,
    "constant": lambda x: jnp.ones(2),
    "one row": lambda x: (A[:1] @ x) ** 2,
    "other dtype": lambda x: (x.astype(np.float32) ** 2).astype(x.dtype),
}


def _maps(function, x):
    """Each linear map that the solver forms a matrix of, with its input."""
    y = np.linspace(1, 2, function(x).size)
    pull = jax.vjp(function, x)[1]
    gradient = jax.grad(lambda x: y @ function(x))
    return [(jax.linearize(function, x)[1], x), (lambda y: pull(y)[0], y), (jax.linearize(gradient, x)[1], x)]


def assert_matrices_match_jax(function, x, rtol=1e-10):
    @jax.jit
    def both_ways(x):
        maps = _maps(function, x)
        pairs = [(unit_images(linear, like, 10**6), jax.vmap(linear)(np.eye(like.size))) for linear, like in maps]
        return [*pairs, (diagonal(*maps[-1], 10**6), jnp.diagonal(pairs[-1][1]))]

    for read, pushed in both_ways(x):
        assert_allclose(read, pushed, rtol=rtol, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jacobians_and_hessians_match_jax(name):
    assert_matrices_match_jax(FUNCTIONS[name], X, rtol=1e-6 if name == "other dtype" else 1e-10)


def random_function(seed):
    """A chain of contractions, sums and broadcasts. Most axes have the same length, so that a mix-up cannot raise."""

    def function(x):
        rng, made = np.random.default_rng(seed), [(x, "a")]
        lengths = dict(zip("abcde", [x.size, *rng.choice([1, 2, 3, 3, 3], 4)], strict=True))

        def some(labels):
            return "".join(rng.permutation(sorted(set(labels)))[: rng.integers(4)])

        for _ in range(rng.integers(2, 7)):
            (a, left), (b, right) = made[-1], made[rng.integers(len(made))]
            if rng.random() < 0.6:
                right = some(lengths)
                b = rng.uniform(-1, 1, [lengths[label] for label in right])
            kept, both = some(left + right), sorted(set(left + right))
            if rng.random() < 0.5:
                result = jnp.einsum(f"{left},{right}->{kept}", a, b)
            else:
                a, b = (_aligned(array, labels, both) for array, labels in [(a, left), (b, right)])
                mixed = [a * b, a - b, a / (2 + b**2), jnp.where(b > 0, a, -b)][rng.integers(4)]
                result = jnp.einsum(f"{''.join(both)}->{kept}", mixed)
            made.append((jnp.sin(result) if rng.random() < 0.5 else result, kept))
        return made[-1][0].ravel()

    return function


def _aligned(array, labels, order):
    in_order = jnp.einsum(f"{labels}->{''.join(sorted(labels))}", array)
    return jnp.expand_dims(in_order, [axis for axis, label in enumerate(order) if label not in labels])


@pytest.mark.parametrize("seed", range(30))
def test_random_functions_match_jax(seed):
    assert_matrices_match_jax(random_function(seed), X[:3])


def test_one_variable():
    assert_allclose(unit_images(lambda x: jnp.sum(x * X[:, None], 1), jnp.ones(1), 100), X[None])


def test_an_infinite_entry_spoils_no_other():
    product = jax.linearize(jax.grad(lambda x: jnp.sum(x**1.5)), jnp.array([0.0, 1.0]))[1]
    assert_allclose(unit_images(product, jnp.ones(2), 100), [[np.inf, 0], [0, 0.75]])


def test_the_hessian_of_quadratic_rows_takes_a_few_passes_over_them():
    def flops(form):
        def hessian(x, y, rows):
            return form(jax.linearize(jax.grad(lambda x: y @ ((rows @ x) @ x)), x)[1], x)

        return jax.jit(hessian).lower(np.ones(60), np.ones(9), rows).compile().cost_analysis()["flops"]

    rows = np.ones((9, 60, 60))
    assert flops(lambda linear, x: unit_images(linear, x, 60**2)) < 10 * rows.size
    assert flops(lambda linear, x: jax.vmap(linear)(jnp.eye(60))) > 100 * rows.size


def test_the_budget_is_kept():
    with pytest.raises(Unreadable):
        unit_images(lambda x: jnp.cumsum(jnp.tile(x, 50))[:2], jnp.ones(6), 1000)


def test_the_diagonal_of_a_loss_on_data_needs_no_matrix():
    product = jax.linearize(jax.grad(lambda x: jnp.sum(jnp.exp(A @ x))), X)[1]
    assert_allclose(diagonal(product, X, budget=X.size), np.exp(A @ X) @ A**2)

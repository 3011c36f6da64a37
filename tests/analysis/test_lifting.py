"""What is lifted and what is left alone. These tests only trace."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from rhpe_jax._api.preparation import Settings, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._outer.methods import Adaptive, Certified

A = np.random.default_rng(0).normal(size=(4, 4))


def added(f, g=None, eq=None, method=Adaptive()):
    """The lifted variables, and the kinds of cone."""
    structure = prepare(Statement(f, g, eq, (), np.ones(4), None), Settings(method)).plan.structure
    return structure.variables - 4, *(type(cone).__name__ for cone in structure.further_cones)


def matrix(x):
    return A * x


LIFTED = {
    (4,): [
        lambda x: jnp.sqrt(x**2).sum(),
        lambda x: (jnp.sign(x) * x).sum(),
        lambda x: jnp.clip(x, min=0).sum(),
        lambda x: -jnp.clip(x, max=1).sum(),
        lambda x: jnp.where(A @ x < 1, 1 - A @ x, 0).sum(),
        lambda x: jax.nn.leaky_relu(x).sum(),
        lambda x: optax.hinge_loss(x, A[0]).sum(),
        lambda x: jax.nn.logsumexp(jnp.abs(x)),
        lambda x: jax.nn.softplus(jnp.abs(x)).sum(),
        lambda x: jnp.abs(x).sum() ** 2,
        lambda x: -jnp.log(jnp.minimum(x, 2)).sum(),
        lambda x: lax.scan(lambda total, entry: (0.9 * total + jnp.abs(entry), None), 0.0, x)[0],
        lambda x: optax.huber_loss(A @ x).sum() + jnp.abs(x).sum(),
    ],
    (1,): [lambda x: jnp.sort(x)[-1], lambda x: -jnp.sort(x)[0], lambda x: lax.top_k(-x, 1)[0][0]],
    (5,): [
        lambda x: jnp.sort(x)[::-1][:2].mean(),
        lambda x: -jnp.sort(-x)[:3].sum(),
        lambda x: jnp.linalg.norm(x, np.inf),
    ],
    (1, "SecondOrder"): [
        jnp.linalg.norm,
        lambda x: (x @ x) ** 0.5,
        lambda x: jnp.hypot(x[0], x[1]),
        lambda x: jnp.sqrt(jnp.mean(x * x) + 1e-12),
    ],
    (5, "SecondOrder"): [lambda x: jnp.linalg.norm(jax.nn.relu(x))],
    (1, "Semidefinite"): [
        lambda x: jnp.linalg.eigh(matrix(x))[0][-1],
        lambda x: -jnp.min(jnp.linalg.eigvalsh(matrix(x))),
        lambda x: jnp.abs(jnp.linalg.eigvalsh(matrix(x))).max(),
        lambda x: jnp.linalg.svd(matrix(x))[1][0],
        lambda x: jnp.linalg.norm(matrix(x), 2),
    ],
    (20, "Semidefinite"): [
        lambda x: jnp.linalg.svdvals(matrix(x)).sum(),
        lambda x: jnp.abs(jnp.linalg.eigvalsh(matrix(x))).sum(),
    ],
    (0,): [
        lambda x: jax.nn.softplus(x).sum() + jax.nn.logsumexp(x),
        lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))),
        lambda x: x.max() + jnp.log(jnp.exp(x - x.max()).sum()),
        lambda x: jnp.where(jnp.abs(x) < 1, x**2, 2 * jnp.abs(x) - 1).sum(),
        lambda x: optax.huber_loss(x).sum() + optax.log_cosh(x).sum(),
        lambda x: x @ jnp.log(jnp.maximum(x, 1e-30)) - jnp.log(jnp.clip(x, 1e-9, 1 - 1e-9)).sum(),
        lambda x: jnp.sum(jax.nn.relu(1 - x) ** 2 + jnp.abs(x) ** 1.5) + jnp.linalg.norm(x) ** 2,
        lambda x: jnp.sqrt(1 + x**2).sum() + jnp.hypot(1, x).sum(),
        lambda x: jnp.sort(x).sum() - jnp.log(jnp.linalg.eigvalsh(matrix(x))).sum(),
        lambda x: x @ lax.stop_gradient(jnp.abs(x)),
        lambda x: -jnp.abs(x).sum(),
    ],
}


@pytest.mark.parametrize(
    ("f", "expected"), [(f, expected) for expected, spellings in LIFTED.items() for f in spellings]
)
def test_objectives(f, expected):
    assert added(f) == expected


def test_rows():
    def both_ends(x):
        return [(values := jnp.linalg.eigvalsh(matrix(x))) - 2, 1 - values]

    assert added(jnp.sum, both_ends) == (2, "Semidefinite")
    assert added(jnp.sum, lambda x: jnp.linalg.eigvalsh(matrix(x)) - np.arange(4)) == (0,)
    assert added(jnp.sum, lambda x: jnp.linalg.norm(x) - 1) == (0,)
    assert added(jnp.sum, lambda x: jnp.abs(x[0]) - 1, eq=lambda x: jnp.abs(x[1:])) == (1,)


def test_certified_lifts_nothing():
    assert added(lambda x: jnp.abs(x).sum(), method=Certified(1.0, 1.0)) == (0,)


def test_a_large_matrix_is_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"order 1200, and the limit is 1000"):
        added(lambda x: jnp.linalg.norm(jnp.tile(matrix(x), (150, 150)), "nuc"))

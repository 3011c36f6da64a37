"""Programs run in NumPy, against the same ones compiled."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from rhpe_jax._analysis import interpreter
from rhpe_jax._analysis.interpreter import Budget, OverBudget, Unsupported, interpreted
from rhpe_jax._analysis.walker import equations

RNG = np.random.default_rng(0)
ODD = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 7, 1e-20, -1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 5, -7, 2**31 - 1, -(2**31) + 1], np.int32)
CUBE = RNG.normal(size=(3, 4, 5))
INDICES = np.array([[0, 3, -1], [2, 9, -8], [1, 1, 4]], np.int32)


def in_numpy(function, *arguments, budget=np.inf):
    return interpreted(jax.make_jaxpr(function)(*arguments), Budget(budget))(*arguments)


def of_floats(x):
    a, b = jnp.meshgrid(x, x)
    unary = "abs cos cosh exp expm1 is_finite log log1p logistic neg rsqrt sign sin sinh sqrt square tanh"
    binary = "add div eq ge gt le lt max min mul ne pow rem sub"
    return [
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(a, b) for name in binary.split()],
        [[x**power for power in (0, 2, 3, -1, -2)], lax.clamp(x[3], a, x[2]), lax.clamp(a, b, a.T + 1)],
        [x[2] / x[0], x[9] - x[9], x.astype(bool), x.astype(jnp.float32), jnp.where(a < b, a, b)],
        [lax.select(x[0] < x[2], a, b), lax.stop_gradient(x), lax.optimization_barrier(x), jnp.copy(x)],
        [jax.nn.relu(x), jnp.logaddexp(a, b), jax.grad(lambda x: jnp.sum(x * x))(x)],
    ]


def of_integers(n):
    a, b = jnp.meshgrid(n, n)
    binary = "add bitwise_and bitwise_or div max min mul rem sub"
    return [getattr(lax, name)(a, b) for name in binary.split()], ~n, ~(n > 0), abs(n), n**3, n[5] + n[5], n * 0.5


def along_axes(x):
    table = jnp.stack([x, jnp.roll(x, 5), jnp.ones_like(x)]).reshape(3, 3, 4)
    reductions = itertools.product((jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.all, jnp.any), (0, (0, 2), None))
    others = jnp.argmax, jnp.argmin, jnp.cumsum, jnp.sort, jnp.argsort
    return [
        [reduce(table, axis) for reduce, axis in reductions],
        [function(table, axis) for function, axis in itertools.product(others, (0, 2))],
        [lax.cumsum(table, 1, reverse=True), lax.top_k(table + 1, 2), lax.sort((table > 0, table), 1, num_keys=2)],
        [x[:0].sum(), x[:0].max(initial=-3), x[:0].all(), lax.broadcasted_iota(x.dtype, (2, 3, 4), 1)],
    ]


def moves(cube):
    return [
        [cube.transpose(2, 0, 1), lax.reshape(cube, (12, 5), (1, 0, 2)), cube[::2, 1:, ::-2], cube[1, 2, 3]],
        [jnp.split(cube, [1, 1, 3], 1), jnp.unstack(cube, axis=2), jnp.stack([cube, -cube], 2), jnp.tile(cube, (2, 1))],
        [jnp.concatenate([cube, cube[:, :1]], 1), lax.pad(cube, cube[0, 0, 0], [(0, 2, 0), (1, 0, 2), (0, 0, 1)])],
        [lax.broadcast_in_dim(cube[:, :1, 0], (2, 3, size, 4), (1, 3)) for size in (1, 500)],
        [jnp.diagonal(cube[0, :, :4]), jnp.triu(cube)],
    ]


def indexed(cube, indices):
    once = jnp.array([2, 7, 0])
    found = [lax.dynamic_slice(cube, row, (2, 2, 2), allow_negative_indices=False) for row in indices]
    found += [lax.dynamic_update_slice(cube, -cube[:2, :1], row) for row in indices]
    for mode in ("clip", "fill"):
        for at in (indices, (slice(None), indices), (indices, slice(1, 3), indices.T), (..., indices[0], indices[1])):
            found += [part := cube.at[at].get(mode=mode), cube.at[at].add(jnp.nan_to_num(part) ** 2, mode=mode)]
        found.append(jnp.take_along_axis(cube, indices[:, :, None], 1, mode=mode))
    found.append(jax.vmap(lambda table, row: table.at[:, row].add(table[:, :3]), (1, 0))(cube[:, :3], indices))
    return found, cube[indices], cube.at[:, once].set(cube[:, :3]), cube.at[1, 1:3].set(9.0)


def algebra(cube):
    square = cube[0, :, :4]
    definite, column = square @ square.T + jnp.eye(4, dtype=cube.dtype), square[0]
    batch = jnp.stack([definite, -definite, definite.at[2, 1].set(np.nan)])
    products = [
        [square @ column, column @ square, column @ column, square.T @ square, jnp.outer(column, column)],
        [jnp.einsum(formula, cube, cube) for formula in ("abc,abd->adc", "abc,dbc", "abc,abc->b", "abc,def")],
        [lax.dot_general(square, square, (((i,), (j,)), ((), ()))) for i in (0, 1) for j in (0, 1)],
        square[:, :0] @ square[:0],
    ]
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    solves = [
        lax.linalg.triangular_solve(definite, square, **dict(zip(names, flags, strict=True)))
        for flags in itertools.product((False, True), repeat=4)
    ]
    vectors, values = lax.linalg.eigh(jnp.triu(batch[:2]), lower=False, symmetrize_input=False)
    left, sizes, right = jnp.linalg.svd(cube, full_matrices=False)
    return [
        [products, solves, jnp.linalg.cholesky(batch[:2]), jnp.linalg.cholesky(batch)[:, -1, -1]],
        [values, vectors * values[:, None] @ vectors.mT, jnp.isnan(jnp.linalg.eigvalsh(batch)).any(1)],
        [sizes, left * sizes[:, None] @ right, jnp.linalg.svdvals(batch)],
    ]


def control(cube):
    def step(total, table):
        return total / 2 + table * cube[0], (total[0], jnp.sum(table))

    return [
        [lax.scan(step, cube[1], cube, reverse=reverse) for reverse in (False, True)],
        lax.while_loop(lambda state: state[0] < 9 * cube.max(), lambda s: (s[0] + 1, s[1] + cube[2]), (0, cube[0])),
        [lax.switch(index, [jnp.sin, jnp.cos, lambda a: a * cube], cube) for index in jnp.array([-1, 1, 7])],
        jax.custom_batching.sequential_vmap(jax.checkpoint(jnp.sin))(cube),
        jax.custom_gradient(lambda a: (2 * a, lambda cotangent: cotangent))(cube),
    ]


CASES = {
    of_floats: [ODD],
    of_integers: [WHOLE],
    along_axes: [ODD],
    moves: [CUBE],
    indexed: [CUBE, INDICES],
    algebra: [CUBE],
    control: [CUBE],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", CASES)
def test_numpy_agrees_with_xla(function, dtype):
    arguments = [given.astype(dtype if given.dtype == float else given.dtype) for given in CASES[function]]
    for given in arguments:
        given.flags.writeable = False
    tolerance = 50 * np.finfo(dtype).eps
    compiled = jax.tree.leaves_with_path(jax.jit(function)(*arguments))
    for result, (path, expected) in zip(in_numpy(function, *arguments), compiled, strict=True):
        assert_allclose(result, np.asarray(expected), tolerance, tolerance, err_msg=str(path), strict=True)


def test_every_rule_is_compared():
    names = {e.primitive.name for f, arguments in CASES.items() for e in equations(jax.make_jaxpr(f)(*arguments))}
    assert {*interpreter._IN_NUMPY, *interpreter.RULES} - names == set()


def test_indices_that_change_within_a_loop():
    (result,) = in_numpy(lambda cube, indices: lax.map(lambda row: cube[row], indices % 3), CUBE, INDICES)
    assert_allclose(result, CUBE[INDICES % 3])


@pytest.mark.parametrize(
    "function",
    [
        lax.erf,
        lambda x: x.astype(int),
        lambda x: (x * 1j).real,
        lambda x: jnp.outer(jnp.tile(x, 99), jnp.tile(x, 99)),
        lambda x: lax.pad(x, 0.0, [(-1, 0, 0)]),
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.broadcast_in_dim(jnp.outer(x, x[:2]), (2, 3), (1, 0)),
        lambda x: jax.debug.print("{}", x),
        lambda x: lax.fori_loop(0, 2, lambda i, _: jax.debug.print("{}", x), None),
        jax.vmap(lambda x: lax.while_loop(lambda x: x < 9, jnp.exp, x)),
        lambda x, key=jax.random.key(0): x + jax.random.normal(key),  # noqa: B008
    ],
)
def test_what_has_no_rule_is_refused_before_anything_runs(function):
    with pytest.raises(Unsupported):
        interpreted(jax.make_jaxpr(function)(np.ones(3)), Budget(0))


def test_a_loop_that_never_ends_runs_out_of_budget():
    with pytest.raises(OverBudget):
        in_numpy(lambda x: lax.while_loop(lambda x: x > 0, jnp.abs, x), np.float64(1), budget=1000)

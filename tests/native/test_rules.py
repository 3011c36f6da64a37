"""Each primitive on the interpreter and in a kernel, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.sparse import BCOO, BCSR

from rhpe_jax._analysis.walker import equations
from rhpe_jax._native.call import natively
from rhpe_jax._native.common.writer import CALLS_AND_RULES, RULES
from tests.native.helpers import assert_same_natively, on_cpu, run

RNG = np.random.default_rng(0)
ODD = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 7, 1e-20, -1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 5, -7, 2**31 - 1, -(2**31) + 1], np.int32)
CUBE = RNG.normal(size=(3, 4, 5))
INDICES = np.array([[0, 3, -1], [2, 9, -8], [1, 1, 4]], np.int32)


def of_floats(x):
    a, b = jnp.meshgrid(x, x)
    unary = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor is_finite log log1p
        lgamma logistic neg rsqrt sign sin sinh sqrt square tan tanh"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    return [
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(a, b) for name in binary.split()],
        [[x**power for power in (0, 2, 3, -1, -2)], lax.clamp(x[3], a, x[2]), lax.clamp(a, b, a.T + 1)],
        [x[2] / x[0], x[9] - x[9], x.astype(bool), x.astype(jnp.float32), jnp.where(a < b, a, b)],
        [lax.select(x[0] < x[2], a, b), lax.stop_gradient(x), lax.optimization_barrier(x), jnp.copy(x)],
        [jax.nn.relu(x), jnp.logaddexp(a, b), jax.grad(lambda x: jnp.sum(x * x))(x)],
        [
            [x**power for power in (-1.0, 2.0, 3.0, 1.5)],
            x[4] ** x,
            jnp.sin(x[4]),
            (a > 0) * jnp.isfinite(b) * x[4],
            x.astype(jnp.int32),
        ],
    ]


def of_signed_zeros(x):
    """A reciprocal shows the sign."""
    a, b = jnp.meshgrid(x, x)
    unary = "abs asin atan cbrt ceil expm1 floor log1p neg round sign sin sinh sqrt square tan tanh"
    results = [getattr(lax, name)(x) for name in unary.split()]
    results += [getattr(lax, name)(a, b) for name in "add div max min mul rem sub".split()]
    results += [jnp.clip(x, 0), jnp.clip(x, max=-0.0), jax.nn.relu(x), jnp.round(x), x**3, jnp.where(a < b, a, b)]
    results += [reduce(jnp.stack([a, b]), 0) for reduce in (jnp.max, jnp.min, jnp.prod)]
    return [1 / result for result in results]


def of_bits(x, n):
    (a, b), (m, counts) = jnp.meshgrid(x, x), jnp.meshgrid(n, jnp.array([-1, 0, 1, 5, 31, 32, 70], n.dtype))
    unsigned = n.astype(jnp.uint32)
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    return [
        [shift(m, counts) for shift in shifts],
        [shift(m.astype(int), counts.astype(int)) for shift in shifts],
        [unsigned * 3, unsigned // 7, unsigned < 9, unsigned * 0.5, ~unsigned, unsigned >> 3, unsigned << 2],
        [jnp.signbit(x), jnp.copysign(a, b), lax.bitcast_convert_type(jnp.abs(n) // 2 + 2**23, jnp.float32)],
        [compare.bind(a, b) for compare in (lax.eq_to_p, lax.lt_to_p, lax.le_to_p)],
        [jnp.searchsorted(jnp.sort(x), x), checkpoint_name(x, "kept")],
    ]


def special(x):
    values = [lax.digamma(x), lax.erf_inv(x / 8), lax.bessel_i0e(x), lax.bessel_i1e(x), lax.zeta(x + 2, x[2:3])]
    values += [getattr(lax, name)(x) for name in ("sinpi", "cospi") if hasattr(lax, name)]
    return [values, [lax.polygamma(jnp.full_like(x, order), x) for order in range(4)], jnp.sinc(x), jnp.log2(x)]


def of_integers(n):
    a, b = jnp.meshgrid(n, n)
    binary = "add bitwise_and bitwise_or bitwise_xor div eq ge gt le lt max min mul ne rem sub"
    of_truths = "bitwise_and bitwise_or bitwise_xor eq le lt max min"
    return [
        [getattr(lax, name)(a, b) for name in binary.split()],
        [getattr(lax, name)(a > 0, b > 0) for name in of_truths.split()],
        [~n, ~(n > 0), abs(n), -n, jnp.sign(n), n**3, n[5] + n[5], n * 0.5, (n > 0).astype(n.dtype), n.astype(bool)],
        [n.max(), n.min(), a.sum(0, n.dtype), n.cumsum(dtype=n.dtype), jnp.sort(n), a @ b, (a > 0) @ (b > 0)],
        [lax.select_n(abs(n % 3), n, -n, 2 * n), n.at[jnp.array([1, 1, 4])].add(n[:3]), (n > 0).max(), (n > 0).min()],
    ]


def of_narrow_integers(*arrays):
    return [(array[::-1], array.astype(jnp.int32) * 3, array * 0.5, array > 1, array.max()) for array in arrays]


def along_axes(x):
    table = jnp.stack([x, jnp.roll(x, 5), jnp.ones_like(x)]).reshape(3, 3, 4)
    reductions = itertools.product((jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.all, jnp.any), (0, (0, 2), None))
    others = (
        jnp.argmax,
        jnp.argmin,
        jnp.cumsum,
        jnp.cumprod,
        lax.cummax,
        lax.cummin,
        lax.cumlogsumexp,
        jnp.sort,
        jnp.argsort,
    )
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
        [
            jnp.diagonal(cube[0, :, :4]),
            jnp.triu(cube),
            lax.pad(cube, 0 * cube[0, 0, 0], [(-1, 2, 0), (1, -2, 1), (-2, -1, 0)]),
        ],
        [jnp.broadcast_to(cube, (2, 3, 3, 4, 5)).transpose(3, 0, 4, 2, 1), jnp.pad(cube[:0], 1)],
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
    found += [cube.at[:, INDICES[0]].max(-cube[:, :3]), cube.at[INDICES[2]].min(-cube, mode="drop")]
    found.append(lax.empty(cube.shape[1:], cube.dtype).at[:2].set(cube[0, :2])[:2])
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
    return [
        [products, solves, jnp.linalg.cholesky(batch[:2]), jnp.linalg.cholesky(batch)[:, -1, -1]],
        [values, vectors * values[:, None] @ vectors.mT, jnp.isnan(jnp.linalg.eigvalsh(batch)).any(1)],
        [jnp.linalg.svdvals(cube), jnp.linalg.svdvals(cube[0].T), jnp.linalg.svdvals(batch)],
    ]


def control(cube):
    def step(total, table):
        return total / 2 + table * cube[0], (total[0], jnp.sum(table))

    return [
        [lax.scan(step, cube[1], cube, reverse=reverse) for reverse in (False, True)],
        lax.while_loop(lambda state: state[0] < 9 * cube.max(), lambda s: (s[0] + 1, s[1] + cube[2]), (0, cube[0])),
        jax.vmap(lambda a: lax.while_loop(lambda a: a.sum() < 9, lambda a: 1 + abs(a), a))(cube),
        [lax.switch(index, [jnp.sin, jnp.cos, lambda a: a * cube], cube) for index in jnp.array([-1, 1, 7])],
        jax.custom_batching.sequential_vmap(jax.checkpoint(jnp.sin))(cube),
        jax.custom_gradient(lambda a: (2 * a, lambda cotangent: cotangent))(cube),
    ]


def eliminations(cube):
    batch = cube[:, :, : cube.shape[1]] + 2 * jnp.eye(cube.shape[1])[::-1]
    return [
        [lax.linalg.lu(matrix) for matrix in (cube, cube[0].T, 0 * cube[1])],
        lax.linalg.lu_pivots_to_permutation(lax.linalg.lu(cube)[1], 9),
        [jnp.linalg.slogdet(batch)[1], jnp.linalg.solve(batch.mT @ batch + 9 * jnp.eye(len(batch[0])), cube)],
    ]


def windows(cube):
    def convolutions(image, kernel):
        return [
            lax.conv_general_dilated(image[None], kernel[:, :, :2, :2] / 9, (1, 2), [(1, 0), (-1, 2)], (2, 1), (1, 2)),
            jax.vmap(jnp.convolve)(image[0], image[1, :, :3]),
            jax.grad(lambda kernel: jax.vmap(jnp.convolve)(image[0], kernel).sum())(image[1, :, :3]),
        ]

    sums = lax.reduce((cube, -cube), (np.zeros((), cube.dtype),) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0, 2))
    pooled = [
        lax.reduce_window(cube, cube.dtype.type(empty), combine, (1, 2, 3), (1, 1, 2), "SAME", (1, 2, 1), (1, 1, 2))
        for empty, combine in [(0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min)]
    ]
    return convolutions(cube, jnp.stack([cube, -cube])), pooled, sums


def sparse_arrays(cube):
    table = cube[0]
    indices, values = jnp.array([[0, 1], [2, 0], [0, 1], [1, 3], table.shape]), table.ravel()[:5]
    coordinate = BCOO((values, indices), shape=table.shape)
    pointers = jnp.array([0, 2, 2] + [4] * (len(table) - 2))
    compressed = BCSR((values, jnp.array([1, 3, 0, 2, table.shape[1]]), pointers), shape=table.shape)
    return [
        [(A @ table[0], A @ table.T, jax.vmap(A.__matmul__)(cube[1]), A.todense()) for A in (coordinate, compressed)],
        [table[:, 0] @ coordinate, coordinate.T @ table, jax.vmap(jax.vmap(coordinate.__matmul__))(cube)],
        jax.vmap(lambda values: BCOO((values, indices), shape=table.shape) @ table[0])(jnp.stack([values, -values])),
    ]


def of_complex_numbers(cube):
    z = lax.complex(cube[0], cube[1]) / 4 + 1
    long = jnp.tile(z.ravel(), 9) / jnp.arange(1, 9 * z.size + 1)
    return [
        [z * z[0] - z.conj() / z[1], abs(z), jnp.exp(z), z**3, z**-1, z == z[0], z @ z.T, z.real @ z.T, z.sum(0)],
        [jnp.where(z.imag > 0, z, 1j), z[jnp.array([1, 0])], z.at[jnp.array([1, 1])].add(z[:2]), jnp.pad(z, 1)],
        lax.scan(lambda total, row: (total * row, total), z[0], z),
        lax.cond(cube.max() > 0, jnp.negative, jnp.square, z),
        [jnp.fft.fft(long[:length]) for length in (5, 37, 72)],
        [jnp.fft.ifft2(z), jnp.fft.rfft2(z.real), jnp.fft.irfft2(z), jnp.fft.irfft(z, 7)],
    ]


CASES = {
    of_floats: [ODD],
    of_signed_zeros: [ODD[:5]],
    of_bits: [ODD, WHOLE],
    special: [np.array([-2.3, -0.6, 0.01, 0.4, 1, 3.5, 7.99, 24, 26, 700, np.nan])],
    of_integers: [WHOLE],
    of_narrow_integers: [WHOLE.astype(dtype) for dtype in (np.int8, np.uint8, np.int16, np.uint16)],
    along_axes: [ODD],
    moves: [CUBE],
    indexed: [CUBE, INDICES],
    algebra: [CUBE],
    control: [CUBE],
    eliminations: [CUBE],
    windows: [CUBE],
    sparse_arrays: [CUBE],
    of_complex_numbers: [CUBE],
}


def arguments_of(function, dtype):
    return [given.astype(dtype if given.dtype == float else given.dtype) for given in CASES[function]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("precision", ["float64", "float32", "float32 beside float64"])
@pytest.mark.parametrize("function", CASES)
def test_each_rule_agrees_with_xla_on_inputs_and_on_constants(function, precision, engine):
    with jax.enable_x64(precision.endswith("64")):
        arguments = arguments_of(function, precision[:7])
        expected, roundings = on_cpu(function, *arguments), 50 if precision == "float64" else 100
        widest = jnp.zeros(1)
        assert_same_natively(
            lambda _, *given: function(*given), widest, *arguments, roundings=roundings, expected=expected
        )
        assert_same_natively(
            lambda _: function(*map(jnp.asarray, arguments)), widest, roundings=roundings, expected=expected
        )


def test_every_rule_is_compared():
    names = {e.primitive.name for f, arguments in CASES.items() for e in equations(jax.make_jaxpr(f)(*arguments))}
    only_under_shard_map = "pvary", "reshard"
    tested_apart = "qr", "rhpe_clock", "rhpe_native"
    newer = {name for name in ("sinpi", "cospi") if not hasattr(lax, name)} | {"empty2"}
    assert set(RULES) - names <= {*CALLS_AND_RULES, *only_under_shard_map, *newer, *tested_apart}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_good_to_a_few_roundings_over_their_whole_range(dtype):
    limits, names = np.finfo(dtype), ["exp", "expm1", "log", "log1p", "tanh"]
    sizes = np.r_[np.geomspace(4 * limits.tiny, limits.max / 2, 5000), np.geomspace(1e-3, 800, 15_000)]
    x = np.r_[sizes, -sizes, 1 + sizes, 1 - sizes, sizes - 1, np.log(limits.max) - sizes].astype(dtype)
    results, called = run(natively(lambda x: [getattr(jnp, name)(x) for name in names]), x)
    assert called
    for name, result in zip(names, results, strict=True):
        with np.errstate(all="ignore"):
            exact = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
        np.testing.assert_allclose(result, exact, 3 * limits.eps, limits.tiny, err_msg=name)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.igamma(x, x),
        lambda x: x.astype("f2"),
        lambda x: x.astype("i1") + 1,
        lambda x: jnp.sqrt(x * 1j).real,
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: jax.pure_callback(np.exp, x, x),
        lambda x: x + jax.random.normal(jax.random.key(0)),
    ],
)
def test_what_has_no_rule_is_left_to_xla(function):
    result, called = run(natively(function), np.ones(3))
    assert not called
    np.testing.assert_allclose(result, function(jnp.ones(3)))

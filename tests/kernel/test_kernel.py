"""Small programs as one CPU kernel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import kkt
from benchmarks.families import Case
from rhpe_jax._analysis.walker import equations
from rhpe_jax._kernel.call import in_one_kernel
from rhpe_jax._kernel.operations import _SIMPLE

RNG = np.random.default_rng(0)
X = RNG.uniform(0.5, 2, 6)


def run(function, *arguments):
    """The result, and whether it came from one kernel that calls no library."""
    compiled = jax.jit(function).lower(*arguments).compile()
    text = compiled.as_text()
    return compiled(*arguments), 'inlineable="false"' in text and "kCustom" not in text and "custom-call" not in text


def assert_same_in_one_kernel(function, *arguments, is_batch=False):
    result, one_kernel = run(in_one_kernel(function, is_batch), *arguments)
    assert one_kernel
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-11), result, jax.jit(function)(*arguments))


def every_simple_operation(x, index):
    square, small = jnp.outer(x, x), x < 1
    smooth = [abs, jnp.cos, jnp.sin, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.tanh, jnp.sqrt, jnp.square, jnp.sign]
    return [
        [
            f(x)
            for f in [
                *smooth,
                lax.logistic,
                lax.rsqrt,
                lax.stop_gradient,
                lax.optimization_barrier,
                jnp.copy,
                jnp.isfinite,
                jnp.flip,
            ]
        ],
        [f(x, x[::-1]) for f in (lax.eq, lax.ne, lax.ge, lax.gt, lax.le, lax.max, lax.min, lax.pow, lax.rem, lax.div)],
        [f(square, 0) for f in (jnp.sum, jnp.max, jnp.min, jnp.all, jnp.any, jnp.concatenate)],
        [-x + x**3 - 1, lax.clamp(0.7, x, 1.5), jnp.where(small | ~small & (x > 1), x, 0), jnp.pad(x, 1)],
        [x[index], x.at[:2].get(), lax.dynamic_update_slice(x, x[:2], [index]), x[jnp.arange(3) * index]],
        [jnp.split(x, 2), jnp.stack([x, x]), jnp.tile(x, 2), jnp.unstack(square), square.T, jnp.diagonal(square)],
        [jax.grad(lambda x: jnp.sum(x * x))(x), lax.scan(lambda total, entry: (total + entry, total), x[0], x)],
    ]


def test_every_operation_that_is_allowed_compiles():
    names = {e.primitive.name for e in equations(jax.make_jaxpr(every_simple_operation)(X, 2))}
    assert names >= _SIMPLE
    assert_same_in_one_kernel(every_simple_operation, X, 2)


def test_products_of_every_layout_and_size():
    cases = {
        "ij,j": [(63, 65), (65,)],
        "i,ij": [(2,), (2, 2047)],
        "k,kj": [(2047,), (2047, 2)],
        "ij,jk": [(20, 200), (200, 20)],
        "ji,jk": [(2047, 2), (2047, 2)],
        "bij,bkj->bki": [(3, 30, 40), (3, 31, 40)],
        "abc,cad->db": [(2, 3, 4), (4, 2, 5)],
        "i,j": [(5,), (7,)],
        "ab,bc": [(3, 0), (0, 2)],
        "a,a": [(65536,), (65536,)],
        "ab,b": [(256, 256), (256,)],
        "abc,b": [(40, 41, 39), (41,)],
        "abc,cb": [(3, 5, 7), (7, 5)],
        "ab,ab->a": [(9, 5000), (9, 5000)],
        "ab,a": [(32768, 2), (32768,)],
        "ab,ac": [(255, 127), (255, 128)],
    }
    operands = {formula: [RNG.normal(size=shape) for shape in shapes] for formula, shapes in cases.items()}
    assert_same_in_one_kernel(lambda given: [jnp.einsum(formula, *pair) for formula, pair in given.items()], operands)


@pytest.mark.parametrize("shape", [(65536,), (1, 5000, 1), (3, 2, 5), (40, 41, 39), (2, 32768), (6, 0)], ids=str)
def test_sums_over_any_axes_need_no_reducer(shape):
    def sums(array):
        choices = [axes for count in range(1, 4) for axes in itertools.combinations(range(array.ndim), count)]
        return [(array.sum(axes), (array > 1).any(axes), (array > -1).all(axes)) for axes in choices]

    array = RNG.normal(size=shape)
    assert_same_in_one_kernel(sums, array)
    assert " reduce(" not in jax.jit(in_one_kernel(sums)).lower(array).compile().as_text()


@pytest.mark.parametrize("shape", [(32, 127), (32, 128), (2, 32768), (6, 0)], ids=str)
def test_a_batch_leaves_no_sum_to_a_library(shape):
    def sums(array):
        return [(array.sum(axis), (array > 1).any(axis), (array > -1).all(axis)) for axis in (0, 1)]

    assert_same_in_one_kernel(sums, RNG.normal(size=shape), is_batch=True)


def test_sums_keep_infinities_and_nan_apart():
    array = np.pad([[np.inf, 1], [np.inf, -np.inf], [np.nan, 1], [1, 1]], ((0, 2), (0, 4)))
    assert_same_in_one_kernel(lambda array: [array.sum(0), array.sum(1), array[0].sum(), array[0] @ array[3]], array)


@pytest.mark.parametrize("size", [1, 24, 25, 101, 128])
def test_cholesky_and_its_solves(size):
    def solve(matrix, right_side):
        factor = jnp.linalg.cholesky(matrix)
        return factor, jax.scipy.linalg.cho_solve((factor, True), right_side), jnp.linalg.cholesky(-matrix)[-1, -1]

    root = RNG.normal(size=(2 * size, size))
    assert_same_in_one_kernel(solve, root.T @ root, RNG.normal(size=size))


def test_idle_inputs_and_constant_outputs():
    def function(x, idle, dead, empty):
        return x + jnp.where(False, dead, 0), x, jnp.float64(3), empty

    assert_same_in_one_kernel(function, X, np.array(True), X, np.zeros((0, 3)))


def test_constant_inputs_that_the_compiler_could_fold_away():
    rng = np.random.default_rng(0)
    rows, pull = rng.normal(size=(127, 32)), 5 * rng.normal(size=32)
    sol, one_kernel = run(lambda x0: rhpe.solve(lambda x: x @ x + pull @ x, lambda x: rows @ x - 1, x0), np.zeros(32))
    assert one_kernel and sol.success
    assert_allclose(2 * sol.x + pull + sol.y @ rows, 0, atol=1e-7)
    assert_allclose(np.minimum(sol.y, 1 - rows @ sol.x), 0, atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [jnp.sort, lambda x: x.at[np.array([0, 0])].add(1), lambda x: jnp.tile(x, 700).max(), lambda x: x.astype("f2")],
    ids=["sort", "scatter", "large", "half"],
)
def test_other_programs_run_as_usual(function):
    result, one_kernel = run(in_one_kernel(function), X)
    assert not one_kernel
    assert_allclose(result, function(jnp.asarray(X)))


@pytest.mark.parametrize("name", ["qp", "geometric"])
def test_a_small_batch_is_one_kernel(name):
    case = Case(name, 10, 10)
    sol, one_kernel = run(jax.vmap(case.solve), case.batch(16))
    assert one_kernel and sol.success.all()
    assert jax.vmap(kkt.case_residual, (None, 0, 0))(case, case.batch(16), sol).max() <= 1e-7


@pytest.mark.parametrize("case", [Case("qp", 128, 256), Case("qcqp", 45, 30), Case("entropy", 70, 60)], ids=str)
def test_a_solve_of_middle_size_is_one_kernel(case):
    sol, one_kernel = run(case.solve, case.data(0))
    assert one_kernel and sol.success
    assert kkt.case_residual(case, case.data(0), sol) <= 1e-7


def test_a_small_solve_is_one_kernel_unless_devices_share_its_data():
    def mean(points):
        return rhpe.solve(lambda x: jnp.sum((points - x) ** 2), None, np.zeros(2)).x

    points = RNG.normal(size=(8, 2))
    split = NamedSharding(jax.make_mesh((4,), ("points",), axis_types=(AxisType.Auto,)), PartitionSpec("points"))
    for given, expected in [(points, True), (jax.device_put(points, split), False)]:
        x, one_kernel = run(mean, given)
        assert one_kernel == expected
        assert_allclose(x, points.mean(0))
    assert_allclose(jax.jit(mean, in_shardings=split)(points), points.mean(0))


def test_a_failed_cholesky_is_nan_throughout():
    def f(x, matrix):
        factor = jnp.linalg.cholesky(matrix * (1 + 0 * x[0]))
        return jnp.sum((jnp.where(jnp.isnan(factor), jnp.eye(2), factor).T @ x - 1) ** 2)

    matrix = np.array([[4.0, 3.0], [3.0, 1.0]])
    assert_same_in_one_kernel(f, X[:2], matrix)


@pytest.mark.parametrize("pivot", [0.0, -1.0])
@pytest.mark.parametrize("row", [0, 17, 36])
def test_a_failed_pivot_in_any_panel_gives_nan(row, pivot):
    matrix = np.diag(np.where(np.arange(37) == row, pivot, 1.0))
    assert_same_in_one_kernel(jnp.linalg.cholesky, matrix)


def random_program(rng):
    """Square arrays through listed operations, which meet zeros, infinities, NaN and indefinite matrices."""

    def solved(a, b):
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(a @ a.T + jnp.eye(len(a))), True), b[0])[:, None] + 0 * b

    operations = [
        *(lambda a, _, f=f: f(a) for f in (jnp.log, jnp.sqrt, jnp.exp, jnp.tanh, jnp.sign, jnp.flip, jnp.transpose)),
        *(jnp.add, jnp.multiply, jnp.divide, jnp.maximum, jnp.matmul, solved),
        lambda a, _: jnp.linalg.cholesky(a),
        lambda a, b: jnp.where(jnp.isfinite(a), a, b),
        lambda a, b: a.max(0) - b.sum(1, keepdims=True),
        lambda a, b: lax.scan(lambda state, row: (state * row + 1, state), a[0], b)[1],
    ]
    steps = [(operations[rng.integers(len(operations))], *rng.integers(made, size=2)) for made in range(2, 14)]

    def program(*arrays):
        arrays = list(arrays)
        for operation, left, right in steps:
            arrays.append(operation(arrays[left], arrays[right]))
        return arrays

    return program


@pytest.mark.parametrize("seed", range(25))
def test_random_programs_agree_with_the_usual_path(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 6)
    arrays = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.9) + np.eye(size)
    assert_same_in_one_kernel(random_program(rng), *arrays)

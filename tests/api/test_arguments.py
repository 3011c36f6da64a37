"""The function solved is the one that `f(x, *args)` gives, with data as users hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax import lax
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from tests.helpers import ball, compilations, to_twos

TIMES = 1.7e9 + np.array([0.0, 10, 20, 30])
TABLE = pd.DataFrame({"wheat": [1.0, 2.0, 6.0], "corn": [0.0, 2.0, 1.0], "farm": list("abc")})
PRICES = pd.Series({"wheat": 3.0, "corn": 1.0})


def looped(x, table, scale):
    return lax.fori_loop(0, 4, lambda i, total: total + (x - scale * (table - table[0])[i]) ** 2, 0.0 * x)


@pytest.mark.parametrize(
    ("f", "args", "answer"),
    [
        (lambda x, d: jnp.sum((x - jnp.array(list(d.values()))) ** 2), ({"wheat": 3.0, "corn": 1.0},), [3, 1]),
        (lambda x, k: (x - 1) ** 2 + 10**-k * x**2, (1,), 1 / 1.1),
        (lambda x, n: (x - 1e10 / n**2) ** 2, (100_000,), 1),
        (lambda x, t: jnp.sum((x - (t - t[0])) ** 2), (TIMES,), 15),
        (lambda x, ridge: (x - 1) ** 2 + (x**2 if ridge is True else 0), (True,), 0.5),
        (looped, (TIMES, 2.0), 30),
        (lambda x, t, k: jnp.sum((x - t.at[0].set(k.astype(float))) ** 2), (np.ones(2), 3), [3, 1]),
        (lambda x, key: (x - 2) ** 2, (jax.random.key(0),), 2),
        (lambda x, key: (x - jax.random.uniform(key, minval=2, maxval=2.00001)) ** 2, (jax.random.key(0),), 2),
        (lambda x, s: jnp.sum((x - s) ** 2), (PRICES,), [3, 1]),
        (lambda x, s: jnp.dot(x, x) - jnp.dot(s, x) * s["wheat"] - (s - s.iloc[::-1]) @ x, (PRICES,), [4.5, 1.5]),
        (lambda x, t: jnp.sum((x - t[["wheat", "corn"]].std()) ** 2), (TABLE,), [7**0.5, 1]),
        (lambda x, t: jnp.sum((t[["wheat", "corn"]] @ x - 2 * t.wheat + t.loc[:, "corn"]) ** 2), (TABLE,), [2, -1]),
    ],
)
def test_args_mean_what_they_would_in_a_plain_call(float32, f, args, answer):
    sol = rhpe.solve(f, None, np.zeros(np.shape(answer)), args)
    assert sol.success
    assert_allclose(sol.x, answer, atol=1e-4)


def test_the_keys_of_x_keep_their_order():
    sol = rhpe.solve(lambda x: jnp.sum((jnp.array(list(x.values())) - np.array([3, 1])) ** 2), None, {"z": 0, "a": 0})
    assert list(sol.x) == ["z", "a"]
    assert_allclose(list(sol.x.values()), [3, 1])


def test_new_numbers_compile_nothing_wherever_they_are_used():
    def f(x, k, flag, weights):
        scanned = lax.scan(lambda total, entry: (total + k * entry**2, None), 0.0, x)[0]
        branched = lax.cond(flag, lambda: -k * x.sum(), lambda: k * x.sum())
        return scanned + branched + jax.jit(lambda x: k * weights @ x)(x) + jnp.sum((x - k) ** 2)

    def solve(k, flag):
        weights = np.array([k, 0.0])
        sol = rhpe.solve(f, None, np.zeros(2), (k, flag, weights))
        assert_allclose(sol.x, k * (2 + (1 if flag else -1) - weights) / (2 * k + 2), atol=1e-8)

    solve(3.0, True)
    with compilations() as seen:
        for k, flag in [(0.5, False), (2.0, True), (1.0, False)]:
            solve(k, flag)
    assert not seen


def test_a_loop_over_closed_over_numbers_compiles_once():
    def solve(k):
        return rhpe.solve(lambda x: jnp.sum((x - k) ** 2), None, np.zeros(3))

    solve(0.5)
    with compilations() as seen:
        answers = [np.asarray(solve(k).x) for k in (0.0, 1.0, 2.0, -7.5)]
    assert not seen
    assert_allclose(np.mean(answers, axis=1), [0, 1, 2, -7.5], atol=1e-8)


def least_squares_with_a_rule(A, b):
    gram, pull = A.T @ A, A.T @ b
    loss = jax.custom_jvp(lambda x: jnp.sum((A @ x - b) ** 2) / 2)
    loss.defjvp(lambda primals, tangents: (loss(*primals), (gram @ primals[0] - pull) @ tangents[0]))
    return loss


def test_a_rule_that_holds_data_is_never_stale():
    def only_in_the_rule(b):
        loss = jax.custom_vjp(lambda x: x @ x / 2)
        loss.defvjp(lambda x: (loss(x), x), lambda x, cotangent: (cotangent * x * (b / b),))
        return lambda x: loss(x) - b @ x

    for b in np.array([[1.0, 2.0], [5.0, -7.0]]):
        assert_allclose(rhpe.solve(least_squares_with_a_rule(np.eye(2), b), None, np.zeros(2)).x, b)
        assert_allclose(rhpe.solve(only_in_the_rule(b), None, np.zeros(2)).x, b)


def test_a_rule_that_closes_over_args():
    def answer(b):
        return rhpe.solve(lambda x, b: least_squares_with_a_rule(jnp.eye(2), b)(x), None, np.zeros(2), (b,)).x

    targets = jnp.array([[1.0, 2.0], [5.0, -7.0]])
    assert_allclose([answer(b) for b in targets], targets)
    assert_allclose(jax.jit(jax.vmap(answer))(targets), targets)


def test_values_that_pass_through_a_ref():
    def f(x):
        ref = jax.new_ref(jnp.zeros(2))
        ref[:1] = jnp.exp(x[:1])
        ref[1] += jnp.exp(x[1])
        return jnp.sum(ref[...] - 2 * x)

    assert_allclose(rhpe.solve(f, None, np.zeros(2)).x, np.log(2))


POINTS = np.array([1.0, 2.0, 6.0, 7.0])


def on_two_devices(function, out_specs, **settings):
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("d",))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec("d"), out_specs=out_specs, **settings))


@pytest.mark.parametrize("check_vma", [True, False])
def test_a_loss_summed_over_sharded_data(check_vma):
    def fit(points):
        return rhpe.solve(lambda x, p: lax.psum(jnp.sum(jnp.cosh(x - p)), "d"), lambda x, _: x - 9, 0.0, (points,)).x[
            None
        ]

    sharded = on_two_devices(fit, PartitionSpec("d"), check_vma=check_vma)
    assert_allclose(sharded(POINTS), [4, 4])
    weights = np.cosh(4 - POINTS)
    assert_allclose(jax.grad(lambda points: sharded(points).mean())(POINTS), weights / weights.sum())


def test_a_shared_loss_with_a_start_for_each_device_is_refused():
    def fit(points):
        return rhpe.solve(lambda x: lax.psum(jnp.sum((x - points) ** 2), "d"), None, points).x

    with pytest.raises(ValueError, match=r"mesh axis 'd'.*replicated"):
        on_two_devices(fit, PartitionSpec("d"))(POINTS)


def test_a_mean_over_the_axis_of_a_vmap():
    def fit(point, cap):
        return rhpe.solve(lambda x: lax.pmean((x - point) ** 2, "i"), lambda x: x - cap, 0.0).x

    assert_allclose(jax.vmap(fit, axis_name="i")(POINTS, np.array([9.0, 9.0, 3.0, 9.0])), [4, 4, 3, 4])


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array])
def test_scipys_sparse_matrices(kind):
    dense = np.array([[2.0, 0, 0], [0, 1, 1], [0, 0, 3], [1, 0, 0]])

    def f(x, A, b):
        product = A * x if kind is scipy.sparse.csr_matrix else A.dot(x)
        return x @ (A.T @ A) @ x - b @ product - (b @ A) @ x

    sol = rhpe.solve(f, None, np.zeros(3), (kind(dense), POINTS))
    assert_allclose(sol.x, np.linalg.lstsq(dense, POINTS)[0], atol=1e-10)


def test_a_sparse_matrix_that_is_closed_over_gets_the_cure():
    matrix = scipy.sparse.eye_array(2)
    with pytest.raises(TypeError, match="pass them in `args`"):
        rhpe.solve(to_twos, lambda x: matrix @ x, np.zeros(2))


def test_pandas_as_the_start_and_the_bounds():
    sol = rhpe.solve(to_twos, None, PRICES, bounds=(None, pd.Series({"corn": 0.5, "wheat": 9.0})))
    assert_allclose(sol.x, [2, 0.5])
    with pytest.raises(ValueError, match="other labels"):
        rhpe.solve(to_twos, None, PRICES, bounds=(None, pd.Series({"rye": 0.5, "wheat": 9.0})))


def test_complex_variables():
    def nearest(target, **more):
        def f(z):
            return jnp.sum(jnp.abs(z - target) ** 2)

        return rhpe.solve(f, lambda z: z.real**2 + z.imag**2 - 1, np.zeros(2, complex), **more)

    target = np.array([3 + 4j, 0.1j])
    sol = nearest(target)
    assert sol.success
    assert_allclose(sol.x, [0.6 + 0.8j, 0.1j], atol=1e-8)
    assert_allclose(nearest(target, eq=lambda z: z[1] - 0.5j).x, [0.6 + 0.8j, 0.5j], atol=1e-8)
    assert_allclose(jax.grad(lambda scale: nearest(scale * target).value)(1.0), 40, atol=1e-6)


def test_strict_promotion_rules():
    def solve(radius, **more):
        return rhpe.solve(to_twos, lambda x: x @ x - radius, jnp.zeros(2), bounds=(-1.0, 5.0), **more)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        sol = solve(2.0, history=True)
        assert sol.success and "SOLVED" in str(sol) and solve(2.0, warm_start=sol, method=rhpe.Certified(1, 1)).success
        slopes = jax.jit(jax.vmap(jax.grad(lambda radius: solve(radius).x[0])))(jnp.array([2.0, 0.5]))
    assert_allclose(slopes, [0.25, 0.5])


def test_projection_of_a_list_of_scalars_and_a_map_over_its_state():
    optimiser = optax.chain(optax.adam(1.0), rhpe.projection(lambda w: ball(jnp.array(w))))
    params = [jnp.array(0.0), jnp.array(0.0)]
    updates, state = optimiser.update([jnp.array(-1.0), jnp.array(-1.0)], optimiser.init(params), params)
    assert_allclose(optax.apply_updates(params, updates), [0.5**0.5] * 2, atol=1e-7)
    mapped = optax.tree_utils.tree_map_params(optimiser, jnp.zeros_like, state)
    assert not any(mapped[0][0].mu) and mapped[-1].status == rhpe.Status.SOLVED

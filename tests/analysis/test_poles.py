"""A solve stays on its start's side of each pole, and passes freely where there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.scipy import special
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._api.preparation import Settings, prepare
from rhpe_jax._api.tracing import Statement

PULL = np.array([-2.6, -4.0, -3.1])


def matrix(x):
    return jnp.diag(x) + 0.01 * (1 - jnp.eye(3))


def carried(x):
    return lax.scan(lambda total, entry: (total + 0.2 / entry, None), 0.0, x)[0]


# Each is convex where x is positive, and is finite at the negative point that `near` pulls towards.
WITH_POLES = {
    "quotient": lambda x: jnp.sum(0.2 / x),
    "reciprocal": lambda x: 0.2 * jnp.reciprocal(x).sum(),
    "even power": lambda x: 0.01 * jnp.sum(x**-2),
    "float power": lambda x: 0.01 * jnp.sum(x**-2.0),
    "square below": lambda x: jnp.sum(0.01 / (x * x)),
    "product below": lambda x: 0.01 / x.prod(),
    "square over linear": lambda x: jnp.sum((x[0] + 1) ** 2 / x[1:]) / 10 + 0.1 / x[0],
    "exponential over linear": lambda x: 0.1 * jnp.sum(jnp.exp(x) / x),
    "perspective": lambda x: jnp.sum(x * special.logsumexp(np.array([[1], [-1]]) / x, 0) - jnp.log(x * x) / 9),
    "root of a product": lambda x: -10 * jnp.sqrt(x[0] * x[1]) - 0.1 * jnp.log(x[2]),
    "geometric mean": lambda x: -10 * x.prod() ** (1 / 3),
    "logarithm of a product": lambda x: -0.1 * jnp.log(x.prod()),
    "logarithm of a cone": lambda x: -0.1 * jnp.log((x[0] + 1) ** 2 - x[1:] @ x[1:] / 9 - 0.01),
    "gammaln": lambda x: 0.1 * special.gammaln(x).sum(),
    "slogdet": lambda x: -0.1 * jnp.linalg.slogdet(matrix(x))[1],
    "logarithm of det": lambda x: -0.1 * jnp.log(jnp.linalg.det(matrix(x))),
    "inv": lambda x: 0.2 * jnp.trace(jnp.linalg.inv(matrix(x))),
    "solve": lambda x: 0.2 * jnp.linalg.solve(matrix(x), jnp.ones(3)).sum(),
    "in a scan": carried,
}  # fmt: skip


def near(x):
    return jnp.sum((x - PULL) ** 2) / 2


def is_minimiser(f, x):
    curvatures = np.linalg.eigvalsh(jax.hessian(f)(x))
    return curvatures[0] > 0 and np.abs(jax.grad(f)(x)).max() < 1e-6 * curvatures[-1] ** 0.5


@pytest.mark.parametrize("name", WITH_POLES)
def test_the_answer_is_on_the_side_of_the_start(name):
    def f(x):
        return near(x) + WITH_POLES[name](x)

    sol = rhpe.solve(f, None, jnp.ones(3))
    assert sol.success and is_minimiser(f, sol.x)
    assert sol.x[0] > -1 if "cone" in name else np.all(sol.x > 0)


@pytest.mark.parametrize(("name", "side"), [("quotient", 1), ("quotient", -1), ("square over linear", 1), ("inv", -1)])
def test_a_start_on_the_pole_leaves_it_on_the_convex_side(name, side):
    def f(x):
        return near(side * x) + WITH_POLES[name](side * x + 0.01 * (name == "inv"))

    sol = rhpe.solve(f, None, jnp.zeros(3))
    assert sol.success and is_minimiser(f, sol.x) and np.all(side * sol.x > -0.01)


def test_the_convex_side_may_be_the_negative_one():
    sol = rhpe.solve(lambda x: near(-x) - jnp.sum(np.array([0.2, 0.3, 0.4]) / x), None, jnp.zeros(3))
    assert sol.success and np.all(sol.x < 0)


def test_a_row_keeps_its_side_in_each_lane_with_traced_powers():
    def answer(power, start):
        return rhpe.solve(lambda x: (x + 2.6 * start) ** 2, lambda x: x**power - 4, start).x

    found = jax.jit(jax.vmap(answer))(jnp.array([-2.0, -2.0, 2.0]), jnp.array([1.0, -1.0, 1.0]))
    assert_allclose(found, [0.5, -0.5, -2.0], atol=1e-6)


def test_the_derivative_and_the_certified_method_keep_the_side():
    def answer(weight, **options):
        return rhpe.solve(lambda x: (x + 2.6) ** 2 / 2 + weight / x, None, 1.0, **options).x

    exact = scipy.optimize.brentq(lambda x: x + 2.6 - 0.2 / x**2, 0.01, 1)
    assert_allclose(jax.grad(answer)(0.2), 1 / (exact**2 + 0.4 / exact), rtol=1e-6)
    assert_allclose(answer(0.2, method=rhpe.Certified(1e3, 0.0)), exact, rtol=1e-6)


def test_devices_that_share_x_agree_on_a_crossing():
    def answer(edges):
        return rhpe.solve(lambda x: (x + 2.6) ** 2 / 2 + lax.psum(jnp.sum(0.05 / (x - edges)), "rows"), None, 1.0).x

    mesh, edges = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,)), np.array([-9.0, -8, -7, 0])
    found = jax.jit(jax.shard_map(answer, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec()))(edges)
    assert_allclose(found, scipy.optimize.brentq(lambda x: x + 2.6 - np.sum(0.05 / (x - edges) ** 2), 0.01, 1))


PASSABLE = {
    "removable": lambda x: jnp.sum(jnp.expm1(x) / x),
    "removable below": lambda x: jnp.sum(x / (1 - jnp.exp(-x))),
    "cancelled": lambda x: jnp.sum(x**4 / x**2) / 10,
    "tangent": lambda x: jnp.where(x > 0.5, 0.1 / x, 0.4 - 0.4 * x).sum(),
    "no weight": lambda x: jnp.sum(np.zeros(3) / x),
    "root of a square": lambda x: jnp.sum(jnp.sqrt((x - 0.5) * (x - 0.5)) ** 3) / 10,
}


@pytest.mark.parametrize("name", PASSABLE)
def test_a_zero_that_is_no_pole_is_passed(name):
    def f(x):
        return near(x) + PASSABLE[name](x)

    sol = rhpe.solve(f, None, jnp.ones(3))
    assert sol.success and is_minimiser(f, sol.x) and np.all(sol.x < 0)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: -jnp.log(1 - 2 * x).sum() - jnp.sqrt(x).sum() + jnp.sum(jnp.abs(x) ** 1.5),
        lambda x: jnp.sum(x / (1 + jnp.exp(-x))) + jnp.sqrt(1 + x @ x) + jax.nn.softmax(x) @ x,
    ],
)
def test_a_function_with_no_second_branch_has_no_guard(f):
    plan = prepare(Statement(f, None, None, (), jnp.ones(3), None), Settings(rhpe.Adaptive())).plan
    assert plan.structure.objective.poles is None

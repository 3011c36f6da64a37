"""Far starts, odd units, domains and degeneracy, each against a closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import nearly_linear
from benchmarks.problem import Problem
from tests.helpers import HALF, ball, simplex, to_twos

POSITIVE = (0.0, np.inf)


def check(sol, x, atol=1e-6):
    assert sol.success, sol
    assert_allclose(sol.x, x, atol=atol)


def neg_entropy(x, costs=0.0):
    return jnp.sum(x * (jnp.log(x) + costs))


@pytest.mark.parametrize("far", [5.0, 40.0, 600.0])
def test_exponential_from_far(far):
    check(rhpe.solve(lambda x: jnp.sum(jnp.exp(x) - 3 * x), simplex, [far, -far]), 0.5)


@pytest.mark.parametrize("far", [1e2, 1e4, 1e7])
def test_nearly_linear_from_far(far):
    check(rhpe.solve(lambda x: jnp.sum(jnp.hypot(1, x)), lambda x: 2 - x[1], [-far, far]), [0, 2])


@pytest.mark.parametrize("form", nearly_linear.FORMS)
def test_robust_regressions_whose_hessian_shows_few_of_their_bends(form):
    fit = jax.jit(nearly_linear.fit, static_argnums=0)
    for loss, scale in itertools.product(range(3), nearly_linear.SCALES):
        fits = [fit(form, nearly_linear.draw(seed, loss, scale)) for seed in range(20)]
        assert all(sol.success and residual <= 1e-6 for sol, residual in fits)
        assert np.median([sol.stats.model_solves for sol, _ in fits]) <= 32


def test_a_start_far_out_on_a_tail_is_not_taken_for_the_problems_scale():
    centres = np.array([40.0, 60.0, 90.0])
    sol = rhpe.solve(lambda x: optax.log_cosh(x - centres).sum(), None, np.zeros(3), bounds=(0, None))
    check(sol, centres)
    assert sol.stats.model_solves <= 25


def test_singular_hessian():
    check(rhpe.solve(lambda x: jnp.sum((x - 1) ** 4), lambda x: x[0] - 9, [4.0, -3.0]), 1, atol=1e-3)


@pytest.mark.parametrize("sharpness", [10.0, 1e3, 1e4])
def test_sharp_softmax(sharpness):
    def f(x, sharpness):
        return jax.nn.logsumexp(sharpness * jnp.array([x[0] - 1, x[1] - 2, 3 - x[0] - x[1]])) / sharpness

    check(rhpe.solve(f, lambda x, _: x @ x - 200, [-6.0, 8.0], (sharpness,)), [1, 2])


@pytest.mark.parametrize("variables", [(1, 1), (1e-9, 1e9), (1e9, 1e9), (1e-9, 1e-9)])
def test_units_do_not_matter(variables):
    def f(x, units, scale, _, offset):
        return scale * to_twos(x / units) + offset

    def g(x, units, _, scales, __):
        return scales * jnp.array([ball(x / units), x[0] / units[0] - 0.6])

    units = np.array(variables, float)
    for scale, offset in [(1e-9, 0.0), (1.0, 1e12), (1e9, 0.0), (1e-9, 1e12)]:
        for scales in [(1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9)]:
            sol = rhpe.solve(f, g, np.zeros(2), (units, scale, np.array(scales), offset))
            assert sol.success
            assert_allclose(sol.x / units, [0.6, 0.8], atol=1e-6)


def test_flat_objective_over_large_quantities():
    weights, budget = np.array([0.02, 0.05]), 2e4
    sol = rhpe.solve(lambda x: -weights @ jnp.sqrt(x), None, [1e4, 1e4], eq=lambda x: x.sum() - budget, bounds=POSITIVE)
    check(sol, budget * weights**2 / (weights @ weights), atol=1e-3)


@pytest.mark.parametrize("margin", [1e-17, 1e-12, 1e-8])
def test_a_row_that_is_nearly_tight_at_the_start(margin):
    check(rhpe.solve(lambda x, _: to_twos(x), lambda x, b: x[0] - x[1] - b, np.zeros(3), (margin,)), 2)


@pytest.mark.parametrize("x0", [np.full(4, 0.25), np.zeros(4), np.array([1.0, 0, 0, 0])])
@pytest.mark.parametrize("costs", [np.zeros(4), np.array([0.0, 8.0, 20.0, 45.0])])
def test_entropy_near_and_from_the_boundary(x0, costs):
    check(
        rhpe.solve(neg_entropy, None, x0, (costs,), eq=lambda x, _: simplex(x), bounds=POSITIVE), jax.nn.softmax(-costs)
    )


def test_a_huge_hessian_at_the_edge_does_not_excuse_a_gradient():
    def solve(costs, **settings):
        return rhpe.solve(neg_entropy, None, [1e-30, 1.0], (np.array(costs),), bounds=POSITIVE, **settings)

    earlier = solve([60.0, 0.0])
    check(earlier, [0, 1 / np.e])
    check(solve([0.0, 0.0]), 1 / np.e)
    check(solve([0.0, 0.0], warm_start=earlier), 1 / np.e)


def test_entropy_forced_onto_a_face():
    check(rhpe.solve(neg_entropy, lambda x: x[2], np.full(3, 1 / 3), eq=simplex, bounds=POSITIVE), [0.5, 0.5, 0])


def test_power_with_the_answer_at_its_edge():
    check(rhpe.solve(lambda x: jnp.sum(x**1.5) + 2 * x[0] - 3 * x[1], None, np.ones(2), bounds=POSITIVE), [0, 4])


@pytest.mark.parametrize("x0", [[80.0, 1e-3], [0.0, 0.0]])
def test_logarithm_without_bounds(x0):
    check(rhpe.solve(lambda x: jnp.sum(x - 2 * jnp.log(x)), None, x0), 2)


def test_water_filling():
    noise = np.array([0.1, 0.3, 4.0])
    check(rhpe.solve(lambda x: -jnp.log(x + noise).sum(), lambda x: -x, np.full(3, 1 / 3), eq=simplex), [0.6, 0.4, 0])


def test_log_determinant():
    covariance = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, -0.3], [0.0, -0.3, 0.5]])

    def f(x):
        return jnp.sum(covariance * x) - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(x))).sum()

    check(rhpe.solve(f, None, 10 * np.eye(3), eq=lambda x: x - x.T), np.linalg.inv(covariance))


def test_norm_started_at_its_kink():
    check(rhpe.solve(to_twos, lambda x: jnp.linalg.norm(x) - 1, np.zeros(2)), HALF)


def test_repeated_and_dependent_rows():
    sol = rhpe.solve(
        to_twos, lambda x: jnp.full(3, ball(x)), [3.0, 0.0], eq=lambda x: np.array([1, 1, -2]) * (x[0] - x[1])
    )
    check(sol, HALF)


INF = np.inf
POLYHEDRA = {  # Rows, right sides, lower and upper bounds, the answer, and the rows that are slack there.
    "one feasible point": ([[1, 0], [0, 1], [-1, -1]], [0, 0, 0], [-INF, -INF], [INF, INF], [0, 0], []),
    "infinite right side": ([[1, 0], [0, 1], [1, 1]], [1, INF, 9], [-INF, -INF], [INF, INF], [1, 2], [1, 2]),
    "huge stand-ins": ([[1, 0], [0, 1], [-1, 1]], [1, 1e20, 1e300], [-1e12, -1e30], [1e8, 1e20], [1, 2], [1, 2]),
    "rows of zeros": ([[0, 0], [1, 0], [0, 0]], [0, 0, 1], [-INF, -INF], [INF, INF], [0, 2], [2]),
    "active at a zero price": ([[1, 0], [1, 1], [0, -1]], [2, 4, 0], [-5, -5], [9, 2], [2, 2], [2]),
    "fixed variable": ([[1, 1], [0, -1], [1, 0]], [2, 7, 1], [1, -INF], [1, INF], [1, 1], [1]),
    "all fixed": ([[1, 1], [0, -1], [1, 0]], [5, 7, 1], [1, 3], [1, 3], [1, 3], [0, 1]),
    "far feasible set": ([[-1, 0], [0, 1], [1, 0]], [-1e9, 9, 2e9], [-INF, -INF], [INF, INF], [1e9, 2], [1, 2]),
}


@pytest.mark.parametrize("name", POLYHEDRA)
def test_degenerate_polyhedra(name):
    rows, sides, lower, upper, answer, slack = (np.array(part, float) for part in POLYHEDRA[name])
    sol = rhpe.solve(to_twos, lambda x: rows @ x - sides, np.zeros(2), bounds=(lower, upper))
    check(sol, answer, atol=1e-8)
    assert not sol.y[slack.astype(int)].any()


def test_no_rows():
    sol = rhpe.solve(to_twos, lambda x: x[:0], np.zeros(2))
    check(sol, 2)
    assert sol.y.shape == (0,)


def test_far_more_rows_than_variables():
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    check(rhpe.solve(to_twos, lambda x: np.cos(angles) * x[0] + np.sin(angles) * x[1] - 1, np.zeros(2)), HALF)


def test_linear_program_with_ties():
    sol = rhpe.solve(lambda x: -x[0] - x[1], simplex, [5.0, -1.0, 0.0], bounds=POSITIVE)
    assert sol.success and sol.x.min() >= 0
    assert_allclose([sol.value, sol.x[2], sol.y], [-1, 0, 1], atol=1e-8)


def test_feasibility_alone():
    sol = rhpe.solve(lambda x: 0.0, lambda x: jnp.append(ball(x), 0.7 - x), [-8.0, 8.0])
    assert sol.success and ball(sol.x) <= 1e-8 and sol.x.min() >= 0.7 - 1e-8


def test_started_at_the_answer():
    check(rhpe.solve(lambda x: x @ x, ball, np.zeros(2)), 0)


def test_a_boxed_start_on_its_bounds_far_from_the_answer():
    """A heated plate: the sources are tiny beside the temperatures that they add up to."""
    side, goal = 50, 3.0

    def heat(u):
        return 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2] - 20 / side**2

    problem = Problem(lambda u: jnp.mean((u - goal) ** 2), None, np.zeros((side, side)), eq=heat, bounds=(0.0, 3.5))
    sol = problem.solve()
    assert sol.success and sol.stats.newton_steps <= 25 and problem.residual(sol) <= 1e-7


def test_an_answer_far_beyond_rows_that_are_nearly_tight_at_the_start():
    """The tiny right-hand sides give lengths of 1e-4, and each stage of the chain needs five times the last."""
    sol = rhpe.solve(
        jnp.sum, lambda x: jnp.append(3000 - x[0], 5 * x[:-1] - x[1:] + 1e-4), np.zeros(6), bounds=(0, None)
    )
    assert sol.success
    assert_allclose(sol.x, (3000 + 2.5e-5) * 5.0 ** np.arange(6) - 2.5e-5, rtol=1e-9)

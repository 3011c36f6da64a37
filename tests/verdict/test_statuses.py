import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import awkward, planted, robustness
from rhpe_jax import Status
from tests.helpers import ball, simplex, to_twos

WELL_CONDITIONED = ("linear", "quadratic", "curved")


@pytest.mark.parametrize("kind", WELL_CONDITIONED)
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from(planted.OUTCOMES), st.sampled_from([0, 3, 9]), st.booleans())
def test_planted_problems(kind, seed, outcome, decades, degenerate):
    problem = planted.plant(seed, kind, outcome, decades, degenerate)
    verdict = planted.judge(problem, planted.solve(problem))
    assert verdict == "right" if outcome == "SOLVED" else verdict != "wrong"


@pytest.mark.parametrize("kind", WELL_CONDITIONED)
@pytest.mark.parametrize("outcome", ["INFEASIBLE", "UNBOUNDED"])
def test_most_impossible_problems_get_their_proof(kind, outcome):
    problems = [planted.plant(seed, kind, outcome, 6) for seed in range(40)]
    assert sum(planted.judge(problem, planted.solve(problem)) == "right" for problem in problems) >= 37


@pytest.mark.parametrize("dtype", robustness.DISGUISES)
def test_no_wrong_verdict_in_either_precision(dtype):
    for outcome in planted.OUTCOMES:
        found = robustness.verdicts(planted, robustness.planted_problems(dtype, outcome, seeds=5, first_seed=0))
        assert not found["wrong"] and found["right"] >= 0.95 * found.total()


@pytest.mark.parametrize("dtype", robustness.DISGUISES)
@pytest.mark.parametrize("kind", ["quadratic", "rotated"])
def test_a_ray_is_found_beside_curvature_of_any_size(kind, dtype):
    problems = (planted.plant(seed, kind, "UNBOUNDED", 0, seed % 2, dtype) for seed in range(200))
    assert robustness.verdicts(planted, problems)["right"] >= 194


def test_a_flat_tail_that_a_bound_cuts_off_sets_no_scale():
    problem = planted.plant(503, "sharp", "SOLVED", 3, True, np.float32)
    assert planted.judge(problem, planted.solve(problem)) == "right"


def test_a_point_where_softened_kinks_meet_is_not_taken_for_the_answer():
    seeds = range(2_000_000, 2_003_000)
    problems = (planted.plant(seed, "sharp", "SOLVED", 0, seed % 2, offset=1e6) for seed in seeds)
    found = robustness.verdicts(planted, problems)
    assert not found["wrong"] and found["right"] > 2700


def test_no_wrong_verdict_under_xla(without_interpreter):
    test_no_wrong_verdict_in_either_precision(np.float32)


def test_a_stiff_objective_far_from_the_origin_under_many_roundings(each_engine):
    for seed in (118, 1133, 3389, 5261):
        problem = planted.plant(seed, "rotated", "SOLVED", 0, True, np.float32, 1e2)
        found = robustness.verdicts(planted, (planted.jittered(problem, k) for k in range(100)))
        assert not found["wrong"] and (seed != 118 or found["right"] > 90)


@pytest.mark.parametrize("family", awkward.FAMILIES)
def test_small_far_sets_and_degenerate_programs(family):
    assert robustness.verdicts(awkward, (family(np.random.default_rng(seed)) for seed in range(50))) == {"right": 50}


@pytest.mark.parametrize("method", [rhpe.Adaptive("dense"), rhpe.Adaptive("cg")])
def test_multipliers_prove_infeasibility(method):
    rows, sides = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]), np.array([1.0, 50.0])
    sol = rhpe.solve(
        to_twos, lambda x: rows @ x - sides, np.zeros(3), eq=lambda x: x[1] - x[2], bounds=(0.6, None), method=method
    )
    assert sol.status == Status.INFEASIBLE and sol.y.min() >= 0 and sol.y_bounds.max() <= 0
    assert_allclose(sol.y @ rows + sol.y_eq * np.array([0, 1, -1]) + sol.y_bounds, 0, atol=1e-10)
    assert -sol.y @ sides - 0.6 * sol.y_bounds.sum() > 0.01


def test_constraints_that_conflict_outside_the_domain_of_the_objective():
    def f(x):
        return jnp.sum(x**2 + 1 / x)

    sol = rhpe.solve(f, lambda x: [ball(x + 3), x.sum() + 9], np.ones(2))
    assert sol.status == Status.INFEASIBLE and sol.value == pytest.approx(f(sol.x))
    assert 3 * sol.y[1] - sol.y[1] ** 2 / (2 * sol.y[0]) - sol.y[0] > 0  # The least of y'g over all x.


@pytest.mark.parametrize("norm", ["nuc", "fro"])
def test_a_ball_that_no_matrix_of_a_family_reaches(norm):
    def solve(A, b, radius):
        return rhpe.solve(to_twos, lambda x: jnp.linalg.norm((A @ x + b).reshape(2, 2), norm) - radius, np.zeros(3))

    statuses = []
    for rng in map(np.random.default_rng, range(20)):
        A, b = rng.normal(size=(4, 3)), rng.normal(size=4)
        nearest = np.linalg.lstsq(A, b)[1][0] ** 0.5  # In Frobenius's norm, which is no larger than the nuclear one.
        statuses.append(jax.jit(solve)(A, b, nearest / 2).status)
    assert set(map(int, statuses)) <= {Status.INFEASIBLE, Status.STALLED} and statuses.count(Status.INFEASIBLE) >= 19


def test_curved_infeasibility():
    sol = rhpe.solve(to_twos, lambda x: jnp.array([ball(x), 2 - x[1]]), np.zeros(2))
    least = -(sol.y[1] ** 2) / (4 * sol.y[0]) - sol.y[0] + 2 * sol.y[1]  # Of y'g over all x.
    assert sol.status == Status.INFEASIBLE and sol.y.min() > 0 and least > 0


@pytest.mark.parametrize(
    ("bounds", "status"),
    [((2.0, 1.0), Status.INFEASIBLE), ((np.inf, np.inf), Status.INFEASIBLE), ((np.nan, 1.0), Status.NON_FINITE)],
)
def test_impossible_bounds(bounds, status):
    assert rhpe.solve(to_twos, None, np.zeros(2), bounds=bounds).status == status


@pytest.mark.parametrize("method", [rhpe.Adaptive("dense"), rhpe.Adaptive("cg")])
def test_direction_proves_unboundedness(method):
    def g(x):
        return (x[0] - 2 * x[1]) ** 2 - 1

    sol = rhpe.solve(lambda x: -x[0], g, [5.0, 0.0], method=method)
    assert sol.status == Status.UNBOUNDED and g(sol.x) <= 1e-6
    assert_allclose(sol.direction, [1, 0.5], atol=1e-10)


def test_a_ray_is_tested_inside_the_bounds():
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return -x.sum()

    sol = rhpe.solve(f, None, np.ones(4), bounds=(0.0, None))
    assert sol.status == Status.UNBOUNDED and np.min(seen) >= 0


def test_a_ray_in_an_empty_set_is_infeasible():
    sol = rhpe.solve(lambda x: -x.sum(), lambda x: jnp.array([x[0] - x[1] + 1, x[1] - x[0]]), np.zeros(2))
    assert sol.status == Status.INFEASIBLE and not sol.direction.any()


def test_logarithm_is_unbounded():
    assert rhpe.solve(lambda x: -jnp.log(x), None, 1.0).status == Status.UNBOUNDED


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
def test_far_answers_are_neither_infeasible_nor_unbounded(far):
    def wedge(x, far):
        return jnp.array([1 - x[1], x[1] - x[0] / far])

    def bowl(x, far):
        return jnp.hypot(1, x[0] - far) + x[1] ** 2

    for sol in rhpe.solve(lambda x, _: x[0], wedge, np.zeros(2), (far,)), rhpe.solve(bowl, None, np.zeros(2), (far,)):
        assert sol.success
        assert_allclose(sol.x[0], far, rtol=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        {"f": lambda x: x[0] ** 2 - x[1] ** 2, "g": ball, "x0": np.zeros(2)},
        {"f": lambda x: x @ x, "g": lambda x: -ball(x), "x0": [0.3, 0.1]},
        {"f": lambda x: x[0], "g": None, "x0": [0.5, 2.0], "eq": ball},
    ],
    ids=["saddle", "outside a ball", "curved equality"],
)
def test_nonconvex(problem):
    assert rhpe.solve(**problem).status == Status.NONCONVEX


@pytest.mark.parametrize("method", [rhpe.Adaptive("dense"), rhpe.Adaptive("cg")])
def test_a_saddle_reached_from_a_convex_start(method):
    sol = rhpe.solve(lambda x: x[0] ** 2 + (x[0] - 1) * x[1] ** 2, None, [3.0, 0.0], method=method)
    assert sol.status == Status.NONCONVEX


@pytest.mark.parametrize("where", range(3))
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data(where, bad):
    data = np.where(np.arange(3) == where, bad, 1.0)
    sol = rhpe.solve(
        lambda x: data[:1] @ x[:1] ** 2,
        lambda x: ball(x) + jnp.asarray(data)[1],
        np.ones(2),
        eq=lambda x: simplex(x * data[2:]),
    )
    assert sol.status == Status.NON_FINITE and not sol.success


@pytest.mark.parametrize(
    "kink", [lambda x: jnp.abs(x - 1).sum() + x @ x / 10, lambda x: jnp.max(jnp.append(x - 1, 2 - x.sum()))]
)
def test_a_kink_gives_the_right_point(kink):
    for x0 in np.random.default_rng(0).normal(size=(5, 2)) * 3:
        sol = rhpe.solve(kink, lambda x: x @ x - 50, x0)
        assert sol.success and np.allclose(sol.x, 1, atol=1e-6)


def test_a_kink_that_is_not_recognised_stalls():
    sol = rhpe.solve(lambda x: jnp.median(jnp.array([x - 1, 1 - x, 50])) + x**2 / 10, None, 3.0)
    assert sol.status == Status.STALLED and "smooth reformulation" in Status.STALLED.message


def test_gradients_that_lie_cannot_hang_the_loop():
    def f(x):
        return jax.lax.stop_gradient(x @ x - jnp.sum(x)) + jnp.sum(x)

    assert not rhpe.solve(f, lambda x: jnp.where(x[0] < -3, jnp.nan, x[1]), np.ones(2)).success


def test_a_start_that_is_shifted_off_its_bounds_shows_no_negative_curvature():
    @jax.jit
    def status(A, b, c, widths):
        bounds = -widths[0], widths[1]
        return rhpe.solve(lambda x: c @ x, lambda x: jnp.sum((A @ x - b) ** 2) - b @ b - 1, 0 * c, bounds=bounds).status

    rng = np.random.default_rng(0)
    for _ in range(1000):
        data = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=3), rng.uniform(0.1, 3, (2, 3))
        assert status(*data) == rhpe.Status.SOLVED

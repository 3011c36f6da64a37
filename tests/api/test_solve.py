"""The interface, and the families that default settings must solve."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import kkt
from benchmarks.families import SINGLE, Case, perturbed
from rhpe_jax import Status
from tests.helpers import HALF, ball, simplex, to_twos

SEEDS = range(5)


@pytest.mark.parametrize("case", SINGLE, ids=str)
def test_families(case):
    solves = []
    for data in map(case.data, SEEDS):
        sol = case.solve(data)
        assert sol.success and kkt.case_residual(case, data, sol) <= 1e-6
        solves.append(sol.stats.model_solves)
    assert np.median(solves) <= 8


@pytest.mark.parametrize("case", SINGLE, ids=str)
def test_families_in_float32(float32, case):
    for data in map(case.data, SEEDS[:3]):
        sol = case.solve(data)
        assert sol.x.dtype == jnp.float32
        assert sol.success and kkt.case_residual(case, data, sol) <= 1e-3


def test_wide_rows_do_not_slow_the_first_steps():
    case = Case("qp", 100, 200)
    assert np.mean([case.solve(case.data(seed)).stats.newton_steps for seed in range(10)]) <= 11


def test_warm_starts_save_newton_steps_on_every_family():
    shares = {}
    for case in {case.name: case for case in reversed(SINGLE)}.values():
        for seed in SEEDS:
            data = case.data(seed)
            sol, changed = case.solve(data), perturbed(data, seed)
            again, warm = case.solve(data, warm_start=sol), case.solve(changed, warm_start=sol)
            assert again.success and again.stats.newton_steps == 0
            assert warm.success and kkt.case_residual(case, changed, warm) <= 1e-6
            shares.setdefault(case.name, []).append(warm.stats.newton_steps / case.solve(changed).stats.newton_steps)
    assert np.median(list(shares.values())) <= 0.5
    assert all(np.median(family) < 1 for family in shares.values()), shares


@pytest.mark.parametrize(
    "case",
    [Case("entropy", 20_000, 20), Case("logistic", 300, 10), Case("qp", 100, 200), Case("geometric", 30, 150)],
    ids=str,
)
def test_matrix_free(case):
    data = case.data(0)
    sol = case.solve(data, method=rhpe.Adaptive("auto" if case.n > 3000 else "cg"))
    assert sol.success and kkt.case_residual(case, data, sol) <= 1e-6


def test_matrix_free_solve_and_gradient_hold_no_square_matrix():
    case = Case("entropy", 20_000, 5)
    gradient = jax.jit(jax.grad(lambda data: case.solve(data).x[0]))
    assert gradient.lower(case.data(0)).compile().memory_analysis().temp_size_in_bytes < 300 * 8 * case.n


def test_products_give_way_to_a_factor_on_an_ill_conditioned_hessian():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(150, 150)))[0] * np.geomspace(1e-3, 1, 150)[:, None]
    answer = rng.normal(size=150)
    sol = rhpe.solve(lambda x: jnp.sum(jnp.cosh(mixing @ (x - answer))), None, np.zeros(150))
    assert sol.success and sol.stats.newton_steps <= 20
    assert_allclose(sol.x, answer, atol=1e-5)


def test_pytrees_everywhere():
    def f(x, weight):
        return weight * (to_twos(x["matrix"]) + (x["pair"][0] + 1) ** 2 + to_twos(x["pair"][1]))

    def g(x, _):
        return {"entries": x["matrix"] - jnp.array([[1.0, 3.0], [3.0, 0.0]]), "more": [x["pair"][0] - 7]}

    def eq(x, _):
        return (simplex(x["pair"][1]),)

    x0 = {"matrix": np.full((2, 2), 9), "pair": (4, [0, 0.5])}
    sol = rhpe.solve(f, g, x0, (2,), eq=eq, bounds=({"pair": (0, None)}, 8))
    assert sol.success and sol.status == Status.SOLVED
    expected = (
        {"matrix": np.array([[1, 2], [2, 0]]), "pair": (0, np.full(2, 0.5))},
        {"entries": np.array([[4, 0], [0, 8]]), "more": [0]},
        (6,),
        {"matrix": np.zeros((2, 2)), "pair": (-4, np.zeros(2))},
    )
    chex.assert_trees_all_close((sol.x, sol.y, sol.y_eq, sol.y_bounds), expected, atol=1e-8)
    assert_allclose(sol.value, 21)


def test_absent_constraints_have_no_multipliers():
    sol = rhpe.solve(to_twos, None, [0, 0])
    assert (sol.y, sol.y_eq, sol.y_bounds, sol.history) == (None,) * 4
    assert sol.x.dtype == jnp.float64
    assert_allclose(sol.x, 2)


@pytest.mark.parametrize("max_steps", [1, 100])
def test_reported_residuals_are_the_true_ones(max_steps):
    sol = rhpe.solve(to_twos, ball, np.array([5.0, -3.0]), max_steps=max_steps)
    assert sol.status == (Status.MAX_STEPS if max_steps == 1 else Status.SOLVED)
    true = np.abs(2 * (sol.x - 2) + 2 * sol.y * sol.x).max(), max(ball(sol.x), 0), abs(sol.y * ball(sol.x))
    assert_allclose(sol.residuals, true, atol=1e-13)
    assert_allclose(sol.value, to_twos(sol.x))


def test_more_steps_never_return_a_worse_point():
    def f(x):
        return jnp.sum(jnp.sqrt(1 + x * x))

    worst = [max(rhpe.solve(f, lambda x: 1 - x[0], [300.0, -70.0], max_steps=k).residuals) for k in range(1, 8)]
    assert np.all(np.diff(worst) <= 0)


@pytest.mark.parametrize("atol", [1e-3, 1e-12, 0.0])
def test_success_with_rtol_zero_means_within_atol(atol):
    case = Case("qcqp", 10, 5)
    sol = case.solve(case.data(0), atol=atol, rtol=0)
    assert sol.status == (Status.SOLVED if atol else Status.STALLED)
    assert kkt.case_residual(case, case.data(0), sol) <= (atol or 1e-12)


def test_mixed_dtypes():
    wide = np.array([2.0, 2.0])
    narrow_start = rhpe.solve(lambda x: jnp.sum((x - wide) ** 2), ball, np.zeros(2, np.float32), bounds=(-wide, 1e300))
    narrow_objective = rhpe.solve(lambda x: to_twos(x.astype(jnp.float32)), ball, np.zeros(2))
    for sol in (narrow_start, narrow_objective):
        assert sol.success and sol.x.dtype == sol.y.dtype == jnp.float32
        assert_allclose(sol.x, HALF, atol=1e-4)


def test_the_round_off_of_many_rows_does_not_add_up_to_a_gap():
    t = np.linspace(0, 1, 400)  # A convex fit to concave data is a line, and every row is active.
    target, line = np.sqrt(t), np.polyval(np.polyfit(t, np.sqrt(t), 1), t)
    sol = rhpe.solve(lambda x: jnp.sum((x - target) ** 2), lambda x: -jnp.diff(x, 2), 0 * t, atol=2e-12, rtol=0)
    assert sol.status == Status.SOLVED and max(sol.residuals) <= 2e-12 and abs(sol.x - line).max() < 1e-10


def test_a_tolerance_below_the_round_off_of_the_forces_is_not_claimed():
    rows = np.array([[1.0, 1.0], [1.0, 1 + 2.0**-20]])  # Their multipliers are about a million, and cancel.
    problem = (lambda x: x[1] + x @ x, None, np.ones(2))
    loose, tight = (rhpe.solve(*problem, eq=lambda x: rows @ x, atol=atol, rtol=0) for atol in (1e-8, 1e-11))
    assert loose.status == Status.SOLVED and tight.status == Status.STALLED

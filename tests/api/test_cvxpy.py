"""The solver that CVXPY calls, and its problems as JAX functions."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from tests.helpers import compilations

STANDARD = [
    getattr(kind, name)
    for title, kind in vars(solver_test_helpers).items()
    if title.startswith("StandardTest")
    for name in vars(kind)
    # The last is for one solver in multiple precision, which it imports.
    if name.startswith("test_") and not name.startswith("test_mi_") and name != "test_lp_7"
]


@pytest.mark.parametrize("case", STANDARD, ids=lambda case: case.__name__)
def test_the_continuous_cases_that_cvxpy_holds_its_solvers_to(case):
    case(solver=rhpe.CvxpySolver())


def allocation():
    x, returns, cap = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(returns @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, cp.norm(x) <= cap])
    returns.value, cap.value = np.array([1.0, 0.0, 2.0]), 1.0
    return problem, x, returns, cap


def test_it_computes_in_float64_and_new_parameters_trace_nothing(float32, capsys):
    problem, x, returns, _ = allocation()
    problem.solve(solver=rhpe.CvxpySolver())
    cold = problem.solver_stats.num_iters
    with compilations() as seen:
        for warm_start, values in (True, [1.0, 0.0, 2.0]), (True, [0.0, 1.0, 0.0]), (False, [3.0, 1.0, 0.0]):
            returns.value = np.array(values)
            problem.solve(solver=rhpe.CvxpySolver(), warm_start=warm_start)
            assert_allclose(x.value, np.exp(values) / np.exp(values).sum(), atol=1e-8)
            assert values[2] == 0 or problem.solver_stats.num_iters < cold
    assert not seen and not jax.config.jax_enable_x64 and not capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_limits_and_verbosity(capsys):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1) + x[0] / 2))
    problem.solve(solver=rhpe.CvxpySolver(), time_limit=0.0, verbose=True, warm_start=False)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.status == rhpe.Status.TIME_LIMIT
    assert problem.solve(solver=rhpe.CvxpySolver(), time_limit=60, atol=1e-10, verbose=True) == pytest.approx(0.5)
    assert "pass    1" in capsys.readouterr().out
    with pytest.raises(TypeError, match="max_iter"):
        problem.solve(solver=rhpe.CvxpySolver(), max_iter=3)


def test_mixed_integer_problems_are_refused():
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=rhpe.CvxpySolver())


def test_the_package_does_not_import_cvxpy():
    code = "import sys; from rhpe_jax import *; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_function_works_in_a_batch_with_gradients_and_no_callback():
    problem, x, returns, cap = allocation()
    solve = rhpe.from_cvxpy(problem, [returns, cap], [x])

    def first(values, cap):
        (x,), status = solve(values, cap)
        return x[0], status

    batch, values = (
        jax.jit(jax.vmap(jax.grad(first, has_aux=True), (0, 0))),
        np.array([[1.0, 0, 2], [0, 1, 0], [1, 1, 1]]),
    )
    slopes, statuses = batch(values, caps := np.array([1.0, 1.0, 0.1]))
    assert statuses.tolist() == [rhpe.Status.SOLVED] * 2 + [rhpe.Status.INFEASIBLE]
    assert_allclose(slopes[:2], jax.vmap(jax.grad(lambda v: jax.nn.softmax(v)[0]))(values[:2]), atol=1e-7)
    assert "callback" not in str(batch.trace(values, caps).jaxpr)
    with pytest.raises(ValueError, match="shape"):
        solve(np.ones(2), 1.0)


def test_leaves_with_attributes_keep_their_shapes():
    X, w, z = cp.Variable((3, 3), PSD=True), cp.Variable((2, 3), bounds=[0, 1]), cp.Variable(2, complex=True)
    C, W, c, shift = (
        cp.Parameter((3, 3), symmetric=True),
        cp.Parameter((2, 3)),
        cp.Parameter(2, complex=True),
        cp.Parameter(),
    )
    shift.value, rng = 0.25, np.random.default_rng(0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C) + cp.sum_squares(w - W - shift) + cp.sum_squares(z - c)))
    values = (A := rng.normal(size=(3, 3))) + A.T, rng.normal(size=(2, 3)), np.array([1 + 2j, -3j])
    found, status = rhpe.from_cvxpy(problem, [C, W, c], [X, w, z])(*values)
    eigenvalues, vectors = np.linalg.eigh(values[0])
    expected = vectors * eigenvalues.clip(0) @ vectors.T, jnp.clip(values[1] + 0.25, 0, 1), values[2]
    assert status == rhpe.Status.SOLVED
    for ours, right in zip(found, expected, strict=True):
        assert_allclose(ours, right, atol=1e-7)


def test_a_problem_that_breaks_the_rules_for_parameters_raises():
    x, a = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    with pytest.raises(cp.error.DPPError):
        rhpe.from_cvxpy(cp.Problem(cp.Minimize(a * a * x**2)))

"""Each spelling of an atom is recognised, and lifted to a problem that has the same value."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import atoms
from rhpe_jax._analysis.lifting.selection import Lifts
from rhpe_jax._api.preparation import Settings, flat_inputs, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._core.problem import QUADRATIC, Problem
from rhpe_jax._native.call import natively
from tests.helpers import compilations

BARRIERS = {
    *("the inverse of a product", "the power -0.5", "log1p", "logarithms of a thin polytope", "log of det", "slogdet"),
    *("log-determinant by Cholesky", "logarithms of eigenvalues", "inverses of eigenvalues", "reciprocals"),
}


@pytest.mark.parametrize("name", [name for name in atoms.ATOMS if name not in BARRIERS])
def test_the_lifted_problem_is_conic_and_starts_at_the_true_value(name):
    start, term, _ = atoms.ATOMS[name]
    noise = np.random.default_rng(0).normal(size=start.shape) * (1 + 1j if start is atoms.COMPLEX else 1)
    x = start + (noise + noise.conj().T) / 20
    plan, layouts, inputs, *_ = prepare(
        Statement(term, None, None, (), x, None), Settings(rhpe.Adaptive()), Lifts.SMOOTH
    )
    assert max(plan.structure.objective.degree, plan.structure.rows.degree) < QUADRATIC

    def measured(inputs):
        data, controls = flat_inputs(plan, layouts, inputs)
        problem = Problem(plan.structure, data)
        return problem.objective(controls.x), problem.project_dual(problem.rows(controls.x))

    value, violations = jax.jit(natively(measured))(inputs)
    assert_allclose(value, jax.jit(term)(x), rtol=1e-12)
    assert_allclose(violations, 0, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "a dead zone by clip",
        "segment_max",
        "ordered weights of magnitudes",
        "the 4-norm",
        "the root of a product",
        "inverses of eigenvalues",
        "geometric mean by prod",
        "a channel's rate",
        "entropic risk with weights",
        "a form in inv",
        "two largest Hermitian eigenvalues",
        "logarithms of a thin polytope",
        "reciprocals",
        "slogdet",
    ],
)
def test_answers_on_kinks_and_edges_match_cvxpy_from_any_start(name):
    objective, start, least = atoms.problem(name)
    for weight in atoms.WEIGHTS:
        value = least(weight)
        for side in atoms.STARTS:
            sol = rhpe.solve(objective, None, side * start, (weight,))
            assert sol.success
            assert_allclose([sol.value, objective(sol.x, weight)], value, rtol=1e-6)


def test_a_batch_has_derivatives_on_and_off_an_apex():
    centre = np.array([1.0, 1.0, -1.0])

    def first(weight):
        sol = rhpe.solve(lambda x: jnp.sum((x - centre) ** 2) / 2 + weight * jnp.linalg.norm(x, 3), None, np.zeros(3))
        return sol.x[0]

    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(np.array([0.5, 9.0]))
    assert_allclose([x, slopes], [[1 - 0.5 * 3 ** (-2 / 3), 0], [-(3 ** (-2 / 3)), 0]], atol=1e-7)


def test_traced_pieces_are_proved_at_run_time_and_have_derivatives():
    def answer(width):
        return rhpe.solve(lambda x: (x - 1) ** 2 / 2 + 5 * jnp.abs(x - jnp.clip(x, -width, width)), None, 0.0).x

    assert_allclose(jax.value_and_grad(answer)(0.3), [0.3, 1.0], atol=1e-8)


def test_a_smooth_answer_compiles_no_cones():
    objective, start, _ = atoms.problem("the root of a variance")
    rhpe.solve(objective, None, start, (0.1,))
    with compilations() as seen:
        smooth = rhpe.solve(objective, None, start, (0.2,))
        assert smooth.success and not seen
        assert rhpe.solve(objective, None, start, (99.0,)).success and seen


def test_a_solve_that_lifting_does_not_help_gets_all_of_its_passes(monkeypatch):
    objective, start, _ = atoms.problem("the root of a variance")
    usual = rhpe.solve(objective, None, start, (0.1,))
    monkeypatch.setattr(importlib.import_module("rhpe_jax._api.solve"), "_SMOOTH_PASSES", 1)
    sol = rhpe.solve(objective, None, start, (0.1,), max_steps=usual.stats.model_solves)
    assert sol.success and sol.stats.model_solves > usual.stats.model_solves and (sol.x == usual.x).all()

"""Random expressions in many spellings, against their twins in CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import fuzz, spellings


@pytest.mark.parametrize("name", spellings.ENTRYWISE | spellings.WHOLE)
def test_each_spelling_is_its_twin_in_any_units(name):
    atom, r = (spellings.ENTRYWISE | spellings.WHOLE)[name], np.array([0.4, 1.5, 0.9, 2.0])
    r = r if atom.is_positive else r * [1, -1, -0.5, 1]
    for spelling in atom.spellings:
        found = spelling(1e3 * jnp.asarray(r), 1e3 * 0.7) / 1e3**atom.degree
        assert_allclose(found, atom.twin(cp.Constant(r), 0.7).value, atol=1e-12)


@pytest.mark.parametrize("seed", [14, 23, 42])
def test_plain_and_traced_calls_are_right(seed):
    for traced in (False, True):
        assert list(fuzz.verdicts(seed, traced, draws=8)) == ["right"] * 8


def test_the_judge_sees_a_wrong_answer():
    program = fuzz.Program(35)
    first, second = (fuzz.Case(program, draw) for draw in range(2))
    assert first.judge(program.solve(second.constants)) == "wrong"


def test_a_kink_beyond_a_pole_is_no_sign_of_nonconvexity():
    program = fuzz.Program(3004)  # A squared hinge, whose kink lies where a matrix to be inverted is indefinite.
    case = fuzz.Case(program, 24)
    assert case.judge(program.solve(case.constants)) == "right"

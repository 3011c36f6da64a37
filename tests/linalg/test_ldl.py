"""The sparse LDL', on each engine."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from rhpe_jax._linalg.sparse.ldl import sparse_factor, sparse_solve
from rhpe_jax._linalg.sparse.supernodes import WIDEST, eliminate
from tests.native.conftest import engine  # noqa: F401
from tests.native.helpers import run


def quasi_definite(rows):
    return sparse.block_array([[sparse.eye_array(rows.shape[1]), rows.T], [rows, -sparse.eye_array(rows.shape[0])]])


def random_rows(count, width, density):
    return sparse.random_array((count, width), density=density, rng=np.random.default_rng(0))


MATRICES = {
    "a forest": quasi_definite(random_rows(30, 50, 0.02)),
    "filling in": quasi_definite(random_rows(90, 130, 0.06)),
    "an arrow": quasi_definite(sparse.csr_array(np.random.default_rng(0).normal(size=(2, 150)))),
}


def solver(matrix):
    found, lower = eliminate(matrix.tocsr(), np.inf), sparse.tril(matrix).tocoo()
    panels, tables = np.zeros(found.size), [table.astype(np.int32) for table in found.supernodes]
    panels[found.places(*lower.coords)] = lower.data

    def solve(scale, force):
        factor = sparse_factor(scale * panels, *tables)
        return sparse_solve(factor, *tables[:2], force[found.order])[np.argsort(found.order)]

    return solve


@pytest.mark.parametrize("name", MATRICES)
def test_the_instructions_solve_a_batch(name, engine):  # noqa: F811
    matrix, scales = MATRICES[name], np.array([1.0, 2.0, -0.5])
    forces = np.random.default_rng(1).normal(size=(3, matrix.shape[0]))
    found, called = run(jax.vmap(solver(matrix)), scales, forces)
    assert called
    assert_allclose(scales[:, None] * (found @ matrix), forces, atol=1e-12)


@pytest.mark.parametrize("name", MATRICES)
def test_the_loops_that_define_them_solve_it_too(name, without_interpreter):
    force = np.random.default_rng(1).normal(size=MATRICES[name].shape[0])
    found, called = run(solver(MATRICES[name]), 1.0, force)
    assert not called
    assert_allclose(MATRICES[name] @ found, force, atol=1e-12)


def test_an_arrow_does_not_fill_in_and_a_full_matrix_is_cut_into_the_widest_panels():
    assert eliminate(MATRICES["an arrow"].tocsr(), np.inf).size == 149 * 3 + 3 * 3
    full = sparse.csr_array(np.ones((3 * WIDEST, 3 * WIDEST)))
    assert eliminate(full, np.inf).supernodes.nodes[:, 0].tolist() == [0, WIDEST, 2 * WIDEST, 3 * WIDEST]
    assert eliminate(full, WIDEST**3) is None

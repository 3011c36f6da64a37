"""Products, sums and factors of every size and layout that the interpreter or a kernel treats apart."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import cho_solve

from rhpe_jax._linalg.dense import _upper_gram
from rhpe_jax._linalg.sparse import band
from tests.native.helpers import assert_same_natively

RNG = np.random.default_rng(0)


@pytest.fixture(params=[True, False], ids=["float64", "float32"], autouse=True)
def _precision(request, engine):
    with jax.enable_x64(request.param):
        yield


def whole(*shape):
    """Small integers, whose sums are exact in any order."""
    return RNG.integers(-4, 5, shape).astype(float)


def test_products():
    sizes = [(1, 1, 1), (1, 7, 30), (2, 1, 3), (3, 4, 1), (4, 9, 5), (5, 300, 13), (9, 17, 25), (26, 8, 9), (2, 0, 3)]
    shapes = [dict(zip("ikj", size, strict=True), b=3, l=2) for size in sizes]
    formulas = "ik,kj ki,kj ik,jk ki,jk ik,k k,kj k,k bik,bkj->bij kib,jbk->jbi bk,kb->b ilk,kjl".split()
    operands = [
        (formula, [whole(*map(shape.get, side)) for side in formula.split("->")[0].split(",")])
        for formula, shape in itertools.product(formulas, shapes)
    ]
    expected = [jnp.asarray(np.einsum(formula, *pair)) for formula, pair in operands]

    def products(pairs):
        return [jnp.einsum(formula, *pair) for (formula, _), pair in zip(operands, pairs, strict=True)]

    assert_same_natively(products, [pair for _, pair in operands], roundings=0, expected=expected)


def test_products_whose_terms_are_weighted_on_either_side():
    def products(a, b, by_row, by_column):
        rows, columns = by_row[:, None], by_column
        return [
            *((a * rows).T @ other for other in (a, b, a[:, 1:], a[::-1], a * rows)),
            *(other.T @ (rows * a) for other in (a, b)),
            *(left @ a.T for left in (a * columns, a * rows, rows * columns, (a * columns)[1:])),
            (a[1:, ::2] * rows[1:]).T @ b[1:],
            (a * columns).T @ a,
            (a * rows).reshape(a.shape[::-1]) @ a,
        ]

    for rows, columns in [(2, 2), (7, 7), (170, 13), (5, 30)]:
        given = whole(rows, columns), whole(rows, 6), whole(rows), whole(columns)
        assert_same_natively(products, *given, roundings=0, expected=jax.tree.map(jnp.asarray, products(*given)))


@pytest.mark.parametrize("shape", [(2001, 203), (3, 70_001), (70_001, 3)], ids=str)
def test_products_that_threads_share(shape):
    def products(matrix, x, y):
        return matrix @ x, y @ matrix, (matrix @ x) % 3 @ matrix

    given = whole(*shape), whole(shape[1]), whole(shape[0])
    assert_same_natively(products, *given, roundings=0, expected=jax.tree.map(jnp.asarray, products(*given)))


def test_reductions_over_any_axes():
    def reductions(arrays):
        return [
            (array.sum(axes), array.max(axes), abs(array).max(axes), (array * array).sum(axes), (array > 3).any(axes))
            for array in [*arrays, *(array.transpose(1, 2, 0) for array in arrays)]
            for count in (1, 2, 3)
            for axes in itertools.combinations(range(3), count)
        ]

    arrays = [whole(*shape) for shape in [(1, 70, 1), (3, 2, 5), (9, 41, 8), (2, 1, 17)]]
    expected = jax.tree.map(jnp.asarray, reductions(arrays))
    assert_same_natively(reductions, arrays, roundings=0, expected=expected)


def test_entries_past_an_arrays_end_reach_no_result():
    table = np.pad(whole(5, 5), (0, 8), constant_values=np.nan)

    def results(table):
        inside = table[:5, :5]
        return inside @ inside[0], inside[0] @ inside, inside @ inside, inside[0] @ inside[1], inside[2].max()

    assert_same_natively(results, table, roundings=0)


@pytest.mark.parametrize("order", [1, 3, 4, 9, 14, 37, 270])
def test_a_gram_matrix_its_factor_and_its_solves(order):
    def solve(root, weights, right_side):
        gram = jnp.triu(_upper_gram(root, root.T, weights))
        factor = jnp.linalg.cholesky(gram.T / len(root), symmetrize_input=False)
        return gram, factor, cho_solve((factor, True), right_side), cho_solve((factor, True), root[:3].T)

    assert_same_natively(solve, whole(3 * order + 2, order), 5 + whole(3 * order + 2), whole(order))


def test_a_failed_pivot_in_any_panel_gives_nan():
    matrices = [np.diag(np.where(np.arange(13) == row, pivot, 1.0)) for row in (0, 6, 12) for pivot in (0, -1)]
    assert_same_natively(jnp.linalg.cholesky, np.stack(matrices))


@pytest.mark.parametrize("order", [1, 2, 7, 32])
def test_eigenvalues_that_repeat_vanish_or_differ_in_size(order):
    def spectra(matrices):
        values, vectors = jnp.linalg.eigh(matrices)
        return values, vectors * values[:, None] @ vectors.mT, vectors.mT @ vectors

    basis = np.linalg.qr(RNG.normal(size=(order, order)))[0]
    values = np.sort([RNG.normal(size=order), np.sign(whole(order)), np.zeros(order), np.geomspace(1e-20, 1, order)])
    matrices = basis * values[:, None] @ basis.T
    expected = [jnp.asarray(part) for part in (values, matrices, [np.eye(order)] * 4)]
    assert_same_natively(spectra, matrices, expected=expected)


@pytest.mark.parametrize(("order", "triangle"), [(1, "L"), (2, "U"), (7, "L"), (12, "U")])
def test_hermitian_eigenvalues_from_one_triangle(order, triangle):
    def spectra(real, imaginary):
        values, vectors = jnp.linalg.eigh(real + 1j * imaginary, triangle, symmetrize_input=False)
        return values, vectors * values[:, None] @ vectors.mT.conj(), vectors.mT.conj() @ vectors

    basis = np.linalg.qr(RNG.normal(size=(order, order, 2)) @ [1, 1j])[0]
    values = np.sort([RNG.normal(size=order), np.sign(whole(order)), np.zeros(order), np.geomspace(1e-20, 1, order)])
    matrices = basis * values[:, None] @ basis.T.conj()
    given = np.tril(matrices) if triangle == "L" else np.triu(matrices)
    expected = [jnp.asarray(part) for part in (values, matrices, [np.eye(order, dtype=complex)] * 4)]
    assert_same_natively(spectra, given.real, given.imag, expected=expected)


def test_eigenvalues_of_graded_matrices_and_at_the_ends_of_the_range():
    limits, entries = jnp.finfo(jnp.zeros(()).dtype), RNG.normal(size=(13, 13))
    grades, plain = np.geomspace(float(limits.tiny), 1, 13), (entries + entries.T) / 8
    chain, graded = np.diag(grades[1:], 1) + np.diag(grades[1:], -1), plain * np.sqrt(np.outer(grades, grades))
    matrices = np.stack([chain, chain[::-1, ::-1], graded, graded[::-1, ::-1], plain, plain])
    scales = np.array([1, 1, 1, 1, limits.tiny / limits.eps**2, limits.max / 16])[:, None]

    def rebuilt(scaled, scales):
        values, vectors = jnp.linalg.eigh(scaled)
        return vectors * (values / scales)[:, None] @ vectors.mT, vectors.mT @ vectors

    expected = [jnp.asarray(part) for part in (matrices, [np.eye(13)] * len(matrices))]
    assert_same_natively(rebuilt, matrices * scales[:, None], scales, expected=expected)


@pytest.mark.parametrize("width", [2, 4, 6, 9, 19, 26])
def test_a_band(width):
    size, rows = (27 if width % 2 else 255) + width % 5, 12
    inside = np.add.outer(np.arange(size), np.arange(width)) < size
    matrix = inside * np.where(np.arange(width) == 0, 9.0 * width, whole(size, width))
    windows = np.pad(whole(rows, width), ((0, 1), (0, 0)))
    places = np.r_[np.arange(rows * width), [rows * width] * width].reshape(-1, width).astype(np.int32)

    def solves(matrix, windows, weights, right_sides):
        lower = band.factor(matrix)
        gram = band.add_gram(matrix, windows, weights, places.T, np.arange(width, dtype=np.int32))
        return (
            gram,
            lower.columns,
            band.forward(lower, right_sides),
            band.backward(lower, band.forward(lower, right_sides[:, :1])[:, 0]),
        )

    assert_same_natively(solves, matrix, windows, whole(rows + 1), whole(size, 11))

"""The compiled kernels, through their thin wrappers, against SciPy, NumPy and exact arithmetic."""

import _thread
import operator
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from builders import EPS, assert_close, neumann, normal, orthonormal, real_form
from kernels.kernel_inputs import block, every_block, every_field, sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, structural_rank

from proxinv_sparse._algebra import blocks
from proxinv_sparse._algebra.matrix import Matrix, as_matrix
from proxinv_sparse._algebra.space import LOCAL
from proxinv_sparse._factors.augmented import augmented_matrix
from proxinv_sparse._factors.matching import matched_columns
from proxinv_sparse._kernels import columns, structure
from proxinv_sparse._kernels.lanes import lane_groups
from proxinv_sparse._rank.basis import OrthonormalBasis
from proxinv_sparse._rank.scaling import Scaling
from proxinv_sparse._rank.vectors import Vectors
from proxinv_sparse._runtime.budget import Budget


def test_lane_groups_cover_every_column_once():
    for width in range(130):
        assert [lane for group in lane_groups(width) for lane in group] == list(range(width))


@every_block
def test_products(field, dtype, width):
    A = sparse((13, 9), field)
    matrix, X, B = as_matrix(A), block(9, width, dtype), block(13, width, dtype)
    assert_close(matrix.apply(X), A @ X, 1e-14)
    assert_close(matrix.apply(X, np.full_like(B, np.nan)), A @ X, 1e-14)
    assert_close(matrix.adjoint.apply(B), A.conj().T @ B, 1e-14)
    expected = 2.5 * (A @ X) - 0.75 * B
    assert_close(matrix.apply_add(X, 2.5, B, -0.75), expected, 1e-14)
    matrix.apply_add(X, 2.5, B, -0.75, out=B)
    assert_close(B, expected, 1e-14)


@every_field
@pytest.mark.parametrize("width", [3, 6])
def test_products_with_as_many_columns_as_a_body_has_motions(field, width):
    A, X, B = sparse((13, 9), field), block(9, width, field), block(13, width, field)
    assert_close(as_matrix(A).residual(B, X, precise=True), B - A @ X, 1e-14)
    assert_close(as_matrix(A).apply(X), A @ X, 1e-14)


@pytest.mark.parametrize("exponent", [-1060, 0, 1020])
def test_values_are_brought_near_one_without_rounding(exponent):
    given = np.ldexp(np.arange(-70000.0, 100) / 2**14, exponent)
    values = given.copy()
    assert blocks.bring_near_one(values) == exponent + 3
    assert_array_equal(np.ldexp(values, exponent + 3), given)


def test_a_product_with_64_bit_indices():
    A, X = sparse((13, 9), float), block(9, 1, float)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    assert_close(Matrix(A).apply(X), A @ X, 1e-14)


@every_block
def test_a_shifted_product_returns_the_curvature(field, dtype, width):
    A, X = sparse((11, 11), field), block(11, width, dtype)
    out = np.full_like(X, np.nan)
    curvature = as_matrix(A).apply_shifted(X, 0.25, out)
    assert_close(out, A @ X + 0.25 * X, 1e-14)
    assert_allclose(curvature, (X.conj() * out).sum(axis=0).real, atol=1e-12)


@every_block
def test_a_compensated_residual_survives_total_cancellation(field, dtype, width):
    A, X = sparse((7, 20), field), block(20, width, dtype)
    B = A @ X
    exact = np.frompyfunc(Fraction, 1, 1)
    stacked_X, stacked_B = (exact(np.vstack([part.real, part.imag])) for part in (X, B))
    real, imag = np.split((stacked_B - exact(real_form(A.toarray())) @ stacked_X).astype(float), 2)
    assert 0 < norm(real) < 1e-13
    assert_allclose(as_matrix(A).residual(B, X, precise=True), real + 1j * imag, rtol=EPS, atol=1e-29)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("height", "width"), [(1, 1), (700, 1), (301, 3), (40, 16), (3, 300), (30001, 3)])
def test_column_sums_and_fused_updates(height, width, dtype):
    X, Y, factors = block(height, width, dtype, 1), block(height, width, dtype, 2), block(1, width, float)[0]
    assert_allclose(blocks.dots(X, Y), (X.conj() * Y).sum(axis=0).real, atol=1e-11)
    assert_array_equal(blocks.peaks(X), np.maximum(abs(X.real), abs(X.imag)).max(axis=0))
    expected = Y - factors * X
    assert_allclose(blocks.add_multiples(Y, factors, X, -1.0), norm(expected, axis=0) ** 2, rtol=1e-12)
    assert_close(Y, expected, 1e-14)
    expected = factors * Y + X
    assert_allclose(blocks.scale_and_add(Y, factors, X), norm(expected, axis=0) ** 2, rtol=1e-12)
    assert_close(Y, expected, 1e-14)


@every_field
def test_norms_neither_overflow_nor_underflow(field):
    X, units = block(50, 4, field), np.array([1e-300, 0, 1, 1e300])
    assert_allclose(blocks.norms(X * units), norm(X, axis=0) * units, rtol=1e-14)


def test_nan_is_not_optimised_away_and_stays_in_its_column():
    X = block(600, 2, float)
    X[300, 1] = np.nan
    assert list(np.isnan(blocks.dots(X, X))) == [False, True]
    assert list(np.isnan(as_matrix(neumann(600)).apply(X)).sum(axis=0)) == [0, 3]


def test_a_matching_is_as_large_as_the_structural_rank():
    rng = np.random.default_rng(0)
    for shape in rng.integers(1, 40, (400, 2)):
        A = sp.csr_array((rng.random(shape) < rng.uniform(1, 6) / shape.max()) * rng.lognormal(0, 5, shape))
        columns = matched_columns(A, Budget())
        rows = np.flatnonzero(columns >= 0)
        assert rows.size == np.unique(columns[rows]).size == structural_rank(A)
        assert A.toarray()[rows, columns[rows]].all()


def test_a_matching_has_the_largest_product():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 40, 200):
        is_entry = (rng.random((size, size)) < 4 / size) | rng.permutation(np.eye(size, dtype=bool))
        bits = np.where(is_entry, rng.integers(-20, 20, (size, size)), -np.inf)
        columns = matched_columns(sp.csr_array(2**bits), Budget())
        assert bits[np.arange(size), columns].sum() == bits[linear_sum_assignment(-bits)].sum()


def test_a_matching_is_not_sought_along_every_path():
    """Each pair of rows leads to the next by both its columns, which makes 2²⁰⁰ dead ends."""
    layers = sp.kron(sp.eye_array(200) + sp.eye_array(200, k=1), np.ones((2, 2)))
    A = sp.block_array([[layers, np.zeros((400, 1))], [np.eye(1, 400), None]], format="csr")
    assert np.count_nonzero(matched_columns(A, Budget()) >= 0) == 400


def test_removing_a_span_is_an_orthogonal_projection():
    V, x = orthonormal(0, 2500, 3), normal(1, 2500)
    expected = x - V @ (V.T @ x)
    columns.remove_span(np.ascontiguousarray(V.T), x)
    assert_close(x, expected, 1e-14)


@every_field
def test_sizes_of_a_matrix(field):
    A = sparse((13, 9), field)
    matrix, entries = as_matrix(A), A.toarray()
    lower, upper, longest, whole = structure.measure(matrix.rows, np.zeros((9, 3)))
    assert whole == pytest.approx(abs(entries).sum())
    assert lower == pytest.approx(max(norm(entries, axis=axis).max() for axis in (0, 1)))
    assert upper == pytest.approx((norm(entries, 1) * norm(entries, np.inf)) ** 0.5)
    assert longest == max(np.count_nonzero(entries, axis).max() for axis in (0, 1))
    assert_allclose(matrix.row_sizes, abs(entries).max(axis=1), rtol=1e-15)


@every_field
@pytest.mark.parametrize("width", [1, 6])
@pytest.mark.parametrize("scale", [0.0, 1e-200, 1.0, 1e200])
def test_spectral_norm_of_a_block(field, width, scale):
    X = block(40, width, field)
    assert LOCAL.spectral_norm(scale * X) == pytest.approx(scale * norm(X, 2), rel=1e-14, abs=0)


@every_field
def test_combinations_of_a_block_of_several_stretches(field):
    X, weights = block(5000, 6, field), block(6, 5, complex)
    assert_allclose(blocks.combinations(X, weights), X @ weights, atol=1e-13)


@every_field
@pytest.mark.parametrize("last", [1.0, 2e-2, 1e-3, 2e-7, 5e-8, 0.0])
def test_new_directions_are_those_that_reach_far_enough(field, last):
    frame, mixing = np.linalg.qr(block(60, 6, field))[0], np.linalg.qr(block(4, 4, field))[0]
    known, outside = frame[:, :2], frame[:, 2:]
    vectors = (outside * [1.0, 0.7, 0.5, last]) @ mixing + known @ block(2, 4, field)
    found, expected = (
        OrthonormalBasis(Vectors.dense(np.ascontiguousarray(known))).new_directions(vectors, 1e-7),
        outside[:, : 3 + (last > 1e-7)],
    )
    assert_allclose(found.conj().T @ found, np.eye(expected.shape[1]), atol=1e-13)
    assert norm(found - expected @ (expected.conj().T @ found)) < 1e-14 / (last if last > 1e-7 else 1)


@every_field
def test_symmetry_is_seen_in_values_and_in_pattern(field):
    root = sparse((12, 12), field).toarray() + np.eye(12)
    A = root.conj().T @ root
    assert_allclose(as_matrix(A).semidefinite_diagonal, A.diagonal().real)
    for row, column in np.argwhere(A):
        for factor in (0, 1 + 1e-9) if row != column else ():
            changed = A.copy()
            changed[row, column] *= factor
            assert not as_matrix(changed).is_hermitian


@every_field
def test_equilibration_evens_out_rows_and_columns_without_rounding(field):
    A = normal(0, (9, 7), field) * np.outer(np.geomspace(1e-30, 1, 9), np.geomspace(1, 1e-20, 7))
    matrix = as_matrix(A)
    scaling = Scaling.of(matrix)
    factors = scaling.rows, scaling.columns
    even = matrix.rescaled(*factors).csr.toarray()
    assert_array_equal(even / np.outer(*factors), A)
    assert all(0.05 < peak < 4 for axis in (0, 1) for peak in abs(even).max(axis=axis))


@every_field
def test_the_augmented_matrix(field):
    A = sparse((7, 5), field)
    expected = sp.block_array([[0.5 * sp.eye_array(7), A], [A.conj().T, -0.5 * sp.eye_array(5)]])
    assert_array_equal(augmented_matrix(as_matrix(A), 0.5).csr.toarray(), expected.toarray())


def test_components_and_depth_of_a_graph():
    graph = as_matrix(sp.block_diag([neumann(5, 7), sp.csr_array((1, 1)), neumann(20)]))
    labels, depth, *_ = graph.walk
    assert_array_equal(labels, connected_components(abs(graph.csr))[1])
    assert depth == 20


@pytest.mark.usefixtures("press_ctrl_c")
def test_ctrl_c_during_a_kernel_is_a_keyboard_interrupt():
    """Numba runs Python code to hand back an array, and may then turn the interrupt into a SystemError."""
    rows = as_matrix(neumann(5)).rows
    for call in (
        partial(structure.equilibrate, *rows, 5),
        partial(structure.augment, rows, rows, 1.0),
        partial(structure.transpose_square, *rows),
    ):
        call()
        with pytest.raises(KeyboardInterrupt):
            # No bytecode runs between the two, so the signal is still pending when the kernel returns.
            list(map(operator.call, [_thread.interrupt_main, call]))

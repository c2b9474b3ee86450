"""Which singular values count as zero, and the null space that they span."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from builders import (
    INNERS,
    KINDS,
    as_operator,
    assert_close,
    assert_honest,
    assert_solved,
    attempt,
    dense,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    orthonormal,
    precise_solution,
    sample,
    with_singular_values,
)
from numpy.linalg import norm
from scipy.sparse.linalg import splu

import proxinv_sparse as px

every_inner = pytest.mark.parametrize("inner", INNERS)
every_form = pytest.mark.parametrize(
    ("shape", "hermitian"),
    [((12, 8), False), ((8, 12), False), ((8, 8), False), ((8, 8), True)],
    ids=["tall", "wide", "square", "semidefinite"],
)


def assert_spans_null_space(basis, M):
    expected = scipy.linalg.null_space(dense(M), 1e-11)
    assert basis.shape == expected.shape
    assert norm(basis.conj().T @ basis - np.eye(basis.shape[1])) <= 1e-12
    assert norm(basis - expected @ (expected.conj().T @ basis)) <= 1e-10


@pytest.mark.parametrize("size", [4, 4000])
@pytest.mark.parametrize(("small", "rank"), [(1e-12, 4), (0.0, 3)])
def test_the_cut_is_at_rounding_level_whatever_the_size(small, rank, size):
    """NumPy's cut grows with the size, and would drop 1e-12 from a large matrix."""
    block = with_singular_values([1, 0.7, 0.5, small], (4, 4))
    M, d = sp.block_diag([block, sp.eye_array(size)]), normal(0, 4 + size)
    assert_solved(px.lstsq(M, d), np.r_[precise_solution(block, d[:4], rank), d[4:]])


@pytest.mark.parametrize("inner", ["auto", "direct"])
@pytest.mark.parametrize(("shape", "axis"), [((8, 8), 0), ((8, 8), 1), ((12, 8), 1), ((8, 12), 0)], ids=str)
def test_badly_scaled_is_not_singular(shape, axis, inner):
    scales = np.expand_dims(np.geomspace(1, 1e-24, shape[axis]), 1 - axis)
    M, d = scales * normal(0, shape), normal(1, shape[0])
    assert_solved(px.lstsq(M, d, inner=inner), precise_solution(M, d))


@every_inner
@pytest.mark.parametrize("shape", [(12, 8), (8, 12)], ids=["tall", "wide"])
def test_scaling_does_not_change_which_norm_is_minimised(shape, inner):
    scales = np.expand_dims(np.geomspace(1, 1e-5, 12), int(shape[0] > shape[1]))
    M, d = scales * normal(0, shape), normal(1, shape[0])
    assert_solved(px.lstsq(M, d, inner=inner, rtol=1e-6), precise_solution(M, d), 1e-6)


@every_inner
@every_form
@pytest.mark.parametrize(("rcond", "rank"), [(0.03, 4), (1e-5, 6)])
def test_rcond_moves_the_cut(rcond, rank, shape, hermitian, inner):
    values = 500 * np.array([1, 0.8, 0.5, 0.3, 2e-3, 1e-3, 2e-8, 1e-8])
    M, d = with_singular_values(values, shape, hermitian=hermitian), normal(0, shape[0])
    result = px.lstsq(M, d, rcond=rcond, inner=inner, rtol=1e-6)
    assert_solved(result, precise_solution(M, d, rank), 1e-6, uncertainty=1e-10)


def test_rcond_applies_to_the_matrix_as_it_is_scaled():
    M, d = np.diag([1.0, 2.0, 1e-20]), np.ones(3)
    assert_solved(px.lstsq(M, d), np.array([1, 0.5, 1e20]))
    assert_solved(px.lstsq(M, d, rcond=1e-10), np.array([1, 0.5, 0]))
    assert_close(abs(px.pinv(M, rcond=1e-10).null_space()), np.eye(3)[:, 2:])


@every_form
def test_rcond_zero_keeps_every_singular_value(shape, hermitian):
    M, d = with_singular_values(np.geomspace(1, 1e-10, 8), shape, hermitian=hermitian), normal(0, shape[0])
    assert_solved(px.lstsq(M, d, rcond=0), precise_solution(M, d))


@every_inner
@every_form
def test_singular_values_that_crowd_the_cut_are_never_called_converged(shape, hermitian, inner):
    M = with_singular_values([1, 0.5, *np.geomspace(4e-14, 2e-15, 6)], shape, hermitian=hermitian)
    result = attempt(M, normal(0, shape[0]), inner=inner)
    assert not result.converged and result.error_estimate == np.inf
    assert result.status is px.Status.RANK_UNCLEAR or inner in ("cg", "amg")
    assert np.isfinite(result.x).all()


def test_a_body_in_other_units_keeps_its_rank_unless_rcond_says_otherwise():
    M, d = sp.block_diag([neumann(4), 1e-20 * neumann(4)]), normal(0, (2, 4))
    assert_solved(px.lstsq(M, d.ravel()), (d @ dense_pinv(neumann(4)) * [[1], [1e20]]).ravel())
    hidden = attempt(as_operator(M), d.ravel(), inner="cg")
    assert hidden.status is px.Status.RANK_UNCLEAR and "rescaled" in hidden.message
    assert_solved(px.lstsq(M, np.arange(8), rcond=1e-10), dense_pinv(M) @ np.arange(8))


@pytest.mark.parametrize("remedy", [{"rcond": 1e-7}, {"damp": 1e-3}])
def test_the_remedies_for_an_unclear_rank_work(remedy):
    M, d = with_singular_values([1, 0.5, *np.geomspace(4e-14, 2e-15, 6)], (12, 8)), normal(0, 12)
    stacked = np.vstack([M, remedy.get("damp", 0) * np.eye(8)])
    answer = precise_solution(stacked, np.r_[d, np.zeros(8)], 8 if "damp" in remedy else 2)
    assert_solved(px.lstsq(M, d, **remedy), answer)


@every_inner
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
def test_null_space_is_an_orthonormal_basis(form, kind, inner):
    M = sample(kind)[0]
    P = px.pinv(form(M), inner=inner)
    assert_spans_null_space(P.null_space(), M)
    assert_spans_null_space(P.H.null_space(), M.conj().T)
    assert_spans_null_space(P.T.null_space(), M.T)


def test_the_null_space_is_that_of_the_matrix_and_is_the_callers_to_change():
    M, d, inverse = sample("deficient")
    assert_spans_null_space(px.pinv(M, damp=0.1).null_space(), M)
    assert_spans_null_space(px.pinv(np.zeros((2, 3))).null_space(), np.zeros((2, 3)))
    P = px.pinv(M)
    P.null_space()[:] = np.nan
    assert_spans_null_space(P.null_space(), M)
    assert_close(P @ d, inverse @ d)


def test_an_unclear_rank_has_no_null_space():
    M = with_singular_values([1, 0.5, *np.geomspace(4e-14, 2e-15, 6)], (12, 8))
    with pytest.raises(px.ConvergenceError, match="rank is unclear"):
        px.pinv(M).null_space()


SUPPLIED = {
    "whole": lambda basis: basis,
    "partial": lambda basis: basis[:, 0],
    "empty": lambda basis: basis[:, :0],
    "oblique and unscaled": lambda basis: basis[:, :2] @ [[1e-100, 1e100], [0, 1e100]],
    "redundant": lambda basis: basis[:, [0, 0]],
    "rounded": lambda basis: basis + 1e-9,
    "single precision": lambda basis: basis.astype(np.complex64 if basis.dtype.kind == "c" else np.float32),
    "complex": lambda basis: basis[:, 0] + 1j * basis[:, 1],
    "complex by rounding": lambda basis: basis + 1e-17j,
    "sparse": sp.csc_array,
}


@every_inner
@pytest.mark.parametrize("kind", ["deficient", "semidefinite", "complex"])
@pytest.mark.parametrize("supplied", SUPPLIED)
def test_a_supplied_null_space_is_refined_and_completed(supplied, kind, inner):
    M, d, inverse = sample(kind)
    P = px.pinv(M, null_space=SUPPLIED[supplied](scipy.linalg.null_space(M, 1e-11)), inner=inner)
    assert_solved(P.solve(d, rtol=1e-10), inverse @ d, 1e-10)
    assert_spans_null_space(P.null_space(), M)


@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize(
    ("vectors", "cause"),
    [
        (np.arange(20.0), "null_space is wrong.*column 0"),
        (np.vander(np.arange(20.0), 2, increasing=True), "null_space is wrong.*column 1"),
        (np.ones(20) + 1e-4 * normal(0, 20), "null_space is wrong"),
        (np.zeros(20), "null_space has a column of zeros"),
        (np.ones((1, 20)), r"null_space has shape \(1, 20\).*\(20, 20\)"),
    ],
    ids=["wrong", "one wrong", "inexact", "zero", "rows"],
)
def test_a_wrong_null_space_is_refused(vectors, cause, form):
    with pytest.raises(ValueError, match=cause):
        px.pinv(form(neumann(20)), null_space=vectors)


def test_the_column_named_as_wrong_is_the_callers():
    vectors = np.column_stack([np.full(20, 1 + 1j), 1j * np.arange(20)])
    with pytest.raises(ValueError, match=r"null_space is wrong.*column 1"):
        px.pinv(neumann(20), null_space=vectors)


@every_inner
def test_a_vector_that_is_only_nearly_null_is_dropped_only_if_it_is_declared_null(inner):
    A, d = neumann(4, 4) + sp.coo_array(([1e-9], ([0], [0])), shape=(16, 16)), np.arange(16.0)
    result = attempt(A, d, inner=inner, near_null_space=np.ones(16))
    assert_honest(result, precise_solution(A, d))
    assert result.converged or inner == "cg"
    assert_solved(px.lstsq(A, d, inner=inner, null_space=np.ones(16)), precise_solution(A, d, 15))


def test_a_null_space_that_rcond_would_keep_is_refused():
    A = neumann(4, 4) + sp.coo_array(([1e-7], ([0], [0])), shape=(16, 16))
    with pytest.raises(ValueError, match="null_space is wrong at this rcond"):
        px.lstsq(A, np.arange(16.0), null_space=np.ones(16), rcond=1e-12)


def test_a_dense_row_joins_bodies_that_the_preconditioner_sees_apart():
    body, signs = grid_gradient(20, 20), np.repeat([1.0, -1.0], 400)
    M = sp.vstack([sp.block_diag([body, body]), signs[None] / 16], format="csr")
    d = normal(0, M.shape[0])
    assert_solved(px.lstsq(M, d, inner="amg"), dense_pinv(M) @ d)


@pytest.mark.parametrize("hidden", [False, True], ids=["matrix", "operator"])
def test_a_singular_value_cannot_hide_among_many_null_vectors(hidden):
    values = np.concatenate([np.linspace(1, 0.5, 30), [1e-13], np.zeros(49)])
    for seed in range(30):
        U, V = orthonormal(seed, 80, 80), orthonormal(100 + seed, 80, 80)
        M = (U * values) @ V.T
        result = attempt(
            as_operator(M) if hidden else M, U[:, :30].sum(axis=1) + 1e-12 * U[:, 30], inner="cg"
        )
        assert not result.converged or result.x @ V[:, 30] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"inner": "cg", "mu": 1e8}], ids=["default", "large mu"])
@pytest.mark.parametrize("side", [20, 30, 40])
def test_a_null_space_of_half_the_size_costs_no_precision(side, options):
    steps, eye = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side - 1)
    curl = sp.hstack([sp.kron(eye, steps), -sp.kron(steps, eye)], format="csr")
    d, solve = normal(0, curl.shape[1]), splu((curl @ curl.T).tocsc()).solve
    assert_solved(px.lstsq(curl.T @ curl, d, **options), curl.T @ solve(solve(curl @ d)), uncertainty=1e-11)


@pytest.mark.parametrize("nullity", [1, 3, 20])
@pytest.mark.parametrize("dtype", [float, complex])
def test_one_shifted_factor_finds_both_null_spaces(nullity, dtype, factors_made):
    M, d = with_singular_values(np.geomspace(1, 1e-3, 60 - nullity), (60, 60), dtype), normal(0, 60)
    P = px.pinv(M, inner="direct")
    assert_solved(P.solve(d), dense_pinv(M) @ d, uncertainty=1e-11)
    assert_solved(P.H.solve(d), dense_pinv(M).conj().T @ d, uncertainty=1e-11)
    assert P.null_space().shape == (60, nullity) and factors_made == [60]

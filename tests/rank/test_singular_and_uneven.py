"""Singularity and uneven scaling together, against rational arithmetic."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from builders import INNERS, assert_honest, assert_solved, attempt, dense_pinv, neumann, normal
from rank.exact import in_uneven_units, least_norm

import proxinv_sparse as px


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("inner", INNERS)
def test_no_false_success_and_few_refusals(inner, adjoint):
    first, converged = 100 * INNERS.index(inner) + 50 * adjoint, 0
    for seed in range(first, first + 50):
        M, d = in_uneven_units(seed)
        answer, nullity = least_norm(M.toarray(), d)
        with warnings.catch_warnings(action="ignore", category=px.ConvergenceWarning):
            result = px.pinv(M.T, inner=inner).H.solve(d) if adjoint else px.lstsq(M, d, inner=inner)
        assert_honest(result, answer)
        if result.converged and inner in ("auto", "direct"):
            assert result.nullity == nullity
        converged += result.converged
    assert converged >= (49 if inner in ("auto", "direct") else 42)


@pytest.mark.parametrize("inner", INNERS)
def test_constraints_that_are_redundant_only_to_rounding(inner):
    """Their singular value is the square of a rounding, and so passes for exactly zero."""
    rng = np.random.default_rng(3)
    B = rng.integers(-9, 10, (3, 9)).astype(float)
    B = np.vstack([B, 3 * B[0] - B[1]])
    whole = np.block([[(neumann(3, 3) + sp.eye_array(9)).toarray(), B.T], [B, np.zeros((4, 4))]])
    units = np.r_[np.full(9, 2.3e-5), np.full(4, 4.2e4)]
    y = whole @ normal(0, 13)
    result = attempt(whole * np.outer(units, units), units * (whole @ y), inner=inner)
    assert_solved(result, y / units, uncertainty=1e-12)


def floppy_network(side):
    """Springs between near neighbours leave many mechanisms, most of which reach across the whole body."""
    points = np.mgrid[:side, :side, :side].reshape(3, -1).T + np.random.default_rng(1).uniform(
        -0.2, 0.2, (side**3, 3)
    )
    offsets = points[:, None] - points
    i, j = np.nonzero(np.triu(np.linalg.norm(offsets, axis=2) < 1.17, 1))
    B = np.zeros((i.size, side**3, 3))
    B[np.arange(i.size), i], B[np.arange(i.size), j] = offsets[i, j], -offsets[i, j]
    B = sp.csr_array(B.reshape(i.size, -1))
    return sp.csr_array(B.T @ B)


def test_many_null_vectors_in_one_component_are_counted():
    M = floppy_network(6)
    inverse, d, P = dense_pinv(M), normal(0, M.shape[0]), px.pinv(M)
    result = P.solve(d)
    assert_solved(result, inverse @ d, uncertainty=1e-9)
    assert result.nullity == round(M.shape[0] - np.trace(inverse @ M.toarray())) > 100
    assert (abs(P.diagonal() - inverse.diagonal()) <= 1e-8 * np.linalg.norm(inverse, axis=0)).all()


def test_a_faint_row_that_decides_the_rank_is_named():
    M = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1], [2, -2, 0], [1e-17, 1e-17, 1e-17]])
    with pytest.warns(UserWarning, match="row 4"):
        px.lstsq(M, np.ones(5))


def test_a_stray_row_that_leaves_the_rank_alone_is_no_obstacle():
    M = neumann(3, 3).toarray()
    M[4] = 2.0**-53 * (M[0] + M[8])
    d = normal(0, 9)
    assert_solved(px.lstsq(M, d), least_norm(M, d)[0])


def test_a_declared_vector_that_is_not_null_is_not_dropped_in_silence():
    M = neumann(6, 6) + sp.diags_array(2.0**-30 * np.eye(36)[0])
    with pytest.warns(UserWarning, match="null_space holds a singular value"):
        px.lstsq(M, normal(0, 36), null_space=np.ones(36))


def test_a_matrix_that_is_partly_in_single_precision_is_named():
    first, second = neumann(12, 12, seed=0), neumann(12, 12, seed=1)
    M = sp.csr_array(sp.block_diag([first.astype(np.float32).astype(float), second + sp.eye_array(144)]))
    with pytest.warns(UserWarning, match="seem to be rounded"):
        px.lstsq(M, normal(0, 288))


@pytest.mark.parametrize("seed", range(30))
def test_the_far_end_of_a_stiff_chain_is_not_taken_for_rounding(seed):
    rng = np.random.default_rng(seed)
    up, down = (rng.integers(1, 8, 7) * np.exp2(-30.0 * (rng.random(7) < 0.3)) for _ in range(2))
    Q, d = np.diag(up, 1) + np.diag(down, -1), normal(seed, 8)
    Q -= np.diag(Q.sum(axis=1))
    for M in Q, Q.T:
        assert_honest(attempt(M, d), least_norm(M, d)[0])


@pytest.mark.parametrize("seed", [239, 241, 595, 727, *range(20)])
def test_the_error_of_a_computed_basis_is_counted_on_iterative_routes(seed):
    """Steps on these chains are mostly null, and the factors that make them symmetric are rounded."""
    rng = np.random.default_rng(seed)
    up, down = (rng.integers(1, 8, 6) * np.exp2(-rng.choice([0, 0, 20, 28], 6)) for _ in range(2))
    Q, d = np.diag(up, 1) + np.diag(down, -1), normal(seed, 7)
    Q -= np.diag(Q.sum(axis=1))
    for M in Q, Q.T:
        result = attempt(sp.csr_array(M), d, inner="amg", rtol=1e-5)
        assert_honest(result, least_norm(M, d)[0], rtol=1e-5)

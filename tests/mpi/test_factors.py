"""Factors that are spread over the ranks. On one rank the serial solver takes their place."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal
from mpi.spread import WORLD, assert_honest, assert_solved, attempt, mat, vec, whole
from mpi.test_answers import SAMPLES

import proxinv_sparse as px


def curl_curl(side=9):
    """On the edges of a grid. Every gradient is a null vector."""
    D, full, short = grid_gradient(side, 1), sp.eye_array(side), sp.eye_array(side - 1)
    curl = sp.hstack([sp.kron(D, short), -sp.kron(short, D)])
    assert not (curl @ sp.vstack([sp.kron(full, D), sp.kron(D, full)])).count_nonzero()
    return sp.csr_array(curl.T @ sp.diags_array(1 + normal(3, curl.shape[0]) ** 2) @ curl)


def redundant_ties(wind=0.0):
    """A held body, with a tie on every edge of its first rows. Each of their 60 cells repeats one."""
    K = neumann(12, 11, seed=0) + sp.eye_array(132) + wind * sp.eye_array(132, k=1)
    B = sp.hstack([ties := grid_gradient(7, 11), sp.csr_array((ties.shape[0], 55))])
    return sp.block_array([[K, B.T], [B, None]], format="csr")


LARGE_NULL_SPACES = {
    "curl-curl": curl_curl,
    "redundant ties": redundant_ties,
    "redundant ties in a wind": lambda: redundant_ties(0.3),
}


@pytest.mark.parametrize("name", SAMPLES | LARGE_NULL_SPACES)
def test_a_factor_gives_pinvs_answer_both_ways(name):
    M = (SAMPLES | LARGE_NULL_SPACES)[name]()
    P, inverse = px.pinv(mat(M), inner="direct"), dense_pinv(M)
    for side, answer in (P, inverse), (P.T, inverse.T):
        result = side.solve(vec(d := normal(0, side.shape[1])))
        assert_solved(result, answer @ d)
        assert result.inner == "direct" and (WORLD.size == 1 or "MUMPS" in result.method)


@pytest.mark.parametrize("modulus", [1e-9, 2e11])
@pytest.mark.parametrize("wind", [0.0, 0.3])
def test_many_redundant_multipliers_in_any_units(wind, modulus):
    M = redundant_ties(wind)
    first, d = np.arange(M.shape[0]) < 132, normal(0, M.shape[0])
    s = np.where(first, modulus**0.5, modulus**-0.5)
    result = px.lstsq(mat(sp.diags_array(s) @ M @ sp.diags_array(s)), vec(s * d))
    x, answer = whole(result.x), dense_pinv(M) @ d / s
    assert_solved(result, answer)
    for block in first, ~first:
        assert np.linalg.norm((x - answer)[block]) <= 1e-8 * np.linalg.norm(answer[block])


def test_a_load_that_lies_almost_wholly_in_a_large_null_space():
    """Its entries are whole numbers, so that the balanced part is known exactly."""
    M, ties = redundant_ties(), grid_gradient(7, 11)
    cell = np.linalg.svd(ties[(abs(ties[:, [0, 1, 11, 12]]).sum(axis=1) == 2)].toarray())[0][:, -1]
    null = np.zeros(M.shape[0])
    null[132 + np.flatnonzero(abs(ties[:, [0, 1, 11, 12]]).sum(axis=1) == 2)] = np.sign(cell)
    assert null.any() and not (M @ null).any()
    d = np.rint(100 * normal(0, M.shape[0]))
    result = attempt(mat(M), vec(d + 2.0**36 * null), inner="direct")
    assert_honest(result, dense_pinv(M) @ d)
    assert result.converged or WORLD.size == 1  # whose basis rounds such a load


def test_a_factor_that_runs_out_of_room_is_given_more(monkeypatch):
    """Every pivot on the diagonal is zero, and so must wait."""
    monkeypatch.setattr("proxinv_sparse._factors.petsc._FIRST_ROOM", 0)
    K = neumann(40, 40, seed=0) + sp.eye_array(1600)
    M, x = sp.block_array([[None, K], [K, None]]), normal(0, 3200)
    result = px.lstsq(mat(M), vec(M @ x), inner="direct")
    assert_solved(result, x)
    assert "normal equations" not in result.method


@pytest.mark.parametrize("spring", [2.0**-20, 2.0**-26, 2.0**-33, 2.0**-38])
def test_a_soft_spring_beside_a_large_null_space_is_never_lost(spring):
    """Around the factor's own shift it may be declined."""
    M = sp.block_diag([curl_curl(), sp.csr_array([[1 + spring, -1], [-1, 1]])])
    d = normal(0, M.shape[0])
    soft = np.array([[1, 1], [1, 1 + spring]]) / spring
    result = attempt(mat(M), vec(d), inner="direct")
    assert_honest(result, np.r_[dense_pinv(curl_curl()) @ d[:-2], soft @ d[-2:]])
    assert result.converged or spring < 1e-8


@pytest.mark.parametrize("name", ["neumann", "ties", "unsymmetric", "tall"])
def test_new_values_may_change_the_pattern_and_the_rank(name):
    M = sp.csr_array(SAMPLES[name]())
    P, d = px.pinv(mat(M), inner="direct"), normal(0, M.shape[0])
    for new in M, 3 * M, M + sp.eye_array(*M.shape), M + sp.eye_array(*M.shape, k=-1), M:
        assert_solved(P.update(mat(new)).solve(vec(d)), dense_pinv(new) @ d)


def test_a_damped_transpose():
    M = SAMPLES["tall"]().toarray()
    P, d = px.pinv(mat(M), damp=1e-3, inner="direct"), normal(0, M.shape[1])
    U, values, Vh = np.linalg.svd(M, full_matrices=False)
    assert_solved(P.T.solve(vec(d)), U @ (values / (values**2 + 1e-6) * (Vh @ d)), uncertainty=1e-9)


def test_a_build_with_no_factor_iterates(monkeypatch):
    monkeypatch.setattr("proxinv_sparse._algebra.distributed.native.has", lambda name: False)
    M, d = SAMPLES["ties"](), normal(0, 43)
    assert_solved(px.lstsq(mat(M), vec(d)), dense_pinv(M) @ d)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="built with MUMPS"):
            px.lstsq(mat(M), vec(d), inner="direct")


def test_the_graph_may_be_ordered_in_parallel(database):
    database(proxinv_mat_mumps_icntl_28=2)
    M, d = neumann(24, 20, seed=0), normal(0, 480)
    assert_solved(px.lstsq(mat(M), vec(d), inner="direct"), dense_pinv(M) @ d)

"""A matrix keeps the solver of its kind when it differs from that kind only on the surface."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_solved, attempt, dense_pinv, grid_gradient, neumann, normal

import proxinv_sparse as px

K = neumann(24, 24, seed=0)
WIND = sp.csr_array(K + sp.diags_array([0.3, 0.5], offsets=[0, 1], shape=K.shape))


def with_rows(M, extra, places):
    order = np.insert(np.arange(M.shape[0]), places, M.shape[0] + np.arange(len(places)))
    return sp.vstack([M, sp.csr_array(extra)], format="csr")[order]


NEARLY_SQUARE = {
    "a row at the end": lambda: with_rows(WIND, WIND[[5]] / 2, [576]),
    "rows in the middle": lambda: with_rows(WIND, np.eye(576)[[7, 500]], [100, 300]),
    "a mean that fixes the constant": lambda: with_rows(K, np.ones((1, 576)), [576]),
    "a row that leaves it free": lambda: with_rows(K, np.eye(576)[[3]] - np.eye(576)[[90]], [576]),
    "an extra column": lambda: with_rows(WIND, np.eye(576)[[7]], [576]).T,
}


@pytest.mark.parametrize("inner", ["auto", "amg", "direct"])
@pytest.mark.parametrize("name", NEARLY_SQUARE)
def test_a_few_extra_lines_do_not_lead_to_the_normal_equations(name, inner):
    M = NEARLY_SQUARE[name]()
    P, inverse = px.pinv(M, inner=inner), dense_pinv(M)
    d, y = normal(0, M.shape[0]), normal(1, M.shape[1])
    result = P.solve(d)
    assert_solved(result, inverse @ d, uncertainty=1e-11)
    assert_solved(P.H.solve(y), inverse.T @ y, uncertainty=1e-11)
    assert result.nullity == round(M.shape[1] - np.trace(inverse @ M.toarray()))
    assert inner == "amg" or "normal" not in result.method


@pytest.mark.parametrize("signs", [1, -1])
def test_rows_in_their_own_units_still_get_cg(signs):
    M = sp.diags_array(signs * np.geomspace(1, 50, 576)) @ K
    result = px.lstsq(M, d := normal(0, 576), inner="amg")
    assert_solved(result, dense_pinv(M) @ d, uncertainty=1e-11)
    assert result.method.startswith("CG with multigrid")


def test_either_sign_on_the_constraints_gets_minres():
    B = grid_gradient(12, 12).T
    A = sp.block_diag([neumann(11, 12), neumann(12, 11)]) + sp.eye_array(264) / 20
    for sign in 1, -1:
        M = sp.block_array([[A, B.T], [sign * B, None]], format="csr")
        result = px.lstsq(M, d := normal(0, 408), inner="amg")
        assert_solved(result, dense_pinv(M) @ d, uncertainty=1e-11)
        assert result.method.startswith("MINRES")


def test_empty_lines_do_not_change_the_solver():
    M = sp.block_diag([WIND, sp.csr_array((30, 30))], format="csr")
    result = px.lstsq(M, d := normal(0, 606), inner="amg")
    assert_solved(result, dense_pinv(M) @ d, uncertainty=1e-11)
    assert result.method == px.lstsq(WIND, d[:576], inner="amg").method and result.nullity == 30


def test_a_probe_that_runs_out_of_budget_leaves_its_own_solver_to_improve_the_start():
    result = attempt(K, K @ normal(0, 576), inner="cg", maxiter=10)
    assert result.status is px.Status.BUDGET_EXHAUSTED and result.method == "CG with the diagonal"
    assert result.residual_norm < 0.1 * np.linalg.norm(K @ normal(0, 576))

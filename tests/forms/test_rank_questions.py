"""`identified` and `logdet` in uneven units, on other routes and where they must refuse."""

import numpy as np
import pytest
import scipy.sparse as sp
from adjusted import gradient
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px
from proxinv_sparse._factors import elimination


def held_and_free(side=6):
    """The Laplacians of two grids. Only the first is held, and their weights are rounded."""
    G = gradient(side)
    L = G.T @ sp.diags_array(np.random.default_rng(0).uniform(1, 2, G.shape[0])) @ G
    return sp.block_diag([L + sp.diags_array(np.eye(side**2)[0]), L], format="csr")


@pytest.mark.parametrize("inner", ["auto", "cg", "amg", "direct", "operator"])
def test_the_free_body_is_not_identified(inner):
    M = held_and_free()
    P = px.pinv(aslinearoperator(M), inner="cg") if inner == "operator" else px.pinv(M, inner=inner)
    assert P.identified().tolist() == P.H.identified().tolist() == [True] * 36 + [False] * 36


@pytest.mark.parametrize("seed", range(10))
def test_units_do_not_change_what_is_identified(seed):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((30, 8))
    M[:, 5] = 0.3 * M[:, 1] - M[:, 2] / 7
    assert np.flatnonzero(~px.pinv(M * 10.0 ** rng.uniform(-5, 5, 8)).identified()).tolist() == [1, 2, 5]


def test_an_unbalanced_load_names_what_moves():
    assert (
        "Nothing holds the unknowns 36, 37, 38, 39, 40, ..." in px.lstsq(held_and_free(), np.ones(72)).message
    )


def test_a_zero_matrix():
    P = px.pinv(np.zeros((2, 3)))
    assert P.identified().tolist() == [False] * 3 and P.logdet() == 0


@pytest.mark.parametrize("seed", range(20))
def test_logdet_of_a_singular_matrix_that_needs_pivoting(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.integers(-2, 3, (2, 12, 9)) * (rng.random((2, 12, 9)) < 0.4)
    M = left @ right.T * (1j if seed % 2 else 1) * 10.0 ** rng.integers(-20, 20)
    values = np.linalg.svd(M, compute_uv=False)
    assert px.pinv(M).logdet() == pytest.approx(np.log(values[values > 1e-12 * values[0]]).sum(), rel=1e-9)


def test_logdet_of_a_graded_matrix():
    rng = np.random.default_rng(0)
    M, (rows, columns) = rng.standard_normal((9, 9)), 10 ** rng.uniform(-12, 12, (2, 9))
    exact = np.linalg.slogdet(M)[1] + np.log(rows * columns).sum()
    assert px.pinv(rows[:, None] * M * columns).logdet() == pytest.approx(exact, abs=1e-9)


def test_logdet_refuses_by_name(monkeypatch):
    with pytest.raises(TypeError, match="needs the entries"):
        px.pinv(aslinearoperator(np.eye(3))).logdet()
    with pytest.raises(px.ConvergenceError, match="rcond"):
        px.pinv(np.diag([1, 1, 1e-6]), rcond=1e-3).logdet()
    with pytest.raises(px.ConvergenceError, match="error of logdet"):
        px.pinv(np.vander(np.linspace(1, 2, 30), 8), rtol=1e-12).logdet()
    monkeypatch.setattr(elimination, "_fits", lambda cost: False)
    with pytest.raises(MemoryError, match="factor that logdet needs"):
        px.pinv(gradient(5)).logdet()

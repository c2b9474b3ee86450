"""The columns of an operator's block search one Krylov space."""

import numpy as np
import pytest
import scipy.linalg
from builders import assert_solved, attempt, dense_pinv, grid_gradient, neumann, normal
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxinv_sparse as px
from benchmarks.problems import weighted_gradient

GRADIENT = grid_gradient(16, 16, seed=1)
PHASES = np.exp(1j * np.arange(256))
OPERATORS = {
    "tall with a kernel": GRADIENT,
    "wide with a deficient rank": GRADIENT.T,
    "tall": GRADIENT.tocsc()[:, 1:],
    "wide": GRADIENT.tocsc()[:, 1:].T,
    "semidefinite": neumann(16, 16, seed=1),
    "complex": (GRADIENT * PHASES).T,
}


def solved_and_counted(M, D):
    widths = []

    def counting(matrix):
        return lambda X: (widths.append(X.size // len(X)), matrix @ X)[1]

    forward, backward = counting(M), counting(M.conj().T)
    operator = LinearOperator(M.shape, forward, backward, forward, M.dtype, backward)
    P = px.pinv(operator, inner="cg")
    P.solve(D[:, 0])  # pays for the probe
    widths.clear()
    return P.solve(D), sum(widths)


@pytest.mark.parametrize("name", OPERATORS)
def test_columns_take_far_fewer_products_together(name):
    M = OPERATORS[name]
    D = np.eye(M.shape[0])[:, ::5][:, :40]
    (result, together), (_, alone) = solved_and_counted(M, D), solved_and_counted(M, D[:, :1])
    assert_solved(result, dense_pinv(M) @ D, uncertainty=1e-11)
    assert together < 0.3 * 40 * alone


@pytest.mark.parametrize("adjoint", [False, True])
def test_neighbouring_columns_are_as_cheap(adjoint):
    M = weighted_gradient(36).T if adjoint else weighted_gradient(36)
    result, products = solved_and_counted(M, np.eye(M.shape[0], 128))
    assert_solved(result, dense_pinv(M)[:, :128], uncertainty=1e-11)
    assert products < 250 * 128


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("difference", [0, 1e-14, 1e-11, 1e-8, 1e-4])
def test_columns_that_depend_on_one_another(name, difference):
    M, rng = OPERATORS[name], np.random.default_rng(0)
    D = normal(rng, (M.shape[0], 3)) @ normal(rng, (3, 12)) + difference * normal(rng, (M.shape[0], 12))
    D[:, 1] = 1e20 * D[:, 0]
    assert_solved(solved_and_counted(M, D)[0], dense_pinv(M) @ D, uncertainty=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_columns_that_lie_wholly_in_the_null_space(seed):
    lengths = [2, 2, 3, 4] if seed == 0 else np.random.default_rng(seed).integers(2, 7, 4)
    M = scipy.linalg.block_diag(*(neumann(length).toarray() for length in lengths), 0.0)
    result = px.lstsq(aslinearoperator(M), np.eye(len(M)))
    assert result.converged
    assert_allclose(result.x, dense_pinv(M), atol=1e-9)


def test_a_step_matrix_beyond_double_precision_breaks_nothing():
    M = np.eye(30) - 1 / 30
    for seed in range(20):
        D = M @ normal(seed, (30, 10))
        result = attempt(aslinearoperator(M), D, damp=1e-12, inner="cg", rtol=1e-4)
        assert_allclose(M @ result.x, D, atol=1e-6)

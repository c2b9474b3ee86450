"""Preconditioners, and the passage of operators in and out."""

import numpy as np
import pyamg
import pylops
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from models import (
    ROUTES,
    assert_solved,
    dense_pinv,
    grid_gradient,
    laplacian,
    neumann,
    normal,
    products_of,
    relative_error,
)
from scipy.sparse.linalg import LinearOperator, cg, eigsh, gmres, splu, svds

import proxinv_sparse as px


def varying(side):
    """A Neumann operator with rough coefficients between 1 and 3, and the one with constant coefficients."""
    gradient = grid_gradient(side)
    ones = np.ones(gradient.shape[0])
    return laplacian(gradient, 2 + np.sin(normal(ones.size))), laplacian(gradient, ones)


def cosine_inverse(side):
    """The exact pseudo-inverse for constant coefficients: itself singular, and without rmatvec."""
    values = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    values = values[:, None] + values
    values[0, 0] = np.inf

    def apply(x):
        return scipy.fft.idctn(
            scipy.fft.dctn(x.reshape(side, side), norm="ortho") / values, norm="ortho"
        ).ravel()

    return LinearOperator((side**2,) * 2, matvec=apply, dtype=float)


def shifted(matrix, share):
    return sp.csr_matrix(matrix + share / matrix.shape[0] * sp.eye_array(matrix.shape[0]))


PRECONDITIONERS = {
    "singular matrix": lambda near, side: near,
    "definite matrix in other units": lambda near, side: -1e7 * shifted(near, 1),
    "cosine transform": lambda near, side: cosine_inverse(side),
    "factor": lambda near, side: LinearOperator(
        near.shape, splu(shifted(near, 1e-3).tocsc()).solve, dtype=float
    ),
    "pyamg": lambda near, side: pyamg.ruge_stuben_solver(shifted(near, 1)).aspreconditioner(),
}


@pytest.mark.parametrize("kind", PRECONDITIONERS)
def test_iterations_stay_flat_under_refinement(kind):
    iterations = []
    for side in 16, 40, 100:
        A, near = varying(side)
        x = normal(side**2, seed=1) + np.linspace(0, 9, side**2)
        result = px.lstsq(products_of(A), A @ x + 0.01, preconditioner=PRECONDITIONERS[kind](near, side))
        assert_solved(result, x - x.mean())
        iterations.append(result.inner_iterations)
    assert iterations[-1] <= min(1.5 * iterations[0], 30)


def test_a_singular_preconditioner_serves_an_operator_without_its_kernel():
    M, near = varying(48)
    M, x = shifted(M, 1), 1 + normal(48**2)
    result = px.lstsq(products_of(M), M @ x, preconditioner=near)
    assert_solved(result, x)
    assert result.inner_iterations < 30


def test_iterations_stay_flat_for_a_rectangular_operator():
    iterations = []
    for side in 16, 64:
        gradient, x = grid_gradient(side), normal(side**2)
        M = sp.diags_array(1.5 + 0.4 * np.sin(normal(gradient.shape[0]))) @ gradient
        P = px.pinv(products_of(M), preconditioner=gradient)
        results = P.solve(M @ x), P.H.solve(M.T @ (M @ x) + 1)
        assert_solved(results[0], x - x.mean())
        assert_solved(results[1], M @ x)
        iterations.append(max(result.inner_iterations for result in results))
    assert iterations[1] <= min(1.5 * iterations[0], 40)


A, NEAR = varying(14)
TILT = sp.diags_array(np.linspace(1, 2, 196))
PHASE = sp.diags_array(np.exp(0.3j * np.linspace(0, 1, 196)))
CRACKED = laplacian(grid_gradient(14), 1.0 * (grid_gradient(14) @ (np.arange(196) < 98) == 0))
UNLIKE = {
    "another kernel": (TILT @ A @ TILT, NEAR),
    "a kernel that the operator lacks": (shifted(A, 0.1), NEAR),
    "cut where the operator is whole": (A, CRACKED),
    "whole where the operator is cut": (CRACKED, NEAR),
    "unsymmetric": (TILT @ A, shifted(NEAR, 1)),
    "complex": (PHASE @ A @ PHASE.conj(), NEAR),
    "indefinite": (shifted(A, -30), NEAR),
    "an indefinite preconditioner": (A, shifted(NEAR, -30)),
    "wide": (grid_gradient(8).T @ sp.diags_array(np.linspace(1, 2, 112)), grid_gradient(8).T),
}


@pytest.mark.parametrize("inverted", [False, True], ids=["matrix", "operator"])
@pytest.mark.parametrize("name", UNLIKE)
def test_the_answer_is_that_of_the_true_operator(name, inverted):
    M, near = UNLIKE[name]
    P = px.pinv(products_of(M), preconditioner=products_of(dense_pinv(near)) if inverted else near)
    d, y, inverse = 1 + normal(M.shape[0]), normal(M.shape[1]), dense_pinv(M)
    assert_solved(P.solve(d), inverse @ d)
    assert_solved(P.H.solve(y), inverse.conj().T @ y)


@pytest.mark.parametrize(
    ("kind", "route"), [*(("singular matrix", route) for route in ROUTES), ("cosine transform", "auto")]
)
@pytest.mark.parametrize(
    "options",
    [{}, {"mu": 1e5}, {"mu": lambda k: 100.0**k}, {"damp": 0.01}],
    ids=["none", "mu", "rising", "damp"],
)
def test_a_preconditioner_goes_with_other_options(options, kind, route):
    d = 1 + normal(196)
    result = px.lstsq(
        products_of(A), d, preconditioner=PRECONDITIONERS[kind](NEAR, 14), inner=route, **options
    )
    stacked = dense_pinv(sp.vstack([A, options.get("damp", 0) * sp.eye_array(196)]))
    assert_solved(result, stacked[:, :196] @ d)


def test_a_large_operator_is_not_assembled_beside_a_nearby_matrix():
    M, near = varying(60)
    calls, d = [], normal(3600)
    operator = LinearOperator(M.shape, lambda x: calls.append(1) or M @ x, dtype=float)
    steps = px.proximal_steps(operator, d, mu=50.0, structure="psd", preconditioner=2 * near, inner="direct")
    assert relative_error(next(steps).x, splu((M @ M + sp.eye_array(3600) / 50).tocsc()).solve(M @ d)) < 1e-8
    assert len(calls) < 600


def test_eigsh_finds_the_lowest_nonzero_modes():
    K, B = neumann(13)
    start = normal(K.shape[0])
    values = eigsh(px.pinv(K, rtol=1e-10), k=3, v0=start, tol=1e-9, return_eigenvectors=False)
    assert np.sort(1 / values) == pytest.approx(np.linalg.eigvalsh(K.toarray())[1:4], rel=1e-8)
    values = eigsh(K, k=3, M=B, sigma=0, OPinv=px.pinv(K, mass=B), v0=start, tol=1e-8)[0]
    assert np.sort(values) == pytest.approx(scipy.linalg.eigvalsh(K.toarray(), B.toarray())[1:4], rel=1e-7)


def test_svds_finds_the_smallest_nonzero_singular_value():
    M = grid_gradient(9)
    (largest,) = svds(px.pinv(M), k=1, v0=normal(81), tol=1e-7, return_singular_vectors=False)
    assert 1 / largest == pytest.approx(2 * np.sin(np.pi / 18), rel=1e-7)


@pytest.mark.parametrize("krylov", [gmres, cg])
def test_as_the_preconditioner_of_scipys_solvers(krylov):
    M, near = varying(30)
    x, calls = normal(900), []
    watch = {"callback_type": "pr_norm"} if krylov is gmres else {}
    found, info = krylov(M, M @ x, M=px.pinv(near), rtol=1e-10, callback=calls.append, **watch)
    assert info == 0 and len(calls) < 25
    assert relative_error(found, x - x.mean()) < 1e-8


def test_operator_algebra():
    P, inverse, d = px.pinv(TILT @ A), dense_pinv(TILT @ A), normal(196)
    assert relative_error((2 * P - P.T @ P) @ d, (2 * inverse - inverse.T @ inverse) @ d) < 1e-7
    assert relative_error(d @ P, d @ inverse) < 1e-8
    assert P.matvec(d[:, None]).shape == (196, 1)
    assert relative_error((pylops.aslinearoperator(P) @ pylops.Diagonal(d)) @ d, inverse @ d**2) < 1e-8


PYLOPS = {
    "gradient": lambda: pylops.Gradient((7, 8), kind="forward"),
    "restriction": lambda: pylops.Restriction(20, [1, 4, 9]),
    "identity": lambda: pylops.Identity(9),
    "fourier": lambda: pylops.Restriction(16, [0, 3, 5], dtype=complex) @ pylops.signalprocessing.FFT(16),
    "stack": lambda: pylops.VStack([pylops.SecondDerivative(20), 2 * pylops.FirstDerivative(20)]),
}


@pytest.mark.parametrize("name", PYLOPS)
def test_pylops_operators(name):
    operator = PYLOPS[name]()
    D, inverse = normal(operator.shape[0], 2), dense_pinv(operator.todense())
    assert_solved(px.lstsq(operator, D), inverse @ D)


def test_pylops_block_products_are_used():
    M, widths = normal(40, 25), []

    class Counting(pylops.LinearOperator):
        def _matvec(self, x):
            widths.append(1)
            return M @ x

        def _rmatvec(self, y):
            widths.append(1)
            return M.T @ y

        def _matmat(self, X, pool=None):
            widths.append(X.shape[1])
            return M @ X

        def _rmatmat(self, Y, pool=None):
            widths.append(Y.shape[1])
            return M.T @ Y

    P, D = px.pinv(Counting(shape=M.shape, dtype=float)), normal(40, 8, seed=1)
    P @ D
    widths.clear()
    assert_solved(P.solve(D), dense_pinv(M) @ D)
    assert widths.count(8) > 5 * widths.count(1)

"""Operators whose entries are not sought."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse as sp
from builders import neumann, with_singular_values
from models import Counted, assert_solved, dense_pinv, grid_gradient, normal, products_of
from scipy.fft import dctn, idctn
from scipy.signal import fftconvolve

import proxinv_sparse as px


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_kernel_matrix_gets_a_preconditioner_that_is_kept(dtype):
    points, phases = (
        np.random.default_rng(0).random((800, 2)),
        np.exp(1j * np.arange(800) * (dtype is complex)),
    )
    M = np.exp(-10 * ((points[:, None] - points) ** 2).sum(axis=2)) + 1e-3 * np.eye(800)
    M = M * np.outer(phases, phases.conj()) if dtype is complex else M
    operator, D = Counted.of(M), normal(800, 2)
    P, answers = px.pinv(operator, inner="cg"), np.linalg.solve(M, D)
    assert_solved(P.solve(D[:, 0]), answers[:, 0])
    first, result = operator.products, P.solve(D[:, 1])
    assert_solved(result, answers[:, 1])
    assert "Nyström" in result.method and operator.products - first < 40


@pytest.mark.parametrize("kind", ["definite", "tall", "wide", "deficient"])
def test_uneven_scales_are_estimated(kind):
    scales = 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, 300)
    M = normal(900, 300) * scales
    M[:, 0] = M[:, 1] if kind == "deficient" else M[:, 0]
    M = M.T @ M if kind == "definite" else M.T if kind == "wide" else M
    operator, d = Counted.of(M), normal(M.shape[0])
    result = px.lstsq(operator, d, inner="cg", rtol=1e-6)
    assert_solved(result, dense_pinv(M) @ d, 1e-6)
    assert "estimated diagonal" in result.method and result.inner_iterations < 100


@pytest.mark.parametrize("damp", [0, 0.01])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["normal matrix", "its inverse", "triangular"])
def test_a_preconditioner_of_the_normal_equations(kind, wide, damp):
    near = grid_gradient(20)
    M, gram = sp.diags_array(1.5 + 0.4 * np.sin(normal(760))) @ near, (near.T @ near).toarray()
    given = {
        "normal matrix": lambda: sp.csr_array(gram),
        "its inverse": lambda: products_of(np.linalg.inv(gram + 1e-3 * np.eye(400))),
        "triangular": lambda: products_of(np.linalg.inv(scipy.linalg.cholesky(gram + 1e-3 * np.eye(400)))),
    }[kind]()
    M = M.T if wide else M
    d, inverse = normal(M.shape[0]), dense_pinv(sp.vstack([M, damp * sp.eye_array(M.shape[1])]))
    result = px.lstsq(products_of(M), d, preconditioner=given, damp=damp)
    assert_solved(result, inverse[:, : d.size] @ d)
    assert ("caller's" in result.method and result.inner_iterations < 40) or (wide and damp)


def test_a_poor_preconditioner_is_dropped_early():
    M, d = with_singular_values(np.linspace(1, 30, 500), (500, 500), hermitian=True), normal(500)
    operator, poor = Counted.of(M), products_of(sp.diags_array(np.logspace(0, -9, 500)))
    result = px.lstsq(operator, d, preconditioner=poor, inner="cg")
    assert_solved(result, np.linalg.solve(M, d))
    assert result.method == "CG" and operator.products < 400


REAL_LINEAR = {
    "real transform": lambda: pylops.signalprocessing.FFT(16, real=True),
    "part of it": lambda: (
        pylops.Restriction(9, [0, 2, 3, 7], dtype=complex) @ pylops.signalprocessing.FFT(16, real=True)
    ),
    "real part": lambda: (
        pylops.Real(9) @ pylops.MatrixMult(normal(9, 6) + 1j * normal(9, 6, seed=1), dtype=complex)
    ),
    "conjugate": lambda: pylops.Conj(7) + 3 * pylops.Identity(7, dtype=complex),
}


@pytest.mark.parametrize("damp", [0, 0.3])
@pytest.mark.parametrize("name", REAL_LINEAR)
def test_operators_that_are_linear_only_over_the_reals(name, damp):
    operator = REAL_LINEAR[name]()
    height, width = operator.shape
    units = np.eye(2 * width).view(complex)
    M = np.array([operator.matvec(unit) for unit in units], complex).view(float).T
    D = normal(10, 2 * height)
    answers = D @ dense_pinv(np.vstack([M, damp * np.eye(2 * width)]))[:, : 2 * height].T
    assert_solved(px.lstsq(operator, D.view(complex).T, damp=damp), answers.view(complex).T)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_kernel_in_single_precision_passes_the_adjoint_check(dtype):
    kernel, d = normal(31).astype(np.float32), normal(200)
    forward, backward = (lambda x, k=k: fftconvolve(x, k, "same") for k in (kernel, kernel[::-1]))
    M = np.column_stack([forward(unit) for unit in np.eye(200)])
    result = px.lstsq(Counted(M.shape, forward, backward, dtype), d, damp=3.0, rtol=1e-4)
    assert_solved(result, np.linalg.solve(M.T @ M + 9 * np.eye(200), M.T @ d), 1e-4)


def test_plain_cg_is_not_refused_for_the_tilt_that_rounding_might_give():
    side, rtol = 100, 2e-10
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    values, M = line[:, None] + line, neumann(side, side)
    values[0, 0], d = np.inf, M @ normal(side**2) + 0.3
    result = px.lstsq(products_of(M), d, inner="cg", rtol=rtol)
    assert_solved(result, idctn(dctn(d.reshape(side, side)) / values).ravel(), rtol)

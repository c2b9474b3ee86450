"""MINRES, QMR and BiCGStab on M itself, with no other routes, so that small problems reach them."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    assert_honest,
    assert_solved,
    attempt,
    curl_curl,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    precise_solution,
    with_singular_values,
)

import proxinv_sparse as px
from benchmarks.kinds import KINDS as APPLICATIONS
from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._preconditioners import SQUARE_PRECONDITIONERS
from proxinv_sparse._preconditioners.balanced import BalancedMultigrid
from proxinv_sparse._preconditioners.preconditioner import UNSUITED
from proxinv_sparse._preconditioners.transport import TransportMultigrid
from proxinv_sparse._runtime.budget import Budget
from proxinv_sparse._solvers import rules


@pytest.fixture
def only(monkeypatch, only_krylov_on_the_matrix):
    def keep(*names):
        kinds = [kind for kind in SQUARE_PRECONDITIONERS if kind.__name__ in names]
        monkeypatch.setattr(rules, "SQUARE_PRECONDITIONERS", kinds)

    return keep


def as_it_stands(M):
    """Factors for the rows would make some of these symmetric, and so a case for CG."""
    return px.pinv(M, structure="auto" if abs(M - M.conj().T).max() < 1e-12 else "general")


G = grid_gradient(12, 12)
EDGES, EYE = sp.eye_array(G.shape[0]), sp.eye_array(144)
PHASES = sp.diags_array(np.exp(1j * normal(0, G.shape[0] + 144)))
WIND = sp.diags_array(3 * np.sin(np.arange(G.shape[0]) / 40))


def saddle(K, B, C=None):
    return sp.block_array([[K, B.T], [B, C]], format="csr")


def stokes():
    return saddle(sp.block_diag([neumann(11, 12), neumann(12, 11)]) + EDGES / 20, G.T)


def shuffled(M):
    order = np.random.default_rng(0).permutation(M.shape[0])
    return M[order][:, order]


def tied_bodies():
    """Three floating bodies, tied in pairs along a common side, so that a third of the ties are redundant."""
    side, pairs = EYE.tocsr()[:12], sp.csr_array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]])
    return saddle(sp.block_diag([neumann(12, 12, seed=k) for k in range(3)]), sp.kron(pairs, side))


def with_dirichlet_rows():
    """A held body whose fixed columns were left in, and a floating one."""
    fixed = np.arange(244) < 12
    K = sp.block_diag([neumann(12, 12, seed=1), neumann(10, 10)])
    return sp.diags_array(-3.0 * ~fixed) @ K + sp.diags_array(1.0 * fixed)


def upwind():
    return G.T @ (G + WIND @ abs(G) / 2 + abs(WIND) @ G / 2)


def stirred(side):
    """Convection in a sealed box: the columns sum to zero, and the rows do not."""
    gradient = grid_gradient(side, side)
    wind = sp.diags_array(0.3 * np.sin(np.arange(gradient.shape[0]) / 7))
    return gradient.T @ (gradient + wind @ abs(gradient) / 2 + abs(wind) @ gradient / 2)


#: A matrix, a preconditioner, and words of the method.
CASES = {
    "Stokes": (stokes, "SaddleBlocks", "MINRES"),
    "Stokes by the diagonal": (stokes, "Pivots", "MINRES"),
    "shuffled": (lambda: shuffled(stokes()), "SaddleBlocks", "MINRES"),
    "negated": (lambda: -stokes(), "SaddleBlocks", "MINRES"),
    "Hermitian": (lambda: PHASES @ stokes() @ PHASES.conj(), "SaddleBlocks", "MINRES"),
    "stabilised": (
        lambda: stokes() - sp.block_diag([0 * EDGES, neumann(12, 12) / 20]),
        "SaddleBlocks",
        "MINRES",
    ),
    "Darcy": (lambda: saddle(sp.diags_array(np.geomspace(1, 30, G.shape[0])), G.T), "SaddleBlocks", "MINRES"),
    "redundant ties": (tied_bodies, "SaddleBlocks", "MINRES"),
    "damped wave": (lambda: neumann(12, 12) - (0.5 + 0.1j) * EYE, "Pivots", "QMR"),
    "singular complex symmetric": (
        lambda: G.T @ sp.diags_array(1 + 1j * WIND.diagonal() ** 2) @ G,
        "Pivots",
        "QMR",
    ),
    "convection": (lambda: upwind() + EYE / 10, "IncompleteLU", "BiCGStab"),
    "per volume": (
        lambda: sp.diags_array(np.geomspace(1, 50, 144)) @ neumann(12, 12),
        "IncompleteLU",
        "BiCGStab",
    ),
    "Markov, transposed": (
        lambda: neumann(12, 12) @ sp.diags_array(np.linspace(1, 3, 144)),
        "Pivots",
        "BiCGStab",
    ),
    "per volume, balanced": (
        lambda: -sp.diags_array(np.geomspace(1, 50, 144)) @ neumann(12, 12),
        "BalancedMultigrid",
        "balanced",
    ),
    "Dirichlet rows": (with_dirichlet_rows, "BalancedMultigrid", "balanced"),
    "stirred": (lambda: stirred(24), "TransportMultigrid", "incomplete factors"),
    "generator with closed pairs of states": (
        lambda: -sp.block_diag([stirred(23).T, *[np.array([[1.0, -1], [-2, 2]])] * 2]),
        "TransportMultigrid",
        "incomplete factors",
    ),
    "complex": (lambda: upwind() + (0.1 + 1j) * EYE, "IncompleteLU", "BiCGStab"),
    "three bodies": (
        lambda: (
            sp.diags_array(np.linspace(1, 3, 108)) @ sp.block_diag([neumann(6, 6, seed=k) for k in range(3)])
        ),
        "IncompleteLU",
        "BiCGStab",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_least_norm_for_inconsistent_data(name, only):
    build, preconditioner, words = CASES[name]
    only(preconditioner)
    M = build()
    P, inverse, D = as_it_stands(M), dense_pinv(M), normal(1, (M.shape[0], 3), complex)
    for rtol in 1e-4, 1e-8:
        result = P.solve(D[:, 0].real, rtol=rtol)
        assert_solved(result, inverse @ D[:, 0].real, rtol, uncertainty=1e-12)
        assert words in result.method
    assert_solved(P.H.solve(D), inverse.conj().T @ D, uncertainty=1e-12)
    assert_solved(
        P.solve(D[:, 1], x0=D[:, 2]), D[:, 2] + inverse @ (D[:, 1] - M @ D[:, 2]), uncertainty=1e-12
    )
    assert P.null_space().shape[1] == round(M.shape[0] - np.trace(inverse @ M).real)


@pytest.mark.parametrize("name", ["per volume, balanced", "Dirichlet rows"])
def test_balancing_makes_multigrid_as_good_as_on_a_symmetric_matrix(name, only):
    only("BalancedMultigrid")
    M = CASES[name][0]()
    P, d = as_it_stands(M), normal(0, M.shape[0])
    assert P.solve(d).inner_iterations < 25 and P.H.solve(d).inner_iterations < 25


def test_coarse_levels_halve_the_iterations_of_an_incomplete_factor(only):
    M, x, iterations = stirred(150) + 1e-5 * sp.eye_array(150**2), normal(0, 150**2), []
    for name in "IncompleteLU", "TransportMultigrid":
        only(name)
        result = px.lstsq(M, M @ x, rtol=1e-6)
        assert_solved(result, x, 1e-6, uncertainty=1e-9)
        iterations.append(result.inner_iterations)
    assert iterations[1] < iterations[0] / 2


def test_a_matrix_that_conserves_nothing_gets_no_coarse_levels():
    M = as_matrix(stirred(24) + sp.eye_array(24**2))
    assert list(TransportMultigrid(M).works(Budget()))[-1] is UNSUITED


def test_a_swirling_wind_cannot_be_balanced():
    assert list(BalancedMultigrid(as_matrix(upwind() + EYE)).works(Budget()))[-1] is UNSUITED


@pytest.mark.parametrize("viscosity", [1e-6, 1e13])
def test_a_saddle_point_in_any_units(viscosity, only):
    only("SaddleBlocks")
    M, d = stokes(), normal(0, G.shape[0] + 144)
    s = np.where(M.diagonal() != 0, viscosity**0.5, viscosity**-0.5)
    x = px.lstsq(sp.diags_array(s) @ M @ sp.diags_array(s), s * d).x
    assert np.linalg.norm(s * x - dense_pinv(M) @ d) <= 1e-8 * np.linalg.norm(s * x)


@pytest.mark.parametrize("tiny", [1e-4, 1e-7, 1e-10, 1e-13])
@pytest.mark.parametrize("kind", ["indefinite", "unsymmetric"])
def test_a_tiny_singular_value_that_the_data_barely_touches(kind, tiny, only):
    only("Pivots")
    for seed in range(6):
        values = np.r_[np.linspace(1, 0.5, 13), -0.3, tiny, 0]
        M = with_singular_values(values, (16, 16), seed=seed, hermitian=True)
        M = M if kind == "indefinite" else np.linspace(1, 2, 16)[:, None] * M
        d = M @ np.linalg.svd(M).Vh[:15].sum(axis=0)
        assert_honest(attempt(M, d, rtol=1e-3), precise_solution(M, d, 15), 1e-3)


@pytest.mark.parametrize("inner", ["auto", "cg", "amg", "direct"])
@pytest.mark.parametrize("given", ["all", "independent", "all but two", "scaled"])
def test_a_sparse_gradient_as_the_null_space(given, inner):
    A, gradient = curl_curl(6, contrast=1e3)
    vectors = {
        "all": gradient,
        "independent": gradient[:, 1:],
        "all but two": gradient[:, 3:],
        "scaled": gradient @ sp.diags_array(np.geomspace(1e-9, 1e9, 216)),
    }[given]
    d = normal(0, A.shape[0])
    result = px.lstsq(A, d, null_space=vectors, inner=inner)
    assert_solved(result, dense_pinv(A) @ d, uncertainty=1e-11)
    assert inner in ("auto", "direct") or "MINRES" in result.method


def test_a_wrong_sparse_null_space_is_refused():
    A, gradient = curl_curl(5)
    with pytest.raises(ValueError, match="null_space is wrong"):
        px.pinv(A, null_space=abs(gradient))
    with pytest.raises(ValueError, match=r"null_space has shape \(125, 300\)"):
        px.pinv(A, null_space=gradient.T)


def test_a_sparse_null_space_is_honoured_in_single_precision():
    (A, gradient), d = curl_curl(5, contrast=3.3), normal(0, 300)
    x = px.lstsq((np.pi * A).astype(np.float32), d, null_space=gradient, rtol=1e-5).x
    assert np.linalg.norm(np.pi * x - dense_pinv(A) @ d) <= 1e-4 * np.linalg.norm(x)


def test_minres_stops_at_its_floor_on_magnetostatics_with_iron():
    case = APPLICATIONS["Magnetostatics"](30_000)
    result = px.lstsq(case.M, case.d, null_space=case.null.columns, maxiter=2000)
    assert result.converged and result.inner_iterations < 200
    assert case.error(result.x) <= 1e-8

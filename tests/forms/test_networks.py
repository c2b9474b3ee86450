"""Networks that are large enough for selected inversion, and the corners of constraints and weights."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from adjusted import error, gradient
from scipy.fft import dct
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px
from proxinv_sparse._interface.large import selection

EYE = np.eye(3)


def autoregressive(size, rho):
    """The whitening of noise in which each datum inherits this share of the last."""
    return sp.eye_array(size) - rho * sp.eye_array(size, k=-1)


@pytest.fixture
def selections(monkeypatch):
    """Selected inversion is always tried. The list has the share of entries that it gave."""
    shares, confirmed = [], selection._confirmed

    def counted(*arguments):
        found = confirmed(*arguments)
        shares.append(0 if found is None else np.isfinite(found[1]).mean())
        return found

    monkeypatch.setattr(selection, "_COLUMN_SECONDS", 1.0)
    monkeypatch.setattr(selection, "_confirmed", counted)
    return shares


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("datum", ["free", "held", "sum", "open"])
def test_selected_entries(selections, field, rho, datum):
    G, rng, turn = gradient(10), np.random.default_rng(0), 1j if field is complex else 1
    M = G @ sp.diags_array(turn ** np.arange(100.0))
    root = (autoregressive(180, rho * turn) @ sp.diags_array(rng.uniform(1, 3, 180))).toarray()
    C = {
        "free": None,
        "held": np.eye(100)[[0, 55, 0]],
        "sum": np.ones((1, 100)),
        "open": M[[3, 50]].toarray(),
    }[datum]
    free = np.eye(100) if C is None else la.null_space(C)
    half = free @ la.pinv(root @ M @ free, rtol=1e-11)
    P = px.pinv(M, weights=sp.csr_array(root.conj().T @ root), constraints=C)
    assert error(P.variances(), (abs(half) ** 2).sum(axis=1)) < 1e-9
    assert error(P.leverages(), (M @ half @ root).diagonal()) < 1e-9
    assert error(P.diagonal(), (half @ root).diagonal()) < 1e-9
    assert error(P.H.diagonal(), (half @ root).diagonal().conj()) < 1e-9
    assert len(selections) == 4 and min(selections) > 0.9


def test_an_ill_conditioned_diagonal_still_comes_from_the_factor(selections):
    """The entries of this Matérn precision are exact, and the cosine transform diagonalises it."""
    side, shift = 40, 2.0**-12
    K = gradient(side).T @ gradient(side) + shift * sp.eye_array(side**2)
    squares, line = (
        dct(np.eye(side), norm="ortho", axis=0) ** 2,
        4 * np.sin(np.pi * np.arange(side) / side / 2) ** 2,
    )
    exact = squares.T @ (line[:, None] + line + shift) ** -2 @ squares
    assert np.allclose(px.pinv(K @ K, rtol=1e-10).diagonal(), exact.ravel(), rtol=1e-9, atol=0)
    assert selections == [1]


def test_many_constraints_that_complete_the_data():
    """Zero injections make a network observable."""
    G, rng = gradient(12), np.random.default_rng(0)
    M, C = G[::3], (G.T @ G).tocsr()[rng.choice(144, 70, replace=False)]
    d, free = rng.standard_normal(M.shape[0]), la.null_space(C.toarray())
    assert error(px.lstsq(M, d, constraints=C).x, free @ la.pinv(M @ free, rtol=1e-11) @ d) < 1e-9


def test_held_points_have_no_variance():
    P = px.pinv(gradient(3), constraints=np.eye(9)[[0, 4]], weights=np.linspace(1, 2, 12))
    assert np.flatnonzero(P.variances() == 0).tolist() == [0, 4]
    assert not P.covariance(slice(None), 4).any()


def test_a_tiny_target_is_not_taken_for_zero():
    with warnings.catch_warnings(action="ignore", category=px.ConvergenceWarning):
        result = px.lstsq(EYE, np.ones(3), constraints=EYE, targets=np.full(3, 1e-30))
    assert not result.converged or error(result.x, np.full(3, 1e-30)) <= 1e-8


def test_contradictory_targets_are_a_shortfall():
    C, targets = np.array([[1, 1, 0], [2e6, 2e6, 0]]), np.array([[1, 1], [2e6, 2.001e6]])
    with pytest.warns(px.ConvergenceWarning, match="targets contradict.*1 of 2 columns"):
        result = px.lstsq(EYE, np.zeros((3, 2)), constraints=C, targets=targets)
    assert np.allclose(result.x[:, 0], [0.5, 0.5, 0])


@pytest.mark.parametrize("M", [np.zeros((2, 3)), np.zeros((0, 3))])
def test_constraints_alone(M):
    assert np.allclose(px.lstsq(M, np.ones(len(M)), constraints=[1, 1, 1], targets=6).x, 2)


def test_no_constraints_at_all():
    assert np.allclose(px.lstsq(-EYE, [1, 2, 3], constraints=np.zeros((0, 3))).x, [-1, -2, -3])


def test_update_keeps_the_constraints_and_a_store_knows_them(tmp_path):
    P = px.pinv(EYE, constraints=[1, 1, 1]).update(-2 * EYE)
    assert np.allclose(P.solve([2, 4, 6], targets=3).x, [2, 1, 0])
    P.save(tmp_path / "P.npy")
    assert np.allclose(np.load(tmp_path / "P.npy"), (1 / 3 - EYE) / 2)
    with pytest.raises(FileExistsError):
        px.pinv(-2 * EYE, constraints=[1, 1, 0]).save(tmp_path / "P.npy")


@pytest.mark.parametrize("rho", [0.9, 1 - 1e-3, 1 - 1e-5, 1 - 1e-7])
@pytest.mark.parametrize("constrained", [False, True])
def test_strong_correlation_against_exact_arithmetic(rho, constrained):
    """A weighted mean, whose error must be within the estimate whether or not that meets rtol."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(la.toeplitz(rho ** np.arange(12)))
    W = np.linalg.inv(root @ root.T)
    W, a, d = W + W.T, 1 + 1e-3 * rng.standard_normal(12), 1 + rng.standard_normal(12)
    exact_W, exact_a, exact_d = (np.vectorize(Fraction)(one) for one in (W, a, d))
    exact = float(exact_a @ exact_W @ exact_d / (exact_a @ exact_W @ exact_a))
    options = {"constraints": [0, 1]} if constrained else {}
    with warnings.catch_warnings(action="ignore", category=px.ConvergenceWarning):
        result = px.lstsq(np.column_stack([a, d * constrained]), d, weights=W, **options)
    assert error(result.x, [exact, 0]) <= result.error_estimate
    assert result.converged or rho > 1 - 1e-4


def test_correlated_data_with_an_operator_a_gap_and_a_chosen_damping():
    G, rng, seen = gradient(6), np.random.default_rng(0), np.arange(60) != 7
    root, d = autoregressive(60, 0.5).toarray() * seen, rng.standard_normal(60)
    W, given = root.T @ root, np.where(seen, d, np.nan)
    exact = la.pinv(root @ G, rtol=1e-11) @ root @ d
    assert error(px.lstsq(aslinearoperator(G), given, weights=W, inner="cg").x, exact) < 1e-8
    result = px.lstsq(G, given, weights=W, damp="gcv")
    assert error(result.x, la.solve(G.T @ W @ G + result.damp**2 * np.eye(36), G.T @ W @ d)) < 1e-8


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"weights": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, ValueError, "positive definite"),
        ({"weights": np.ones((3, 3))}, ValueError, "positive definite"),
        ({"weights": np.triu(np.ones((3, 3)))}, ValueError, "Hermitian"),
        ({"weights": np.ones((3, 2))}, ValueError, "square matrix"),
        ({"weights": np.eye(2) + 1}, ValueError, r"must have shape \(3, 3\)"),
        ({"weights": aslinearoperator(EYE)}, ValueError, "not an operator"),
        ({"targets": [1]}, ValueError, "targets needs constraints"),
        ({"constraints": [1, 1]}, ValueError, r"must have shape \(k, 3\)"),
        ({"constraints": [1, np.nan, 1]}, ValueError, "constraints contains NaN"),
        ({"constraints": [1, 1j, 1]}, TypeError, "constraints is complex"),
        ({"constraints": EYE, "targets": [1, 2]}, ValueError, r"targets must have shape \(3,\)"),
        ({"constraints": EYE, "rcond": 1e-3}, ValueError, "cannot be combined with rcond"),
        ({"constraints": EYE, "penalty": aslinearoperator(EYE)}, TypeError, "needs the entries"),
    ],
)
def test_bad_input(options, kind, words):
    with pytest.raises(kind, match=words):
        px.pinv(EYE, **options)

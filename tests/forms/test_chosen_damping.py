"""A damping chosen by cross-validation or from the noise, against dense searches."""

import gc
import pickle
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxinv_sparse as px
from proxinv_sparse._runtime import clock

norm = np.linalg.norm
SIDE = 20


def gradient(side):
    line, eye = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    return sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")


@cache
def problem(name, side=SIDE):
    (y, x), pixels = np.indices((side, side)).reshape(2, -1) / (side - 1) - 0.5, np.arange(side)
    image = (np.hypot(x, y + 0.1) < 0.3) + np.exp(-30 * ((x - 0.2) ** 2 + y**2))
    if name == "blur":
        line = np.exp(-0.25 * (pixels[:, None] - pixels) ** 2)
        return np.kron(line, line), image
    if name == "differences":  # of a smooth field, so that the score rises before it falls
        return gradient(side).toarray(), np.sin(3 * (x + y))
    angles, bins = np.pi * pixels[:, None, None] / side, np.arange(-0.7, 0.7, 1 / side)[:, None]
    rays = np.maximum(1 - side * abs(x * np.cos(angles) + y * np.sin(angles) - bins), 0)
    return rays.reshape(-1, side**2), image


def noisy(clean, level):
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    noise *= level * norm(clean) / norm(noise)
    return clean + noise, norm(noise)


def scan(A, d, L, damps):
    """The solutions and the scores at these dampings."""
    normal = A.conj().T @ A
    shares, V = scipy.linalg.eigh(normal, normal + L.T @ L)
    gains = 1 / (shares[:, None] + damps**2 * (1 - shares[:, None]))
    X = V @ (gains * (V.conj().T @ (A.conj().T @ d))[:, None])
    return X, norm(A @ X - d[:, None], axis=0) ** 2 / (d.size - shares @ gains) ** 2


def counting(A, products):
    def times(B):
        return lambda X: products.append(X.size // len(X)) or B @ X

    return LinearOperator(A.shape, times(A), times(A.T), times(A), float, times(A.T))


@pytest.mark.parametrize("level", [0.1, 0.01])
@pytest.mark.parametrize(
    ("name", "smooths"),
    [("blur", False), ("blur", True), ("rays", False), ("rays", True), ("differences", False)],
)
def test_cross_validation_comes_near_the_best_damping_in_few_solves(name, smooths, level):
    (A, x), L = problem(name), gradient(SIDE) if smooths else None
    d, products, damps = noisy(A @ x, level)[0], [], np.geomspace(1e-4, 1e2, 200)
    X, scores = scan(A, d, np.eye(x.size) if L is None else L.toarray(), damps)
    for M in sp.csr_array(A), counting(A, products):
        result = px.lstsq(M, d, damp="gcv", penalty=L)
        assert norm(result.x - x) <= 1.5 * norm(X - x[:, None], axis=0).min()
        assert np.interp(result.damp, damps, scores) <= 1.05 * scores.min()
    searched = sum(products)
    assert np.array_equal(px.lstsq(M, d, damp=result.damp, penalty=L).x, result.x)
    assert searched <= 5 * (sum(products) - searched)


@pytest.mark.parametrize("side", [8, 14])  # computed exactly, and estimated
@pytest.mark.parametrize("free", [False, True])
def test_weights_a_start_and_complex_numbers_in_any_units(side, free):
    (A, x), rng, L = problem("rays", side), np.random.default_rng(0), gradient(side).toarray()
    A, x0 = A * np.exp(1j * rng.random(A.shape)), rng.random(x.size)
    w = rng.uniform(1, 30, len(A)) * (rng.random(len(A)) > 0.2)
    seen, roots = w > 0, np.sqrt(w[w > 0])
    b, d = noisy(roots * (A @ x)[seen], 0.05)[0], np.full(len(A), np.nan, complex)
    d[seen] = b / roots
    M = aslinearoperator(1e9 * A) if free else 1e9 * A
    result = px.lstsq(M, 1e9 * d, weights=1e-4 * w, penalty=1e3 * L, damp="gcv", x0=x0)
    weighted, damp = roots[:, None] * A[seen], result.damp / 1e4
    X, scores = scan(weighted, b - weighted @ x0, L, damp * np.geomspace(1e-2, 1e2, 201))
    assert scores[100] <= (1.0001 if side == 8 else 1.05) * scores.min()
    assert norm(result.x - x0 - X[:, 100]) <= 1e-8 * norm(result.x)


def test_each_column_has_its_own_damping(tmp_path):
    A, x = problem("rays", 8)
    D = np.column_stack([noisy(A @ x, 0.2)[0], noisy(A @ x, 0.01)[0], np.zeros(len(A))])
    P = pickle.loads(pickle.dumps(px.pinv(2 * A, damp="gcv"))).update(A)
    result = P.solve(D)
    assert np.allclose(result.damp, [P.solve(d).damp for d in D.T]) and result.damp[0] > 3 * result.damp[1]
    assert result.damp[2] == np.inf and not result.x[:, 2].any() and "damp" in repr(result)
    P.save(tmp_path / "some.npy", columns=[5, 17])
    for found in P.toarray()[:, [5, 17]], np.load(tmp_path / "some.npy"):
        assert np.allclose(found, P @ np.eye(len(A))[:, [5, 17]])


@pytest.mark.parametrize("side", [8, SIDE])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("name", ["blur", "differences"])  # whose null space is the penalty's
def test_a_penalty_is_weighted_to_meet_the_noise(name, free, side):
    (A, x), L = problem(name, side), gradient(side)
    (d, noise), L = noisy(A @ x, 0.05), L.T @ L
    P = px.pinv(aslinearoperator(A) if free else A, penalty=L, weights=np.full(len(A), 9.0))
    result = P.solve(d, noise=3 * noise)
    assert result.status is px.Status.NOISE and 0.99 * noise <= norm(d - A @ result.x) <= noise
    expected = np.linalg.pinv(np.vstack([A, result.damp / 3 * L.toarray()]), 1e-11)[:, : len(A)] @ d
    assert norm(result.x - expected) <= result.error_estimate * norm(expected) + 1e-11


@pytest.mark.parametrize("side", [8, SIDE])
def test_noise_that_is_out_of_reach_or_needs_no_fit(side):
    (A, x), L = problem("differences", side), np.ones(side**2)
    d, noise = noisy(A @ x, 0.1)
    with pytest.warns(px.ConvergenceWarning, match="No x brings the residual down to noise"):
        result = px.lstsq(A, d, penalty=L, noise=noise / 10)
    assert np.allclose(result.x, np.linalg.pinv(A, 1e-10) @ d, atol=1e-5)
    result = px.lstsq(A, d, penalty=L, noise=2 * norm(d))
    assert result.status is px.Status.NOISE and not result.x.any()


@pytest.mark.parametrize("choice", [{"damp": "gcv"}, {"noise": 1.0}])
def test_the_search_leaves_nothing_to_the_collector(choice):
    A, x = problem("differences")
    gc.collect()
    gc.disable()
    try:
        px.lstsq(A, noisy(A @ x, 0.1)[0], penalty=gradient(SIDE), **choice)
        assert not any(type(one).__name__ == "DampingSearch" for one in gc.get_objects())
    finally:
        gc.enable()


@pytest.mark.parametrize("budget", [{"max_time": 150}, {"maxiter": 25}])
def test_a_search_that_is_cut_short_gives_its_best(budget, monkeypatch):
    (A, x), products = problem("blur"), []
    P, d = px.pinv(counting(A, products), damp="gcv", **budget), noisy(A @ x, 1e-3)[0]
    monkeypatch.setattr(clock, "now", lambda: float(len(products)))
    with pytest.warns(px.ConvergenceWarning, match="budget ran out"):
        result = P.solve(d)
    assert np.isnan(result.damp) and len(products) < 170
    assert np.isclose(result.residual_norm, norm(d - A @ result.x)) and result.residual_norm < norm(d) / 2

import numpy as np
import pytest
import scipy.sparse as sp
from models import ROUTES, dense_pinv, grid_gradient, normal, products_of, relative_error
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

T = np.linspace(0, 1, 160)
TRUTH = np.sin(6 * T) + (abs(T - 0.5) < 0.15)
BLUR = np.exp(-0.5 * ((T[:, None] - T) / 0.02) ** 2) * (abs(T[:, None] - T) < 0.15)
MATRICES = {
    "blur": BLUR,
    "tall": np.vstack([BLUR, 0.5 * BLUR[::2]]),
    "wide": BLUR[::2],
    "complex": BLUR * np.exp(3j * T)[:, None],
    "negative": -1e9 * BLUR,
    "integral": np.tril(np.ones_like(BLUR)),
}
WAYS = [*ROUTES, "operator", "nearby", "inverse"]


def noisy(M, level, truth=TRUTH, seed=0):
    clean, noise = M @ truth, normal(M.shape[0], seed=seed)
    size = level * np.linalg.norm(clean)
    return clean + size * noise / np.linalg.norm(noise), size


def inverse_by(way, M):
    if way in ROUTES:
        return px.pinv(M, inner=way)
    preconditioners = {
        "operator": None,
        "nearby": 3 * M,
        "inverse": products_of(np.linalg.pinv(M, rcond=1e-3)),
    }
    return px.pinv(products_of(M), preconditioner=preconditioners[way])


def best_tikhonov_error(M, d):
    left, values, right = np.linalg.svd(M, full_matrices=False)
    damps = values[0] * np.logspace(-8, 0, 200)
    gains = values[:, None] / (values[:, None] ** 2 + damps**2)
    return relative_error(right.conj().T @ (gains * (left.conj().T @ d)[:, None]), TRUTH[:, None]).min()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MATRICES)
def test_stops_at_the_noise_about_as_well_as_the_best_tikhonov(name, way):
    M = MATRICES[name]
    d, noise = noisy(M, 0.01)
    result = inverse_by(way, M).solve(d, noise=noise)
    assert result.converged and result.status is px.Status.NOISE
    assert 0.999 * noise <= np.linalg.norm(d - M @ result.x) <= noise
    assert result.residual_norm == pytest.approx(noise, rel=1e-3)
    assert relative_error(result.x, TRUTH) < 1.3 * best_tikhonov_error(M, d)
    assert result.inner == way or way not in ("amg", "direct")


@pytest.mark.parametrize("way", WAYS)
def test_each_column_has_its_own_stop(way):
    levels, scales = [0.1, 1e-3, 0.01, 5.0], np.array([1, 1e20, 1e-20, 1])
    columns, noises = zip(*(noisy(BLUR, level, seed=j) for j, level in enumerate(levels)), strict=True)
    D, noises = np.column_stack(columns) * scales, noises * scales * [1, 1, 1, 2]
    P = inverse_by(way, BLUR)
    result = P.solve(D, noise=noises)
    assert result.status is px.Status.NOISE and not result.x[:, 3].any()
    assert np.linalg.norm(D - BLUR @ result.x, axis=0)[:3] == pytest.approx(noises[:3], rel=1e-3, abs=0)
    for j in range(3):
        assert relative_error(result.x[:, j], P.solve(D[:, j], noise=noises[j]).x) < 0.01


def test_a_column_without_noise_is_solved_exactly():
    M, D = grid_gradient(6).T, normal(36, 2)
    result = px.lstsq(M, D, noise=[3.0, 0.0])
    assert result.converged and result.residual_norm[0] == pytest.approx(3, rel=1e-3)
    assert relative_error(result.x[:, 1], dense_pinv(M) @ D[:, 1]) < 1e-8


@pytest.mark.parametrize("way", WAYS)
def test_the_start_decides_the_part_in_the_null_space(way):
    M = grid_gradient(13).toarray()
    truth = np.sin(np.arange(169) / 20)
    d, noise = noisy(M, 0.05, truth)
    P = inverse_by(way, M)
    assert P.solve(d, noise=noise, x0=np.full(169, 7.0)).x.mean() == pytest.approx(7, abs=1e-6)
    assert np.array_equal(P.solve(d, noise=1.01 * noise, x0=truth).x, truth)
    y, noise = noisy(M.T, 0.2, M @ truth)
    flow = P.H.solve(y, noise=noise).x
    assert np.linalg.norm(y - M.T @ flow) == pytest.approx(noise, rel=1e-3)
    assert relative_error(M @ (dense_pinv(M) @ flow), flow) < 1e-6


def test_a_given_mu_stops_at_the_first_iterate_within_the_noise():
    d, noise = noisy(BLUR, 0.01)
    result = px.lstsq(BLUR, d, noise=noise, mu=0.01)
    step, x, count = np.linalg.solve(BLUR.T @ BLUR + 100 * np.eye(160), BLUR.T), np.zeros(160), 0
    while np.linalg.norm(d - BLUR @ x) > noise:
        x, count = x + step @ (d - BLUR @ x), count + 1
    assert result.outer_iterations == count > 1 and relative_error(result.x, x) < 1e-6


@pytest.mark.parametrize("way", WAYS)
def test_noise_below_the_least_residual_ends_soon_at_least_squares(way):
    M = grid_gradient(13).toarray()
    d = normal(M.shape[0])
    with pytest.warns(px.ConvergenceWarning, match="Raise noise"):
        result = inverse_by(way, M).solve(d, noise=1e-3)
    assert relative_error(result.x, dense_pinv(M) @ d) < 1e-7
    assert result.outer_iterations < 30


def test_an_ill_posed_operator_is_not_probed_for_its_rank():
    calls = []
    operator = LinearOperator(BLUR.shape, *[lambda x: calls.append(1) or BLUR @ x] * 2, dtype=float)
    d, noise = noisy(BLUR, 0.01)
    assert px.lstsq(operator, d, noise=noise, preconditioner=sp.csr_array(BLUR)).converged
    assert len(calls) < 300

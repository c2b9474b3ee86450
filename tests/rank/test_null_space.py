import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from models import ROUTES, dense, grid_gradient, neumann, normal, products_of

import proxinv_sparse as px

K, B = neumann(7)
MATRICES = {
    "bodies": sp.block_diag([K, K + B, sp.csr_array((2, 2)), K]),
    "gradient": grid_gradient(7),
    "divergence": grid_gradient(7).T,
    "complex": normal(30, 40).view(complex) @ normal(20, 26, seed=1),
    "nonsingular": K + B,
    "zero": sp.csr_array((3, 4)),
}


@pytest.mark.parametrize("route", [*ROUTES, "operator"])
@pytest.mark.parametrize("name", MATRICES)
def test_both_null_spaces_agree_with_the_svd(name, route):
    M = MATRICES[name]
    P = px.pinv(products_of(M)) if route == "operator" else px.pinv(M, inner=route)
    for inverse, matrix in (P, M), (P.H, M.conj().T), (P.T, M.T):
        basis, expected = inverse.null_space(), scipy.linalg.null_space(dense(matrix), rcond=1e-12)
        assert basis.shape == expected.shape
        assert np.allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-12)
        assert np.linalg.norm(basis - expected @ (expected.conj().T @ basis)) < 1e-10


def test_the_basis_is_the_callers_to_change():
    P = px.pinv(K)
    P.null_space()[:] = 0
    assert np.allclose(abs(P.null_space()), K.shape[0] ** -0.5)


def test_an_unclear_rank_raises():
    rotation = np.linalg.qr(normal(40, 40)).Q
    with pytest.raises(px.ConvergenceError, match="rank"):
        px.pinv(rotation * np.logspace(0, -17, 40) @ rotation.T).null_space()

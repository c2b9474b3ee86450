"""One load at many dampings."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import as_operator, assert_solved, dense_pinv, grid_gradient, normal
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

SIZE = 300
BLUR = sp.csr_array(np.exp(-((np.subtract.outer(np.arange(SIZE + 20) - 10, np.arange(SIZE)) / 4) ** 2)))
DAMPS = [0.3, 0.01, 3.0, 0.3, 0.05]


def damped(M, d, damp, weights=None, penalty=None, x0=None):
    roots = np.ones(M.shape[0]) if weights is None else weights**0.5
    L, x0 = (
        np.eye(M.shape[1]) if penalty is None else penalty.toarray(),
        np.zeros(M.shape[1]) if x0 is None else x0,
    )
    stacked = np.vstack([roots[:, None] * M.toarray(), damp * L])
    return x0 + np.linalg.lstsq(stacked, np.r_[roots * (d - M @ x0), np.zeros(len(L))])[0]


@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize("scale", [1.0, -1e5, 1j])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.linspace(1, 9, SIZE + 20)},
        {"penalty": grid_gradient(SIZE, 1)},
        {"x0": normal(1, SIZE)},
    ],
    ids=list,
)
def test_each_result_is_that_of_its_damping(options, scale, form):
    M, d, damps = scale * BLUR, normal(0, SIZE + 20), abs(scale) * np.array(DAMPS)
    for result, damp in zip(px.pinv(form(M), **options).sweep(d, damps), damps, strict=True):
        assert_solved(result, damped(M, d, damp, **options), uncertainty=1e-11)
        assert result.damp == damp


def test_a_block_the_adjoint_and_no_damping():
    G = grid_gradient(9, 9)
    P, D = px.pinv(G, inner="cg", damp=7.0), normal(0, (81, 3))
    rough, plain = P.H.sweep(D, [0.5, 0], rtol=1e-9)
    assert_solved(rough, np.column_stack([damped(G.T, d, 0.5) for d in D.T]), 1e-9)
    assert_solved(plain, dense_pinv(G.T) @ D, 1e-9)
    assert P.H.solve(D).damp == 7.0


def test_a_whole_curve_costs_little_more_than_its_hardest_point():
    products = []

    def counted(A):
        return lambda v: products.append(1) or A @ v

    operator, d = (
        LinearOperator(BLUR.shape, counted(BLUR), counted(BLUR.T), dtype=float),
        normal(0, SIZE + 20),
    )
    px.lstsq(operator, d, damp=0.01, inner="cg", rtol=1e-6)
    hardest = len(products)
    px.pinv(operator, inner="cg", rtol=1e-6).sweep(d, np.geomspace(0.01, 10, 12))
    assert len(products) - hardest < 1.6 * hardest


@pytest.mark.parametrize(("damps", "words"), [([-1], "nonnegative"), ([[1, 2]], "list"), ([np.nan], "damps")])
def test_bad_dampings(damps, words):
    with pytest.raises(ValueError, match=words):
        px.pinv(BLUR).sweep(np.ones(SIZE + 20), damps)


def test_noise_is_refused():
    with pytest.raises(ValueError, match="noise"):
        px.pinv(BLUR).sweep(np.ones(SIZE + 20), [1.0], noise=0.1)

"""Selected inversion against dense inverses, and its giving way to columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px
from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._factors import panels
from proxinv_sparse._factors.backend import Fill
from proxinv_sparse._forms.statistics import Quantity
from proxinv_sparse._interface.large import selection
from proxinv_sparse._runtime import clock
from proxinv_sparse._runtime.budget import UNLIMITED

norm = np.linalg.norm
CHECKS = 3  # the solves that confirm a factor


@pytest.fixture(autouse=True)
def columns_are_dear(monkeypatch):
    monkeypatch.setattr(selection, "_COLUMN_SECONDS", 1.0)


def gradient(side):
    line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
    return sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")


def laplacian(side):
    G = gradient(side)
    return G.T @ sp.diags_array(np.random.default_rng(side).uniform(1, 9, G.shape[0])) @ G


def distances(side):
    """The design matrix of a free network of distances, which may shift and turn."""
    rng, count = np.random.default_rng(0), side**2
    points = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.2, 0.2, (count, 2))
    i, j = np.nonzero(np.triu(norm(points[:, None] - points, axis=2) < 1.9, 1))
    A, lines = np.zeros((i.size, count, 2)), np.arange(i.size)
    A[lines, i], A[lines, j] = points[i] - points[j], points[j] - points[i]
    return sp.csr_array(A.reshape(i.size, -1))


def fixed_effects(*levels, rows=400):
    rng = np.random.default_rng(0)
    return sp.hstack(
        [sp.eye_array(k, format="csr")[rng.integers(k, size=rows)] for k in levels], format="csr"
    )


def phases(size):
    return sp.diags_array(np.exp(1j * np.arange(size) ** 2))


def generator(side):
    rates = abs(laplacian(side)).tocsr()
    rates.data *= np.random.default_rng(0).uniform(0.5, 1.5, rates.nnz)
    return rates - sp.diags_array(rates.sum(axis=1))


MATRICES = {
    "definite": lambda: 1e9 * (laplacian(9) + sp.eye_array(81)),
    "negative": lambda: -laplacian(9),
    "islands": lambda: sp.block_diag(
        [laplacian(2)] * 9 + [sp.csr_array((3, 3)), laplacian(6), sp.eye_array(2)]
    ),
    "magnetic": lambda: phases(81).conj() @ laplacian(9) @ phases(81),
    "free bodies": lambda: sp.block_diag(
        [distances(5).T @ distances(5), laplacian(3), distances(3).T @ distances(3)]
    ),
    "generator": lambda: generator(9),
    "complex generator": lambda: generator(9) @ phases(81),
    "wave": lambda: laplacian(9) - (3 + 2j) * sp.eye_array(81),
    "no diagonal": lambda: sp.eye_array(80, k=1) + 3 * sp.eye_array(80, k=-79),
    "gradient": lambda: 1e-7 * gradient(8),
    "complex gradient": lambda: gradient(8) @ phases(64),
    "divergence": lambda: phases(64) @ gradient(8).T,
    "network": lambda: distances(6),
    "three effects": lambda: fixed_effects(50, 12, 4),
}


def assert_promise(found, R, rows, cols, rtol=1e-8):
    assert (abs(found - R[rows, cols]) <= rtol * norm(R, axis=0)[cols] + 1e-14 * abs(R).max()).all()


@pytest.mark.parametrize("turn", ["P", "H", "T"])
@pytest.mark.parametrize("name", MATRICES)
def test_entries_are_those_of_the_pseudo_inverse(name, turn, solved_widths):
    M = MATRICES[name]()
    P, R = px.pinv(M), np.linalg.pinv(M.toarray(), 1e-12)
    P, R = {"P": (P, R), "H": (P.H, R.conj().T), "T": (P.T, R.T)}[turn]
    places = np.arange(min(R.shape))
    assert_promise(P.diagonal(), R, places, places)
    assert_promise(P.entries(places[::-1], places), R, places[::-1], places)
    assert sum(solved_widths) == 2 * CHECKS


@pytest.mark.parametrize("objective", ["plain", "weights", "damp", "penalty"])
@pytest.mark.parametrize("name", ["islands", "complex gradient", "gradient", "network", "three effects"])
def test_statistics_and_weighted_entries(name, objective, solved_widths):
    M, rng = MATRICES[name](), np.random.default_rng(0)
    (m, n), A = M.shape, M.toarray()
    w = np.ones(m) if objective in ("plain", "damp") else rng.uniform(1e4, 1e5, m) * (rng.random(m) > 0.05)
    damp = 0.3 * abs(A).max() * w.max() ** 0.5 * (objective in ("damp", "penalty"))
    L = np.diff(np.eye(n), axis=0) if objective == "penalty" else np.eye(n)
    P = px.pinv(M, weights=None if w.min() == 1 else w, damp=damp, penalty=L if len(L) < n else None)
    stacked = np.vstack([np.sqrt(w)[:, None] * A, damp * L])
    root, places, lines, both = (
        np.linalg.pinv(stacked, 1e-12),
        np.arange(n),
        np.arange(m),
        np.arange(min(m, n)),
    )
    covariance, R = root @ root.conj().T, root[:, :m] * np.sqrt(w)
    assert_promise(P.variances(), covariance, places, places)
    assert_promise(P.covariance(places, places - 1), covariance, places, places - 1)
    assert_promise(P.leverages(), stacked @ root, lines, lines)
    assert_promise(P.diagonal(), R, both, both)
    assert_promise(P.T.diagonal(), R.T, both, both)
    assert sum(solved_widths) <= 5 * CHECKS + 10


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 761)])
def test_a_sparse_operator_gives_up_its_entries(weights, solved_widths):
    A = gradient(20).toarray() * (1 if weights is None else np.sqrt(weights)[:, None])
    found = px.pinv(aslinearoperator(gradient(20)), weights=weights).variances()
    assert_promise(found, np.linalg.pinv(A.T @ A, 1e-12), *[np.arange(400)] * 2)
    assert sum(solved_widths) == CHECKS


def test_leverages_need_no_basis_of_a_vast_null_space(solved_widths):
    M = sp.hstack([fixed_effects(90, 10)] * 2)
    expected = (M @ np.linalg.pinv(M.toarray(), 1e-12)).diagonal()
    assert np.allclose(px.pinv(M).leverages(), expected, rtol=1e-8, atol=0) and sum(solved_widths) == CHECKS


@pytest.mark.parametrize("link", [1e-3, 1e-6, 1e-9, 1e-11])
def test_a_weak_link_is_not_taken_for_a_cut(link):
    """A chain's inverse is known from its resistances. The promise holds, or the call fails."""
    conductances = np.where(np.arange(79) == 30, 2.0 ** round(np.log2(link)), 1.0)
    G = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(79, 80))
    along, centre = np.append(0, np.cumsum(1 / conductances)), np.eye(80) - 1 / 80
    R = -centre @ abs(along[:, None] - along) @ centre / 2
    try:
        assert_promise(px.pinv(G.T @ sp.diags_array(conductances) @ G).diagonal(), R, *[np.arange(80)] * 2)
    except px.ConvergenceError:
        assert link < 1e-6


def test_columns_that_the_factor_cannot_vouch_for_are_solved_for(solved_widths):
    close = np.array([[1, 1], [1, 1 + 2.0**-15], [1, 1 - 2.0**-15]]) * [1, 0.7]
    M = sp.block_diag([gradient(9), close])
    root = np.linalg.pinv(M.toarray(), 1e-12)
    assert_promise(px.pinv(M).variances(), root @ root.T, *[np.arange(83)] * 2)
    assert sum(solved_widths) == CHECKS + 2


@pytest.mark.parametrize("seed", range(4))
def test_rounding_in_the_recurrence_is_counted(seed):
    """A difference of large entries of the inverse, to which larger ones still have passed their errors."""
    rng = np.random.default_rng(seed)
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(130, 128)) * rng.uniform(1, 2, (130, 1))
    A = sp.vstack([A, 1e-3 * sp.random_array((40, 128), density=0.02, rng=rng)], format="csr")
    expected, places = norm(np.linalg.qr(A.toarray())[0], axis=1) ** 2, np.arange(170)
    for rtol in 1e-4, 1e-7:
        P = px.pinv(A, rtol=rtol)._view.statistic(Quantity.HAT, "leverages")
        found, estimates = selection.selected(P, places, places, 170)
        vouched = estimates <= rtol
        assert (
            abs(found - expected)[vouched] <= (estimates[vouched] + 1e-12) * expected[vouched] ** 0.5
        ).all()
        assert vouched.all() or rtol < 1e-4


def test_a_cut_that_the_caller_sets_overrules_the_factor(solved_widths):
    M = laplacian(9) + 1e-4 * sp.eye_array(81)
    R = np.linalg.pinv(M.toarray(), 1e-4)
    assert_promise(px.pinv(M, rcond=1e-4).diagonal(), R, *[np.arange(81)] * 2)
    assert sum(solved_widths) >= 81


def test_a_fault_in_the_recurrence_is_caught(monkeypatch):
    def invert(layout, values, *rest, invert=panels.inversion.invert):
        invert(layout, values, *rest)
        values *= 1 + 1e-6

    monkeypatch.setattr(panels.inversion, "invert", invert)
    M = laplacian(9)
    assert_promise(px.pinv(M).diagonal(), np.linalg.pinv(M.toarray(), 1e-12), *[np.arange(81)] * 2)


@pytest.mark.parametrize("reason", ["memory", "inner"])
def test_columns_remain_where_no_factor_fits_or_is_wanted(reason, solved_widths, monkeypatch):
    if reason == "memory":
        monkeypatch.setattr(selection, "available_memory", lambda: 10_000)
    M = laplacian(9)
    found = px.pinv(M, inner="cg" if reason == "inner" else "auto").diagonal()
    assert_promise(found, np.linalg.pinv(M.toarray(), 1e-12), *[np.arange(81)] * 2)
    assert sum(solved_widths) == 81


@pytest.mark.parametrize("stage", ["factor", "invert"])
@pytest.mark.parametrize("call", ["diagonal", "variances", "leverages"])
def test_the_deadline_acts_between_panels(call, stage, monkeypatch):
    module = panels.numeric if stage == "factor" else panels.inversion
    calls, kernel = [], getattr(module, stage)
    monkeypatch.setattr(panels, "_OPERATIONS_PER_CALL", 1e3)
    monkeypatch.setattr(module, stage, lambda *given: calls.append(kernel(*given)))
    monkeypatch.setattr(clock, "now", lambda: 100.0 * len(calls))
    with pytest.raises(px.ConvergenceError, match="budget ran out"):
        getattr(px.pinv(laplacian(12) + sp.eye_array(144), max_time=250), call)()
    assert len(calls) == 3


def test_a_saved_diagonal_takes_one_factor(output, solved_widths):
    M = laplacian(15)
    saved = px.pinv(M).save(output.path, diagonal=True)
    output.assert_equals(np.linalg.pinv(M.toarray(), 1e-12).diagonal())
    assert 0 < saved.error_estimate <= 1e-8 and sum(solved_widths) == CHECKS


def test_the_bits_do_not_depend_on_threads():
    one, two = (px.pinv(distances(7), threads=threads).variances() for threads in (1, 2))
    assert np.array_equal(one, two)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 400), st.sampled_from([0.5, 2, 6, 60]), st.booleans(), st.booleans(), st.booleans())
def test_the_factor_and_its_inverse_on_any_pattern(size, per_row, hub, is_complex, hermitian):
    rng = np.random.default_rng(size)
    A = rng.standard_normal((size, size)) * (rng.random((size, size)) < per_row / size)
    A[0] += hub
    A = A * np.exp(1j * rng.random(A.shape)) if is_complex else A
    A = A + A.conj().T if hermitian else A
    A = A + np.diag(1 + abs(A).sum(axis=1))
    structure = panels.Structure(as_matrix(A).rows, Fill(np.inf, np.inf), UNLIMITED)
    factor, Z = panels.PanelFactor(structure, as_matrix(A), hermitian, UNLIMITED), np.linalg.inv(A)
    assert np.allclose(factor.solve(np.eye(size, dtype=A.dtype)[:, :2], True), Z.conj().T[:, :2], atol=1e-13)
    eye, (rows, cols) = sp.eye_array(size, dtype=A.dtype, format="csr"), np.array(np.nonzero(A))
    assert np.allclose(
        factor.entries(eye, eye, (rows, cols), UNLIMITED)[0], Z[rows, cols], rtol=0, atol=1e-13
    )

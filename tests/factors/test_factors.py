"""The factor back ends, and the routes that rest on them."""

import multiprocessing

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from builders import (
    assert_close,
    assert_solved,
    attempt,
    curl_curl,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
)
from scipy.sparse.linalg import splu

import proxinv_sparse as px
from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._algebra.status import Unstable
from proxinv_sparse._factors import elimination, panels, schedule
from proxinv_sparse._factors.backend import NO_PINS, Fill, Pattern, Pins, Symmetry
from proxinv_sparse._factors.banded import Banded, BandFactor
from proxinv_sparse._factors.left_looking import LeftLooking
from proxinv_sparse._factors.matched import Matched
from proxinv_sparse._factors.orders import Orders
from proxinv_sparse._factors.panels import PanelFactor
from proxinv_sparse._factors.superlu import SuperLU
from proxinv_sparse._kernels.factor import numeric
from proxinv_sparse._runtime.budget import Budget
from proxinv_sparse._runtime.team import Team

_ROOT = sp.random_array((30, 30), density=0.2, rng=0) + 1j * sp.random_array((30, 30), density=0.2, rng=1)
_EYE = sp.eye_array(30)
MATRICES = {
    "general": _ROOT.real + _EYE,
    "definite": _ROOT.real @ _ROOT.real.T + _EYE,
    "indefinite": _ROOT.real + _ROOT.real.T + _EYE / 3,
    "complex": _ROOT + _EYE,
    "complex symmetric": _ROOT + _ROOT.T + _EYE,
    "Hermitian definite": _ROOT @ _ROOT.conj().T + _EYE,
    "Hermitian indefinite": _ROOT + _ROOT.conj().T + _EYE / 3,
}


ANY_FILL = Fill(np.inf, np.inf)


def factor_of(backend, A, pins=None):
    matrix = as_matrix(A).shifted(0.0)
    pattern = Pattern(matrix, Symmetry.of(matrix), matrix.semidefinite_diagonal is not None)
    return backend(pattern).factor(matrix, pins, Budget())


@pytest.fixture
def without_superlu(monkeypatch):
    monkeypatch.setattr(elimination, "BACKENDS", (LeftLooking, Matched))


@pytest.mark.parametrize("kind", elimination.BACKENDS)
@pytest.mark.parametrize(("dtype", "width"), [(float, 1), (float, 19), (complex, 1), (complex, 11)])
@pytest.mark.parametrize("name", MATRICES)
def test_solves_with_a_factor_and_its_adjoint(name, dtype, width, kind):
    A = MATRICES[name].toarray()
    B = np.ascontiguousarray(normal(0, (30, width), dtype), np.result_type(A, dtype))
    factor, before = factor_of(kind, A), B.copy()
    assert_close(factor.solve(B), np.linalg.solve(A, B), 1e-10)
    assert_close(factor.solve(B, adjoint=True), np.linalg.solve(A.conj().T, B), 1e-10)
    assert np.array_equal(B, before)
    assert kind in (Matched, SuperLU) or factor.indefinite == (name.split()[-1] != "definite")


@pytest.mark.parametrize("A", [np.ones((3, 3)), np.array([[1.0, 2, 3], [4, 0, 0], [5, 0, 0]])])
def test_a_zero_pivot_is_reported(A, backend):
    with pytest.raises(Unstable):
        factor_of(backend, A)


@pytest.mark.parametrize("kind", elimination.BACKENDS)
@pytest.mark.parametrize("given", [NO_PINS, Pins(np.array([7]), np.array([7]))], ids=["found", "given"])
@pytest.mark.parametrize("tilt", [0, 1, 1j])
def test_a_pinned_factor_inverts_the_rest(kind, given, tilt):
    A = sp.block_diag([neumann(5, 6), neumann(7), [[0.0]], neumann(3, 3)]).toarray()
    A, B = (1 + tilt * np.linspace(0, 1, 47))[:, None] * A, normal(0, (47, 2), complex)
    factor = factor_of(kind, A, given)
    rows, columns = (np.delete(np.arange(47), pins) for pins in factor.pins)
    assert rows.size == columns.size == 43 and not np.isin(given.columns, columns).any()
    inverse = np.zeros_like(A)
    inverse[np.ix_(columns, rows)] = np.linalg.inv(A[np.ix_(rows, columns)])
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(A[np.ix_(rows, columns)])[1])
    assert_close(factor.solve(B), inverse @ B, 1e-11)
    assert_close(factor.solve(B, adjoint=True), inverse.conj().T @ B, 1e-11)


@pytest.mark.parametrize("kind", elimination.BACKENDS)
def test_a_shift_may_add_entries_to_the_diagonal(kind):
    root = sp.random_array((150, 150), density=0.02, rng=0) + 3 * sp.eye_array(150)
    matrix, x = as_matrix(sp.block_array([[None, root], [root.T, None]])), normal(0, (300, 1))
    shifted = matrix.shifted(0.1)
    factor = kind(Pattern(matrix, Symmetry.HERMITIAN)).factor(shifted, None, Budget())
    assert_close(factor.solve(shifted.csr @ x), x, 1e-10)


def test_the_fill_comes_from_the_analysis():
    def fill(A):
        return panels.Structure(as_matrix(A).rows, ANY_FILL, Budget()).fill.entries

    mesh = sp.csc_array(neumann(40, 40) + sp.eye_array(1600))
    assert fill(neumann(3000)) <= 8 * 3000
    assert fill(mesh) == pytest.approx(splu(mesh, "MMD_AT_PLUS_A", 0).L.nnz, rel=0.4)


@pytest.mark.parametrize("kind", elimination.BACKENDS)
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_solve_scales_its_block_on_both_sides(kind, adjoint):
    A, B, (before, after) = MATRICES["complex"].toarray(), normal(0, (30, 5), complex), 2 + normal(1, (2, 30))
    found = factor_of(kind, A).solve(B, adjoint, (before, after))
    assert_close(
        found, after[:, None] * np.linalg.solve(A.conj().T if adjoint else A, before[:, None] * B), 1e-10
    )


def with_vanishing_pivots(tilt):
    """Beside a mesh, three blocks in which the second pivot is zero in any order."""
    block = np.array([[1, tilt, 1], [1 / tilt, 1, -1 / tilt], [1, -tilt, 1]])
    return sp.block_diag([neumann(6, 6) + sp.eye_array(36), *[block] * 3]).toarray()


@pytest.mark.parametrize("tilt", [1.0, 2.0, 1j, 2j])
@pytest.mark.parametrize("copies", [1, 20])
def test_vanishing_pivots_cost_no_stability(tilt, copies, without_superlu):
    A = sp.block_diag([with_vanishing_pivots(tilt)] * copies, format="csr")
    x = normal(0, A.shape[0])
    assert_solved(px.lstsq(A, A @ x, inner="direct"), x)


def test_each_redundant_constraint_is_pinned():
    ties = sp.vstack([sp.eye_array(100, 400)] * 2)
    A = sp.block_array([[neumann(20, 20) + sp.eye_array(400), ties.T], [ties, None]])
    assert factor_of(LeftLooking, A, NO_PINS).pins.columns.size == 100


def optimal_control():
    """The states have no curvature of their own, so two thirds of the diagonal are zero."""
    state, eye = neumann(30, 30) + sp.eye_array(900), sp.eye_array(900)
    return sp.block_array([[None, None, state], [None, eye, eye], [state, eye, None]])


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("name", ["control", "shuffled", "shuffled and singular"])
def test_a_diagonal_of_zeros_needs_no_pivoting(name, phase, without_superlu):
    if name == "control":
        M = optimal_control()
    else:
        M = sp.csr_array(neumann(25, 25, seed=0) + (name == "shuffled") * sp.eye_array(625))
        M = M[np.random.default_rng(0).permutation(625)]
    M, d = sp.csr_array(phase * M), normal(0, M.shape[0])
    inverse = np.linalg.inv(M.toarray()) if name == "control" else dense_pinv(M)
    P = px.pinv(M, inner="direct")
    assert_solved(P.solve(d), inverse @ d, uncertainty=1e-11)
    assert_solved(P.H.solve(d), inverse.conj().T @ d, uncertainty=1e-11)


def test_multipliers_wait_for_a_pivot():
    """Each has one neighbour, so minimum degree alone would begin with them all."""
    ties = sp.eye_array(100, 400)
    A = sp.block_array([[neumann(20, 20) + sp.eye_array(400), ties.T], [ties, None]])
    factor = factor_of(LeftLooking, A)
    assert isinstance(factor, PanelFactor)
    assert_close(factor.solve(A @ normal(0, (500, 1))), normal(0, (500, 1)), 1e-13)


def test_weak_pivots_with_only_weak_neighbours_get_their_turn():
    A = sp.block_diag([neumann(5, 5) + sp.eye_array(25), [[0, 1.0], [1, 0]]])
    assert factor_of(LeftLooking, A, NO_PINS).pins.columns.tolist() == [25, 26]


@pytest.mark.parametrize("seed", range(12))
def test_saddle_points_of_any_rank(seed, backend):
    rng = np.random.default_rng(seed)
    B = rng.integers(-1, 2, (25, 80)) * (rng.random((25, 80)) < 0.04)
    B[: seed % 4] = B[10 : 10 + seed % 4]
    A = neumann(8, 10, seed=seed).toarray() + seed % 2 * np.eye(80, k=1)
    M, d = np.block([[A, B.T], [B, np.zeros((25, 25))]]), normal(seed, 105)
    assert_solved(px.lstsq(sp.csr_array(M), d), dense_pinv(M) @ d, uncertainty=1e-11)


@pytest.mark.parametrize("unknowns_to_a_node", [1, 3])
def test_dissection_halves_the_work_on_a_scrambled_volume(unknowns_to_a_node):
    A = sp.kron(neumann(24, 24, 24), np.ones((unknowns_to_a_node,) * 2), format="csr")
    scrambled = np.random.default_rng(0).permutation(A.shape[0])
    orders = Orders(as_matrix(A[scrambled][:, scrambled]).rows)
    plain, dissected = orders.by_degree(ANY_FILL, Budget()), orders.dissected(ANY_FILL, Budget())
    assert np.array_equal(np.sort(dissected.unknowns), np.arange(A.shape[0]))
    assert dissected.fill.operations < 0.5 * plain.fill.operations


@pytest.mark.parametrize("ordered", [Orders.by_degree, Orders.dissected])
@pytest.mark.parametrize("tilt", [0, 0.5, 0.5j])
def test_threads_share_a_factor_without_changing_its_bits(ordered, tilt, monkeypatch):
    """Pieces, a lone unknown and a clique that nothing separates, in subtrees and slices of a few rows."""
    A = sp.block_diag([neumann(11, 10, 9, seed=0), neumann(40), [[1.0]], np.ones((40, 40))], format="csr")
    A = as_matrix(A + 3 * sp.eye_array(A.shape[0]) + tilt * sp.eye_array(A.shape[0], k=1))
    order = ordered(Orders(A.rows), ANY_FILL, Budget())
    structure, X = panels.Structure(A.rows, ANY_FILL, Budget(), order), A.random(3, "answer")
    whole = PanelFactor(structure, A, not tilt, Budget()).solve(A.apply(X))
    assert_close(whole, X, 1e-13)
    monkeypatch.setattr(panels, "_WORTH_SHARING", 0)
    monkeypatch.setattr(schedule, "_LEAST_SLICE", 1)
    for threads in 1, 2, 7:
        with Team(threads):
            assert np.array_equal(PanelFactor(structure, A, not tilt, Budget()).solve(A.apply(X)), whole)


def saddle_point():
    B = grid_gradient(6, 6)[:12]
    return sp.block_array([[neumann(6, 6, seed=0), sp.vstack([B, B[:2]]).T], [sp.vstack([B, B[:2]]), None]])


SINGULAR = {
    "Neumann": lambda: neumann(9, 9, seed=0),
    "curl-curl": lambda: curl_curl(5, contrast=1e3)[0],
    "eddy currents": lambda: (1 + 0.5j) * curl_curl(4)[0],
    "Hermitian": lambda: (
        sp.diags_array(1j ** np.arange(300)) @ curl_curl(5)[0] @ sp.diags_array(1j ** -np.arange(300))
    ),
    "saddle point": saddle_point,
    "Markov": lambda: sp.diags_array(np.linspace(1, 9, 81)) @ neumann(9, 9),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_square_matrix_is_factored_once(name, backend, factors_made):
    M = SINGULAR[name]()
    P, d, inverse = px.pinv(M, inner="direct", rtol=1e-9), normal(0, M.shape[0]), dense_pinv(M)
    assert_solved(P.solve(d), inverse @ d, 1e-9, uncertainty=1e-11)
    assert_solved(P.H.solve(d), inverse.conj().T @ d, 1e-9, uncertainty=1e-11)
    # Without delayed pivots, a saddle point's factor can be too poor and is then made again.
    assert set(factors_made) == {M.shape[0]} and len(factors_made) <= 1 + (name == "saddle point")


@pytest.mark.parametrize("small", [1e-13, 1e-12, 1e-11, 1e-9])
def test_an_eigenvalue_cannot_hide_in_a_vast_null_space(small, backend):
    A = curl_curl(5)[0]
    M, d = sp.block_diag([A, [[small * 12]]]), np.r_[A @ normal(0, 300), 12 * small]
    result = attempt(M, d, inner="direct")
    assert not result.converged or result.x[-1] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("kind", [BandFactor, PanelFactor])
def test_a_factor_that_proves_wrong_gives_way_to_the_next_back_end(kind, monkeypatch):
    monkeypatch.setattr(Banded, "is_suitable", kind is BandFactor)
    calls, solve = [], kind.solve
    monkeypatch.setattr(kind, "solve", lambda *args: calls.append(1) or solve(*args)[::-1].copy())
    for M in neumann(7, 7, seed=0), MATRICES["general"], grid_gradient(5, 5):
        calls.clear()
        d = normal(0, M.shape[0])
        assert_solved(px.lstsq(M, d, inner="direct"), dense_pinv(M) @ d)
        assert calls


def test_dense_columns_never_reach_an_ordering_that_is_quadratic_in_them(monkeypatch):
    factor = SuperLU.factor
    monkeypatch.setattr(SuperLU, "factor", lambda *args: factor(*args) if args[1].shape[0] < 100 else None)
    A, d = normal(0, (20_000, 8)), normal(1, 20_000)
    for options in {}, {"rcond": 1e-3}:  # by the normal matrix, and by the augmented one
        assert_solved(px.lstsq(A, d, inner="direct", **options), scipy.linalg.lstsq(A, d)[0])


@pytest.mark.parametrize("how", ["Ctrl-C", "max_time"])
@pytest.mark.parametrize("options", [{}, {"mu": 1.0}, {"noise": 1e-3}], ids=str)
def test_a_factorisation_is_stopped_midway(how, options, monkeypatch, press_ctrl_c):
    calls, factor = [], numeric.factor

    def stop_after_one(*arguments):
        factor(*arguments)
        calls.append(1)
        if how == "Ctrl-C":
            press_ctrl_c()
        else:
            monkeypatch.setattr(Budget, "expired", lambda self: True)

    monkeypatch.setattr(numeric, "factor", stop_after_one)
    M, d = neumann(22, 22, 22), normal(0, 22**3)
    if how == "Ctrl-C":
        with pytest.raises(KeyboardInterrupt):
            px.lstsq(M, d, inner="direct", **options)
    else:
        assert attempt(M, d, inner="direct", **options).status is px.Status.BUDGET_EXHAUSTED
    assert len(calls) == 1


def _in_child(P, M, d, answers):
    answers.put([P @ d, *(px.pinv(M, inner="direct", threads=threads) @ d for threads in (1, 2))])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="the platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_bits_are_the_same_on_any_threads_and_after_a_fork(backend):
    M, d, context = neumann(16, 16, 16, seed=0), normal(0, 16**3), multiprocessing.get_context("fork")
    alone, P = px.pinv(M, inner="direct", threads=1) @ d, px.pinv(M, inner="direct", threads=2)
    assert np.array_equal(P @ d, alone)
    answers = context.Queue()
    child = context.Process(target=_in_child, args=(P, M, d, answers), daemon=True)
    child.start()
    try:
        assert all(np.array_equal(x, alone) for x in answers.get(timeout=120))
    finally:
        child.kill()


def test_a_lack_of_memory_is_not_remembered(monkeypatch):
    M, d = neumann(9, 9), normal(0, 81)
    P = px.pinv(M, inner="direct")
    with monkeypatch.context() as short, pytest.warns(px.ConvergenceWarning, match="memory"):
        short.setattr(elimination, "_fits", lambda cost: False)
        P.solve(d)
    assert_solved(P.solve(d), dense_pinv(M) @ d)

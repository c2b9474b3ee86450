"""Passes that threads share, at sizes where they are cut into many parts."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_close, neumann, normal, orthonormal
from interface.test_isolation import bits, in_a_fork, needs_fork
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from preconditioners.test_multigrid import definite, elastic, iterations, simplices

import proxinv_sparse as px
from proxinv_sparse._algebra import blocks
from proxinv_sparse._algebra.matrix import as_matrix, tidy_copy
from proxinv_sparse._kernels import columns
from proxinv_sparse._preconditioners.multigrid.hierarchy import build_hierarchy
from proxinv_sparse._runtime.budget import Budget
from proxinv_sparse._runtime.team import Team


@cache
def problem(name):
    """A matrix, data that is out of balance if it can be, the answer, and options."""
    if name == "solid":
        M, modes, _ = elastic(simplices(90, 90))
        null, options = np.linalg.qr(modes)[0], {"near_null_space": modes}
    else:
        M, options = neumann(44, 44, 44, seed=0), {}
        null = np.full((M.shape[0], int(name != "held")), M.shape[0] ** -0.5)
        if name == "held":
            M = M + 1e-3 * sp.eye_array(M.shape[0])
        if name == "scrambled":
            order = np.random.default_rng(0).permutation(M.shape[0])
            M = M[order][:, order]
    x = normal(1, M.shape[0])
    x -= null @ (null.T @ x)
    return M, M @ x + null.sum(axis=1), x, options | {"inner": "amg"}


def solved(name, **more):
    M, d, _, options = problem(name)
    return px.lstsq(M, d, **options | more)


@pytest.mark.parametrize(
    ("name", "inner"),
    [("free", "amg"), ("held", "amg"), ("scrambled", "amg"), ("solid", "amg"), ("held", "cg")],
)
def test_one_load_has_the_same_bits_on_any_number_of_threads(name, inner):
    before, seen = threading.active_count(), []

    def count(_):
        seen.append(threading.active_count() - before)

    first, *others = (solved(name, inner=inner, threads=threads, callback=count) for threads in (1, 2, 3))
    assert all(bits(other) == bits(first) for other in others)
    assert first.converged and norm(first.x - problem(name)[2]) <= first.error_estimate * norm(first.x)
    assert sorted(set(seen)) == [0, 1, 2] and threading.active_count() == before


@pytest.mark.parametrize("name", ["free", "held", "solid"])
@pytest.mark.parametrize("rtol", [1e-1, 1e-4, 1e-10])
def test_the_first_load_has_the_bits_of_a_later_one(name, rtol):
    M, d, _, options = problem(name)
    P = px.pinv(M, rtol=rtol, **options)
    assert bits(P.solve(d)) == bits(P.solve(d))


def test_several_callers_each_lead_a_team():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda threads: solved("free", threads=threads), (2, 3, 2)))
    assert all(bits(result) == bits(solved("free", threads=1)) for result in results)


@needs_fork
def test_a_child_forked_by_a_leader_goes_on_without_its_helpers():
    M, _, x, _ = problem("held")
    matrix, X = as_matrix(M), x[:, None].copy()
    with Team(3):
        expected = matrix.apply(X)
        image, answer = in_a_fork(lambda: (matrix.apply(X), solved("held", threads=2).x))
    assert_array_equal(image, expected)
    assert_close(answer, x)


def test_ctrl_c_dismisses_the_helpers(press_ctrl_c):
    running = threading.enumerate()
    with pytest.raises(KeyboardInterrupt):
        solved("free", threads=3, callback=lambda _: press_ctrl_c())
    assert threading.enumerate() == running


def test_a_leader_that_gets_no_helper_does_every_part(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    expected = solved("free", threads=1)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert bits(solved("free", threads=4)) == bits(expected)


@pytest.mark.parametrize("field", [float, complex])
def test_what_is_known_of_a_matrix_does_not_depend_on_the_parts(field):
    root = sp.csr_array(neumann(200, 200), dtype=field)
    root.data = normal(0, root.nnz, field)
    A, X = sp.csr_array(root + root.conj().T), normal(1, (40000, 1), field)
    for changed in None, 1, A.nnz // 2, A.nnz - 2:
        M = A.copy()
        if changed is not None:
            M.data[changed : changed + 2] *= 1 + 1e-9
        with Team(3):
            matrix, out = as_matrix(M), np.empty_like(X)
            assert matrix.is_hermitian == (changed is None)
            assert (matrix.adjoint.csr != M.conj().T).nnz == 0
            assert_array_equal(matrix.diagonal, M.diagonal())
            assert_allclose(matrix.row_sizes, abs(M).max(axis=1).toarray(), rtol=1e-15)
            assert_allclose(matrix.magnitudes(X), abs(M) @ abs(X), rtol=1e-14)
            assert matrix.absolute_sum == pytest.approx(abs(M).sum())
            assert matrix.rounding == pytest.approx(blocks.EPS * abs(M).sum(axis=1).max(), abs=0, rel=1e-6)
            assert (matrix.shifted(2.0).csr != M + 2 * sp.eye_array(40000)).nnz == 0
            assert_allclose(matrix.apply_shifted(X, 0.5, out), np.vdot(X, M @ X + X / 2).real)


@pytest.mark.parametrize("kind", ["scalar", "complex", "system"])
def test_a_scrambled_mesh_is_swept_in_few_colours(kind):
    A, _, _, options = problem("solid" if kind == "system" else "held")
    side, modes, rng = 1 + (kind == "system"), options.get("near_null_space"), np.random.default_rng(0)
    if kind == "system":
        A, modes, _ = elastic(simplices(140, 140))
    if kind == "complex":
        modes = np.exp(1j * rng.random((A.shape[0], 1)))
        A = sp.diags_array(modes[:, 0]) @ A @ sp.diags_array(modes[:, 0].conj())
    order = (side * rng.permutation(A.shape[0] // side)[:, None] + np.arange(side)).ravel()
    A = definite(sp.csr_array(A)[order][:, order])
    hierarchy = build_hierarchy(A, None if modes is None else modes[order], Budget())
    colours = hierarchy.stages[0].smoother.colours
    assert sum(map(len, colours)) >= 2 * len(colours) and iterations(A, hierarchy) <= 25


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("field", [float, complex])
def test_only_a_tidy_matrix_is_copied_in_one_pass(field, index):
    A = as_matrix(neumann(200, 200, seed=0).astype(field)).csr
    A.indices, A.indptr, middle = A.indices.astype(index), A.indptr.astype(index), A.indptr[20100]
    with Team(3):
        copy = tidy_copy(A)
        assert (copy != A).nnz == 0 and not np.shares_memory(copy.indptr, A.indptr)
        faults = [("data", middle, value) for value in (0, np.nan, np.inf)]
        faults += [
            ("indices", middle, -1),
            ("indices", middle, A.indices[middle + 1]),
            ("indices", -1, 40000),
        ]
        faults += [("indptr", at, value) for at in (0, 20100, -1) for value in (-1, 2**30)]
        for name, at, value in faults:
            faulty = A.copy()
            getattr(faulty, name)[at] = value
            assert tidy_copy(faulty) is None


def test_a_long_span_is_removed():
    V, x = orthonormal(0, 70001, 3), normal(1, 70001)
    expected = x - V @ (V.T @ x)
    with Team(3):
        columns.remove_span(np.ascontiguousarray(V.T), x)
    assert_close(x, expected, 1e-14)


def test_many_short_passes_lose_no_part():
    Y, ones = np.zeros((70000, 1)), np.ones((70000, 1))
    with Team(4):
        for count in range(1, 2000):
            assert blocks.add_multiples(Y, np.ones(1), ones)[0] == 70000 * count**2

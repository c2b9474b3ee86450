"""Multigrid: its parts against dense algebra, and its cycles as preconditioners."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from solver.builders import assert_close, neumann, normal

from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._kernels import coarsening
from proxinv_sparse._preconditioners.multigrid.galerkin import Grouped, galerkin_product
from proxinv_sparse._preconditioners.multigrid.hierarchy import build_hierarchy
from proxinv_sparse._preconditioners.multigrid.vcycle import Hierarchy, Level
from proxinv_sparse._runtime.budget import WORTH_A_THREAD, Budget

#: Types of matrix and block, and the block's width: 31 meets every vector width, and 33 repeats one.
every_block = pytest.mark.parametrize(
    ("field", "dtype", "width"),
    [(float, float, 1), (float, float, 31), (float, float, 33), (float, complex, 3), (complex, complex, 3)],
)
every_field = pytest.mark.parametrize("field", [float, complex])


def sparse(shape, dtype, seed=0):
    """With an empty row and an empty column."""
    entries = normal(seed, shape, dtype) * (np.random.default_rng(seed + 1).random(shape) < 0.3)
    entries[1], entries[:, 2] = 0, 0
    return sp.csr_array(entries)


def block(height, width, dtype, seed=5):
    return np.ascontiguousarray(normal(seed, (height, width), dtype))


def dense_cycle(A, prolongations, B):
    if not prolongations:
        return np.linalg.solve(A, B)
    P, X = prolongations[0], np.linalg.solve(np.tril(A), B)
    X = X + P @ dense_cycle(P.conj().T @ A @ P, prolongations[1:], P.conj().T @ (B - A @ X))
    return X + np.linalg.solve(np.triu(A), B - A @ X)


@every_block
def test_a_v_cycle_is_gauss_seidel_around_a_coarse_correction(field, dtype, width):
    root = sparse((24, 24), field).toarray()
    A = coarse = root.conj().T @ root + np.eye(24)
    prolongations = [sparse(shape, field).toarray() + 3 * np.eye(*shape) for shape in [(24, 10), (10, 4)]]
    levels = []
    for P in prolongations:
        levels.append(Level.of(sp.csr_array(coarse), coarse.diagonal().real, sp.csr_array(P)))
        coarse = P.conj().T @ coarse @ P
    hierarchy, B = Hierarchy(levels, as_matrix(np.linalg.inv(coarse))), block(24, width, dtype)
    cycle = hierarchy.cycle()
    for _ in range(2):  # the work blocks are reused
        out = np.full_like(B, np.nan)
        cycle(B, out)
        assert_close(out, dense_cycle(A, prolongations, B), 1e-12)


@pytest.mark.parametrize("candidates", [None, np.vander(np.arange(400) % 20, 2)], ids=["constant", "linear"])
def test_a_hierarchy_is_a_good_definite_preconditioner(candidates):
    A = as_matrix(neumann(20, 20, seed=0) + 1e-6 * sp.eye_array(400)).csr
    hierarchy, inverse = build_hierarchy(A, candidates, Budget()), np.empty((400, 400))
    hierarchy.cycle()(np.eye(400), inverse)
    assert hierarchy.levels
    assert_close(inverse, inverse.T, 1e-6)
    root = np.linalg.cholesky(A.toarray())
    spectrum = np.linalg.eigvalsh(root.T @ inverse @ root)
    assert spectrum[0] > 0.2 and spectrum[-1] < 1.001


@every_field
@pytest.mark.parametrize("group", [1, 2])
def test_a_product_of_sparse_matrices(group, field):
    """The product has so many more entries than its factors that its room must grow."""
    left, right = sparse((90, 12), field), sparse((12, 80), field, seed=2)
    product = Grouped.of(right if group == 1 else right.tobsr((1, group))).after(left).tocsr()
    assert_allclose(product.toarray(), (left @ right).toarray(), atol=1e-14)


@every_field
def test_a_galerkin_product_is_the_same_with_a_second_thread(field):
    A, P = sparse((600, 600), field), sparse((600, 40), field, seed=2)
    assert A.nnz > WORTH_A_THREAD
    alone, helped = (
        galerkin_product(A, Grouped.of(P), P, Budget(spare_thread=spare)).toarray() for spare in (False, True)
    )
    assert_array_equal(alone, helped)
    assert_allclose(alone, P.conj().T @ (A @ P.toarray()), atol=1e-10)


def test_weak_couplings_move_to_the_diagonal():
    A = as_matrix(np.array([[3.0, -2, -0.01, 0], [-2, 3, 0, 0], [-0.01, 0, 3, -1], [0, 0, -1, 3]]))
    out = np.zeros(5, np.int32), np.zeros(20, np.int32), np.zeros(20)
    coarsening.without_weak(A.rows, 0.1, out)
    expected = [[2.99, -2, 0, 0], [-2, 3, 0, 0], [0, 0, 2.99, -1], [0, 0, -1, 3]]
    assert_allclose(sp.csr_array(out[::-1], shape=(4, 4)).toarray(), expected)

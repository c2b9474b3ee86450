"""What PETSc does around a solve must neither change the answer nor be lost on us."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal
from mpi.spread import LAST, error_of, mat, solved, vec, whole
from petsc4py import PETSc

import proxinv_sparse as px

Reason = PETSc.KSP.ConvergedReason
M, d = neumann(12, 11, seed=0), normal(0, 132)
ANSWER = dense_pinv(M) @ d
HELD = sp.csr_array(M + 0.01 * sp.eye_array(132))
OF_HELD = np.linalg.solve(HELD.toarray(), d)


def constants():
    return PETSc.NullSpace().create(constant=True)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "deflation"},
        {"pc_type": "eisenstat"},
        {"pc_type": "jacobi", "ksp_knoll": None},
        {"ksp_diagonal_scale": None},
        {"ksp_diagonal_scale": None, "ksp_diagonal_scale_fix": None},
        {"ksp_guess_type": "fischer"},
    ],
    ids=lambda options: " ".join(f"{name}={value}" for name, value in options.items()),
)
@pytest.mark.filterwarnings("ignore:the caller's")
def test_what_acts_before_a_solve_leaves_the_least_norm(options, ksp_of):
    ksp = ksp_of(A := mat(M), **options)
    for load in d, normal(1, 132):
        assert error_of(solved(ksp, load), dense_pinv(M) @ load) <= 1e-8 and ksp.getConvergedReason() > 0
    assert np.array_equal(A.getValuesCSR()[2], mat(M).getValuesCSR()[2])


class Planting:
    def preSolve(self, pc, ksp, b, x):
        x.set(1e6)
        ksp.setInitialGuessNonzero(True)

    def apply(self, pc, x, y):
        x.copy(y)


def test_the_callers_guess_counts_and_a_pcs_does_not(ksp_of):
    ksp = ksp_of(mat(M))
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Planting())
    assert error_of(solved(ksp, d), ANSWER) <= 1e-8
    ksp.setInitialGuessNonzero(True)
    assert error_of(solved(ksp, d, vec(np.ones(132))), ANSWER + 1) <= 1e-8


def test_a_pc_with_hooks_that_comes_too_late_is_declined(ksp_of):
    solved(ksp := ksp_of(mat(M)), d)
    ksp.getPC().setType("deflation")
    with pytest.warns(px.ConvergenceWarning, match="deflation changes the system"):
        solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.DIVERGED_BREAKDOWN


def test_a_transposed_null_space_does_not_reach_the_load(ksp_of):
    (A := mat(HELD)).setTransposeNullSpace(constants())
    ksp = ksp_of(A)
    assert error_of(solved(ksp, d), OF_HELD) <= 1e-8 and ksp.getConvergedReason() > 0
    A.shift(-0.005)
    assert error_of(solved(ksp, d), np.linalg.solve(M + 0.005 * np.eye(132), d)) <= 1e-8


def test_beside_the_callers_pc_a_transposed_null_space_must_be_true(ksp_of):
    (A := mat(M)).setTransposeNullSpace(constants())
    ksp = ksp_of(A, pc_type="jacobi")
    assert error_of(solved(ksp, d), ANSWER) <= 1e-8
    assert ksp.getConvergedReason() > 0
    A.shift(1e-9)
    with pytest.warns(px.ConvergenceWarning, match="transposed null space"):
        solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.DIVERGED_BREAKDOWN


def test_nan_is_a_reason_and_the_next_solve_is_sound(ksp_of):
    spoilt = HELD.copy()
    spoilt.data[-1] = np.nan
    ksp, b, x = ksp_of(mat(spoilt)), vec(d), vec(d)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == Reason.DIVERGED_NANORINF
    ksp.setOperators(mat(HELD))
    ksp.setInitialGuessNonzero(True)
    x.setArray(np.full(x.local_size, np.nan if LAST else 0.0))
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == Reason.DIVERGED_NANORINF
    x.set(0.0)
    b.scale(2.0)
    ksp.solve(b, x)
    assert error_of(x, 2 * OF_HELD) <= 1e-8


def test_with_an_rtol_of_zero_atol_bounds_the_error(ksp_of):
    x = solved(ksp := ksp_of(mat(HELD), ksp_rtol=0, ksp_atol=1e-10), d)
    assert ksp.getConvergedReason() == Reason.CONVERGED_ATOL and np.linalg.norm(whole(x) - OF_HELD) <= 1e-10
    ksp.setTolerances(atol=1e-30)
    solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.DIVERGED_BREAKDOWN


def test_it_serves_as_a_coarse_solver(ksp_of):
    coarse = {"mg_coarse_ksp_type": "python", "mg_coarse_ksp_python_type": "proxinv_sparse.fem.PETScSolver"}
    ksp = ksp_of(mat(HELD), ksp_type="fgmres", ksp_rtol=1e-12, pc_type="gamg", **coarse)
    assert error_of(solved(ksp, d), OF_HELD) <= 1e-8
    assert ksp.getPC().getMGCoarseSolve().getPythonContext().result.converged


def test_monitors_see_the_true_residual_from_the_start(ksp_of):
    ksp, seen = ksp_of(mat(HELD), pc_type="jacobi", ksp_norm_type="unpreconditioned"), []
    ksp.setMonitor(lambda ksp, iteration, norm: seen.append((norm, ksp.buildResidual().norm())))
    ksp.setInitialGuessNonzero(True)
    solved(ksp, d, vec(np.ones(132)))
    assert seen[0][0] == pytest.approx(np.linalg.norm(d - 0.01)) and seen[-1][1] < 1e-6
    assert all(told == pytest.approx(true, abs=1e-10) for told, true in seen)


def test_options_outlive_the_database_and_leave_it_as_it_was(ksp_of):
    ksp, database = ksp_of(A := mat(M), proxinv_pc_type="hypre"), PETSc.Options("flow_")
    for name in database.getAll():
        del database[name]
    for scale in 1.0, 2.0:
        A.scale(scale)
        assert error_of(solved(ksp, d), ANSWER / scale) <= 1e-8
        assert ksp.getPythonContext().result.method == "CG with PETSc's hypre" and not database.getAll()


def test_a_shortfall_gives_its_cause_when_petsc_raises(ksp_of):
    ksp = ksp_of(mat(M), ksp_rtol=1e-18)
    with warnings.catch_warnings(action="error"):
        solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.DIVERGED_BREAKDOWN
    ksp.setErrorIfNotConverged(True)
    with pytest.warns(px.ConvergenceWarning, match="Loosen rtol"), pytest.raises(PETSc.Error):
        solved(ksp, d)


@pytest.mark.parametrize("wind", [0.0, 0.3])
def test_the_callers_lu_is_used_both_ways(wind, ksp_of):
    B, K = grid_gradient(12, 11)[:9], HELD + wind * sp.eye_array(132, k=1)
    saddle, load = sp.block_array([[K, B.T], [B, None]]).toarray(), normal(0, 141)
    ksp, x = ksp_of(mat(saddle), pc_type="lu", pc_factor_mat_solver_type="mumps"), vec(load)
    for solve, matrix in (ksp.solve, saddle), (ksp.solveTranspose, saddle.T):
        solve(vec(load), x)
        assert error_of(x, np.linalg.solve(matrix, load)) <= 1e-8 and ksp.getIterationNumber() <= 4
        assert "the caller's lu" in ksp.getPythonContext().result.method

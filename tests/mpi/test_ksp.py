"""`fem.PETScSolver`, as code that knows only KSP uses it."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal
from mpi.spread import LAST, OnlyMult, error_of, mat, shell, solved, vec, whole
from petsc4py import PETSc

from proxinv_sparse import fem

Reason = PETSc.KSP.ConvergedReason
M, d = neumann(12, 11, seed=0), normal(0, 132)
ANSWER = dense_pinv(M) @ d


def test_two_options_switch_a_ksp_over(ksp_of):
    ksp, seen = ksp_of(mat(M)), []
    ksp.setMonitor(lambda ksp, iteration, norm: seen.append((iteration, norm)))
    assert error_of(solved(ksp, d), ANSWER) <= 1e-8
    result = ksp.getPythonContext().result
    assert ksp.getConvergedReason() == Reason.CONVERGED_RTOL and result.nullity == 1
    assert seen[0] == (0, pytest.approx(np.linalg.norm(d)))
    assert seen[-1] == (ksp.getIterationNumber(), ksp.getResidualNorm()) and ksp.getIterationNumber() > 0
    assert ksp.getResidualNorm() == pytest.approx(np.linalg.norm(d - M @ ANSWER))


def test_a_saddle_point_on_which_petscs_default_pc_fails(ksp_of):
    B = grid_gradient(12, 11)[:9]
    saddle, load = sp.block_array([[2e11 * M, B.T], [B, None]]), np.r_[d, np.zeros(9)]
    x = solved(ksp := ksp_of(mat(saddle)), load)
    answer = dense_pinv(sp.block_array([[M, B.T], [B, None]])) @ load / np.r_[np.full(132, 2e11), np.ones(9)]
    assert ksp.getConvergedReason() > 0 and error_of(x, answer) <= 1e-8


def test_least_squares_and_its_transpose(ksp_of):
    G = grid_gradient(7, 6, seed=0)
    ksp, load, other = ksp_of(A := mat(G)), normal(0, G.shape[0]), normal(1, 42)
    assert error_of(solved(ksp, load), dense_pinv(G) @ load) <= 1e-8
    ksp.solveTranspose(vec(other), y := A.createVecLeft())
    assert error_of(y, dense_pinv(G).T @ other) <= 1e-8


def test_the_reason_is_negative_whenever_the_error_is_not_within_rtol(ksp_of):
    ksp = ksp_of(mat(M), ksp_proxinv_inner="amg")
    ksp.setTolerances(max_it=2)
    solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.DIVERGED_MAX_IT
    ksp.setTolerances(rtol=1e-18, max_it=1000)
    assert error_of(solved(ksp, d), ANSWER) < 1e-8 and ksp.getConvergedReason() == Reason.DIVERGED_BREAKDOWN
    ksp.setTolerances(rtol=1e-8)
    solved(ksp, np.r_[d[:-1], np.nan])
    assert ksp.getConvergedReason() == Reason.DIVERGED_NANORINF
    solved(ksp, d)
    assert ksp.getConvergedReason() == Reason.CONVERGED_RTOL


def test_an_initial_guess_counts_only_if_it_is_declared(ksp_of):
    ksp = ksp_of(mat(M))
    assert error_of(solved(ksp, d, vec(np.ones(132))), ANSWER) <= 1e-8
    ksp.setInitialGuessNonzero(True)
    assert error_of(solved(ksp, d, vec(np.ones(132))), ANSWER + 1) <= 1e-8


def test_new_values_and_new_matrices_are_noticed(ksp_of):
    ksp = ksp_of(A := mat(M))
    solved(ksp, d)
    A.shift(1e-3)
    assert error_of(solved(ksp, d), np.linalg.solve(M + 1e-3 * np.eye(132), d)) <= 1e-8
    ksp.setOperators(mat(2 * M))
    assert error_of(solved(ksp, d), ANSWER / 2) <= 1e-8
    ksp.reset()
    ksp.setOperators(mat(small := neumann(4, 4)))
    assert error_of(solved(ksp, d[:16]), dense_pinv(small) @ d[:16]) <= 1e-8


def test_a_shell_is_probed_once_but_again_if_it_changes_unannounced(ksp_of):
    ksp = ksp_of(A := shell(M, OnlyMult), mat(M))
    context = A.getPythonContext()
    solved(ksp, d)
    first = context.products
    assert "nearby" in ksp.getPythonContext().result.method
    solved(ksp, d)
    assert context.products - first < 0.7 * first
    context.inner.shift(1e-4)
    assert error_of(solved(ksp, d), np.linalg.solve(M + 1e-4 * np.eye(132), d)) <= 1e-8


@pytest.mark.parametrize("kind", ["jacobi", "gamg", "bjacobi", "redundant"])
@pytest.mark.filterwarnings("ignore:the caller's")
def test_a_pc_that_was_chosen_is_kept(kind, ksp_of):
    ksp = ksp_of(mat(M), pc_type=kind)
    assert error_of(solved(ksp, d), ANSWER) <= 1e-8 and ksp.getConvergedReason() > 0
    # An exact factor of a singular matrix may be of no use.
    assert ksp.getPC().getType() == kind
    assert kind != "jacobi" or ksp.getPythonContext().result.method == "CG with the caller's jacobi"


def test_options_come_from_the_database_or_the_constructor(ksp_of):
    damped = np.linalg.solve((M @ M).toarray() + 0.25 * np.eye(132), M @ d)
    ksp = PETSc.KSP().createPython(fem.PETScSolver(damp=0.5))
    ksp.setOperators(mat(M))
    ksp.setTolerances(rtol=1e-8)
    for one in ksp, ksp_of(mat(M), ksp_proxinv_damp=0.5, proxinv_pc_type="hypre"):
        assert error_of(solved(one, d), damped) <= 1e-8
    assert one.getPythonContext().result.method.endswith("PETSc's hypre")
    with pytest.raises(TypeError, match="takes rtol from its KSP"):
        fem.PETScSolver(rtol=1e-3)
    with pytest.raises(PETSc.Error) as caught:
        ksp_of(mat(M), ksp_proxinv_dump=0.5)
    assert "-flow_ksp_proxinv_dump is no option" in str(caught.value.__cause__)


def test_a_monitor_that_fails_on_one_rank_ends_the_solve_on_all(ksp_of):
    ksp = ksp_of(mat(M))
    ksp.setMonitor(lambda *_: 1 / (not LAST))
    with pytest.raises((PETSc.Error, ZeroDivisionError)):
        solved(ksp, d)


def test_newtons_method_on_a_floating_body(database):
    database(ksp_type="python", ksp_python_type="proxinv_sparse.fem.PETScSolver")
    G, wanted = grid_gradient(7, 6), 0.3 * normal(0, 42)
    wanted -= wanted.mean()

    def force(x):
        return G.T @ (G @ x + (G @ x) ** 3)

    def function(snes, x, f):
        vec(force(whole(x)) - force(wanted)).copy(f)

    def jacobian(snes, x, J, P):
        mat(G.T @ sp.diags_array(1 + 3 * (G @ whole(x)) ** 2) @ G).copy(J)

    snes, x = PETSc.SNES().create(), vec(np.zeros(42))
    snes.setFunction(function, x.duplicate())
    snes.setJacobian(jacobian, mat(G.T @ G))
    snes.setFromOptions()
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0 and error_of(x, wanted) < 1e-6
    assert snes.getKSP().getPythonContext().result.nullity == 1

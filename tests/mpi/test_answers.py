"""Answers on any number of ranks, against dense algebra, exact arithmetic and the solve in one process."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal, with_singular_values
from fem_problems import PROBLEMS
from mpi.spread import (
    WORLD,
    OnlyMult,
    WithDiagonal,
    assert_honest,
    assert_solved,
    attempt,
    error_of,
    mat,
    shell,
    vec,
    whole,
)
from petsc4py import PETSc
from rank.unit_problems import KINDS, drawn

import proxinv_sparse as px
from benchmarks.problems import elastic_bricks


def tied_grid(sign=1):
    """A floating body, with ties of which two repeat others."""
    K, B = neumann(6, 6, seed=0), grid_gradient(6, 6)[[0, 1, 2, 3, 4, 0, 1]]
    return sign * sp.block_array([[K, B.T], [B, None]])


def mixed_darcy():
    G = grid_gradient(7, 6)
    return sp.block_array([[sp.diags_array(1 + normal(2, G.shape[0]) ** 2), G], [G.T, None]])


def with_a_dense_row():
    return sp.vstack([grid_gradient(21, 21, seed=0), normal(1, (1, 441))])


SAMPLES = {
    "neumann": lambda: neumann(9, 8, seed=0),
    "negative": lambda: -1e150 * neumann(9, 8, seed=0),
    "three bodies": lambda: sp.block_diag([neumann(5, 5), neumann(4, 6, seed=1), sp.csr_array((1, 1))]),
    "definite": lambda: neumann(9, 8) + 0.01 * sp.eye_array(72),
    "indefinite": lambda: neumann(5, 4) - 0.5 * sp.eye_array(20),
    "ties": tied_grid,
    "negative ties": lambda: tied_grid(-1),
    "ties with the other sign": lambda: sp.diags_array(np.r_[np.ones(36), -np.ones(7)]) @ tied_grid(),
    "darcy": mixed_darcy,
    "tall": lambda: grid_gradient(7, 6, seed=0),
    "wide": lambda: grid_gradient(7, 6, seed=0).T,
    "unsymmetric": lambda: neumann(6, 5, seed=0) @ sp.diags_array(np.linspace(1, 2, 30)),
    "one entry": lambda: sp.csr_array([[3.0]]),
    "one column": lambda: sp.csr_array(normal(0, (9, 1))),
}


@pytest.mark.parametrize("make", [mat, shell])
@pytest.mark.parametrize("name", SAMPLES)
def test_inconsistent_data_gives_pinvs_answer(name, make):
    M = SAMPLES[name]()
    d, A = normal(0, M.shape[0]), make(M)
    result = px.lstsq(A, vec(d))
    assert_solved(result, dense_pinv(M) @ d)
    assert error_of(result.x, px.lstsq(M, d).x) <= 1e-8
    assert result.x.getSizes() == A.getSizes()[1] and "PETSc Vec" in repr(result)
    assert result.residual_norm == pytest.approx(np.linalg.norm(d - M @ whole(result.x)), abs=1e-12)
    assert result.nullity in (None, M.shape[1] - np.linalg.matrix_rank(M.toarray()))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("disconnected_bodies", "CG with PETSc's gamg"),
        ("free_solid", "CG with PETSc's gamg"),
        ("coefficient_jumps", "CG with PETSc's gamg"),
        ("weak_spring", "CG with PETSc's gamg"),
        ("penalty_rows", "CG with PETSc's gamg"),
        ("enclosed_stokes", "MINRES with PETSc's gamg"),
        ("convection_diffusion", "BiCGStab with PETSc's gamg"),
        ("weighted_gradient", "CG on the normal equations with PETSc's gamg"),
    ],
)
@pytest.mark.parametrize("inner", ["auto", "amg", "direct"])
def test_finite_element_matrices(name, method, inner):
    problem = PROBLEMS[name]()
    result = px.lstsq(mat(problem.matrix), vec(problem.load), inner=inner)
    assert_solved(result, problem.answer, uncertainty=2e-10)
    assert result.nullity == problem.nullity and inner in ("auto", result.inner)
    if WORLD.size > 1 and inner == "amg":
        assert result.method.startswith(method)


def test_multigrid_serves_stokes_flow_with_the_textbook_sign():
    M = PROBLEMS["enclosed_stokes"]().matrix
    M, d = sp.diags_array(np.where(M.diagonal() == 0, -1.0, 1.0)) @ M, normal(0, M.shape[0])
    result = px.lstsq(mat(M), vec(d), inner="amg")
    assert_solved(result, dense_pinv(M) @ d, uncertainty=2e-10)
    assert result.method.startswith("MINRES")


@pytest.mark.parametrize("shuffled", [False, True])
def test_more_bodies_than_a_search_would_find_null_vectors(shuffled):
    """One is held, and with shuffling each lies on every rank."""
    bodies = [neumann(3, 2 + k % 3, seed=k) for k in range(300)] + [neumann(3, 3) + sp.eye_array(9)]
    M = sp.block_diag(bodies, format="csr")
    inverse = sp.block_diag([sp.csr_array(dense_pinv(body)) for body in bodies], format="csr")
    d = normal(0, M.shape[0])
    order = np.argsort(normal(1, d.size)) if shuffled else np.arange(d.size)
    result = px.lstsq(mat(M[order][:, order]), vec(d[order]))
    assert_solved(result, (inverse @ d)[order])
    assert result.nullity == 300


@pytest.mark.parametrize("modulus", [1e-21, 1e-9, 2e11])
def test_each_block_of_a_saddle_point_in_any_units(modulus):
    M, d, first = tied_grid(), normal(0, 43), np.arange(43) < 36
    s = np.where(first, modulus**0.5, modulus**-0.5)
    result = px.lstsq(mat(sp.diags_array(s) @ M @ sp.diags_array(s)), vec(s * d))
    x, answer = whole(result.x), dense_pinv(M) @ d / s
    assert result.converged and result.nullity == 3
    for block in first, ~first:
        assert np.linalg.norm((x - answer)[block]) <= 1e-8 * np.linalg.norm(answer[block])


@pytest.mark.parametrize("kind", range(len(KINDS)), ids=[kind.__name__ for kind in KINDS])
def test_any_units_give_the_rank_and_nearly_always_the_answer(kind):
    converged = 0
    for case in map(drawn, range(kind, 8 * len(KINDS), len(KINDS))):
        result = attempt(mat(case.M), vec(case.d))
        assert_honest(result, case.answer(), case.uncertainty)
        assert result.nullity in (None, case.whole.shape[1] - case.rank)
        converged += result.converged
    assert converged >= 6


@pytest.mark.parametrize("make", [mat, shell])
@pytest.mark.parametrize("smallest", [1e-4, 1e-9, 1e-12])
@pytest.mark.parametrize("kind", ["semidefinite", "indefinite", "tall"])
def test_a_small_singular_value_is_never_lost(kind, smallest, make):
    values = np.r_[np.linspace(1, 0.1, 8) * (-1) ** (np.arange(8) * (kind == "indefinite")), smallest]
    M = with_singular_values(values, (14 if kind == "tall" else 10, 10), hermitian=kind != "tall")
    M = M.toarray() if sp.issparse(M) else M
    d = normal(1, M.shape[0])
    result = attempt(make(M), vec(d), rtol=1e-3)
    assert_honest(result, np.linalg.pinv(M, rtol=1e-14) @ d, uncertainty=1e-15 / smallest)
    assert result.converged or smallest < 1e-4


def test_a_column_that_cancelled_is_named():
    M = normal(0, (12, 6)) * np.r_[np.ones(5), 1e-17]
    result = attempt(mat(M), vec(normal(1, 12)))
    assert result.status is px.Status.RANK_UNCLEAR and "column 5 " in result.message


def test_a_dense_row_does_not_fill_the_normal_matrix(database):
    database(proxinv_pc_type="gamg")
    M = with_a_dense_row()
    d = normal(0, M.shape[0])
    assert_solved(px.lstsq(mat(M), vec(d)), dense_pinv(M) @ d)


@pytest.mark.parametrize("make", [mat, shell])
@pytest.mark.parametrize(("name", "count"), [("neumann", 9), ("tall", 9), ("ties", 2), ("wide", 1)])
def test_a_dense_mat_holds_several_loads(name, count, make):
    M = SAMPLES[name]()
    D = normal(0, (M.shape[0], count))
    D[:, -1] = D[:, 0]
    result = px.lstsq(make(M), vec(D))
    assert_solved(result, dense_pinv(M) @ D)
    assert result.x.getSize() == (M.shape[1], count) and result.error_estimate.shape == (count,)


@pytest.mark.parametrize("make", [mat, shell])
def test_zeros(make):
    assert not whole(px.lstsq(make(neumann(4, 4)), vec(np.zeros(16))).x).any()
    result = px.lstsq(make(sp.csr_array((5, 3))), vec(np.ones(5)))
    assert result.converged and result.nullity == 3 and result.residual_norm == pytest.approx(5**0.5)
    assert whole(result.x).tolist() == [0, 0, 0]
    unbalanced = px.lstsq(make(neumann(4, 4)), vec(np.ones(16)))
    assert unbalanced.converged and not whole(unbalanced.x).any()


@pytest.mark.parametrize("name", ["three bodies", "ties", "tall", "unsymmetric"])
def test_pinv_applies_the_transpose_and_gives_the_null_space(name):
    M = SAMPLES[name]()
    P, inverse = px.pinv(mat(M)), dense_pinv(M)
    d, e = normal(0, M.shape[0]), normal(1, M.shape[1])
    assert P.shape == P.T.shape[::-1] == inverse.shape
    assert error_of(P @ vec(d), inverse @ d) <= 1e-8
    assert_solved(P.T.solve(vec(e)), inverse.T @ e)
    for side, projector in (P, inverse @ M), (P.H, M @ inverse):
        basis = np.column_stack([whole(vector) for vector in side.null_space()])
        assert abs(basis @ basis.T + projector - np.eye(len(basis))).max() < 1e-9


def test_pinv_keeps_its_own_values_until_it_is_updated():
    M, d = neumann(9, 8, seed=0), normal(0, 72)
    P = px.pinv(A := mat(M))
    A.shift(0.01)
    assert_solved(P.solve(vec(d)), dense_pinv(M) @ d)
    transpose = P.T
    result = P.update(A).solve(vec(d))
    A.destroy()
    for found in result, transpose.solve(vec(d)):
        assert_solved(found, np.linalg.solve(M + 0.01 * np.eye(72), d))
    assert result.nullity == 0


@pytest.mark.parametrize("make", [mat, shell])
@pytest.mark.parametrize("name", ["neumann", "wide"])
def test_the_options_that_change_the_answer(name, make):
    M = SAMPLES[name]().toarray()
    A, d, x0, inverse = make(M), normal(0, M.shape[0]), normal(1, M.shape[1]), dense_pinv(M)
    assert_solved(px.lstsq(A, vec(d), x0=vec(x0)), x0 + inverse @ (d - M @ x0))
    assert_solved(px.lstsq(A, vec(d), damp=0.3), np.linalg.solve(M.T @ M + 0.09 * np.eye(len(x0)), M.T @ d))
    assert_solved(px.lstsq(A, vec(d), guess=vec(x0)), inverse @ d)
    assert_solved(px.lstsq(A, vec(d), mu=1e4), inverse @ d)
    assert_solved(px.lstsq(A, vec(d), inner="cg"), inverse @ d)
    noise = 0.5 * np.linalg.norm(d)
    result = px.lstsq(A, vec(d), noise=noise)
    assert result.status is px.Status.NOISE
    assert np.linalg.norm(d - M @ whole(result.x)) == pytest.approx(noise, rel=1e-4)


def test_rcond_drops_a_soft_spring():
    M, d = neumann(6, 5) + 1e-9 * sp.eye_array(30), normal(0, 30)
    assert_solved(px.lstsq(mat(M), vec(d), rcond=1e-6), np.linalg.pinv(M.toarray(), rtol=1e-6) @ d)


@pytest.mark.parametrize("attach", ["setNullSpace", "setNearNullSpace"])
def test_attached_vectors_spare_the_search_and_help_multigrid(attach):
    M, modes = elastic_bricks([9, 4, 3], lame=1.5, shear=1.0)
    A, d = mat(M, block=3), normal(0, M.shape[0])
    unaided = px.lstsq(A, vec(d, 3), inner="amg")
    getattr(A, attach)(PETSc.NullSpace().create(vectors=[vec(mode, 3) for mode in modes.T]))
    result = px.lstsq(A, vec(d, 3), inner="amg")
    for found in unaided, result:
        assert_solved(found, dense_pinv(M) @ d)
    assert result.nullity == 6 and (WORLD.size == 1 or result.inner_iterations < unaided.inner_iterations)
    assert result.x.getBlockSize() == 3


def test_a_null_space_is_completed_refined_or_refused():
    M, d = SAMPLES["three bodies"](), normal(0, 50)
    A, rough = mat(M), (np.arange(50) < 25) + 1e-8 * normal(1, 50)
    A.setNullSpace(PETSc.NullSpace().create(constant=True))
    for options in {}, {"null_space": [vec(rough)]}:
        result = px.lstsq(A, vec(d), **options)
        assert_solved(result, dense_pinv(M) @ d)
        assert result.nullity == 3
    A.shift(0.1)
    with pytest.raises(ValueError, match="null_space is wrong"):
        px.lstsq(A, vec(d))


def test_a_shell_needs_no_transpose_if_it_is_symmetric():
    M, d = neumann(9, 8, seed=0), normal(0, 72)
    assert_solved(px.lstsq(shell(M, OnlyMult), vec(d)), dense_pinv(M) @ d)
    result = px.lstsq(shell(M, WithDiagonal), vec(d))
    assert_solved(result, dense_pinv(M) @ d)
    assert result.method == "CG with the diagonal"
    with pytest.raises(TypeError, match="M has no multTranspose"):
        px.lstsq(shell(sp.triu(M), OnlyMult), vec(d))


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense"])
def test_other_storage(kind):
    M, d = neumann(9, 8, seed=0), normal(0, 72)
    A = mat(M)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result = px.lstsq(A := A.convert(kind, PETSc.Mat()), vec(d), inner="amg")
    assert_solved(result, dense_pinv(M) @ d)
    assert result.inner == "amg" and A.getType().endswith(kind)


def test_a_nest_of_blocks():
    K, B = neumann(6, 6, seed=0), grid_gradient(6, 6)[:7]
    A = PETSc.Mat().createNest([[mat(K), mat(B.T)], [mat(B), None]])
    A.assemble()
    loads = normal(0, 36), normal(1, 7)
    result = px.lstsq(A, PETSc.Vec().createNest([vec(load) for load in loads]), inner="direct")
    x = np.concatenate([whole(result.x.getSubVector(field).copy()) for field in A.getNestISs()[1]])
    answer = dense_pinv(sp.block_array([[K, B.T], [B, None]])) @ np.concatenate(loads)
    assert result.inner == "direct" and np.linalg.norm(x - answer) <= 1e-8 * np.linalg.norm(answer)

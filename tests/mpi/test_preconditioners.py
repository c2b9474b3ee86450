"""The options database, and the caller's own PC or nearby matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal
from fem_problems import PROBLEMS
from mpi.spread import assert_solved, mat, shell, vec
from petsc4py import PETSc

import proxinv_sparse as px

M, d = neumann(12, 11, seed=0), normal(0, 132)
ANSWER = dense_pinv(M) @ d


def pc_on(A, kind):
    pc = PETSc.PC().create()
    pc.setType(kind)
    pc.setOperators(A)
    return pc


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi"},
        {"pc_type": "none"},
        {"pc_type": "bjacobi", "sub_pc_type": "cholesky"},
        {"pc_type": "redundant"},
        {"pc_gamg_threshold": 0.05, "mg_levels_pc_type": "sor"},
    ],
    ids=lambda options: options.get("pc_type", "gamg"),
)
@pytest.mark.filterwarnings("error")
def test_the_database_chooses_the_pc(options, database):
    database(**{f"proxinv_{name}": value for name, value in options.items()})
    result = px.lstsq(mat(M), vec(d))
    assert_solved(result, ANSWER)
    assert result.method == f"CG with PETSc's {options.get('pc_type', 'gamg')}"


@pytest.mark.parametrize("split", ["additive", "schur"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_field_split_finds_the_blocks(split, database):
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": split}
    options |= {"pc_fieldsplit_schur_fact_type": "diag", "pc_fieldsplit_schur_precondition": "selfp"}
    options |= {"fieldsplit_0_pc_type": "gamg", "fieldsplit_1_pc_type": "jacobi"}
    options |= {"fieldsplit_0_ksp_type": "preonly", "fieldsplit_1_ksp_type": "preonly"}
    database(**{f"proxinv_{name}": value for name, value in options.items()})
    problem = PROBLEMS["enclosed_stokes"]()
    result = px.lstsq(mat(problem.matrix), vec(problem.load))
    assert_solved(result, problem.answer)
    assert result.method.startswith("MINRES with PETSc's fieldsplit")


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"pc_type": "sor", "pc_sor_local_forward": ""}, "sor is not symmetric"),
        ({"pc_type": "ksp", "ksp_ksp_max_it": 2, "ksp_pc_type": "none"}, "ksp is not linear"),
    ],
)
def test_a_pc_that_would_void_the_estimate_is_named_and_left_out(options, fault, database):
    database(**{f"proxinv_{name}": value for name, value in options.items()})
    with pytest.warns(UserWarning, match=fault):
        result = px.lstsq(mat(M), vec(d))
    assert_solved(result, ANSWER)
    assert "PETSc" not in result.method


def test_an_unknown_pc_is_named(database):
    database(proxinv_pc_type="unheard")
    with pytest.raises(PETSc.Error, match="unheard"):
        px.lstsq(mat(M), vec(d))


@pytest.mark.parametrize("make", [mat, shell])
@pytest.mark.parametrize("scale", [1.0, -2e11])
def test_the_callers_pc_or_nearby_matrix(make, scale):
    near = mat(scale * (M + 1e-3 * sp.eye_array(132)))
    for given, words in (
        (near, "PETSc's gamg of a nearby matrix"),
        (pc_on(near, "jacobi"), "the caller's jacobi"),
    ):
        result = px.lstsq(make(scale * M), vec(d), preconditioner=given)
        assert_solved(result, ANSWER / scale)
        assert result.method == f"CG with {words}"


@pytest.mark.parametrize("wide", [False, True])
def test_a_preconditioner_of_the_normal_equations(wide):
    G = grid_gradient(9, 8, seed=0)
    near, G = mat(G.T @ G + 1e-3 * sp.eye_array(72)), G.T if wide else G
    load = normal(0, G.shape[0])
    for given in near, pc_on(near, "gamg"), mat(G):
        result = px.lstsq(shell(G), vec(load), preconditioner=given)
        assert_solved(result, dense_pinv(G) @ load)
        assert "gamg" in result.method


def test_the_callers_blocks_follow_a_saddle_point_into_other_units():
    K, B, modulus = neumann(6, 6, seed=0) + sp.eye_array(36), grid_gradient(6, 6)[[0, 1, 2, 0]], 2e11
    s, load = np.where(np.arange(40) < 36, modulus**0.5, modulus**-0.5), normal(0, 40)
    saddle, blocks = sp.block_array([[K, B.T], [B, None]]), sp.block_diag([K, sp.eye_array(4)])
    A, near = (mat(sp.diags_array(s) @ one @ sp.diags_array(s)) for one in (saddle, blocks))
    for given, words in (near, "nearby matrix"), (pc_on(near, "jacobi"), "the caller's jacobi"):
        result = px.lstsq(A, vec(s * load), preconditioner=given)
        assert_solved(result, dense_pinv(saddle) @ load / s)
        assert words in result.method

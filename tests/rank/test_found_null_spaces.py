"""Null spaces too large for a dense basis, found from the entries."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from builders import assert_solved, curl_curl, dense_pinv, neumann, normal
from skfem.helpers import curl, dot

import proxinv_sparse as px
from benchmarks.kinds import KINDS
from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._algebra.short_null import ShortNullVectors
from proxinv_sparse._runtime.budget import Budget
from proxinv_sparse._solvers import system


@pytest.fixture
def no_factor(monkeypatch, only_krylov_on_the_matrix):
    monkeypatch.setattr(system, "_WORTH_A_SAMPLE", 0)


def nedelec(permeability=1e3, conduction=0.0, walls=True, hole=False):
    """On jittered tetrahedra round a core. A hole through the box adds a null vector that is no gradient."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 6)] * 3)
    if hole:
        mesh = mesh.remove_elements(np.flatnonzero((abs(mesh.p[:2, mesh.t].mean(1) - 0.5) < 0.1).all(0)))
    core = (abs(mesh.p[:, mesh.t].mean(1) - 0.5) < (0.1 if conduction else 0.3)).all(0)[:, None]
    mesh = skfem.MeshTet(mesh.p + np.random.default_rng(0).uniform(-0.03, 0.03, mesh.p.shape), mesh.t)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    reluctance = np.where(core, 1 / permeability, 1)
    M = skfem.BilinearForm(lambda u, v, w: reluctance * dot(curl(u), curl(v))).assemble(basis)
    if conduction:
        M = M + conduction * skfem.BilinearForm(lambda u, v, w: core * dot(u, v)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs()) if walls else np.arange(basis.N)
    return sp.csr_array(M)[free][:, free]


def congruent(M, scales):
    return sp.diags_array(scales) @ M @ sp.diags_array(scales)


CURLS = {
    "bricks": lambda: curl_curl(6, contrast=1e3)[0],
    "tetrahedra": nedelec,
    "in SI units, negated": lambda: -nedelec() / 1.257e-6,
    "no walls": lambda: nedelec(walls=False),
    "a hole": lambda: nedelec(walls=False, hole=True),
    "edges scaled by their lengths": lambda: congruent(M := nedelec(), 1.5 + np.sin(np.arange(M.shape[0]))),
    "unused unknowns": lambda: sp.block_diag([nedelec(), sp.csr_array((40, 40))], format="csr"),
    "a time step": lambda: nedelec(10, conduction=30.0),
    "eddy currents": lambda: nedelec(10, conduction=30j),
    "eddy currents over iω": lambda: nedelec(10, conduction=30j) / 1j,
    "a magnetic loss": lambda: nedelec() * (1 - 0.1j),
}


@pytest.mark.parametrize("inner", ["cg", "amg"])
@pytest.mark.parametrize("name", CURLS)
def test_curl_curl_needs_no_gradient(name, inner, no_factor):
    M = CURLS[name]()
    P, inverse, d = px.pinv(M, inner=inner), dense_pinv(M), normal(0, M.shape[0])
    assert_solved(P.solve(d), inverse @ d, uncertainty=1e-10)
    assert_solved(P.H.solve(d), inverse.conj().T @ d, uncertainty=1e-10)


@pytest.mark.parametrize("mass", [1e-5, 1e-8, 1e-11])
def test_a_faint_mass_term_is_not_taken_for_zero(mass, monkeypatch):
    monkeypatch.setattr(system, "_WORTH_A_SAMPLE", 0)
    A, gradient = curl_curl(6)
    x = gradient @ normal(0, gradient.shape[1])
    for faint in mass, 1j * mass:
        result = px.lstsq(A + faint * sp.eye_array(A.shape[0]), faint * x, rtol=1e-3)
        assert_solved(result, x, 1e-3, uncertainty=1e-4)


def test_the_gradient_is_found_exactly():
    A, gradient = curl_curl(7, contrast=2e3)
    found = ShortNullVectors(as_matrix(A)).found(Budget()).csr
    assert found.shape == gradient.shape and not found.sum(axis=1).any()
    assert (found @ found.T != gradient @ gradient.T).nnz == 0


@pytest.mark.parametrize("M", [neumann(30, 30), sp.block_diag([neumann(2, 2)] * 200)], ids=["one", "many"])
def test_a_laplacian_has_no_short_null_vectors_but_its_components(M):
    assert not ShortNullVectors(as_matrix(M)).are_many


def test_subtotals_among_constraints(no_factor):
    case = KINDS["Redundant KKT"](4000)
    assert case.null.columns.shape[1] > 32
    assert_solved(px.lstsq(case.M, case.d), case.answer, uncertainty=1e-11)


@pytest.mark.parametrize("name", ["Magnetostatics", "Eddy currents"])
def test_a_large_mesh_takes_multigrid_unasked(name):
    case = KINDS[name](60_000)
    result = px.lstsq(case.M, case.d)
    assert_solved(result, case.answer, uncertainty=1e-11)
    assert "multigrid on edges" in result.method


def panel(markets, drop=()):
    """Workers, firms and years, where workers change firm only within their own market."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(12 * markets), 3)
    firm, year = 2 * (worker // 12) + rng.integers(2, size=worker.size), rng.integers(3, size=worker.size)
    M = sp.hstack(
        [sp.eye_array(one.max() + 1, format="csr")[one] for one in (worker, firm, year)], format="csr"
    )
    return M[:, np.setdiff1d(np.arange(M.shape[1]), np.array(drop, int) % M.shape[1])]


@pytest.mark.parametrize("drop", [(), (-1,), (-1, -4)], ids=["all dummies", "a base year", "and a base firm"])
def test_more_labour_markets_than_a_dense_basis_holds(drop):
    M = panel(50, drop)
    d = normal(0, M.shape[0])
    result = px.lstsq(M, d, inner="cg")
    assert_solved(result, dense_pinv(M) @ d, uncertainty=1e-12)
    assert "diagonal" in result.method and result.nullity == M.shape[1] - np.linalg.matrix_rank(M.toarray())

"""PyAMG's hierarchies as preconditioners, and its coarsening behind `inner="amg"`."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from builders import as_operator, assert_solved, dense_pinv, grid_gradient, neumann, normal
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import spsolve

import proxinv_sparse as px


def poisson(*sides):
    return sp.csr_array(pyamg.gallery.poisson(sides, format="csr"))


def convection(side, wind=5.0):
    """Upwind differences in a sealed box, for a wind that turns. The columns sum to zero."""
    G = grid_gradient(side, side)
    speeds = sp.diags_array(wind * np.sin(np.arange(G.shape[0]) / side**2 * 9))
    return sp.csr_array(G.T @ (G + speeds @ abs(G) / 2 + abs(speeds) @ G / 2))


def draught(side):
    line = sp.diags_array([-6.0, 7.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def for_pyamg(M):
    M = sp.csr_array(M, copy=True)
    M.indices, M.indptr = M.indices.astype(np.int32), M.indptr.astype(np.int32)
    return M


def aggregation(M, **options):
    """With the smoothing of the prolongation that draws no random numbers."""
    return pyamg.smoothed_aggregation_solver(M, smooth=("jacobi", {"weighting": "local"}), **options)


def with_phases(M):
    phases = sp.diags_array(np.exp(0.01j * np.arange(M.shape[0])))
    return phases @ M @ phases.conj()


def elastic():
    K, modes = pyamg.gallery.linear_elasticity((20, 20))
    return K, aggregation(K, B=modes)


def built(build, M, **options):
    return M, build(for_pyamg(M), **options)


HERMITIAN = {
    "Ruge-Stüben": lambda: built(pyamg.ruge_stuben_solver, poisson(30, 30)),
    "aggregation": lambda: built(aggregation, poisson(10, 10, 9)),
    "root-node": lambda: built(pyamg.rootnode_solver, poisson(30, 30)),
    "AIR": lambda: built(pyamg.air_solver, poisson(30, 30)),
    "blocks": elastic,
    "complex": lambda: built(aggregation, with_phases(poisson(30, 30))),
    "single precision": lambda: (poisson(30, 30), pyamg.ruge_stuben_solver(poisson(30, 30).astype("f"))),
    "another unit and sign": lambda: (poisson(30, 30), aggregation(-1e-12 * poisson(30, 30))),
    "one level": lambda: built(pyamg.ruge_stuben_solver, poisson(30, 30), max_levels=1),
    "two levels": lambda: built(pyamg.ruge_stuben_solver, poisson(30, 30), max_levels=2),
    "singular": lambda: built(pyamg.ruge_stuben_solver, neumann(30, 30, seed=0)),
    "three bodies": lambda: built(aggregation, sp.block_diag([neumann(20, 20), neumann(15, 9), neumann(2)])),
    "another null space": lambda: (
        neumann(30, 30) + sp.eye_array(900) / 50,
        aggregation(for_pyamg(neumann(30, 30))),
    ),
}
UNSYMMETRIC = {
    "AIR": lambda: built(pyamg.air_solver, draught(30)),
    "Ruge-Stüben": lambda: built(pyamg.ruge_stuben_solver, draught(30)),
    "complex": lambda: built(aggregation, draught(30) + 0.1j * sp.eye_array(900), symmetry="nonsymmetric"),
    "singular": lambda: built(pyamg.air_solver, convection(30, wind=0.2).T),
}


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("name", HERMITIAN)
def test_a_hierarchy_of_a_semidefinite_matrix_preconditions_cg(name, matrix_free):
    M, hierarchy = HERMITIAN[name]()
    D = normal(0, (M.shape[0], 3), complex)
    result = px.lstsq(as_operator(M) if matrix_free else M, D, structure="psd", preconditioner=hierarchy)
    assert_solved(result, dense_pinv(M) @ D, uncertainty=1e-11)
    assert "caller" in result.method and "PyAMG" in result.method
    assert result.inner_iterations < 40


@pytest.mark.parametrize("name", UNSYMMETRIC)
def test_a_hierarchy_of_an_unsymmetric_matrix_serves_it_and_its_adjoint(name):
    M, hierarchy = UNSYMMETRIC[name]()
    P, inverse, D = px.pinv(as_operator(M), preconditioner=hierarchy), dense_pinv(M), normal(0, (900, 2))
    for result, answer in (P.solve(D), inverse @ D), (P.H.solve(D), inverse.conj().T @ D):
        assert_solved(result, answer, uncertainty=1e-11)
        assert "PyAMG" in result.method and result.inner_iterations < 60


def test_a_hierarchy_of_the_normal_matrix():
    G = grid_gradient(20, 20, seed=0)
    d, hierarchy = normal(0, G.shape[0]), pyamg.ruge_stuben_solver(for_pyamg(G.T @ G))
    result = px.lstsq(as_operator(G), d, preconditioner=hierarchy)
    assert_solved(result, dense_pinv(G) @ d, uncertainty=1e-11)
    assert result.inner_iterations < 30


@pytest.mark.parametrize(
    "make", [HERMITIAN["blocks"], HERMITIAN["another unit and sign"], UNSYMMETRIC["AIR"]]
)
def test_a_hierarchy_is_left_as_it_is(make):
    M, hierarchy = make()

    def state():
        parts = [getattr(level, name, None) for level in hierarchy.levels for name in "APR"]
        arrays = [array for part in parts if part is not None for array in (part.data, part.indices)]
        return [array.tobytes() for array in arrays], sorted(vars(hierarchy.coarse_solver))

    before = state()
    px.lstsq(M, normal(0, M.shape[0]), preconditioner=hierarchy)
    assert state() == before


def test_threads_share_a_hierarchy():
    M, hierarchy = built(pyamg.ruge_stuben_solver, poisson(120, 120))
    P, loads = px.pinv(M, preconditioner=hierarchy), normal(0, (8, M.shape[0]))
    alone = [P @ d for d in loads]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(P.dot, loads)), alone)


def test_a_pseudo_inverse_pickles_if_its_hierarchy_does():
    M, hierarchy = HERMITIAN["Ruge-Stüben"]()
    hierarchy.coarse_solver = None  # an instance of a local class
    P, d = px.pinv(M, preconditioner=hierarchy), normal(0, 900)
    assert_array_equal(pickle.loads(pickle.dumps(P)) @ d, P @ d)


def test_what_cannot_be_used_is_refused_by_its_cause():
    M, d = poisson(30, 30), np.ones(900)
    hierarchy = pyamg.ruge_stuben_solver(M)
    with pytest.raises(TypeError, match="is not Hermitian"):
        px.lstsq(M, d, preconditioner=hierarchy.aspreconditioner("F"))
    with pytest.raises(TypeError, match="only as preconditioner"):
        px.lstsq(hierarchy, d)
    with pytest.raises(TypeError, match="preconditioner is complex"):
        px.lstsq(M, d, preconditioner=HERMITIAN["complex"]()[1])
    with pytest.raises(ValueError, match=r"has shape \(900, 900\)"):
        px.lstsq(poisson(5, 5), d[:25], preconditioner=hierarchy)
    hierarchy.levels[1].P = hierarchy.levels[0].P
    with pytest.raises(ValueError, match=r"levels\[1\] do not fit"):
        px.lstsq(M, d, preconditioner=hierarchy)
    hierarchy.levels[0].R.data[0] = np.nan
    with pytest.raises(ValueError, match=r"levels\[0\]\.R"):
        px.lstsq(M, d, preconditioner=hierarchy)


PLANE_GRIDS = {
    "Poisson": (lambda: poisson(40, 40), "PyAMG's Ruge-Stüben"),
    "two floating bodies": (
        lambda: sp.block_diag([neumann(40, 30, seed=0), neumann(9, 9)]),
        "PyAMG's Ruge-Stüben",
    ),
    "columns conserve": (lambda: convection(36, wind=0.3), "incomplete factors"),
    "rows conserve": (lambda: -convection(36, wind=0.3).T, "incomplete factors"),
    "closed pairs of states": (
        lambda: sp.block_diag([convection(36, wind=0.3).T, *[np.array([[1.0, -1], [-2, 2]])] * 2]),
        "incomplete factors",
    ),
}


@pytest.mark.parametrize("name", PLANE_GRIDS)
def test_a_plane_grid_is_coarsened_for_many_columns(name):
    make, words = PLANE_GRIDS[name]
    M = sp.csr_array(make())
    D, before = normal(0, (M.shape[0], 64)), pickle.dumps(np.random.get_bit_generator().state)
    P, inverse = px.pinv(M, inner="amg", rtol=1e-6), dense_pinv(M)
    for result, answer in (P.solve(D), inverse @ D), (P.H.solve(D), inverse.T @ D):
        assert_solved(result, answer, 1e-6, uncertainty=1e-10)
        assert words in result.method and result.inner_iterations < 30
    assert pickle.dumps(np.random.get_bit_generator().state) == before


def test_closed_streamlines_take_hardly_more_iterations_on_a_finer_grid():
    def iterations(side):
        G, line = grid_gradient(side, side), np.sin(np.linspace(0, np.pi, side + 1))
        stream = 100 * side * np.outer(line, line)
        wind = sp.diags_array(np.append(np.diff(stream[1:-1], axis=1), -np.diff(stream[:, 1:-1], axis=0)))
        M = G.T @ (G + wind @ abs(G) / 2 + abs(wind) @ G / 2) + sp.diags_array(
            1.0 * (np.arange(side**2) < side)
        )
        d = normal(0, side**2)
        result = px.lstsq(M, d, inner="amg", rtol=1e-6)
        assert_solved(result, spsolve(sp.csc_array(M), d), 1e-6, uncertainty=1e-8)
        return result.inner_iterations

    assert iterations(240) <= 1.6 * iterations(60)


def test_its_levels_give_the_same_bits_on_any_number_of_threads():
    M, D = poisson(200, 200), normal(0, (200**2, 64))
    one, three = (px.lstsq(M, D, inner="amg", threads=threads) for threads in (1, 3))
    assert_solved(one, spsolve(M, D), uncertainty=1e-11)
    assert "PyAMG" in one.method
    assert_array_equal(one.x, three.x)


def test_a_solid_grid_keeps_aggregation():
    assert px.lstsq(poisson(12, 12, 12), normal(0, (12**3, 64)), inner="amg").method == "CG with multigrid"


def test_one_column_does_not_import_pyamg():
    program = """
import sys, numpy as np, scipy.sparse as sp, proxinv_sparse as px
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
assert px.lstsq(sp.kronsum(line, line), np.ones(900), inner="amg").method == "CG with multigrid"
assert "pyamg" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=600)

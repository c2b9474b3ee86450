"""Multigrid: its parts against dense algebra, and its cycles as preconditioners."""

import threading
from itertools import product as pairs

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_close, grid_gradient, neumann, normal
from kernels.kernel_inputs import block, every_block, every_field, sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles
from scipy.sparse.linalg import LinearOperator, cg

from proxinv_sparse._algebra.matrix import as_matrix
from proxinv_sparse._algebra.sparse_blocks import Blocks
from proxinv_sparse._algebra.status import NotSemidefinite
from proxinv_sparse._preconditioners.multigrid import aggregation
from proxinv_sparse._preconditioners.multigrid.coarsest import Coarsest
from proxinv_sparse._preconditioners.multigrid.edges import edge_hierarchy
from proxinv_sparse._preconditioners.multigrid.galerkin import TooDense, galerkin_product
from proxinv_sparse._preconditioners.multigrid.hierarchy import build_hierarchy
from proxinv_sparse._preconditioners.multigrid.near_null import rigid_motions
from proxinv_sparse._preconditioners.multigrid.nodes import nodes_by_entries
from proxinv_sparse._preconditioners.multigrid.smoother import Smoother
from proxinv_sparse._preconditioners.multigrid.vcycle import Hierarchy, Level
from proxinv_sparse._runtime.budget import Budget, OutOfTime
from proxinv_sparse._runtime.team import Team


def found_near_null_space(matrix, budget):
    members = nodes_by_entries(matrix.csr)
    return None if members is None else rigid_motions(matrix.csr, members, budget)


def blocks_of(A, height, width):
    A = A.tobsr((height, width))
    return Blocks(A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data, A.shape[1] // width)


def definite(A):
    return as_matrix(A + sp.diags_array(np.where(A.diagonal() == 0, 1, 1e-11 * A.diagonal()))).csr


def applied(hierarchy, B):
    out = np.full_like(B, np.nan)
    hierarchy.cycle()(B, out)
    return out


def iterations(A, hierarchy=None, modes=None):
    """That CG takes on consistent data, after which the energy of the error is checked."""
    hierarchy = hierarchy or build_hierarchy(definite(A), modes, Budget())
    answer, scales, steps = normal(0, A.shape[0], A.dtype), abs(A.diagonal()) ** 0.5, []
    answer /= np.where(scales > 0, scales, 1)
    is_free = abs(A.sum(axis=1)).max() < 1e-14 * abs(A).max() and modes is None

    def deflated(r):  # as the solver does where constants are null
        return r - is_free * r.mean()

    cycle = LinearOperator(
        A.shape, lambda r: deflated(applied(hierarchy, deflated(r)[:, None])), dtype=A.dtype
    )
    error = cg(A, A @ answer, rtol=1e-9, maxiter=300, M=cycle, callback=steps.append)[0] - answer
    assert abs(np.vdot(error, A @ error)) < 1e-9 * abs(np.vdot(answer, A @ answer))
    return len(steps)


def entries(hierarchy):
    return (
        sum(stage.smoother.both.rows[2].size for stage in hierarchy.stages) + hierarchy.coarsest.factor.size
    )


def simplices(*cells, order=1):
    """A basis on a brick of unit cells, with its nodes moved."""
    skfem = pytest.importorskip("skfem")
    kind, shape = (skfem.MeshTri, "Tri") if len(cells) == 2 else (skfem.MeshTet, "Tet")
    mesh = kind.init_tensor(*(np.arange(count + 1.0) for count in cells))
    mesh = kind(mesh.p + np.random.default_rng(0).uniform(-0.1, 0.1, mesh.p.shape), mesh.t)
    return skfem.Basis(mesh, getattr(skfem, f"Element{shape}P{order}")(), intorder=2)


def derivatives(basis, coefficient=1.0):
    """The matrices of ∫ c ∂ᵢv ∂ⱼu."""
    import skfem

    form = skfem.BilinearForm(lambda u, v, w: coefficient * v.grad[w.i] * u.grad[w.j])
    axes = range(basis.mesh.dim())
    return [[sp.csr_array(form.assemble(basis, i=i, j=j)) for j in axes] for i in axes]


def diffusion(basis, coefficient=1.0):
    return sum(row[i] for i, row in enumerate(derivatives(basis, coefficient)))


def elastic(basis, lame=1.5, stacked=False, coefficient=1.0):
    """The stiffness matrix, the rigid-body modes, and each unknown's distance along the first axis."""
    D, points = derivatives(basis, coefficient), basis.doflocs
    axes, laplacian = range(len(D)), sum(row[i] for i, row in enumerate(D))
    K = sp.block_array([[lame * D[i][j] + D[j][i] + (i == j) * laplacian for j in axes] for i in axes])
    unit = np.eye(len(D))
    modes = [np.outer(axis, np.ones(basis.N)) for axis in unit]
    modes += [np.outer(unit[i], points[j]) - np.outer(unit[j], points[i]) for i in axes for j in range(i)]
    order = np.arange(K.shape[0]).reshape(len(D), -1).ravel("C" if stacked else "F")
    modes = np.reshape(modes, (len(modes), -1)).T
    return K.tocsr()[order][:, order], modes[order], np.tile(points[0], len(D))[order]


def dense_cycle(A, prolongations, B, twice):
    if not prolongations:
        return np.linalg.solve(A, B)
    P, X = prolongations[0], np.linalg.solve(np.tril(A), B)
    coarse = P.conj().T @ A @ P
    for _ in range(1 + twice):
        X = X + P @ dense_cycle(coarse, prolongations[1:], P.conj().T @ (B - A @ X), False)
    return X + np.linalg.solve(np.triu(A), B - A @ X)


@every_block
@pytest.mark.parametrize("twice", [False, True])
def test_a_cycle_is_gauss_seidel_around_coarse_corrections(twice, field, dtype, width):
    root = sparse((24, 24), field).toarray()
    A = coarse = root.conj().T @ root + np.eye(24)
    prolongations = [sparse(shape, field).toarray() + 3 * np.eye(*shape) for shape in [(24, 10), (10, 4)]]
    levels = []
    for P in prolongations:
        levels.append(Level.of(sp.csr_array(coarse), twice).above(sp.csr_array(P)))
        coarse = P.conj().T @ coarse @ P
    cycle = Hierarchy(levels, Coarsest.if_cheap(Blocks.of(sp.csr_array(coarse)), 0)).cycle()
    B = block(24, width, dtype)
    for _ in range(2):  # the work blocks are reused
        out = np.full_like(B, np.nan)
        cycle(B, out)
        assert_close(out, dense_cycle(A, prolongations, B, twice), 1e-11)


@every_field
@pytest.mark.parametrize("side", [1, 2])
def test_a_narrow_coarsest_level_is_solved_exactly_in_any_order(side, field):
    shuffle, root = np.random.default_rng(0).permutation(120), normal(1, (side, side), field)
    A = sp.kron(neumann(40, 3)[shuffle][:, shuffle], root @ root.conj().T) + sp.eye_array(120 * side)
    B, X = block(120 * side, 3, field), np.empty((120 * side, 3), field)
    Coarsest.if_cheap(blocks_of(A, side, side), 10**5).solve(B, X)
    assert_close(X, np.linalg.solve(A.toarray(), B), 1e-11)
    assert Coarsest.if_cheap(blocks_of(A, side, side), A.nnz) is None


@every_field
@pytest.mark.parametrize(("side", "width"), [(1, 1), (2, 3)])
def test_a_galerkin_product_of_blocks(side, width, field):
    """The product has so many more entries than A that its room must grow."""
    root, P = sparse((12, 12), field), sparse((12, 81), field, seed=2)
    A = root + root.conj().T
    factors, expected = (blocks_of(A, side, side), blocks_of(P, side, width)), (P.conj().T @ A @ P).toarray()
    size = galerkin_product(*factors, Budget()).values.size
    assert_allclose(galerkin_product(*factors, Budget(), most=size).tocsr().toarray(), expected, atol=1e-13)
    with pytest.raises(TooDense):
        galerkin_product(*factors, Budget(), most=size - 1)


def test_a_galerkin_product_is_the_same_on_several_threads():
    root, P = sparse((600, 600), float), sparse((600, 40), float, seed=2)
    A, products = root + root.T, []
    for threads in 1, 3:
        with Team(threads):
            products.append(galerkin_product(Blocks.of(A), Blocks.of(P), Budget()))
    for one, other in zip(*(product.rows for product in products), strict=True):
        assert_array_equal(one, other)
    assert_allclose(products[0].tocsr().toarray(), P.T @ (A @ P.toarray()), atol=1e-10)


@pytest.mark.parametrize(("side", "field"), [(1, float), (2, float), (1, complex)])
def test_a_sweep_over_coloured_ranges_is_gauss_seidel_in_their_order(side, field):
    root, nodes = normal(1, (side, side), field), 400 * 400 // side**2
    A = sp.kron(neumann(400 // side, 400 // side, seed=0), root @ root.conj().T + np.eye(side), format="csr")
    smoother, _ = Smoother.of(blocks_of(A, side, side), single=False)
    assert len(smoother.colours) > 1 and all(len(ranges) > 1 for ranges in smoother.colours)
    order = np.concatenate([np.arange(*ends) for ranges in smoother.colours for ends in side * ranges])
    S = sp.bsr_array((smoother.scales, np.arange(nodes), np.arange(nodes + 1)))
    scaled, B = sp.csr_array(S.conj().T @ A @ S)[order][:, order], block(A.shape[0], 1, field)
    forward, backward = B.copy(), np.zeros_like(B)
    with Team(3):
        smoother.forward(forward)
        smoother.backward(B, backward)
    assert_close(sp.tril(scaled) @ forward[order], B[order], 1e-13)
    assert_close(sp.triu(scaled) @ backward[order], B[order], 1e-13)


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
def test_single_precision_changes_the_cycle_little_in_any_unit_and_across_jumps(unit, monkeypatch):
    basis = simplices(40, 40)
    A = definite(
        unit * diffusion(basis, np.where(np.random.default_rng(0).random((basis.nelems, 1)) < 0.1, 1e8, 1.0))
    )
    rounded = build_hierarchy(A, None, Budget())
    monkeypatch.setattr(aggregation, "Hierarchy", lambda *given, single: Hierarchy(*given))
    exact, B = build_hierarchy(A, None, Budget()), A @ block(A.shape[0], 1, float)
    assert [one.stages[0].smoother.both.rows[2].itemsize for one in (rounded, exact)] == [4, 8]
    Z = applied(exact, B)
    change = applied(rounded, B) - Z
    assert np.vdot(change, A @ change) < 1e-4 * np.vdot(Z, A @ Z)


@pytest.mark.parametrize(
    "candidates",
    [None, np.ones((400, 1)), *(np.vander(np.arange(400) % 20, 2)[:, pick] for pick in ([0, 1], [0, 1, 0]))],
    ids=["found", "constant", "linear", "dependent"],
)
def test_a_hierarchy_is_a_good_definite_preconditioner(candidates):
    A = as_matrix(neumann(20, 20, seed=0) + 1e-6 * sp.eye_array(400)).csr
    hierarchy = build_hierarchy(A, candidates, Budget())
    inverse, root = applied(hierarchy, np.eye(400)), np.linalg.cholesky(A.toarray())
    assert hierarchy.stages
    assert_close(inverse, inverse.T, 1e-6)
    spectrum = np.linalg.eigvalsh(root.T @ inverse @ root)
    assert spectrum[0] > 0.2 and spectrum[-1] < 1.001


def test_indicators_of_components_add_no_coarse_unknowns():
    A, B = definite(sp.block_diag([neumann(12, 12), neumann(16, 9)])), block(288, 1, float)
    indicators = np.repeat([[1.0, 2], [3, -1]], 144, axis=0)
    assert_array_equal(*(applied(build_hierarchy(A, given, Budget()), B) for given in (indicators, None)))


def test_what_will_not_coarsen_is_left_to_the_smoother():
    A = as_matrix(sp.diags_array([np.arange(3.0, 503), np.ones(499), np.ones(499)], offsets=[0, 1, -1])).csr
    assert iterations(A) <= 5


def test_an_indefinite_matrix_is_reported():
    with pytest.raises(NotSemidefinite):
        build_hierarchy(as_matrix(neumann(20, 20) - 0.2 * sp.eye_array(400)).csr, None, Budget())


def test_the_width_of_the_indices_does_not_matter():
    A, B = definite(neumann(20, 20)), block(400, 1, float)
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    assert_array_equal(*(applied(build_hierarchy(M, None, Budget()), B) for M in (A, wide)))


def test_scattered_jumps_cost_few_iterations():
    basis = simplices(12, 12, 12)
    coefficient = np.where(np.random.default_rng(0).random((basis.nelems, 1)) < 0.03, 1e8, 1.0)
    A = diffusion(basis, coefficient)
    scales = sp.diags_array(A.diagonal() ** -0.5)  # so that the residual sees the soft part
    assert iterations(scales @ A @ scales, modes=A.diagonal()[:, None] ** 0.5) <= 25


def test_quadratic_elements_cost_few_iterations():
    assert iterations(diffusion(simplices(7, 7, 7, order=2))) <= 20


def test_hubs_do_not_fill_the_coarse_levels():
    ends = (4000 * np.random.default_rng(0).random((2, 12000)) ** 3).astype(int)
    incidence = sp.eye_array(4000, format="csr")[ends[0]] - sp.eye_array(4000, format="csr")[ends[1]]
    A = definite(incidence.T @ incidence)
    hierarchy = build_hierarchy(A, None, Budget())
    assert entries(hierarchy) < 3 * A.nnz and iterations(A, hierarchy) <= 20


@every_field
def test_unknowns_with_units_and_phases_of_their_own(field):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-1, 1, 3600) * (np.exp(1j * rng.random(3600)) if field is complex else 1)
    A = sp.diags_array(units.conj()) @ (neumann(60, 60) + 1e-4 * sp.eye_array(3600)) @ sp.diags_array(units)
    assert iterations(A) <= 25 < iterations(A, modes=np.ones((3600, 1))) / 2


def test_a_signless_laplacian_as_of_two_sets_of_fixed_effects():
    order = np.argsort(np.indices((50, 50)).sum(axis=0).ravel() % 2, kind="stable")
    assert iterations(abs(neumann(50, 50, seed=0))[order][:, order]) <= 20


def test_stretched_bricks_cost_few_iterations():
    stiffness = neumann(14)
    mass = sp.diags_array(stiffness.diagonal() / 2) - stiffness / 6
    terms = [(stiffness, mass, mass), (mass, stiffness, mass), (mass, mass, 1e4 * stiffness)]
    assert iterations(sum(sp.kron(sp.kron(x, y), z, format="csr") for x, y, z in terms)) <= 25


def test_stiff_inclusions_in_a_solid_need_no_hint():
    basis = simplices(40, 40)
    centres = basis.mesh.p[:, basis.mesh.t].mean(axis=1)
    K, modes, along = elastic(basis, coefficient=np.where((centres // 8 % 2).all(axis=0), 1e5, 1.0)[:, None])
    K, modes = K[along > 0.2][:, along > 0.2], modes[along > 0.2]
    assert iterations(K, modes=modes) <= 30 and iterations(K) < iterations(K, modes=modes[:, :2])


@pytest.mark.parametrize("layout", ["two bars", "perforated"])
def test_the_voids_of_a_design_do_not_hide_the_rotations(layout):
    basis = simplices(120, 60)
    x, y = basis.mesh.p[:, basis.mesh.t].mean(axis=1)
    depth = (
        3 - abs(abs(y - 30) - (120 - x) / 4.5) if layout == "two bars" else np.hypot(x % 60 - 30, y - 30) - 26
    )
    K, modes, along = elastic(basis, coefficient=1e-9 + np.clip(depth[:, None] / 2 + 0.5, 0, 1) ** 3)
    K, modes = K[along > 0.2][:, along > 0.2], modes[along > 0.2]
    assert iterations(K) <= 2 * iterations(K, modes=modes) < iterations(K, modes=modes[:, :2])


@pytest.mark.parametrize(("cells", "order"), [((30, 3, 2), 1), ((4, 3, 3), 2), ((20, 5), 2)])
@pytest.mark.parametrize("stacked", [False, True])
def test_the_rigid_motions_of_a_free_body_are_found(cells, order, stacked):
    basis = simplices(*cells, order=order)
    stiffness = np.random.default_rng(0).uniform(1, 10, (basis.nelems, 1))
    K, modes, _ = elastic(basis, stacked=stacked, coefficient=stiffness)
    found = found_near_null_space(as_matrix(K), Budget())
    assert found.shape == modes.shape and subspace_angles(found, modes).max() < 0.1


@pytest.mark.parametrize("unit", [1e-200, 1e200, 1 + 0j])
def test_motions_are_found_in_any_unit_and_field(unit):
    K, modes, _ = elastic(simplices(20, 6))
    assert subspace_angles(found_near_null_space(as_matrix(unit * K), Budget()), modes).max() < 0.1
    hierarchies = (build_hierarchy(definite(M), modes, Budget()) for M in (K, unit * K))
    B = (K @ block(K.shape[0], 1, float)).astype(type(unit))
    plain, scaled = (applied(hierarchy, B) for hierarchy in hierarchies)
    assert_close(K @ (unit * scaled), K @ plain, 1e-6)


def test_each_of_two_free_bodies_has_rotations():
    K = sp.block_diag([elastic(simplices(*cells))[0] for cells in [(9, 4), (5, 5)]], format="csr")
    found = found_near_null_space(as_matrix(K), Budget())
    assert norm(K @ found) < 1e-2 * abs(K).max()
    assert [np.linalg.matrix_rank(part, tol=1e-6) for part in np.split(found, [100])] == [3, 3]


@pytest.mark.parametrize("kept", [False, True], ids=["rows removed", "rows kept"])
@pytest.mark.parametrize(("cells", "order", "lame"), [((60, 3, 3), 1, 1.5), ((40, 4), 2, 20.0)])
def test_a_cantilever_needs_no_hint(cells, order, lame, kept):
    K, modes, along = elastic(simplices(*cells, order=order), lame, stacked=kept)
    free = along > 0.2
    if kept:
        K = sp.diags_array(1.0 * free) @ K @ sp.diags_array(1.0 * free) + sp.diags_array(1.0 - free)
    else:
        K, modes = K[free][:, free], modes[free]
    assert iterations(K) <= 1.3 * iterations(K, modes=modes) < iterations(K, modes=modes[:, : len(cells)])


@pytest.mark.parametrize("diagonal", [1e-3, 1e3])
def test_a_component_may_be_fixed_alone(diagonal):
    K = elastic(simplices(40, 40))[0]
    free = (simplices(40, 40).doflocs.T > 0.2).ravel()
    mask = sp.diags_array(1.0 * free)
    assert iterations(mask @ K @ mask + sp.diags_array(diagonal * ~free)) <= 25


def test_a_penalty_does_not_hide_the_rotations():
    K, modes, along = elastic(simplices(12, 12))
    found = found_near_null_space(as_matrix(K + sp.diags_array(1e30 * (along < 0.2))), Budget())
    assert found.shape == modes.shape and subspace_angles(found, modes).max() < 0.3


def test_scalar_matrices_have_no_nodes():
    scalar = diffusion(simplices(5, 5, 5, order=2))
    for A in neumann(12, 12), neumann(6, 6, 6, seed=0), sp.block_diag([scalar] * 3), sp.eye_array(60):
        assert found_near_null_space(as_matrix(A), Budget()) is None


def test_a_single_node_has_only_translations():
    assert_array_equal(found_near_null_space(as_matrix(np.array([[2.0, 1], [1, 3]])), Budget()), np.eye(2))


def test_the_translations_of_four_coupled_fields_are_found():
    A = sp.kron(neumann(9, 9), np.eye(4) + 0.5)
    assert_allclose(found_near_null_space(as_matrix(A), Budget()), np.tile(np.eye(4), (81, 1)) / 9)


def curl_curl(side, field=float):
    """On a staggered grid between conducting walls, with a core of iron. Returns the gradient too."""
    step = grid_gradient(side + 1)[:, 1:-1]
    nodes, cells = sp.eye_array(side - 1), sp.eye_array(side)

    def along(axis, crossed):
        x, y, z = (step if a == axis else cells if a == crossed else nodes for a in range(3))
        return sp.kron(sp.kron(x, y), z, format="csr")

    faces = [(a, b) for a, b in pairs(range(3), repeat=2) if a < b]
    C = sp.block_array(
        [[along(b, a) if c == a else -along(a, b) if c == b else None for c in range(3)] for a, b in faces]
    )
    places = [np.indices([side - (c not in face) for c in range(3)]).reshape(3, -1) for face in faces]
    in_core = (abs(np.hstack(places) - side / 2) < side / 4).all(axis=0)
    A = C.T @ sp.diags_array(np.where(in_core, 1e-3, 1.0)) @ C
    return as_matrix(A.astype(field)).csr, sp.vstack([along(a, None) for a in range(3)], format="csr")


@every_field
def test_an_edge_cycle_is_definite(field):
    A, G = curl_curl(7, field)
    assert abs(A @ G).max() < 1e-14
    inverse = applied(edge_hierarchy(A, G, Budget()), np.eye(A.shape[0], dtype=field))
    assert_close(inverse, inverse.conj().T, 1e-5)
    values, vectors = np.linalg.eigh(A.toarray())
    root = vectors[:, G.shape[1] :] * values[G.shape[1] :] ** 0.5
    spectrum = np.linalg.eigvalsh(root.conj().T @ inverse @ root)
    assert spectrum[0] > 0.1 and spectrum[-1] < 1.51


@pytest.mark.parametrize("side", [12, 24])
def test_edge_iterations_stay_few_however_the_gradient_is_scaled(side):
    A, G = curl_curl(side)
    scaled = G @ sp.diags_array(np.random.default_rng(0).uniform(1, 9, G.shape[1]))
    counts = [iterations(A, edge_hierarchy(A, gradient, Budget())) for gradient in (G, scaled)]
    assert counts[0] == counts[1] <= 25


def test_every_set_up_heeds_the_budget():
    cancelled = threading.Event()
    cancelled.set()
    budget, K = Budget(cancelled=cancelled), as_matrix(elastic(simplices(9, 9))[0])
    for call, *arguments in (
        (build_hierarchy, definite(neumann(20, 20)), None),
        (found_near_null_space, K),
        (edge_hierarchy, *curl_curl(5)),
    ):
        with pytest.raises(OutOfTime):
            call(*arguments, budget)

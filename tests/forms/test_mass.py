from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from models import (
    ROUTES,
    assert_solved,
    dense_pinv,
    graded_square,
    neumann,
    normal,
    products_of,
    relative_error,
)
from skfem.helpers import curl, dot, grad
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load

import proxinv_sparse as px

vector_mass = skfem.BilinearForm(lambda u, v, w: dot(u, v))


@cache
def problems():
    K, B = neumann(13)
    k, b = neumann(6)
    wind = 0.2 * k + skfem.BilinearForm(lambda u, v, w: grad(u)[0] * v).assemble(graded_square(6))
    phase = sp.diags_array(np.exp(1j * normal(k.shape[0])))
    plate = graded_square(7, element=skfem.ElementVector(skfem.ElementTriP1()))
    edges = graded_square(4, element=skfem.ElementTriN1())
    loose_node = sp.csr_array((1, 1))
    return {
        "symmetric": (K, B),
        "negative": (-1e9 * k, 1e-7 * b),
        "lumped": (k, sp.diags_array(b.sum(axis=1))),
        "unsymmetric": (wind, b),
        "hermitian": (phase @ k @ phase.conj(), phase @ b @ phase.conj()),
        "complex": (phase @ wind @ phase, b),
        "bodies": (sp.block_diag([K, loose_node, 2 * k, k + b]), sp.block_diag([B, [[0.01]], 0.1 * b, b])),
        "elastic": (linear_elasticity(2e9, 1e9).assemble(plate), 7800 * vector_mass.assemble(plate)),
        "curl": (
            skfem.BilinearForm(lambda u, v, w: curl(u) * curl(v)).assemble(edges),
            vector_mass.assemble(edges),
        ),
        "nonsingular": (k + b, b),
    }


@cache
def reference(name):
    return dense_pinv(*problems()[name])


@pytest.mark.parametrize("route", [*ROUTES, "operator"])
@pytest.mark.parametrize("name", problems())
def test_agrees_with_the_dense_weighted_pseudo_inverse(name, route):
    (M, B), inverse = problems()[name], reference(name)
    P = px.pinv(products_of(M), mass=B) if route == "operator" else px.pinv(M, mass=B, inner=route)
    d = 1 + normal(M.shape[0])
    x0 = normal(M.shape[0], seed=1) * abs(inverse @ d).max()
    assert_solved(P.solve(d), inverse @ d)
    assert_solved(P.solve(d, x0=x0), x0 + inverse @ (d - M @ x0))
    assert_solved(P.H.solve(d), inverse.conj().T @ d)
    assert_solved(P.T.solve(d), inverse.T @ d)


@pytest.mark.parametrize("name", ["symmetric", "unsymmetric"])
def test_blocks_complex_loads_and_columns(name):
    (M, B), inverse = problems()[name], reference(name)
    P, D = px.pinv(M, mass=B), normal(M.shape[0], 4).view(complex)
    assert_solved(P.solve(D), inverse @ D)
    assert relative_error(P.columns([0, 5]), inverse[:, [0, 5]]).max() < 1e-8


def test_a_graded_mesh_converges_with_mass_and_not_without():
    errors = []
    for cells in 12, 24:
        K, B = neumann(cells, grading=3)
        exact = np.cos(np.pi * graded_square(cells, grading=3).doflocs[0])
        misses = [px.lstsq(K, np.pi**2 * B @ exact, mass=weight).x - exact for weight in (B, None)]
        errors.append([np.sqrt(miss @ B @ miss) for miss in misses])
    (coarse, _), (fine, unweighted) = errors
    assert fine < coarse / 3.5 and unweighted > 0.3


def test_imbalance_is_the_share_of_the_load_that_was_removed():
    K, B = neumann(13)
    uniform, balanced = B.sum(axis=1), K @ graded_square(13).doflocs[0]
    loads = np.column_stack([balanced, balanced + 0.5 * uniform])
    result = px.lstsq(K, loads, mass=B)
    removed = 0.5 * np.linalg.norm(uniform)
    assert result.imbalance == pytest.approx([0, removed / np.linalg.norm(loads[:, 1])], abs=1e-7)
    assert result.residual_norm == pytest.approx([0, removed], abs=1e-7)
    assert relative_error(result.x[:, 1], result.x[:, 0]) < 2e-8


@pytest.mark.parametrize("grading", [1, 3])
def test_a_uniform_source_is_all_imbalance(grading):
    basis = graded_square(14, grading)
    result = px.lstsq(laplace.assemble(basis), unit_load.assemble(basis), mass=mass.assemble(basis))
    assert result.converged and not result.x.any() and result.imbalance == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::proxinv_sparse.ConvergenceWarning")
@pytest.mark.parametrize("share", [1e-3, 1e-8, 1e-12])
def test_a_faint_balanced_part_is_not_taken_for_zero(share):
    K, B = neumann(13)
    faint = normal(K.shape[0]) * share * B.sum(axis=1)
    result = px.lstsq(K, B.sum(axis=1) + faint, mass=B)
    assert relative_error(result.x, reference("symmetric") @ faint) <= min(result.error_estimate, 0.01)


@pytest.mark.filterwarnings("ignore::proxinv_sparse.ConvergenceWarning")
@pytest.mark.parametrize("density", [1e-2, 1e-7, 1e-12])
@pytest.mark.parametrize("name", ["symmetric", "elastic"])
@pytest.mark.parametrize("form", [sp.csr_array, products_of])
def test_the_estimate_holds_for_bodies_of_unlike_density(name, density, form):
    M, B = problems()[name]
    d = normal(M.shape[0])
    result = px.lstsq(form(sp.block_diag([M, M])), np.tile(d, 2), mass=sp.block_diag([B, density * B]))
    assert relative_error(result.x, np.tile(reference(name) @ d, 2)) <= result.error_estimate + 1e-11
    # Only the constants of a matrix's components are kept apart exactly.
    assert result.converged or (density < 1e-2 and (name, form) != ("symmetric", sp.csr_array))


def test_each_of_many_bodies_has_zero_integral():
    K, B = neumann(2)
    scales, d = sp.diags_array(np.linspace(1, 5, 500)), normal(500, 9)
    result = px.lstsq(sp.kron(scales, K), d.ravel(), mass=sp.kron(scales**2, B))
    assert_solved(result, (d @ dense_pinv(K, B).T / scales.diagonal()[:, None]).ravel())


def test_the_callback_sees_iterates_of_zero_integral():
    K, B = neumann(13)
    steps = []
    result = px.lstsq(K, normal(K.shape[0]), mass=B, callback=steps.append)
    assert np.array_equal(steps[-1].x, result.x)
    assert abs((B @ steps[0].x).sum()) < 1e-14 * abs(result.x).max()


def test_a_real_mass_of_complex_type_is_taken():
    K, B = neumann(13)
    d = normal(K.shape[0])
    assert_solved(px.lstsq(K, d, mass=B.astype(complex)), reference("symmetric") @ d)


def test_bad_masses_are_refused():
    K, B = neumann(13)
    d = normal(K.shape[0])
    for bad, kind, cause in [
        (-B, ValueError, "positive definite"),
        (K, ValueError, "positive definite"),
        (K + 1e-13 * B, ValueError, "positive definite"),
        (B + sp.triu(B, 1), ValueError, "Hermitian"),
        (B[1:, 1:], ValueError, "shape"),
        (B + 1e-3j * (sp.triu(B, 1) - sp.tril(B, -1)), TypeError, "mass is complex"),
    ]:
        with pytest.raises(kind, match=cause):
            px.lstsq(K, d, mass=bad)

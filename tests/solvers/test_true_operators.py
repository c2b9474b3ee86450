"""Operators that hide no sparse matrix: vast null spaces, and no adjoint."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_solved, dense_pinv, neumann, normal, with_singular_values
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px


def forward_only(M, products=None):
    def apply(v):
        (products if products is not None else []).append(1)
        return M @ v

    return LinearOperator(M.shape, apply, dtype=M.dtype)


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize("nullity", [20, 300])
def test_a_vast_null_space_costs_a_few_solves(nullity, consistent, preconditioned):
    M, products = with_singular_values(np.geomspace(1, 0.05, 600 - nullity), (600, 600), hermitian=True), []
    d = M @ normal(0, 600) if consistent else normal(0, 600)
    options = {"preconditioner": forward_only(sp.diags_array(1 / M.diagonal()))} if preconditioned else {}
    result = px.lstsq(forward_only(M, products), d, structure="psd", inner="cg", **options)
    assert_solved(result, dense_pinv(M) @ d)
    assert len(products) < 700  # a solve takes about 40, and a basis would take one for each null vector


WIND = sp.csr_array(neumann(20, 20) + sp.diags_array([0.3, 0.5], offsets=[0, 1], shape=(400, 400)))
REGULAR = {
    "sparse": WIND,
    "dense": WIND.toarray() + 1e-3 * normal(0, (400, 400)),
    "complex": WIND + 0.5j * sp.eye_array(400),
    "symmetric and indefinite": neumann(20, 20) - 0.37 * sp.eye_array(400),
}


@pytest.mark.parametrize("inner", ["auto", "direct"])
@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_operator_needs_no_adjoint(name, inner):
    M, d = REGULAR[name], normal(1, 400)
    assert_solved(px.lstsq(forward_only(M), d, inner=inner), dense_pinv(M) @ d, uncertainty=1e-11)


@pytest.mark.parametrize("form", [sp.csr_array, lambda M: forward_only(np.linalg.inv(M.toarray()))])
def test_its_preconditioner_is_used(form):
    M, d, nearby = REGULAR["dense"], normal(1, 400), WIND if form is sp.csr_array else WIND + WIND.T
    result = px.lstsq(forward_only(M), d, preconditioner=form(nearby), inner="cg")
    assert_solved(result, dense_pinv(M) @ d, uncertainty=1e-11)
    assert result.method.startswith("BiCGStab with")


@pytest.mark.parametrize("inner", ["auto", "cg", "direct"])
@pytest.mark.parametrize("scales", [1.0, np.linspace(1, 2, 400)], ids=["constant", "other null vector"])
def test_a_singular_one_is_told_that_the_adjoint_is_needed(scales, inner):
    M = sp.diags_array(np.linspace(1, 3, 400)) @ neumann(20, 20) * scales
    with pytest.raises(TypeError, match="adjoint"):
        px.lstsq(forward_only(M), normal(0, 400), inner=inner)


def test_so_is_a_call_for_the_adjoint_or_a_damping():
    for call in lambda M, d: px.pinv(M, inner="cg").H @ d, lambda M, d: px.lstsq(M, d, damp=1.0):
        with pytest.raises(TypeError, match="rmatvec"):
            call(forward_only(WIND), np.ones(400))

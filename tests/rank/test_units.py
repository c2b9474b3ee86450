"""A change of units changes neither the rank nor the truth of a result."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    assert_close,
    assert_honest,
    assert_solved,
    attempt,
    curl_curl,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    with_singular_values,
)
from rank.unit_problems import KINDS, drawn

import proxinv_sparse as px

every_inner = pytest.mark.parametrize("inner", INNERS)


@every_inner
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=[kind.__name__ for kind in KINDS])
def test_any_units_give_the_rank_and_nearly_always_the_answer(kind, inner):
    first, converged = 1000 * INNERS.index(inner) + kind, []
    for case in map(drawn, range(first, first + 25 * len(KINDS), len(KINDS))):
        result = attempt(case.M, case.d, inner=inner)
        assert_honest(result, case.answer(), uncertainty=case.uncertainty)
        is_counted = result.converged and inner in ("auto", "direct")
        assert result.nullity == case.whole.shape[1] - case.rank or (
            result.nullity is None and not is_counted
        )
        converged.append(result.converged)
    assert sum(converged) >= (23 if inner in ("auto", "direct") else 20)


@pytest.mark.parametrize(
    "seed",
    [94670, 49118],
    ids=["small rows tie a null vector down", "a null vector is short in its top unit"],
)
def test_null_vectors_that_straddle_units_mislead_nobody(seed):
    case = drawn(seed)
    assert_honest(attempt(case.M, case.d), case.answer(), uncertainty=case.uncertainty)


def tied_ring():
    """A floating body, with ties of which two repeat others."""
    K, B = neumann(6, 6, seed=0), grid_gradient(6, 6)[[0, 1, 2, 3, 4, 0, 1]]
    return sp.block_array([[K, B.T], [B, None]]), np.arange(43) < 36


@every_inner
@pytest.mark.parametrize("modulus", [1e-21, 1e-9, 1e4, 1e9, 2e11, 1e21])
def test_each_block_of_a_saddle_point_is_right(modulus, inner):
    (M, first), d = tied_ring(), normal(0, 43)
    s = np.where(first, modulus**0.5, modulus**-0.5)
    # Across 42 decades an iteration can vouch for fewer digits of the null vectors than a factor.
    rtol = 1e-6 if modulus > 1e20 and inner in ("cg", "amg") else 1e-8
    P, answer = (
        px.pinv(sp.diags_array(s) @ M @ sp.diags_array(s), inner=inner, rtol=rtol),
        dense_pinv(M) @ d / s,
    )
    for x in P @ (s * d), P.H @ (s * d):
        assert_close(x[first], answer[first])
        assert_close(x[~first], answer[~first])
    basis = P.null_space()
    assert basis.shape == (43, 3) and abs(M @ basis).max() < 1e-12


def test_a_start_keeps_its_null_part_in_any_units():
    (M, first), d, x0 = tied_ring(), normal(0, 43), normal(1, 43)
    s = 2.0 ** np.where(first, 19, -19)
    result = px.lstsq(sp.diags_array(s) @ M @ sp.diags_array(s), s * d, x0=x0 / s)
    assert_solved(result, (x0 + dense_pinv(M) @ (d - M @ x0)) / s)


def test_a_vast_null_space_within_one_unit_needs_no_basis():
    (A, _), d = curl_curl(7), normal(0, 882 + 36)
    M, s = sp.block_diag([A, neumann(6, 6)]), 2.0 ** np.repeat([-20, 20], [882, 36])
    result = px.lstsq(sp.diags_array(s) @ M @ sp.diags_array(s), s * d)
    assert_solved(result, dense_pinv(M) @ d / s, uncertainty=1e-12)


@every_inner
@pytest.mark.parametrize("conductance", [1e-14, 1e-17, 1e16])
def test_identity_rows_beside_conductances(conductance, inner):
    held, x = np.arange(64) % 8 == 0, normal(0, 64)
    M = sp.diags_array(conductance * ~held) @ neumann(8, 8, seed=0) + sp.diags_array(1.0 * held)
    assert_solved(px.lstsq(M, M @ x, inner=inner), x, uncertainty=1e-12)


@pytest.mark.parametrize("decades", [3, 12])
def test_rows_divided_by_cell_volumes_keep_the_callers_residual(decades):
    volumes, x = np.geomspace(1, 10.0**-decades, 64), normal(0, 64)
    M = sp.diags_array(1 / volumes) @ neumann(8, 8, seed=0)
    result = px.lstsq(M, M @ x + volumes)  # the volumes span the left null space
    assert_solved(result, x - x.mean(), uncertainty=1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_line_that_cancelled_is_named_and_never_becomes_an_equation(transposed):
    M, d = (neumann(6, 6, seed=0) + sp.eye_array(36)).toarray(), normal(0, 36)
    M[7] = np.sign(M[7]) * (0.1 + 0.2 - 0.3)
    M = M.T if transposed else M
    result = attempt(M, d)
    assert (
        result.status is px.Status.RANK_UNCLEAR and f"{'column' if transposed else 'row'} 7" in result.message
    )
    assert_close(result.x, dense_pinv(M) @ d)
    assert_solved(px.lstsq(M, d, rcond=advised_rcond(result.message)), dense_pinv(M) @ d)


def advised_rcond(message):
    return float(re.search(r"rcond=([\d.]+e-\d+)", str(message))[1])


def test_an_unclear_rank_names_a_gap_that_works():
    M, d = with_singular_values([1, 0.5, 1e-3, *np.geomspace(4e-14, 2e-15, 5)], (12, 8)), normal(0, 12)
    message = attempt(M, d).message
    assert "to 1.0e-03" in message
    assert_solved(px.lstsq(M, d, rcond=advised_rcond(message)), dense_pinv(M) @ d, uncertainty=1e-11)


ROUNDINGS = {
    "float32": lambda values: values.astype(np.float32),
    "float32 widened": lambda values: values.astype(np.float32).astype(float),
    "8 digits": lambda values: np.array([float(f"{value:.7e}") for value in values]),
    "6 digits": lambda values: np.array([float(f"{value:g}") for value in values]),
}


def rounded(M, name):
    M = sp.csr_array(M, copy=True)
    M.data = ROUNDINGS[name](M.data)
    return M


@pytest.mark.parametrize("name", ROUNDINGS)
@pytest.mark.parametrize(
    "exact",
    [
        3e7 * neumann(12, 12, seed=0),
        sp.block_diag([neumann(4, 4, seed=k) for k in range(12)]),
        np.pi * curl_curl(5, 3.3)[0],
    ],
    ids=["one body", "twelve bodies", "curl-curl"],
)
def test_a_matrix_that_rounding_made_regular_names_the_rcond(exact, name):
    exact = exact * np.pi
    M, d = rounded(exact, name), normal(0, exact.shape[0])
    with pytest.warns(UserWarning, match="rounded") as caught:
        px.pinv(M, rtol=1e-3) @ d
    assert caught[0].filename == __file__
    assert_close(px.lstsq(M, d, rcond=advised_rcond(caught[0].message)).x, dense_pinv(exact) @ d, 1e-3)


@every_inner
@pytest.mark.parametrize("name", ROUNDINGS)
def test_a_null_space_is_honoured_on_rounded_entries(name, inner):
    exact, d = neumann(12, 12, seed=0), normal(0, 144)
    with warnings.catch_warnings(action="error"):
        result = px.lstsq(rounded(exact, name), d, null_space=np.ones(144), inner=inner)
    assert result.nullity == 1
    assert_close(result.x, dense_pinv(exact) @ d, 1e-3)


@pytest.mark.parametrize("name", ROUNDINGS)
def test_rounded_entries_alone_are_no_cause_for_a_warning(name):
    held = neumann(12, 12, seed=0) + sp.eye_array(144) / 10
    units = sp.diags_array(np.geomspace(1, 1e9, 144))
    with warnings.catch_warnings(action="error"):
        for M in held, units @ held @ units:
            assert px.lstsq(rounded(M, name), normal(0, 144)).converged


def test_an_unbalanced_load_is_remarked_on():
    A, d = neumann(6, 6), normal(0, 36)
    result = px.lstsq(A, d - d.mean() + 10)
    assert result.nullity == 1 and "singular" in str(result) and "unbalanced" in result.message
    assert "unbalanced" not in px.lstsq(A, d - d.mean()).message
    assert "unbalanced" not in px.lstsq(grid_gradient(6, 6), normal(0, 60)).message


def test_the_constants_of_a_graph_with_hubs_are_null():
    rng, size = np.random.default_rng(0), 3000
    leaves = np.arange(2, size)
    W = sp.coo_array((rng.uniform(1, 2, size - 2), (leaves % 2, leaves)), shape=(size + 400, size + 400))
    x = np.r_[normal(0, size), np.zeros(400)]
    for side in 0, 1:
        x[side:size:2] -= x[side:size:2].mean()
    M = sp.csgraph.laplacian(W + W.T)
    result = px.lstsq(M, M @ x, inner="cg")
    assert_solved(result, x, uncertainty=1e-11)
    assert result.nullity == 402


def test_noise_among_the_entries_of_a_repeated_constraint_is_no_equation():
    rng, size = np.random.default_rng(0), 200
    K = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    ties = sp.eye_array(size, format="csr")[[*range(15), 0]]
    ties = ties + 1e-17 * rng.random(ties.shape) * (rng.random(ties.shape) < 0.05)
    M = sp.block_array([[K, sp.csr_array(ties.T)], [sp.csr_array(ties), None]], format="csr")
    d = rng.normal(size=M.shape[0])
    result = px.lstsq(M, d)
    assert result.converged
    assert_close(result.x, np.linalg.pinv(M.toarray(), 1e-10) @ d, 1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_noise_in_place_of_zeros_leaves_a_rectangular_rank_as_it_is(transposed):
    rng, M = np.random.default_rng(1), grid_gradient(7, 7).toarray()
    M += 6e-17 * (M == 0) * (rng.random(M.shape) < 0.1)
    M = M.T if transposed else M
    d = rng.normal(size=M.shape[0])
    result = px.lstsq(sp.csr_array(M), d)
    assert result.converged
    assert_close(result.x, np.linalg.pinv(M, 1e-10) @ d, 1e-8)


def test_many_columns_that_cancelled_are_named_and_then_dropped_by_rcond():
    rng, group = np.random.default_rng(0), np.arange(400) % 20
    demeaned = rng.normal(size=(20, 5))[group]
    demeaned -= np.array([demeaned[group == j].mean(0) for j in range(20)])[group]
    M, d = np.c_[rng.normal(size=(400, 10)), demeaned], rng.normal(size=400)
    with pytest.warns(px.ConvergenceWarning, match="columns 10, 11, 12, 13, 14"):
        assert px.lstsq(M, d).status is px.Status.RANK_UNCLEAR
    assert_close(px.lstsq(M, d, rcond=1e-13).x, np.linalg.pinv(M, 1e-13) @ d, 1e-8)


def test_functions_that_vanish_but_for_rounding_are_not_inverted():
    rng = np.random.default_rng(2)
    values = rng.normal(size=(60, 30)) * np.where(np.arange(30) < 15, 1.0, 1e-16)
    M, d = values.T @ values, rng.normal(size=30)
    with pytest.warns(px.ConvergenceWarning, match="rcond=1e-13"):
        assert px.lstsq(M, d).status is px.Status.RANK_UNCLEAR
    assert_close(px.lstsq(M, d, rcond=1e-13).x, np.linalg.pinv(M, 1e-13) @ d, 1e-8)


@pytest.mark.parametrize("length", [1.0, 128.0, 1024.0])
def test_a_free_beam_keeps_its_softest_bending_mode_in_any_unit_of_length(length):
    element, count = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4.0]]), 1000
    ends = 2 * np.arange(count)[:, None] + np.arange(4)
    places = np.repeat(ends, 4, 1).ravel(), np.tile(ends, 4).ravel()
    units = np.tile([1.0, length], count + 1)
    M = sp.csr_array((np.tile(element.ravel(), count) * units[places[0]] * units[places[1]], places))
    nodes = np.arange(count + 1.0) - count / 2
    shift, turn, bend = (np.c_[nodes**k, k * nodes ** max(k - 1, 0)].ravel() / units for k in range(3))
    rigid = np.linalg.qr(np.c_[shift, turn])[0]
    result = px.lstsq(M, M @ bend)
    assert result.converged
    assert result.nullity == 2
    assert_close(result.x, bend - rigid @ (rigid.T @ bend), 1e-8)

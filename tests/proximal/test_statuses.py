"""How a solve that falls short says so, and what `inner="auto"` tries before it does."""

import pickle
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    as_operator,
    assert_honest,
    assert_solved,
    attempt,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    precise_solution,
    sample,
    with_singular_values,
)
from numpy.linalg import norm

import proxinv_sparse as px
from proxinv_sparse import Status

TALL = sample("tall")[0]
ILL_CONDITIONED = with_singular_values(np.geomspace(1, 1e-9, 64), (64, 64))

#: The status, a matrix and options that lead to it, and words of the cause and the remedy.
SHORTFALLS = {
    "unclear rank": (
        Status.RANK_UNCLEAR,
        with_singular_values(np.geomspace(1, 1e-17, 32), (32, 32)),
        {},
        ["rank is unclear", "rcond", "damp", "noise"],
    ),
    "iterations": (Status.BUDGET_EXHAUSTED, TALL, {"inner": "cg", "maxiter": 3}, ["budget", "maxiter"]),
    "no iterations": (Status.BUDGET_EXHAUSTED, TALL, {"maxiter": 0}, ["budget", "maxiter"]),
    "steps": (Status.BUDGET_EXHAUSTED, TALL, {"mu": 0.01, "maxiter": 3}, ["budget", "maxiter", "mu"]),
    "time": (Status.BUDGET_EXHAUSTED, TALL, {"max_time": 0}, ["budget", "max_time"]),
    "precision": (Status.PRECISION_LIMIT, TALL, {"rtol": 1e-20}, ["Rounding", "rtol"]),
    "stall": (Status.STALLED, ILL_CONDITIONED, {"inner": "cg"}, ["stalled", "inner='direct'"]),
}


@pytest.mark.parametrize(("status", "M", "options", "words"), SHORTFALLS.values(), ids=SHORTFALLS)
def test_a_solve_warns_at_its_caller_and_returns_its_best(status, M, options, words):
    d = normal(0, len(M))
    with pytest.warns(px.ConvergenceWarning) as caught:
        result = px.lstsq(M, d, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.status is status and result.converged is False
    assert all(word in result.message for word in words), result.message
    assert result.message in str(caught[0].message) and result.message in str(result)
    assert result.residual_norm == pytest.approx(norm(d - M @ result.x), rel=1e-4)
    assert result.residual_norm <= norm(d) * (1 + 1e-12)
    assert result.error_estimate > options.get("rtol", 1e-8)


@pytest.mark.parametrize("name", ["unclear rank", "iterations", "precision"])
def test_a_product_raises_with_the_result_that_solve_warns_of(name):
    status, M, options, words = SHORTFALLS[name]
    P, d = px.pinv(M, **options), normal(0, len(M))
    with pytest.warns(px.ConvergenceWarning) as warned:
        result = P.solve(d)
    with pytest.raises(px.ConvergenceError, match=words[0]) as raised:
        P @ d
    assert warned[0].filename == __file__
    assert raised.value.result.status is status and np.array_equal(raised.value.result.x, result.x)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(warned[0].message)


@pytest.mark.parametrize(
    "call",
    [
        lambda P: P @ np.ones((14, 2)),
        lambda P: P.H @ np.ones(8),
        lambda P: P.T @ np.ones(8),
        lambda P: P.columns([0]),
        lambda P: P.toarray(),
        lambda P: list(P.blocks()),
    ],
    ids=["block", "H", "T", "columns", "toarray", "blocks"],
)
def test_every_call_that_gives_a_bare_array_raises(call):
    with pytest.raises(px.ConvergenceError) as caught:
        call(px.pinv(TALL, rtol=1e-20))
    assert caught.value.result.status is Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    ("options", "status", "word"),
    [
        ({}, Status.CONVERGED, "rtol"),
        ({"gtol": 1e-6}, Status.GTOL, "gtol"),
        ({"xtol": 1e-6}, Status.XTOL, "xtol"),
        ({"gtol": 1e-6, "xtol": 1e-6}, Status.GTOL_AND_XTOL, "gtol and xtol"),
        ({"noise": 0.1}, Status.NOISE, "noise"),
    ],
)
def test_a_stop_that_is_met_is_named(options, status, word):
    result = px.lstsq(*sample("square")[:2], **options)
    assert result.converged and result.status is status and word in result.message


def test_one_column_that_falls_short_is_counted_and_spares_the_others():
    D = np.ascontiguousarray(np.linalg.svd(TALL).U[:, [0, 7]])
    result = attempt(TALL, D, mu=1.0, maxiter=8)
    assert_honest(result, dense_pinv(TALL) @ D, uncertainty=1e-13)
    assert result.error_estimate[0] <= 1e-8 < result.error_estimate[1] < 1
    assert result.outer_iterations == 8 and "1 of 2 columns" in result.message


@pytest.mark.parametrize("inner", INNERS)
def test_the_estimate_at_a_precision_limit_can_be_asked_for(inner):
    M, d, _ = sample("deficient")
    answer, limited = precise_solution(M, d, 5), attempt(M, d, rtol=1e-20, inner=inner)
    assert_honest(limited, answer, 1e-20)
    assert limited.status is Status.PRECISION_LIMIT and limited.error_estimate < 1e-12
    rtol = 2 * limited.error_estimate
    assert_solved(px.lstsq(M, d, rtol=rtol, inner=inner), answer, rtol)


@pytest.mark.parametrize("units", [1e-200, 1e200])
def test_an_answer_beyond_the_range_of_floats_is_a_precision_limit(units):
    result = attempt(TALL * units, np.ones(14) / units)
    assert result.status is Status.PRECISION_LIMIT and "range of double precision" in result.message


@pytest.mark.parametrize("budget", [{"maxiter": 2}, {"max_time": 0}])
@pytest.mark.parametrize("inner", ["cg", "amg"])
def test_an_exhausted_budget_does_not_spoil_the_next_solve(inner, budget):
    A, d = neumann(16, 16, seed=0), normal(0, 256)
    P = px.pinv(A, inner=inner)
    with pytest.warns(px.ConvergenceWarning):
        assert P.solve(d, **budget).status is Status.BUDGET_EXHAUSTED
    assert_solved(P.solve(d), dense_pinv(A) @ d)


@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
def test_auto_escalates_where_cg_stalls(form):
    d = normal(0, 64)
    result = px.lstsq(form(ILL_CONDITIONED), d)
    assert_solved(result, precise_solution(ILL_CONDITIONED, d))
    assert result.inner == "direct"


def manufactured(M):
    """Data outside the range, and the answer, for a matrix whose null space is the constants."""
    x = normal(0, M.shape[1])
    return M @ x + (M.shape[0] == M.shape[1]), x - x.mean()


@pytest.mark.parametrize("M", [neumann(3000), grid_gradient(3000)], ids=["Laplacian", "gradient"])
def test_auto_does_not_leave_a_long_chain_to_plain_cg(M):
    d, answer = manufactured(M)
    result = px.lstsq(M, d)
    assert_solved(result, answer, uncertainty=1e-9)
    assert result.inner != "cg"


@pytest.mark.parametrize("M", [neumann(400), sp.csr_array(sample("tall")[0])], ids=["Laplacian", "tall"])
def test_auto_goes_on_when_a_factor_runs_out_of_memory(M, failing_factors):
    result = px.lstsq(M, np.eye(M.shape[0], 8))
    assert_solved(result, dense_pinv(M)[:, :8], uncertainty=1e-10)
    assert result.inner != "direct"


def test_direct_says_when_its_factor_runs_out_of_memory(failing_factors):
    result = attempt(TALL, np.ones(14), inner="direct")
    assert failing_factors and result.status is Status.STALLED and "memory" in result.message
    assert "direct" not in result.message


def test_auto_does_not_start_a_factor_that_would_not_fit(monkeypatch, failing_factors):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**7))
    A = neumann(28, 28, 28) + sp.eye_array(28**3)
    P = px.pinv(A)
    _, block = next(P.blocks())  # so many columns would repay a factor
    assert norm(A @ block - np.eye(*block.shape), axis=0).max() <= 1e-7
    assert not failing_factors


@pytest.mark.parametrize("inner", ["cg", "amg", "direct"])
@pytest.mark.parametrize("maxiter", [2**63 - 1, 10**400], ids=["sys.maxsize", "beyond floats"])
def test_maxiter_may_be_huge(maxiter, inner):
    assert px.lstsq(TALL, np.ones(14), inner=inner, maxiter=maxiter).converged

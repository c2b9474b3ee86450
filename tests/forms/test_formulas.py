"""Constraints, correlated data and what is asked of them, against dense formulas."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from adjusted import CUT, adjustment, error

import proxinv_sparse as px


@pytest.fixture(params=["none", "vector", "matrix"])
def weights(request):
    return request.param


@pytest.fixture(params=["", "constrained", "penalised", "constrained penalised"])
def cases(request, weights):
    kinds = "constrained" in request.param, "penalised" in request.param
    return [adjustment(seed, weights, *kinds) for seed in range(12)]


def test_answer_is_within_its_estimate(cases):
    for case in cases:
        m, n = case.M.shape
        d, fitting, x0 = case.normal(m) * abs(case.M).max(), case.normal(n), case.normal(n)
        targets = {"targets": case.rows * (case.C @ fitting)} if len(case.C) else {}
        P = px.pinv(sp.csr_array(case.M), **case.options)
        for start in (None, x0):
            result, exact = (
                P.solve(d, x0=start, **targets),
                case.answer(d, fitting, 0 * x0 if start is None else x0),
            )
            assert result.converged
            assert error(result.x, exact) <= result.error_estimate + 1e-11
            misfit, data = (np.linalg.norm(case.root @ one) for one in (d - case.M @ exact, d))
            assert result.residual_norm == pytest.approx(misfit, abs=1e-7 * data)


def test_inverse_and_adjoint(cases):
    for case in cases:
        P, g = (
            pickle.loads(pickle.dumps(px.pinv(case.M, rtol=1e-7, **case.options))),
            case.normal(case.M.shape[1]),
        )
        assert error(P.toarray(), case.inverse) < 1e-8
        assert error(P.H @ g, case.inverse.conj().T @ g) < 1e-8
        assert error(P.T @ g, case.inverse.T @ g) < 1e-8


def test_statistics(cases):
    for case in cases:
        P, covariance = px.pinv(case.M, **case.options), case.half @ case.half.conj().T
        assert error(P.variances(), covariance.diagonal()) < 1e-8
        for picked in np.ix_([1, 7, 2], [2, 1]), (slice(None), 3):
            assert error(P.covariance(*picked), covariance[picked]) < 1e-7
        assert error(P.leverages(), (case.M @ case.inverse).diagonal()) < 1e-8


def test_logdet(cases):
    for case in cases:
        values = la.svdvals(case.stacked @ case.free)
        exact = np.log(values[values > CUT * values[0]]).sum()
        assert px.pinv(case.M, **case.options).logdet() == pytest.approx(exact, rel=1e-8, abs=1e-8)


def test_identified(cases):
    for case in cases:
        null = case.free @ la.null_space(case.root @ case.M @ case.free, CUT)
        exact = np.linalg.norm(null, axis=1) < 1e-9
        assert px.pinv(case.M, **case.options).identified().tolist() == exact.tolist()

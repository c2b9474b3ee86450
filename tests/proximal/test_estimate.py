"""The estimate is tight, and every step meets Luque's rule or says that rounding ended it."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    KINDS,
    as_operator,
    attempt,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    relative_error,
    sample,
)

import proxinv_sparse as px
from proxinv_sparse._runtime.budget import OutOfTime
from proxinv_sparse._solvers.factors import SquareFactor

every_inner = pytest.mark.parametrize("inner", INNERS)
GRADIENT = grid_gradient(24, 24, seed=0)
JUMPS = GRADIENT.T @ sp.diags_array(np.where(np.arange(GRADIENT.shape[0]) // 99 % 2, 100.0, 1.0)) @ GRADIENT


@pytest.mark.parametrize("inner", ["cg", "amg"])
def test_the_estimate_is_near_the_error(inner):
    ratios = []
    for M in neumann(24, 24, seed=0), JUMPS, GRADIENT, GRADIENT.T:
        D = normal(0, (M.shape[0], 3))
        for rtol in 1e-4, 1e-6, 1e-8:
            result = px.lstsq(M, D, rtol=rtol, inner=inner)
            ratios += list(result.error_estimate / relative_error(result.x, dense_pinv(M) @ D))
    assert min(ratios) >= 1 and np.median(ratios) <= 10 and max(ratios) <= 1000


def assert_ruled(history):
    assert history and all(step.floored or step.inner_error <= step.inner_tolerance for step in history)


@every_inner
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{}, {"rtol": 1e-15}, {"mu": 1.0}, {"noise": 8.0}, {"xtol": 1e-9}], ids=str
)
def test_every_step_meets_the_rule_or_was_floored(options, kind, inner):
    M, d, _ = sample(kind)
    result = attempt(M, 3 * d, inner=inner, **options)
    assert_ruled(result.history)
    assert "rtol" in options or not result.history[0].floored


@every_inner
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("eps", [1e-1, 1e-6])
def test_each_iterate_is_within_luques_tolerance_of_the_exact_step(eps, kind, inner):
    """The exact step comes from a dense solve, so nothing here rests on the solver's own bounds."""
    (M, d, _), mu = sample(kind), 3.0
    A, x = np.asarray(sp.csr_array(M).todense()), np.zeros(M.shape[1])
    for step in islice(px.proximal_steps(M, d, inner=inner, mu=mu, criterion=px.Luque(eps, r=1.5)), 6):
        exact = np.linalg.solve(np.eye(x.size) + mu * A.conj().T @ A, x + mu * A.conj().T @ d)
        allowed = eps / (step.k + 1) ** 2 * min(1.0, np.linalg.norm(step.x - x)) ** 1.5
        assert np.linalg.norm(step.x - exact) <= allowed + 1e-12 * np.linalg.norm(exact)
        x = step.x


@every_inner
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
def test_the_tolerances_have_a_finite_sum_and_follow_r(form, inner):
    M, d, _ = sample("deficient")

    def tolerances(r):
        steps = px.proximal_steps(form(M), d, inner=inner, mu=5.0, criterion=px.Luque(r=r))
        return np.array([step.inner_tolerance for step in islice(steps, 12)])

    gentle, harsh = tolerances(1.001), tolerances(3)
    assert (gentle <= 1.5 * gentle[0] / np.arange(1, 13) ** 1.25).all()
    assert harsh[0] == pytest.approx(gentle[0]) and harsh[-1] < 1e-3 * gentle[-1]


@every_inner
@pytest.mark.parametrize("kind", ["square", "tall"])
def test_a_rule_beyond_rounding_is_said_to_be_floored(kind, inner):
    M = sample(kind)[0] * np.geomspace(1, 1e-6, 8)
    result = attempt(M, normal(0, len(M)), inner=inner, criterion=px.Luque(1e-60))
    assert_ruled(result.history)
    assert result.history[0].floored


def test_running_out_of_time_for_a_second_route_is_no_precision_limit(monkeypatch):
    def too_slow(*_):
        raise OutOfTime

    monkeypatch.setattr(SquareFactor, "setup", too_slow)
    A = neumann(12, 12, seed=0)
    result = attempt(A, normal(0, 144), preconditioner=A, rtol=5e-16)
    assert result.status is px.Status.BUDGET_EXHAUSTED

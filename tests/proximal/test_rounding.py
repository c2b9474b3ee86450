"""Rounding that does not come from the iteration, and that the estimate must count all the same."""

from fractions import Fraction

import numpy as np
import pytest
from builders import (
    INNERS,
    as_operator,
    assert_honest,
    assert_solved,
    attempt,
    dense_pinv,
    normal,
    precise_solution,
    with_singular_values,
)
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px


def single_precision_product(rank):
    a, b = normal(0, (60, rank)).astype("f"), normal(1, (rank, 30)).astype("f")
    operator = LinearOperator(
        (60, 30), lambda v: a @ (b @ v.astype("f")), lambda u: b.T @ (a.T @ u.astype("f")), dtype="f"
    )
    return operator, a.astype(float) @ b.astype(float)


@pytest.mark.parametrize("inner", ["auto", "direct", "amg"])
def test_an_operators_rounding_is_not_inverted(inner):
    (operator, M), d = single_precision_product(20), normal(2, 60)
    assert not attempt(operator, d, inner=inner, rtol=1e-3).converged
    assert_solved(px.lstsq(operator, d, inner=inner, rtol=1e-2, rcond=1e-3), dense_pinv(M) @ d, rtol=1e-2)


@pytest.mark.parametrize("rtol", [1e-8, 1e-2])
def test_entries_found_from_an_operator_are_no_better_than_its_products(rtol):
    (operator, M), d = single_precision_product(80), normal(2, 60)
    result = attempt(operator, d, inner="direct", rtol=rtol)
    assert result.converged == (rtol == 1e-2)
    assert_honest(result, dense_pinv(M) @ d, rtol)


@pytest.mark.parametrize("inner", INNERS)
def test_a_gradient_at_rounding_level_does_not_make_the_answer_zero(inner):
    M, d = np.array([[1, 0], [0, 1e-8], [0, 0]]), np.array([0, 1e-8, 1])
    assert_honest(attempt(as_operator(M), d, inner=inner), np.array([0, 1.0]))


@pytest.mark.parametrize("inner", INNERS)
def test_a_tiny_damp_magnifies_even_extended_precision(inner):
    M = np.array([[-1 / 16, 0.5, 0.25], [1 / 128, -0.25, 1 / 16], [2.0**-36, 0.25, -0.125 - 2.0**-33]])
    d, damp = np.array([0.09950323804374096, 0.7960292655832996, 0.5970230430684591]), 1.2e-11
    answer = precise_solution(np.vstack([M, damp * np.eye(3)]), np.r_[d, 0, 0, 0])
    assert_honest(attempt(M, d, damp=damp, inner=inner), answer)


def test_damping_towards_a_start_far_longer_than_the_answer():
    x0, damp = 1e8 * normal(0, 2), Fraction(0.3)
    d = 1 - 0.3**2 * x0
    answer = [(Fraction(a) + damp**2 * Fraction(b)) / (1 + damp**2) for a, b in zip(d, x0, strict=True)]
    assert_honest(attempt(np.eye(2), d, damp=0.3, x0=x0, rtol=1e-12), np.array(answer, float), 1e-12)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_a_truncated_basis_that_moves_when_refined(rtol):
    for seed in range(12):
        M = with_singular_values([1, 0.1, *(1e-4 * 0.1 ** np.arange(38))], (40, 40), seed=seed)
        d, x0 = normal(seed, 40), 1e3 * normal(seed + 1, 40)
        result = attempt(M, d, rcond=1e-2, inner="amg", rtol=rtol, x0=x0)
        assert_honest(result, x0 + np.linalg.pinv(M, 1e-2) @ (d - M @ x0), rtol, uncertainty=1e-13)


@pytest.mark.parametrize("form", [np.asarray, as_operator])
def test_a_preconditioned_step_that_overshoots_on_its_way(form):
    for seed in range(20):
        M = with_singular_values([*np.ones(11), 1e-9], (12, 12), seed=seed)
        near, d = M + 1e-7 * normal(seed, (12, 12)), M @ normal(seed + 1, 12)
        result = attempt(form(M), d, preconditioner=near, rtol=1e-2)
        assert_honest(result, precise_solution(M, d), rtol=1e-2)

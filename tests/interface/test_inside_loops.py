"""What Newton's method and reweighting need: guess, atol, verify and update."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    as_operator,
    assert_solved,
    attempt,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    relative_error,
)

import proxinv_sparse as px

G, K = grid_gradient(14, 14, seed=0), neumann(14, 14, seed=0)
WIND = sp.csr_array(K + sp.diags_array([0.3, 0.5], offsets=[0, 1], shape=K.shape))
MATRICES = {"tall": G, "wide": G.T, "semidefinite": K, "unsymmetric": WIND}
every_matrix, every_inner = (
    pytest.mark.parametrize("name", MATRICES),
    pytest.mark.parametrize("inner", INNERS),
)


def fitted(M, d, weights=1.0, penalty=None, damp=0.0):
    roots, L = (
        np.sqrt(weights * np.ones(M.shape[0])),
        np.eye(M.shape[1]) if penalty is None else penalty.toarray(),
    )
    return np.linalg.lstsq(
        np.vstack([roots[:, None] * M.toarray(), damp * L]), np.r_[roots * d, np.zeros(len(L))]
    )[0]


@every_inner
@every_matrix
@pytest.mark.parametrize("size", [1e-3, 5.0, 1e12])
def test_a_guess_never_changes_the_answer(size, name, inner):
    M = MATRICES[name]
    d, x0 = normal(0, M.shape[0]), normal(1, M.shape[1])
    answer = x0 + dense_pinv(M) @ (d - M @ x0)
    guess = answer + size * (3 + normal(2, M.shape[1]))
    assert_solved(px.lstsq(M, d, x0=x0, guess=guess, inner=inner), answer, uncertainty=1e-11)


@pytest.mark.parametrize(
    "options", [{"inner": "amg"}, {"inner": "cg"}, {"inner": "cg", "damp": 2.0}], ids=str
)
def test_a_good_guess_saves_iterations(options):
    P, d = px.pinv(K, **options), normal(0, 196)
    cold = P.solve(d)
    assert P.solve(d, guess=cold.x * (1 + 1e-6)).inner_iterations < 0.6 * cold.inner_iterations


@every_inner
def test_atol_is_enough_for_an_answer_that_is_all_but_zero(inner):
    x = dense_pinv(G) @ G @ (1e-13 * normal(1, 196))
    d = (r := normal(0, G.shape[0])) - G @ (dense_pinv(G) @ r) + G @ x
    result = px.lstsq(1e-3 * G, d, atol=1e-6, inner=inner)
    assert result.status is px.Status.CONVERGED and np.linalg.norm(result.x - 1e3 * x) <= 1e-6


@pytest.mark.parametrize("options", [{}, {"weights": np.linspace(1, 3, 196)}, {"damp": 0.01}], ids=list)
def test_a_loose_atol_saves_iterations_and_is_kept(options):
    P, d = px.pinv(1e4 * K, inner="cg", **options), 1e-7 * normal(0, 196)
    tight = P.solve(d)
    loose = P.solve(d, atol=(atol := 1e-3 * np.linalg.norm(tight.x)))
    assert loose.converged and np.linalg.norm(loose.x - tight.x) <= atol
    assert loose.inner_iterations < tight.inner_iterations


@every_inner
@every_matrix
def test_unverified_is_near_the_answer_and_claims_no_bound(name, inner):
    M, phases = MATRICES[name], set()
    d = M @ normal(0, M.shape[1])
    result = px.lstsq(
        M, d, verify=False, rtol=1e-6, inner=inner, monitor=lambda k, phase, r: phases.add(phase)
    )
    assert result.status is px.Status.UNVERIFIED and result.converged and result.error_estimate == np.inf
    assert relative_error(result.x, dense_pinv(M) @ d) < 1e-5
    assert phases == {"solve"} or result.inner == "direct"


def test_an_unverified_solve_does_not_pass_for_a_verified_one():
    P, d = px.pinv(K, inner="amg"), K @ normal(0, 196)
    P.solve(d, verify=False)
    assert_solved(P.solve(d), dense_pinv(K) @ d, uncertainty=1e-11)


def test_a_slow_unverified_iteration_gives_way_to_a_better_solver():
    M = neumann(4000, 1) + 1e-9 * sp.eye_array(4000)
    x = normal(0, 4000).cumsum()
    result = px.lstsq(as_operator(M), M @ x, verify=False, rtol=1e-6)
    assert result.converged and result.inner_iterations < 1000 and relative_error(result.x, x) < 1e-5


def test_unverified_does_not_hide_a_spent_budget():
    assert (
        attempt(K, K @ normal(0, 196), verify=False, inner="cg", maxiter=3).status
        is px.Status.BUDGET_EXHAUSTED
    )


@every_inner
def test_update_changes_any_option_and_keeps_the_others(inner):
    P, d, options = px.pinv(G, inner=inner), normal(0, G.shape[0]), {}
    weights = np.exp(normal(1, G.shape[0]))
    changes = [{"weights": weights}, {"damp": 0.3}, {"penalty": K}, {"weights": 1 / weights}, {"damp": 0.1}]
    for change in [*changes, {"penalty": None}, {"damp": 0}]:
        options |= change
        assert_solved(P.update(**change).solve(d), fitted(G, d, **options), uncertainty=1e-11)
    assert_solved(P.update(2 * G, weights=None).solve(d), fitted(2 * G, d), uncertainty=1e-11)


def test_a_refused_update_leaves_the_object_as_it_was_and_a_copy_keeps_the_old_one():
    P, d = px.pinv(G, damp=0.5), normal(0, G.shape[0])
    with pytest.raises(ValueError, match="weights"):
        P.update(2 * G, weights=np.ones(3))
    old = copy.copy(P)
    P.update(damp=2.0)
    assert_solved(old.solve(d), fitted(G, d, damp=0.5), uncertainty=1e-11)


def test_update_takes_a_new_preconditioner():
    new = sp.csr_array(G.T @ sp.diags_array(np.exp(4 * np.sin(np.arange(G.shape[0]) / 20))) @ G)
    P, d = px.pinv(as_operator(K), structure="psd", preconditioner=K), normal(0, 196)
    P.solve(d)
    result = P.update(as_operator(new), preconditioner=new).solve(d)
    assert_solved(result, dense_pinv(new) @ d, uncertainty=1e-9)
    assert result.inner_iterations < 15


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"atol": -1}, ValueError, "atol must be nonnegative"),
        ({"verify": "no"}, TypeError, "verify must be True or False"),
        ({"guess": np.ones(5)}, ValueError, "guess"),
        ({"guess": np.full(196, np.nan)}, ValueError, "guess"),
        ({"monitor": lambda k: None}, TypeError, "3 arguments"),
    ],
)
def test_bad_values(options, error, words):
    with pytest.raises(error, match=words):
        px.lstsq(K, np.ones(196), **options)

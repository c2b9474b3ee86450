import numpy as np
import pytest
import scipy.sparse as sp
from models import (
    ROUTES,
    assert_solved,
    dense_pinv,
    grid_gradient,
    laplacian,
    neumann,
    normal,
    products_of,
    relative_error,
)

import proxinv_sparse as px
from proxinv_sparse._preconditioners import amg

SIDE = 14
G = grid_gradient(SIDE)
SIZE = SIDE**2
CONDUCTANCES = np.exp(0.3 * normal(G.shape[0]))
FLOATING = laplacian(G, CONDUCTANCES)
TILT = sp.diags_array(np.linspace(1, 1.5, SIZE))
PHASE = sp.diags_array(np.exp(0.2j * normal(SIZE)))
STATES = {
    "floating": FLOATING,
    "stiffer": laplacian(G, CONDUCTANCES * np.linspace(1, 1.2, G.shape[0])),
    "held": FLOATING + sp.diags_array(np.arange(SIZE) == 0, dtype=float),
    "barely held": FLOATING + 1e-4 * sp.eye_array(SIZE),
    "cracked": laplacian(G, CONDUCTANCES * (G @ (np.arange(SIZE) < SIZE // 2) == 0)),
    "tilted": TILT @ FLOATING @ TILT,
    "unsymmetric": TILT @ FLOATING,
    "indefinite": FLOATING - 0.3 * sp.eye_array(SIZE),
    "negative": -1e12 * FLOATING,
    "complex": PHASE @ FLOATING @ PHASE.conj(),
    "zero": 0 * FLOATING,
}
D = 1 + normal(SIZE)
ANSWER = dense_pinv(FLOATING) @ D


def check(P, M):
    inverse = dense_pinv(M)
    if not inverse.any():
        assert not (P @ D).any()
        return
    assert_solved(P.solve(D), inverse @ D)
    assert_solved(P.H.solve(D), inverse.conj().T @ D)
    assert P.null_space().shape[1] == SIZE - round(np.trace(inverse @ M).real)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("state", list(STATES)[1:])
def test_there_and_back(state, route):
    P = px.pinv(FLOATING, inner=route)
    P @ D
    assert P.update(STATES[state]) is P
    check(P, STATES[state])
    assert_solved(P.update(FLOATING).solve(D), ANSWER)


@pytest.mark.parametrize("route", ["amg", "direct"])
def test_a_kernel_that_comes_and_goes_under_a_reused_set_up(route, set_ups):
    """Large enough for an old factor to be worth keeping. The answers are manufactured."""
    gradient = grid_gradient(90)
    size, halves = 90**2, np.arange(90**2) < 90**2 // 2
    floating = laplacian(gradient, np.ones(gradient.shape[0]))
    cracked = laplacian(gradient, 1.0 * (gradient @ halves == 0))
    held, x = floating + sp.diags_array(np.arange(size) == 0, dtype=float), 3 + normal(size)
    means = np.where(halves, x[halves].mean(), x[~halves].mean())
    states = [(held, x), (floating, x - x.mean()), (cracked, x - means), (held, x), (1.1 * held, x)]
    P = px.pinv(held, inner=route)
    for M, answer in states:
        assert_solved(P.update(M).solve(M @ x), answer)
    assert len(set_ups) < len(states)


@pytest.fixture
def set_ups(monkeypatch, factors_made):
    """A list that grows by one for each hierarchy or factor that is made."""
    build = amg.build_hierarchy
    monkeypatch.setattr(amg, "build_hierarchy", lambda *args: factors_made.append(1) or build(*args))
    return factors_made


def drifting(step, rate):
    gradient = grid_gradient(60)
    return laplacian(gradient, np.exp(step * rate * normal(gradient.shape[0])))


@pytest.mark.parametrize("route", ["amg", "direct"])
def test_small_changes_need_no_new_set_up(route, set_ups):
    x = normal(3600)
    P = px.pinv(drifting(0, 0), inner=route)
    P @ x
    set_ups.clear()
    for step in range(1, 4):
        M = drifting(step, 0.003)
        assert_solved(P.update(M).solve(M @ x), x - x.mean())
    assert not set_ups


@pytest.mark.parametrize("route", ["amg", "direct"])
def test_a_set_up_that_ages_slowly_is_renewed(route):
    x, iterations = normal(3600), []
    P = px.pinv(drifting(0, 0), inner=route)
    for step in range(15):
        M = drifting(step, 0.05)
        result = P.update(M).solve(M @ x)
        assert_solved(result, x - x.mean())
        iterations.append(result.inner_iterations)
    assert max(iterations) <= 2 * px.lstsq(M, M @ x, inner=route).inner_iterations + 25


def test_the_adjoint_made_earlier_follows():
    P = px.pinv(FLOATING)
    adjoint = P.H
    P.update(STATES["unsymmetric"])
    assert relative_error(adjoint @ D, dense_pinv(STATES["unsymmetric"]).T @ D) < 1e-8


def test_a_declared_kernel_may_vanish():
    P = px.pinv(FLOATING, null_space=np.ones(SIZE))
    check(P, FLOATING)
    check(P.update(STATES["barely held"]), STATES["barely held"])


def test_mass_follows_the_kernel():
    B = neumann(SIDE - 1)[1]
    P = px.pinv(FLOATING, mass=B, inner="amg")
    for M in map(STATES.get, ["floating", "cracked", "held", "tilted"]):
        assert_solved(P.update(M).solve(D), dense_pinv(M, B) @ D)


@pytest.mark.parametrize("route", ROUTES)
def test_rectangular_and_damped(route):
    gradient = grid_gradient(8).toarray()
    for turn in np.asarray, np.transpose:
        for damp in 0.0, 0.1:
            P = px.pinv(turn(gradient), inner=route, damp=damp)
            d = normal(P.shape[1])
            P @ d
            M = turn(CONDUCTANCES[: len(gradient), None] * gradient)
            stacked = dense_pinv(np.vstack([M, damp * np.eye(M.shape[1])]))
            assert_solved(P.update(M).solve(d), stacked[:, : d.size] @ d)


def test_an_operator_keeps_its_preconditioner():
    P = px.pinv(products_of(FLOATING), preconditioner=FLOATING)
    for M in map(STATES.get, ["floating", "stiffer", "cracked", "held"]):
        check(P.update(products_of(M)), M)


def test_values_changed_in_place_count_only_after_an_update():
    M = FLOATING.copy()
    P = px.pinv(M)
    M.data *= 2
    check(P, FLOATING)
    check(P.update(M), 2 * FLOATING)


def test_a_refused_update_leaves_the_old_matrix():
    P = px.pinv(FLOATING)
    for bad, cause in (FLOATING[1:, 1:], "shape"), (FLOATING * np.nan, "NaN"):
        with pytest.raises(ValueError, match=cause):
            P.update(bad)
    check(P, FLOATING)


@pytest.mark.parametrize("inner", ["auto", "amg", "direct"])
def test_a_semidefinite_matrix_may_become_indefinite(inner):
    M, d = laplacian(G, CONDUCTANCES), normal(SIZE)
    P = px.pinv(M, inner=inner)
    P.solve(d)
    M = sp.csr_array(M - 19 * sp.diags_array(1.0 * (np.arange(SIZE) == 70)))
    P.update(M)
    assert_solved(P.solve(d), dense_pinv(M) @ d)

"""The claims of Maréchal and Rondepierre's paper, checked against dense algebra on every inner solver."""

from itertools import islice, pairwise

import numpy as np
import pytest
from builders import (
    INNERS,
    KINDS,
    ROUTES,
    SMALLEST,
    assert_close,
    assert_solved,
    dense_pinv,
    grid_gradient,
    normal,
    sample,
)
from numpy.linalg import norm

import proxinv_sparse as px

every_kind = pytest.mark.parametrize("kind", KINDS)
every_route = pytest.mark.parametrize("inner", ROUTES)
EXACT = px.Luque(eps=1e-13)


def exact_step(M, d, x, mu):
    gram = M.conj().T @ M
    return np.linalg.solve(np.eye(len(gram)) + mu * gram, x + mu * M.conj().T @ d)


def iterates(M, d, count, **options):
    """X₀, X₁, ..., and the steps that led there."""
    steps = list(islice(px.proximal_steps(M, d, **options), count))
    assert [step.k for step in steps] == list(range(count))
    return [options.get("x0", np.zeros_like(steps[0].x)), *(step.x for step in steps)], steps


def start_for(M):
    return normal(3, M.shape[1], M.dtype)


@every_route
@every_kind
class TestEveryKindAndRoute:
    @pytest.mark.parametrize("mu", [0.01, 50.0])
    def test_the_first_step_is_tikhonov(self, kind, inner, mu):
        M, d, _ = sample(kind)
        U, values, Vh = np.linalg.svd(M, full_matrices=False)
        step = next(px.proximal_steps(M, d, mu=mu, inner=inner))
        assert_close(step.x, Vh.conj().T @ (values / (values**2 + 1 / mu) * (U.conj().T @ d)))
        assert (step.inner, step.mu) == (inner, pytest.approx(mu))

    def test_the_step_ratio_tends_to_that_of_the_smallest_singular_value(self, kind, inner):
        M, d, _ = sample(kind)
        X, _ = iterates(M, d, 14, mu=0.5, criterion=EXACT, inner=inner)
        before, last = X[-2] - X[-3], X[-1] - X[-2]
        assert norm(last) / norm(before) == pytest.approx(1 / (1 + 0.5 * SMALLEST**2), rel=1e-6)
        assert_close(M.conj().T @ (M @ last), SMALLEST**2 * last, 1e-4)

    def test_a_schedule_gives_each_step_its_mu(self, kind, inner):
        M, d, _ = sample(kind)
        X, steps = iterates(M, d, 4, mu=lambda k: 8 / 3**k, x0=start_for(M), criterion=EXACT, inner=inner)
        for step, (old, new) in zip(steps, pairwise(X), strict=True):
            assert step.mu == pytest.approx(8 / 3**step.k)
            assert_close(new, exact_step(M, d, old, step.mu), 1e-11)
            assert step.step_norm == pytest.approx(norm(new - old))
            assert step.residual_norm == pytest.approx(norm(d - M @ new))

    @pytest.mark.parametrize("mu", [None, 5.0, lambda k: 2.0**k], ids=["automatic", "constant", "scheduled"])
    def test_the_limit_is_the_projection_of_the_start(self, kind, inner, mu):
        M, d, inverse = sample(kind)
        x0 = start_for(M)
        assert_solved(px.lstsq(M, d, mu=mu, inner=inner), inverse @ d)
        result = px.lstsq(M, d, mu=mu, x0=x0, inner=inner)
        assert_solved(result, x0 + inverse @ (d - M @ x0))
        assert result.inner == inner
        assert result.residual_norm == pytest.approx(norm(d - M @ result.x), abs=1e-12)

    def test_automatic_steps_approach_the_answer(self, kind, inner):
        M, d, inverse = sample(kind)
        X, _ = iterates(M, d, 4, inner=inner)
        assert_close(X[-1], inverse @ d, 1e-10)

    @pytest.mark.parametrize("r", [1.1, 2.0])
    def test_every_accepted_step_satisfies_luques_inequality(self, kind, inner, r):
        M, d, _ = sample(kind)
        criterion = px.Luque(eps=lambda k: 0.5 / (k + 1) ** 2, r=r)
        X, steps = iterates(M, d, 8, mu=0.3, criterion=criterion, inner=inner)
        for step, (old, new) in zip(steps, pairwise(X), strict=True):
            error = norm(new - exact_step(M, d, old, 0.3))
            assert not step.floored
            assert error - 1e-13 <= step.inner_error <= criterion.eps(step.k) * min(1, norm(new - old) ** r)

    @pytest.mark.parametrize("delta", [0.1, 0.9])
    def test_every_accepted_step_satisfies_armijos_inequality(self, kind, inner, delta):
        M, d, _ = sample(kind)
        X, _ = iterates(M, d, 6, mu=0.3, criterion=px.Armijo(delta), inner=inner)
        for old, new in pairwise(X):
            change = (norm(M @ new - d) ** 2 - norm(M @ old - d) ** 2) / 2
            assert change <= delta * np.vdot(M @ new - d, M @ (new - old)).real < 0

    @pytest.mark.parametrize("criterion", [px.Luque(eps=0.1), px.Armijo()], ids=["Luque", "Armijo"])
    @pytest.mark.parametrize("mu", [None, 5.0])
    def test_either_rule_leads_to_the_answer(self, kind, inner, mu, criterion):
        M, d, inverse = sample(kind)
        assert_solved(px.lstsq(M, d, mu=mu, criterion=criterion, inner=inner, rtol=1e-2), inverse @ d, 1e-2)

    @pytest.mark.parametrize(
        ("stops", "status"),
        [
            ({"gtol": 1e-3}, px.Status.GTOL),
            ({"xtol": 1e-3}, px.Status.XTOL),
            ({"gtol": 1e-2, "xtol": 1e-5}, px.Status.GTOL_AND_XTOL),
            ({"gtol": 1e-5, "xtol": 1e-2}, px.Status.GTOL_AND_XTOL),
        ],
    )
    def test_the_papers_stop_ends_at_the_first_iterate_that_meets_it(self, kind, inner, stops, status):
        M, d, inverse = sample(kind)
        steps = []
        result = px.lstsq(M, d, mu=1.0, inner=inner, callback=steps.append, **stops)
        met = [
            norm(M.conj().T @ (M @ new - d)) <= stops.get("gtol", np.inf)
            and norm(new - old) <= stops.get("xtol", np.inf)
            for old, new in pairwise([0, *(step.x for step in steps)])
        ]
        assert met == [False] * (result.outer_iterations - 1) + [True]
        assert result.converged and result.status is status
        assert np.array_equal(result.x, steps[-1].x)
        assert_close(result.x, inverse @ d, result.error_estimate)

    @pytest.mark.parametrize("damp", [0.05, 30.0])
    def test_damp_pulls_towards_the_start(self, kind, inner, damp):
        M, d, _ = sample(kind)
        for x0 in np.zeros(M.shape[1]), start_for(M):
            result = px.lstsq(M, d, damp=damp, x0=x0, inner=inner)
            assert_solved(result, exact_step(M, d, x0, damp**-2), uncertainty=1e-10)
            assert result.residual_norm == pytest.approx(norm(d - M @ result.x))

    def test_the_inverse_meets_the_penrose_conditions(self, kind, inner):
        M, _, inverse = sample(kind)
        X = px.pinv(M, inner=inner, rtol=1e-10).toarray()
        assert_close(X, inverse, 1e-10)
        assert_close(M @ X @ M, M, 1e-9)
        assert_close(X @ M @ X, X, 1e-9)
        assert_close(M @ X, (M @ X).conj().T, 1e-9)
        assert_close(X @ M, (X @ M).conj().T, 1e-9)

    @pytest.mark.parametrize("options", [{}, {"mu": 5.0}, {"damp": 0.5}], ids=["plain", "mu", "damp"])
    def test_the_adjoint_and_the_transpose(self, kind, inner, options):
        M, d, inverse = sample(kind)
        if "damp" in options:
            inverse = exact_step(M, np.eye(len(d)), 0, 4.0)
        P, y = px.pinv(M, inner=inner, **options), normal(4, M.shape[1], complex)
        assert (P.shape, P.H.shape, P.T.shape, P.dtype) == (inverse.shape, M.shape, M.shape, M.dtype)
        assert_close(P.H @ y, inverse.conj().T @ y)
        assert_close(P.T @ y, inverse.T @ y)
        assert_close(P.T.H @ d, inverse.conj() @ d)
        assert_close(P.H.H @ d, inverse @ d)


@pytest.mark.parametrize("inner", ["cg", "amg"])
def test_a_looser_rule_takes_fewer_iterations_and_still_holds(inner):
    """Large enough that neither CG nor the multigrid cycle is exact."""
    M = grid_gradient(16, 16, seed=0).toarray()
    d, spent = normal(0, len(M)), []
    for eps in (1.0, 1e-6):
        X, steps = iterates(M, d, 5, mu=10.0, criterion=px.Luque(eps), inner=inner)
        spent.append(sum(step.inner_iterations for step in steps))
        for k, (old, new) in enumerate(pairwise(X)):
            allowed = eps / (k + 1) ** 2 * min(1, norm(new - old) ** 1.5)
            assert 1e-6 * allowed < norm(new - exact_step(M, d, old, 10.0)) <= allowed
        assert abs(X[-1].sum()) <= 1e-12 * norm(X[-1])
    assert spent[0] < 0.7 * spent[1]


def test_a_step_that_rounding_ended_is_recorded():
    M, d, _ = sample("tall")
    step = next(px.proximal_steps(M, d, mu=1.0, criterion=px.Luque(1e-30), inner="cg"))
    assert step.floored
    assert_close(step.x, exact_step(M, d, 0, 1.0), 1e-13)


@pytest.mark.parametrize("inner", INNERS)
def test_steps_on_the_identity_approach_the_pseudo_inverse(inner):
    M, _, inverse = sample("wide")
    X, steps = iterates(M, np.eye(8), 10, mu=10.0, inner=inner)
    assert_close(X[1], exact_step(M, np.eye(8), 0, 10.0))
    assert_close(X[-1], inverse)
    assert list(steps[0].columns) == list(range(8))


def test_maxiter_ends_the_steps_and_a_caller_may_change_them():
    M, d, _ = sample("deficient")
    expected, seen = 0, 0
    for step in px.proximal_steps(M, d, mu=0.5, maxiter=3):
        expected, seen = exact_step(M, d, expected, 0.5), seen + 1
        assert_close(step.x, expected)
        step.x[:] = np.nan
    assert seen == 3


@pytest.mark.parametrize("inner", INNERS)
def test_columns_blocks_and_toarray_agree_with_the_dense_inverse(inner):
    M = grid_gradient(12, 14, seed=1)[:288]
    P, inverse = px.pinv(M, inner=inner), dense_pinv(M)
    assert_close(P.toarray(), inverse)
    spans, parts = zip(*P.blocks(), strict=True)
    assert len(spans) > 1
    assert [span.start for span in spans] + [288] == [0] + [span.stop for span in spans]
    assert [part.shape[1] for part in parts] == [span.stop - span.start for span in spans]
    assert_close(np.hstack(parts), inverse)
    assert_close(P.H.columns([0, 167]), inverse.T[:, [0, 167]])

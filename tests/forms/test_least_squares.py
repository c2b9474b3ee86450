"""Weights, penalties and their statistics, against dense formulas."""

import pickle
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

norm = np.linalg.norm
examples = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@dataclass
class Case:
    M: object
    options: dict
    weighted: np.ndarray  # √W M
    stacked: np.ndarray  # with damp L below
    roots: np.ndarray
    rng: np.random.Generator

    @property
    def pseudo_inverse(self):
        return np.linalg.pinv(self.stacked, 1e-11)

    @property
    def inverse(self):
        """The map from d to x."""
        return self.pseudo_inverse[:, : self.roots.size] * self.roots

    def normal(self, *shape):
        real = self.rng.standard_normal(shape)
        return real + 1j * self.rng.standard_normal(shape) if self.stacked.dtype.kind == "c" else real


def make_case(seed, shape, field, singular, free, weights, penalty):
    rng, (m, n) = np.random.default_rng(seed), shape
    A = rng.standard_normal(shape) * (rng.random(shape) < 0.3) + 3 * np.eye(m, n)
    A = A * np.exp(1j * rng.random(shape)) if field is complex else A
    if singular:  # on constants, as differences are
        A -= A.mean(axis=1, keepdims=True)
    units, options = 10.0 ** rng.integers(-6, 7, 2), {}
    A, w = units[0] * A, np.ones(m)
    if weights != "none":
        w = units[1] * 10 ** rng.uniform(-1, 1, m) * (rng.random(m) > 0.2 * (weights == "missing"))
        options["weights"] = w
    differences, diagonal = np.diff(np.eye(n), axis=0), rng.uniform(1, 2, n) * (np.arange(n) > 1)
    L, options["penalty"] = {
        "none": (np.zeros((0, n)), None),
        "identity": (np.eye(n), None),
        "vector": (np.diag(diagonal), diagonal),
        "matrix": (differences, sp.csr_array(differences)),
        "operator": (differences, aslinearoperator(differences)),
    }[penalty]
    options["damp"] = 0.0 if penalty == "none" else units[0] * w.max() ** 0.5 * rng.uniform(0.1, 2)
    weighted = np.sqrt(w)[:, None] * A
    M = aslinearoperator(A) if free else sp.csr_array(A)
    return Case(M, options, weighted, np.vstack([weighted, options["damp"] * L]), np.sqrt(w), rng)


cases = st.builds(
    make_case,
    st.integers(0, 1000),
    st.sampled_from([(30, 12), (12, 20), (15, 15)]),
    st.sampled_from([float, complex]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["none", "positive", "missing"]),
    st.sampled_from(["none", "identity", "vector", "matrix", "operator"]),
)


@examples
@given(cases, st.booleans())
def test_the_answer_is_the_minimiser_nearest_the_start(case, starts):
    m, n = case.M.shape
    d = case.normal(m, 2)
    x0 = case.normal(n, 2) * norm(case.inverse, 2) * starts
    expected = x0 + case.inverse @ (d - case.M @ x0)
    gappy = np.where(case.roots[:, None] > 0, d, np.nan)
    result = px.lstsq(case.M, gappy, x0=x0 if starts else None, **case.options)
    error = norm(result.x - expected, axis=0) / norm(expected, axis=0)
    assert result.converged and (error <= result.error_estimate + 1e-12).all()
    assert np.isnan(gappy[case.roots == 0]).all() and result.damp == case.options["damp"]
    data_norm = norm(case.roots[:, None] * d, axis=0)
    misfit = norm(case.roots[:, None] * (d - case.M @ expected), axis=0)
    assert np.allclose(result.residual_norm / data_norm, misfit / data_norm, atol=1e-6)
    assert np.allclose(result.imbalance, misfit / data_norm, atol=1e-6)


@examples
@given(cases)
def test_adjoints_and_parts_are_those_of_the_map_from_data_to_answer(case):
    P, R, y = px.pinv(case.M, **case.options), case.inverse, case.normal(case.M.shape[1])
    for found, expected in [
        (P.H @ y, R.conj().T @ y),
        (P.T @ y, R.T @ y),
        (P.toarray(), R),
        (P.H.toarray(), R.conj().T),
        (P.columns([0, 5]), R[:, [0, 5]]),
        (P.entries(1, slice(None)), R[1]),
    ]:
        assert norm(found - expected) <= 1e-8 * norm(expected)


@examples
@given(cases)
def test_statistics(case):
    P, root = px.pinv(case.M, **case.options), case.pseudo_inverse
    covariance, leverages = root @ root.conj().T, norm(case.weighted @ root, axis=1) ** 2
    assert np.allclose(P.variances(), covariance.diagonal().real, rtol=1e-8, atol=0)
    assert (abs(P.leverages() - leverages) <= 1e-8 * leverages**0.5).all()
    for index in np.ix_([0, 3, 4], [1, 3]), (2, slice(None)):
        assert abs(P.covariance(*index) - covariance[index]).max() <= 1e-8 * norm(covariance, 2)
    assert P.variances().dtype == P.leverages().dtype == float


@pytest.fixture
def case():
    return make_case(1, (30, 12), float, True, False, "missing", "matrix")


def exact_fit(A, d, w):
    """By elimination in rational numbers."""
    A, d, w = (np.vectorize(Fraction, otypes=[object])(part) for part in (A, d, w))
    rows = (A.T * w) @ np.column_stack([A, d])
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(len(rows)) != k), rows[k])
    return rows[:, -1].astype(float)


@pytest.mark.parametrize("rtol", [1e-8, 1e-13])
@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_rounding_in_the_roots_is_counted(gap, rtol):
    """With nearly equal columns and a large residual, rounding the weighted matrix moves x by ε/gap²."""
    rng = np.random.default_rng(0)
    A, w = rng.standard_normal((20, 4)), rng.uniform(1, 2, 20)
    A[:, 3] = A[:, 2] + gap * A[:, 3]
    Q, z = np.linalg.qr(np.sqrt(w)[:, None] * A)[0], rng.standard_normal(20)
    d = A @ np.ones(4) + (z - Q @ (Q.T @ z)) / np.sqrt(w)
    expected = exact_fit(A, d, w)
    result = px.pinv(A, weights=w, rtol=rtol)._view.job(d).result()
    assert norm(result.x - expected) <= result.error_estimate * norm(expected)
    assert result.converged == (result.error_estimate <= rtol)
    assert result.converged or gap < 1e-5 or rtol < 1e-8


@pytest.mark.parametrize("heavy", [1e8, 1e14, 1e20])
def test_heavy_weights_act_as_constraints(heavy):
    rng = np.random.default_rng(1)
    A, d, w = rng.standard_normal((20, 5)), rng.standard_normal(20), rng.uniform(1, 2, 20)
    w[:2] *= heavy
    expected = exact_fit(A, d, w)
    assert norm(px.lstsq(A, d, weights=w).x - expected) <= 1e-8 * norm(expected)


@pytest.mark.parametrize("inner", ["cg", "amg", "direct"])
@pytest.mark.parametrize("penalty", ["none", "matrix"])
def test_update_and_pickles_keep_the_objective(inner, penalty):
    case = make_case(1, (30, 12), float, True, False, "missing", penalty)
    P, d = px.pinv(case.M[::-1], inner=inner, **case.options), case.normal(30)
    P @ d
    for again in P.update(case.M), pickle.loads(pickle.dumps(P)):
        assert norm(again @ d - case.inverse @ d) <= 1e-8 * norm(case.inverse @ d)


@pytest.mark.parametrize("inverts", [False, True])
@pytest.mark.parametrize("penalty", ["none", "identity", "matrix", "operator"])
def test_a_preconditioner_of_m_is_weighted_too(inverts, penalty):
    case = make_case(2, (30, 12), float, False, True, "positive", penalty)
    A, d = case.M @ np.eye(12), case.normal(30)
    given = aslinearoperator(np.linalg.pinv(A)) if inverts else 2.1 * A
    x = px.lstsq(case.M, d, preconditioner=given, **case.options).x
    assert norm(x - case.inverse @ d) <= 1e-8 * norm(x)


def test_steps_and_stops_are_in_the_callers_units():
    case = make_case(3, (30, 12), float, False, False, "missing", "none")
    A, d = case.weighted, case.normal(30)
    b, mu = case.roots * d, 1 / norm(A, 2) ** 2
    step = next(px.proximal_steps(case.M, np.where(case.roots > 0, d, np.nan), mu=mu, **case.options))
    assert np.allclose(step.x, np.linalg.solve(A.T @ A + np.eye(12) / mu, A.T @ b), rtol=1e-6, atol=0)
    assert np.isclose(step.residual_norm, norm(b - A @ step.x), atol=0)
    noise = (norm(b) + norm(b - A @ case.inverse @ d)) / 2
    result = px.lstsq(case.M, d, noise=noise, **case.options)
    assert result.status is px.Status.NOISE and 0.99 * noise < norm(b - A @ result.x) <= noise


def test_sparse_data_may_have_gaps_too(case):
    d = case.normal(30, 2)
    x = px.lstsq(case.M, sp.csr_array(np.where(case.roots[:, None] > 0, d, np.nan)), **case.options).x
    assert norm(x - case.inverse @ d) <= 1e-8 * norm(x)


def test_without_any_weight_only_the_penalty_is_left(case):
    P = px.pinv(case.M, weights=np.zeros(30), damp=0.5, x0=np.arange(12))
    assert np.array_equal(P @ np.full(30, np.nan), np.arange(12))
    assert np.allclose(P.variances(), 4) and not P.leverages().any()
    assert not px.pinv(case.M, weights=np.zeros(30)).variances().any()


@pytest.mark.parametrize("free", [False, True])
def test_a_store_knows_its_weights_and_penalty(case, free, tmp_path):
    wrap, path = aslinearoperator if free else lambda A: A, tmp_path / "inverse.npy"
    L, w = case.options["penalty"], case.options["weights"]
    for M in case.M, aslinearoperator(case.M):
        options = case.options | {"penalty": wrap(L)}
        px.pinv(M, **options).save(path, force=True)
        assert norm(np.load(path) - case.inverse) <= 1e-8 * norm(case.inverse)
        assert px.pinv(M, **options).save(path).reused == 30
        other = L.copy()
        other.data[0] *= 1 + 1e-9
        changes = {"weights": w[::-1]}, {"weights": None}, {"penalty": wrap(2 * L)}, {"penalty": wrap(other)}
        for change in *changes, {"penalty": None}, {"damp": "gcv"}:
            with pytest.raises(FileExistsError):
                px.pinv(M, **options | change).save(path)


EYE, ONES = np.eye(3), np.ones(3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: px.pinv(EYE, weights=[1, 2]), r"weights must have shape \(3,\)"),
        (lambda: px.pinv(EYE, weights=[1, -1, 1]), "weights must be .* nonnegative"),
        (lambda: px.pinv(EYE, weights=1j * ONES), "weights must be .* real"),
        (lambda: px.pinv(EYE, weights=[1, np.nan, 1]), "weights contains NaN"),
        (lambda: px.pinv(EYE, weights=sp.eye_array(3, 2)), "weights must be a vector or a square matrix"),
        (lambda: px.pinv(EYE, weights=[1e-150, 1, 1e150]), "within a factor"),
        (lambda: px.lstsq(EYE, [np.nan, 1, 1], weights=[1, 0, 1]), "d contains NaN"),
        (lambda: px.pinv(EYE, weights=[0, 1, 1]).H @ [np.nan, 1, 1], "d contains NaN"),
        (lambda: px.pinv(EYE, penalty=np.eye(4), damp=1), r"penalty must have shape \(3,\) or \(k, 3\)"),
        (lambda: px.pinv(EYE, penalty=2.0, damp=1), "penalty must be a vector, a matrix or an operator"),
        (lambda: px.pinv(EYE, penalty=0 * ONES, damp=1), "penalty is zero"),
        (lambda: px.pinv(EYE, penalty=1j * ONES, damp=1), "penalty is complex"),
        (lambda: px.pinv(EYE, penalty=1e200 * ONES, damp=1), "dwarfs"),
        (lambda: px.lstsq(EYE, ONES, penalty=ONES), "penalty needs damp"),
        (lambda: px.pinv(EYE, damp="lcurve"), "damp must be a real number or 'gcv'"),
        (lambda: px.pinv(EYE, damp="gcv", noise=1), "noise cannot be combined with damp"),
        (lambda: px.pinv(EYE, weights=ONES, mass=EYE), "mass cannot be combined with weights"),
        (lambda: px.pinv(EYE).solve(ONES, weights=ONES), "give it to pinv"),
        (lambda: px.pinv(EYE, damp="gcv").H @ ONES, "no adjoint"),
        (lambda: px.pinv(EYE, damp="gcv").variances(), "variances needs a damping that does not depend"),
        (lambda: px.proximal_steps(EYE, ONES, damp="gcv"), "does not take damp='gcv'"),
        (lambda: px.pinv(EYE, mass=EYE).leverages(), "leverages cannot be combined with mass"),
        (lambda: px.pinv(EYE, weights=ONES).T.covariance(0, 0), "covariance belongs to P"),
        (lambda: px.pinv(EYE, weights=ONES).H.solve(ONES, x0=ONES), "do not take x0"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
